#!/bin/bash
# Choosing the kernel's driver, on Debian's kernel in QEMU.
if [[ ${1:-} != --guest ]]; then
    if [[ -n $SANITIZERS ]]; then
        echo "skipped: too slow under emulation with sanitizers"
        exit 77
    fi
    exec "$SOURCE_DIR/scripts/with-kernel" env TEST_LOOPBACK=1 bash "$0" --guest
fi
# shellcheck source=tests/node/common.sh
source "$SOURCE_DIR/tests/node/common.sh"
# shellcheck source=tests/lib/kernel-log.sh
source "$SOURCE_DIR/tests/lib/kernel-log.sh"

case_device_that_the_bridge_cannot_open() {
    chmod 600 /dev/binder
    conf_set alpha node driver kernel
    expect 1 'uid 65534, which the bridge runs as, cannot open /dev/binder.*chmod' daemon alpha
    conf_set alpha node driver auto
    start_nodes alpha
    log_has alpha 'warning: using the userspace driver: uid 65534'
    stop_nodes alpha
    chmod 666 /dev/binder
}

case_auto_takes_the_kernels() {
    conf_set alpha node user root
    conf_set alpha 'service echo' exec "'$ECHO_SERVICE'"
    start_nodes alpha
    assert_equal "$(readlink "$WORK/run/alpha/device")" /dev/binder
    not test -e "$WORK/run/alpha/broker"
    assert_equal "$(uid_of "$(daemon_pid alpha bridge)")" 65534:65534:65534
    await echoes alpha demo.echo
    assert_kernel_log_is_empty
    kill_daemon alpha servicemanager
    await echoes alpha demo.echo
}

case_keeps_a_context_manager() {
    conf_set beta node driver kernel
    conf_unset beta 'peer alpha'
    start_nodes beta
    log_has beta '/dev/binder already has a context manager'
    not log_has beta 'started servicemanager'
    echoes beta demo.echo
    stop_nodes beta
}

case_takes_over_from_a_killed_node() {
    kill_node alpha
    start_nodes alpha
    grep -q '"manager":"own"' "$WORK/run/alpha/state.json"
}

# Debian's kernel has no binderfs, so the devices are moved to where it would have them.
case_run_leads_to_a_device_elsewhere() {
    local manager=$BUILD_DIR/tests/node/take-handle-zero
    stop_nodes alpha
    mkdir /dev/binderfs
    mv /dev/binder /dev/hwbinder /dev/binderfs
    conf_set alpha node device /dev/binderfs/binder
    conf_set alpha node aliases anbox-binder:binder
    conf_set alpha 'service manager' exec "'$manager' /dev/hwbinder"
    start_nodes alpha
    await_log alpha '\[manager\] took handle 0'
    for device in /dev/binder /dev/anbox-binder /dev/binderfs/hwbinder; do
        expect 1 'busy' bm alpha run "$manager" "$device"
    done
    bm alpha run test /dev/binder -ef /dev/binderfs/binder
}

# It follows the case above, which has taken /dev/binder away.
case_binderfs_is_found_wherever_it_is_mounted() {
    grep -qw binder /proc/filesystems || skip_case "this kernel has no binderfs" || return 0
    stop_nodes alpha
    rm -r /dev/binderfs /dev/vndbinder
    mkdir /dev/elsewhere
    mount -t binder -o stats=global binder /dev/elsewhere
    conf_unset alpha node device
    conf_unset alpha 'service manager'
    conf_set alpha node driver kernel
    conf_set alpha node vndbinder yes
    expect 1 'cannot open /dev/elsewhere/binder.*chmod' daemon alpha
    chmod 666 /dev/elsewhere/*binder
    dmesg --clear
    start_nodes alpha
    assert_equal "$(readlink "$WORK/run/alpha/device")" /dev/elsewhere/binder
    await echoes alpha demo.echo
    expect 0 '^context vndbinder$' bm alpha debug state
    bm alpha run test /dev/binder -ef /dev/elsewhere/binder
    assert_kernel_log_is_empty
}

cluster_create alpha beta
run_cases case_device_that_the_bridge_cannot_open case_auto_takes_the_kernels \
    case_keeps_a_context_manager case_takes_over_from_a_killed_node \
    case_run_leads_to_a_device_elsewhere case_binderfs_is_found_wherever_it_is_mounted
