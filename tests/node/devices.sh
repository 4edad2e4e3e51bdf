#!/bin/bash
# A node's devices under other names: aliases, links, and devices that a program adds.
# shellcheck source=tests/node/common.sh
source "$SOURCE_DIR/tests/node/common.sh"
manager=$BUILD_DIR/tests/node/take-handle-zero

case_aliases() {
    conf_set solo node aliases 'anbox-binder:binder, ipc0 : hwbinder'
    conf_set solo 'service manager' exec "'$manager' /dev/ipc0"
    start_nodes solo
    await_log solo '\[manager\] took handle 0'
    ln -s /dev/ipc0 "$WORK/link"
    for device in /dev/anbox-binder /dev/hwbinder /dev/../dev/ipc0 "$WORK/link"; do
        expect 1 'busy' bm solo run "$manager" "$device"
    done
    expect 1 'No such file' bm solo run "$manager" /dev/ipc1
}

case_reload_changes_aliases() {
    conf_set solo node aliases ipc1:binder
    reload_node solo
    expect 1 'busy' bm solo run "$manager" /dev/ipc1
    expect 1 'No such file' bm solo run "$manager" /dev/anbox-binder
}

# As Android does it: /dev/binder is a link into binderfs, here to a device of the container's own.
in_container() {
    # shellcheck disable=SC2016 # the inner shell expands them
    unshare --mount bash -c 'mount -t tmpfs none "$0" && cp -a /dev/null "$0" &&
        ln -s "binderfs/$1" "$0/binder" && mount --move "$0" /dev && exec "${@:2}"' \
        "$WORK/dev" "$1" env BINDERMESH_RUNTIME_DIR="$WORK/run/solo" "$BUILD_DIR/bindermesh" run \
        "${@:2}"
}

case_added_device() {
    bm solo run "$BUILD_DIR/tests/node/add-device" 'my box'
    conf_set solo 'service own' exec "'$manager' '/dev/binderfs/my box'"
    reload_node solo
    await_log solo '\[own\] took handle 0'
    expect 0 'device name=my%20box uid=[0-9]+ mode=0600 opens=1 removed=0' bm solo debug state
}

case_restart_keeps_them() {
    bm solo restart
    expect 0 'device name=my%20box uid=[0-9]+ mode=0600 opens=1 removed=0' bm solo debug state
    expect 1 'busy' bm solo run "$manager" '/dev/binderfs/my box'
    expect 1 'busy' bm solo run "$manager" /dev/ipc1
}

case_link_in_the_place_of_dev_binder() {
    if ! unshare --mount true; then
        echo "skipped: it needs a mount name space"
        return
    fi
    mkdir "$WORK/dev"
    expect 1 'busy' in_container 'my box' "$manager" /dev/binder
    expect 1 'No such file' in_container missing "$manager" /dev/binder
}

case_the_log_names_an_open_whose_device_has_ended() {
    bm solo run "$BUILD_DIR/tests/node/add-device" other
    spawn outsider solo "$BUILD_DIR/bindermesh" run "$manager" /dev/binderfs/other
    await_log outsider 'took handle 0'
    conf_unset solo 'service own'
    stop_nodes solo
    start_nodes solo
    await_log solo "pid ${SPAWNED_PID[outsider]} .* cannot join again: .*BINDER_CTL_ADD"
    bm solo run "$BUILD_DIR/tests/node/add-device" other
    expect 0 'device name=other .* opens=0' bm solo debug state
    assert_equal "$(log_count solo 'cannot join again')" 1
    stop_spawned outsider
}

cluster_create solo
run_cases case_aliases case_reload_changes_aliases case_added_device case_restart_keeps_them \
    case_link_in_the_place_of_dev_binder case_the_log_names_an_open_whose_device_has_ended
