#!/bin/bash
# Starting and stopping bindermeshd, and what is left afterwards.
# shellcheck source=tests/node/common.sh
source "$SOURCE_DIR/tests/node/common.sh"

case_usage() {
    solo
    expect 0 '^Usage: bindermeshd' daemon solo --help
    expect 0 '^bindermeshd [0-9]' daemon solo --version
    expect 2 'unknown option "--fast"' daemon solo --fast
    expect 2 'a value must follow "-c"' daemon solo -c
    expect 2 'unexpected argument "a.conf"' daemon solo a.conf
    expect 2 'name: bad value "a/b"' daemon solo --name a/b
    expect 2 'user: bad value "no-such"' daemon solo --user no-such
    expect 2 'missing.conf: cannot read the conf file: No such' daemon solo -c "$WORK/missing.conf"
    expect 0 '^name = other$' daemon solo --name other --print-config
    expect 0 'good for node solo, with 0 peers' daemon solo --check
    conf_set solo node driver fast
    expect 2 'solo.conf:2: driver: bad value "fast": expected auto, userspace or kernel' daemon solo
    not test -e "$WORK/run"
}

case_missing_device() {
    solo
    conf_set solo node device "$WORK/no-binder"
    conf_set solo node driver kernel
    expect 1 "driver = kernel: .*$WORK/no-binder" daemon solo
    conf_set solo node driver auto
    start_nodes solo
    log_has solo 'ready, on the userspace driver'
    not log_has solo warning
}

case_unsafe_runtime_folder() {
    solo
    mkdir -p "$WORK/run/solo"
    chmod 1777 "$WORK/run/solo"
    expect 1 'others can write to it' daemon solo
    chmod 0755 "$WORK/run/solo"
    echo mine >"$WORK/run/solo/broker"
    expect 1 'solo/broker is in the way' daemon solo
    assert_equal "$(cat "$WORK"/run/solo/*)" mine
    if ((EUID == 0)); then
        chown 12345 "$WORK/run/solo"
        expect 1 'belongs to another user' daemon solo
    fi
    rm -r "$WORK/run/solo"
    chmod 0777 "$WORK/run"
    start_nodes solo
    log_has solo "warning: another user can change $WORK/run,"
    stop_nodes solo
    rm -r "$WORK/run"
}

case_one_node_per_folder() {
    solo
    start_nodes solo
    expect 1 'another node is already running there' daemon solo
    bm solo wait
}

# Starts a node whose service has a child in its group, and a grandchild that left its session.
start_family() {
    solo
    add_script solo parent 'sleep 300 & (setsid sh -c "echo escaped; exec sleep 300" &)
        echo orphaned; wait'
    start_nodes solo
    await_log solo '\[parent\] (escaped|orphaned)' 2
    mapfile -t family < <(descendants "${NODE_PID[solo]}")
    ((${#family[@]} >= 6))
}

nothing_is_left() {
    await none_is_running "${family[@]}"
    await not prints . ls -A "$WORK/run/solo"
}

case_nothing_is_left_after_sigterm() {
    start_family
    stop_nodes solo
    none_is_running "${family[@]}"
    nothing_is_left
}

case_nothing_is_left_after_sigkill() {
    start_family
    kill_node solo
    nothing_is_left
}

case_nothing_is_left_after_the_supervisor_is_killed() {
    start_family
    kill -KILL "${family[0]}"
    await_node_exit solo 1
    nothing_is_left
}

case_starts_over_the_remains_of_a_node() {
    solo
    start_nodes solo
    mapfile -t family < <(descendants "${NODE_PID[solo]}")
    kill -STOP "${NODE_PID[solo]}" "${family[0]}"
    # The supervisor first: a stopped process whose group is orphaned gets SIGCONT.
    kill -KILL "${family[0]}" "${NODE_PID[solo]}"
    cluster_reap "${NODE_PID[solo]}"
    unset 'NODE_PID[solo]'
    await none_is_running "${family[@]}"
    test -S "$WORK/run/solo/broker"
    start_nodes solo
    bm solo wait
}

case_notifies_systemd() {
    solo
    spawn systemd solo "$BUILD_DIR/tests/node/print-notices" "$WORK/notify"
    await test -S "$WORK/notify"
    add_script solo curious "echo \"socket=\$NOTIFY_SOCKET.\"; exec sleep 300"
    NOTIFY_SOCKET=$WORK/notify launch_node solo
    await_log systemd READY=1
    bm solo list
    await_log solo '\[curious\] socket=\.$'
    reload_node solo
    stop_nodes solo
    await_log systemd STOPPING=1
    assert_equal "$(cut -d= -f1 "$WORK/systemd.log" | xargs)" \
        "READY RELOADING MONOTONIC_USEC READY STOPPING"
}

case_users_of_the_daemons() {
    needs_root || return 0
    cluster_create solo
    chmod 700 "$WORK"
    start_nodes solo
    assert_equal "$(uid_of "$(daemon_pid solo broker)")" 0:0:0
    assert_equal "$(uid_of "$(daemon_pid solo bridge)")" 65534:65534:65534
    reload_node solo
    stop_nodes solo
    chmod 755 "$WORK"

    conf_set solo node user 12345
    start_nodes solo
    for name in broker servicemanager bridge; do
        await prints '^12345:12345:12345$' uid_of "$(daemon_pid solo $name)"
    done
    spawn echo solo "$ECHO_SERVICE"
    await echoes solo demo.echo
    mapfile -t family < <(descendants "${NODE_PID[solo]}")
    kill_node solo
    await none_is_running "${family[@]}"
}

case_port_in_use() {
    cluster_create solo
    start_nodes solo
    sed 's|^runtime_dir.*|runtime_dir = run/second|' "$WORK/solo.conf" >"$WORK/second.conf"
    expect 1 'bridge cannot start: .*in use' daemon solo -c "$WORK/second.conf"
    not test -e "$WORK/run/second"
}

case_leaves_handle_zero_to_others() {
    local manager=$BUILD_DIR/tests/node/take-handle-zero
    cluster_create solo
    conf_set solo node servicemanager no
    start_nodes solo
    grep -q '"manager":"foreign"' "$WORK/run/solo/state.json"
    expect 1 '' bm solo wait --timeout 0.1
    spawn manager solo "$BUILD_DIR/bindermesh" run "$manager" /dev/binder
    bm solo wait
    stop_spawned manager

    conf_set solo 'service manager' exec "'$manager' /dev/binder"
    reload_node solo
    await_log solo '\[manager\] took handle 0'
    bm solo wait
}

case_vndbinder() {
    local manager=$BUILD_DIR/tests/node/take-handle-zero
    solo
    conf_set solo node vndbinder yes
    start_nodes solo
    expect 1 'busy' bm solo run "$manager" /dev/vndbinder
    kill_daemon solo vndservicemanager
    expect 1 'busy' bm solo run "$manager" /dev/vndbinder
    assert_equal "$(log_count solo 'started servicemanager')" 1
}

case_root_of_a_user_name_space() {
    unshare --user --map-root-user true || skip_case "needs user name spaces" || return 0
    cluster_create alpha beta
    conf_set alpha 'service echo' exec "'$ECHO_SERVICE'"
    spawn rootless alpha unshare --user --map-root-user "$BUILD_DIR/bindermeshd"
    start_nodes beta
    await echoes beta demo.echo
    log_has rootless 'warning: the bridge cannot become nobody .* keeps uid 0'
    grep -Eq '^CapPrm:\s0+$' "/proc/$(daemon_pid rootless bridge)/status"
    bm alpha restart
    await echoes beta demo.echo
    stop_spawned rootless TERM
    conf_set alpha node user 65534
    expect 2 'uid 65534 .* this user name space does not allow' \
        on alpha unshare --user --map-root-user "$BUILD_DIR/bindermeshd"
}

run_cases case_usage case_missing_device case_unsafe_runtime_folder case_one_node_per_folder \
    case_nothing_is_left_after_sigterm case_nothing_is_left_after_sigkill \
    case_nothing_is_left_after_the_supervisor_is_killed case_starts_over_the_remains_of_a_node \
    case_notifies_systemd case_users_of_the_daemons case_port_in_use \
    case_leaves_handle_zero_to_others case_vndbinder \
    case_root_of_a_user_name_space
