#!/bin/bash
# The cases of the other tests again in QEMU, with one node of three on the kernel's driver.
if [[ ${1:-} != in-guest ]]; then
    if [[ -n ${SANITIZERS:-} ]]; then
        echo "skipped: sanitizer builds are too slow under emulation"
        exit 77
    fi
    GUEST_SECONDS=900 exec "$SOURCE_DIR/scripts/with-kernel" \
        env TEST_LOOPBACK=yes TEST_SECONDS=880 WAIT_SECONDS=180 BINDERMESH_SPIN=0 \
        "CASES=${CASES:-}" bash "$0" in-guest
fi

# shellcheck source=tests/cluster/common.sh
source "$SOURCE_DIR/tests/cluster/common.sh"
# shellcheck source=tests/cluster/crossing.sh
source "$SOURCE_DIR/tests/cluster/crossing.sh"
# shellcheck source=tests/cluster/foreign.sh
source "$SOURCE_DIR/tests/cluster/foreign.sh"
# shellcheck source=tests/lib/kernel-log.sh
source "$SOURCE_DIR/tests/lib/kernel-log.sh"

# It comes first, so it covers the start of the node too.
case_ordinary_use_leaves_the_kernel_log_empty() {
    probe alpha echo svc.beta , chain svc.beta . svc.gamma , weak svc.beta , streams svc.beta
    probe beta echo svc.alpha , chain svc.alpha . svc.gamma , weak svc.alpha , streams svc.alpha
    await holds_only_names alpha
    assert_kernel_log_is_empty
}

case_stopping_leaves_the_kernel_log_empty() {
    dmesg --clear
    stop_nodes alpha
    stop_spawned alpha-svc
    await not grep -q ^proc /sys/kernel/debug/binder/state
    assert_kernel_log_is_empty
}

case_an_old_kernel_loses_no_oneway_call() {
    grep -q old-kernel.so "/proc/$(daemon_pid alpha bridge)/maps"
    probe beta backlog svc.alpha
}

case_an_old_kernel_drops_only_the_call_that_it_will_never_take() {
    spawn_probe picky alpha serve-without-fds picky
    await_tag beta picky client
    probe beta unwanted picky
    log_has alpha 'the receiver does not accept descriptors'
    stop_spawned picky
}

case_an_old_kernel_that_fails_an_array_closes_nothing_twice() {
    local bridge
    bridge=$(daemon_pid alpha bridge)
    probe alpha doomed-arrays svc.beta , echo svc.beta
    assert_equal "$(daemon_pid alpha bridge)" "$bridge"
}

# With pages of 64 KiB, our programs have 512 KiB for oneway calls, and Android's have 448 KiB.
case_large_pages_drop_only_the_calls_that_never_fit() {
    PROBE_MAP_SIZE=$((1024 << 10)) serve roomy alpha roomy
    PROBE_MAP_SIZE=$((896 << 10)) serve tight alpha tight
    await_tag beta tight tight
    await_tag beta roomy roomy
    probe beta bulky roomy
    await grep -q "size $((480 << 10)):" /sys/kernel/debug/binder/failed_transaction_log
    probe beta unblock roomy , count-on roomy 2
    not log_has alpha 'to roomy from beta failed'
    probe beta bulky tight , unblock tight , count-on tight 0
    await_log alpha 'to tight from beta failed: .*does not fit its receiver'
    stop_spawned roomy
    stop_spawned tight
}

case_the_kernel_has_the_proxies() {
    local bridge
    bridge=$(daemon_pid alpha bridge)
    grep -Eq '^Uid:\s65534\s' "/proc/$bridge/status"
    # Its main open, and one for the service of a peer while a program holds that.
    await prints '^1$' grep -c "^proc $bridge$" /sys/kernel/debug/binder/state
    spawn_probe holder alpha mourn svc.beta
    await_log holder '^watching$'
    assert_equal "$(grep -c "^proc $bridge$" /sys/kernel/debug/binder/state)" 2
    stop_spawned holder
}

count_opens() {
    find "/proc/$1/fd" -lname /dev/binder 2>/dev/null | wc -l
}

case_a_silent_manager_holds_up_only_new_proxies() {
    local manager
    manager=$(daemon_pid alpha servicemanager)
    spawn_probe client beta mourn svc.alpha
    await_log client '^watching$'
    probe beta echo svc.alpha
    # A new proxy that finds a spare open does not need the servicemanager.
    await prints '^1$' count_opens "$(daemon_pid alpha bridge)"
    kill -STOP "$manager"
    serve late beta late
    spawn_probe giver beta hand late svc.alpha 1
    await_log alpha 'are waiting: the servicemanager does not answer'
    probe beta echo svc.alpha
    kill -CONT "$manager"
    await_tag alpha late late
    await prints '^tag=late ' probe beta ask-kept svc.alpha 1
    probe beta drop svc.alpha 1
    stop_spawned giver
    stop_spawned client
    stop_spawned late
}

# A call, a oneway call and a reply bring several batches each. The kernel is slow to close more.
case_many_proxies_come_and_go() {
    local bridge
    bridge=$(daemon_pid alpha bridge)
    probe beta send-many svc.alpha 150
    probe alpha fetch-many svc.beta 70
    # These take over the opens of proxies that have just gone.
    probe beta send-many svc.alpha 70 , send-many svc.alpha 70 , chain svc.alpha . svc.gamma
    await prints '^1$' count_opens "$bridge"
}

# Starting a program is slow here, and `await` would take the processor from what it waits for.
exec {NEVER}<> <(:)
sleep() { read -rt 0.25 -u "$NEVER" || true; }

# So are TLS handshakes, which have a time limit: they happen one after another.
cluster_create alpha beta gamma
conf_set all mesh heartbeat 60s
conf_set all mesh timeout 600s
conf_set alpha node driver kernel
conf_unset alpha 'peer beta' address
conf_unset alpha 'peer gamma' address
conf_unset beta 'peer gamma' address
start_nodes alpha
start_nodes beta
await_log alpha 'peer beta is connected'
start_nodes gamma
await_log alpha 'peer gamma is connected'
await_log beta 'peer gamma is connected'
serve_on alpha beta gamma
await_mesh alpha beta gamma

HERE=alpha THERE=beta THIRD=gamma
run_cases case_ordinary_use_leaves_the_kernel_log_empty "${CROSSING_CASES[@]}"
HERE=beta THERE=alpha
run_cases "${CROSSING_CASES[@]}" case_the_kernel_has_the_proxies \
    case_a_silent_manager_holds_up_only_new_proxies case_many_proxies_come_and_go

run_cases case_stopping_leaves_the_kernel_log_empty
if [[ -n ${NODE_PID[alpha]:-} ]]; then
    stop_spawned alpha-svc
    stop_nodes alpha
fi

LD_PRELOAD=$BUILD_DIR/tests/cluster/old-kernel.so start_nodes alpha
serve_on alpha
await_tag beta svc.alpha alpha-svc
run_cases case_an_old_kernel_loses_no_oneway_call \
    case_an_old_kernel_drops_only_the_call_that_it_will_never_take \
    case_an_old_kernel_that_fails_an_array_closes_nothing_twice \
    case_large_pages_drop_only_the_calls_that_never_fit

HERE=alpha THERE=beta
stop_spawned alpha-svc
stop_nodes alpha
spawn manager alpha "$PROBE" manager
await_log manager '^managing$'
start_nodes alpha
serve_on alpha
run_cases "${FOREIGN_CASES[@]}"
