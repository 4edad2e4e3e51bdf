#!/bin/bash
# The library and the commands on the kernel's driver, in one boot.
if [[ -n ${SANITIZERS:-} ]]; then
    echo "skipped: sanitizers do not run in the guest"
    exit 77
fi
if [[ ${1:-} != guest ]]; then
    GUEST_LABELS=1 exec "$SOURCE_DIR/scripts/with-kernel" env TEST_LOOPBACK=1 bash "$0" guest
fi
# shellcheck source=tests/cli/lib.sh
source "$SOURCE_DIR/tests/cli/lib.sh"
# shellcheck source=tests/lib/kernel-log.sh
source "$SOURCE_DIR/tests/lib/kernel-log.sh"

case_the_library_works() {
    ln -s /dev/binder "$WORK/device"
    "$BUILD_DIR/tests/client/calls" "$WORK"
    "$BUILD_DIR/tests/client/deadlines" "$WORK"
}

case_the_library_works_on_other_kernels() { "$BUILD_DIR/tests/client/other-kernels"; }

case_the_commands_work() {
    write_conf alpha
    conf_set alpha node driver kernel
    start_nodes alpha
    spawn echo alpha "$ECHO"
    bm alpha wait --timeout 60 demo.echo
    expect 0 'demo.echo: \[\] on alpha' bm alpha list --brief
    expect 0 '^hi$' bm alpha call --reply i32,s16 demo.echo 1 s16 hi
    expect 0 '^word$' bm alpha dump demo.echo word
    expect 0 "^demo.echo +alpha +${SPAWNED_PID[echo]} +0 +3 +- +0$" bm alpha top --interval 0.01
    expect 0 "^proc ${SPAWNED_PID[echo]}$" bm alpha debug state
    expect 0 "^ok +driver: the kernel's, at /dev/binder" bm alpha doctor
    expect 1 "kernel's driver, which does not let bindermesh follow calls" bm alpha trace
    expect 1 '^$' bm alpha run printenv LD_PRELOAD
}

# It follows the commands, so it covers them and the start of their node too.
case_watching_and_stopping_leave_the_kernel_log_empty() {
    spawn watcher alpha "$BUILD_DIR/examples/echo-watcher"
    await_log watcher '^waiting for'
    stop_spawned echo
    await_exit watcher
    stop_nodes alpha
    await not grep -q ^proc /sys/kernel/debug/binder/state
    assert_kernel_log_is_empty
}

case_the_doctor_sees_oneway_calls_that_are_stuck() {
    start_nodes alpha
    spawn actor alpha "$ACTOR" service actor
    bm alpha wait actor
    for _ in 1 2 3; do bm alpha call --oneway actor 4 >/dev/null; done
    expect 1 '^fault +oneway actor: .* 2 oneway calls wait' bm alpha doctor
    cluster_stop
}

case_a_device_that_may_not_be_opened_is_explained() {
    start_nodes alpha
    chmod 600 /dev/binder
    expect 1 '^fault +driver: no permission to open the device /dev/binder' as_stranger alpha doctor
}

run_cases case_the_commands_work case_watching_and_stopping_leave_the_kernel_log_empty \
    case_the_library_works case_the_library_works_on_other_kernels \
    case_the_doctor_sees_oneway_calls_that_are_stuck \
    case_a_device_that_may_not_be_opened_is_explained
