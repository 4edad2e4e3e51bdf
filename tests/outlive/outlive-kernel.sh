#!/bin/bash
# Programs that register once, on Debian's kernel and its binder driver in QEMU.
if [[ ${1:-} != --guest ]]; then
    if [[ -n $SANITIZERS ]]; then
        echo "skipped: too slow under emulation with sanitizers"
        exit 77
    fi
    GUEST_LABELS=1 exec "$SOURCE_DIR/scripts/with-kernel" env TEST_LOOPBACK=1 bash "$0" --guest
fi
# shellcheck source=tests/outlive/common.sh
source "$SOURCE_DIR/tests/outlive/common.sh"

case_no_look_up_notices_the_servicemanager_die() {
    steady waiter solo notify later
    await_log service 'clients 1'
    kill_daemon solo servicemanager
    goes_on finder caller
    # This one dies with a look-up that it has not answered.
    pause "$(daemon_pid solo servicemanager)"
    kill_daemon solo servicemanager
    goes_on finder caller
    steady later solo serve later
    await_log waiter notified
    never_failed service caller finder
    assert_equal "$(log_count service 'clients 1')" 1
    stop_all waiter later
}

case_the_manager_knows_the_caller_and_not_the_store() {
    prints "\"name\": \"one\", [^}]*\"pid\": ${SPAWNED_PID[service]}," bm solo list --json
    expect 0 '^found as handle 0$' on solo "$STEADY" handle manager
    expect 0 '^found as handle' on solo "$STEADY" handle one
    chmod 666 /dev/binder
    cp "$STEADY" /dev/steady
    expect 1 '^refused$' setpriv --reuid=12345 --regid=12345 --clear-groups /dev/steady serve mine
    log_has solo 'denied: uid 12345 '
}

# The kernel refuses a new user.
case_a_restart_loses_nothing() {
    conf_set solo node vndbinder yes
    conf_set solo node hwbinder yes
    bm solo restart
    conf_set solo node user 54321
    expect 1 'old programs and settings stay: the new servicemanager cannot start: handle 0 .* is bound' \
        bm solo restart
    conf_unset solo node user
    goes_on caller finder
    answers solo one
    never_failed service caller finder
    assert_equal "$(log_count solo 'started handle-store')" 1
}

case_the_vendor_manager_dies() { vendor_manager_is_replaced solo; }
case_the_hardware_manager_dies() { hardware_manager_is_replaced solo; }

# The store is no client.
case_a_lazy_service_hears_that_its_clients_have_gone() {
    stop_all caller finder
    await_log service 'clients 0'
}

# The calls would take all of the store's map, in which the next manager needs room to attach.
case_waiting_calls_cannot_keep_the_next_manager_out() {
    local manager supervisor
    manager=$(daemon_pid solo servicemanager)
    supervisor=$(awk '/^PPid:/ { print $2 }' "/proc/$manager/status")
    pause "$supervisor"
    kill -KILL "$manager"
    await not grep -q "^proc $manager$" /sys/kernel/debug/binder/state
    spawn filler solo "$STEADY" fill $((512 << 10))
    await_log filler '^waiting$'
    kill -CONT "$supervisor"
    await answers solo one
    not log_has solo 'cannot take handle 0'
    stop_all filler
}

case_the_store_is_filled_again() {
    kill_daemon solo handle-store
    answers solo one
    kill_daemon solo servicemanager
    answers solo one
    never_failed service
}

case_a_stopped_node_names_what_it_has_lost() {
    stop_nodes solo
    start_nodes solo
    local whose="pid ${SPAWNED_PID[service]} .*kernel's driver"
    await_log solo "warning: cannot restore \"one\" of $whose"
    expect 1 "one.*$whose" bm solo doctor
}

write_conf solo
conf_set solo node driver kernel
conf_set solo node android 11
start_nodes solo
steady service solo lazy one
steady caller solo call one
steady finder solo find one
run_cases case_no_look_up_notices_the_servicemanager_die \
    case_the_manager_knows_the_caller_and_not_the_store case_a_restart_loses_nothing \
    case_the_vendor_manager_dies case_the_hardware_manager_dies \
    case_a_lazy_service_hears_that_its_clients_have_gone \
    case_waiting_calls_cannot_keep_the_next_manager_out case_the_store_is_filled_again \
    case_a_stopped_node_names_what_it_has_lost
