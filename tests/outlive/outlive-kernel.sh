#!/bin/bash
# Programs that register once, on Debian's kernel and its binder driver in QEMU.
if [[ ${1:-} != --guest ]]; then
    if [[ -n $SANITIZERS ]]; then
        echo "skipped: too slow under emulation with sanitizers"
        exit 77
    fi
    exec "$SOURCE_DIR/scripts/with-kernel" env TEST_LOOPBACK=1 bash "$0" --guest
fi
# shellcheck source=tests/outlive/common.sh
source "$SOURCE_DIR/tests/outlive/common.sh"

# The kernel refuses calls to handle 0 while nobody has it, so a look-up may fail. It may not miss.
case_names_and_callbacks_return() {
    steady finder solo find one
    steady waiter solo notify later
    await_log service 'clients 1'
    kill_daemon solo servicemanager
    goes_on finder caller
    steady later solo serve later
    await_log waiter notified
    not log_has finder missing
    never_failed service caller
    assert_equal "$(log_count service 'clients 1')" 1
    stop_all finder waiter later
}

case_a_look_up_through_the_library_waits() {
    local pid
    pid=$(daemon_pid solo servicemanager)
    kill -STOP "$pid"
    spawn check solo "$BUILD_DIR/bindermesh" check one
    await grep -q /dev/binder "/proc/${SPAWNED_PID[check]}/maps"
    kill -KILL "$pid"
    await_exit check
}

# The second restart needs the store that the first has started. The kernel refuses a new user.
case_a_restart_loses_nothing() {
    bm solo restart
    conf_set solo node user 54321
    expect 1 'old programs and settings stay: the new servicemanager cannot start' bm solo restart
    conf_unset solo node user
    goes_on caller
    answers solo one
    never_failed service caller
}

# The store is no client.
case_a_lazy_service_hears_that_its_clients_have_gone() {
    stop_spawned caller
    await_log service 'clients 0'
}

case_the_store_is_filled_again() {
    kill_daemon solo handle-store
    kill_daemon solo servicemanager
    await answers solo one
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
run_cases case_names_and_callbacks_return case_a_look_up_through_the_library_waits \
    case_a_restart_loses_nothing case_a_lazy_service_hears_that_its_clients_have_gone \
    case_the_store_is_filled_again case_a_stopped_node_names_what_it_has_lost
