#!/bin/bash
# `bindermesh restart` on a copy of the programs, under clients that report any failure.
# shellcheck source=tests/node/common.sh
source "$SOURCE_DIR/tests/node/common.sh"

STEADY=$BUILD_DIR/tests/outlive/steady
HOLD=$BUILD_DIR/tests/node/hold-and-call
INSTALLED=$WORK/installed
DAEMONS=(broker servicemanager bridge)

# As dpkg does it: the old files are unlinked, while their programs run on.
install_programs() {
    local file
    mkdir -p "$INSTALLED/.libs"
    for file in bindermesh{,d,-broker,-servicemanager,-bridge} .libs/libbindermesh-preload.so; do
        cp -L --remove-destination "$BUILD_DIR/$file" "$INSTALLED/$file"
    done
}

# install_script PROGRAM TEXT
install_script() {
    rm "$INSTALLED/$1"
    printf '#!/bin/sh\n%s\n' "$2" >"$INSTALLED/$1"
    chmod 755 "$INSTALLED/$1"
}

supervisor() { pgrep -P "${NODE_PID[alpha]}" -x bindermesh-init; }
pids_of() { for name; do daemon_pid alpha "$name"; done | xargs; }
runs_installed() { [[ $(readlink "/proc/$1/exe") == "$INSTALLED"/*[^\)] ]]; }
count_descriptors() { find "/proc/$1/fd" -mindepth 1 | wc -l; }

# No client has failed, the services have their names, and the [service] is the same.
nothing_is_lost() {
    local name
    for name in client raw-client; do
        await_log $name '^(called|failed|died)' $(($(log_count $name '^called') + 1))
        not log_has $name '^(failed|died)'
    done
    bm alpha check raw >/dev/null
    await on beta "$HOLD" release once
    await echoes beta alpha.echo
    await echoes alpha beta.echo
    assert_equal "$(daemon_pid alpha echo)" "$echo_pid"
    is_running "$echo_pid"
}

# fails STATUS REGEX: and then all is put right for the next case.
fails() {
    expect "$1" "restart failed, the old programs and settings stay: .*$2" bm alpha restart
    nothing_is_lost
    cp "$WORK/good.conf" "$WORK/alpha.conf"
    install_programs
}

case_new_programs_come_in() {
    local old pid
    read -ra old <<<"$(pids_of "${DAEMONS[@]}")"
    spawn held alpha "$HOLD" hold once
    await_log service '^holding'
    install_programs
    not runs_installed "${NODE_PID[alpha]}"
    expect 0 '^Restarted as version [0-9.]+; no setting has changed' bm alpha restart
    none_is_running "${old[@]}"
    # Only root can see what a daemon runs.
    ((EUID != 0)) || for pid in $(pids_of "${DAEMONS[@]}"); do runs_installed "$pid"; done
    runs_installed "$(supervisor)"
    await runs_installed "${NODE_PID[alpha]}"
    await prints '^bindermeshd$' cat "/proc/${NODE_PID[alpha]}/comm"
    is_running "${SPAWNED_PID[held]}"
    nothing_is_lost
    await_exit held
    not log_has alpha '^(bindermeshd|broker|servicemanager): (warning|error)'
}

case_commands_at_the_same_time_are_all_answered() {
    local before name
    before=$(count_descriptors "$(supervisor)")
    for name in first second third; do spawn $name alpha "$BUILD_DIR/bindermesh" restart; done
    spawn reloader alpha "$BUILD_DIR/bindermesh" reload
    for name in first second third reloader; do await_exit $name; done
    nothing_is_lost
    assert_equal "$(count_descriptors "$(supervisor)")" "$before"
}

case_settings_come_in() {
    conf_set alpha node vndbinder yes
    conf_set alpha node hwbinder yes
    conf_set alpha node spin yes
    conf_set alpha 'service added' exec 'sleep 300'
    expect 1 'takes a restart; run .bindermesh restart.' bm alpha reload
    expect 0 '\[node\] vndbinder: no -> yes' bm alpha restart
    bm alpha --domain vndbinder list
    is_running "$(daemon_pid alpha hwservicemanager)"
    is_running "$(daemon_pid alpha added)"
    ((EUID != 0)) || not grep -qz '^BINDERMESH_SPIN' "/proc/$(daemon_pid alpha bridge)/environ"
    not prints reload_refused bm alpha doctor --json
    cp "$WORK/good.conf" "$WORK/alpha.conf"
    expect 0 '"ok": ?true' bm alpha restart --json
    none_is_running "$(daemon_pid alpha vndservicemanager)" "$(daemon_pid alpha added)"
    nothing_is_lost
}

case_wrong_settings_touch_nothing() {
    local before
    before=$(pids_of "${DAEMONS[@]}")
    conf_set alpha mesh timeout soon
    fails 2 'alpha.conf:[0-9]+: timeout: bad value'
    conf_set alpha tls cert certs/beta.crt
    fails 2 ''
    conf_set alpha node driver kernel
    fails 1 'driver has changed, .* stop the node and start it again'
    assert_equal "$(pids_of "${DAEMONS[@]}")" "$before"
}

case_broken_programs_touch_nothing() {
    local before
    before=$(pids_of "${DAEMONS[@]}")
    install_script bindermeshd 'echo "no libfoo" >&2; exit 127'
    fails 1 'bindermeshd cannot take over; it exited with status 127: no libfoo'
    install_script bindermeshd 'exit 0'
    fails 1 'bindermeshd cannot take over'
    install_script bindermesh-servicemanager 'exit 3'
    fails 1 'bindermesh-servicemanager cannot check the settings'
    install_script bindermesh-broker 'exit 3'
    fails 1 'the new broker exited with status 3'
    assert_equal "$(pids_of "${DAEMONS[@]}")" "$before"
}

# The bridge is the last to be replaced, so all the others have to be put back.
case_a_late_failure_goes_back_to_the_old_programs() {
    local before
    before=$(count_descriptors "$(supervisor)")
    conf_set alpha node listen "${NODE_IP[alpha]}:$((NODE_PORT + 1))"
    conf_set alpha node vndbinder yes
    conf_set alpha 'service echo' exec 'sleep 300'
    sed "s|^runtime_dir.*|runtime_dir = run/other|" "$WORK/alpha.conf" >"$WORK/other.conf"
    spawn other alpha "$BUILD_DIR/bindermeshd" -c "$WORK/other.conf"
    await_log other 'is ready'
    kill -STOP "$(daemon_pid other bridge)"
    fails 1 'the new bridge cannot start: .*cannot listen'
    stop_spawned other
    not is_running "$(daemon_pid alpha vndservicemanager)"
    ((EUID != 0)) || not runs_installed "$(daemon_pid alpha bridge)"
    assert_equal "$(cat "/proc/$(daemon_pid alpha broker)/comm")" bindermesh-brok
    assert_equal "$(count_descriptors "$(supervisor)")" "$before"
}

case_a_daemon_that_dies_comes_back_as_the_old_program() {
    install_script bindermesh-bridge 'exit 3'
    kill_daemon alpha bridge
    nothing_is_lost
    install_programs
}

case_the_daemons_change_their_user() {
    needs_root || return 0
    conf_set alpha node user 54321
    bm alpha restart
    for name in "${DAEMONS[@]}"; do
        assert_equal "$(uid_of "$(daemon_pid alpha "$name")")" 54321:54321:54321
    done
    assert_equal "$(uid_of "$(daemon_pid alpha echo)")" 54321:54321:54321
    echo_pid=$(daemon_pid alpha echo)
    nothing_is_lost
}

# The broker checks its counts of objects as it exits, and the node's exit status shows the result.
case_the_node_still_stops_cleanly() {
    local all
    mapfile -t all < <(descendants "${NODE_PID[alpha]}")
    for name in client service raw-client raw-service; do stop_spawned $name; done
    stop_nodes alpha
    none_is_running "${all[@]}"
}

install_programs
cp "$ECHO_SERVICE" "$WORK/echo-service"
cluster_create alpha beta
NODE_BUILD[alpha]=$INSTALLED
conf_set all 'service echo' exec './echo-service %n.echo'
conf_set all node spin no
conf_set all node android 11
cp "$WORK/alpha.conf" "$WORK/good.conf"
start_nodes alpha beta
BINDERMESH_SPIN=0 spawn service alpha "$HOLD" serve once
BINDERMESH_SPIN=0 spawn client alpha "$HOLD" call once
BINDERMESH_SPIN=0 spawn raw-service alpha "$BUILD_DIR/bindermesh" run "$STEADY" serve raw
bm alpha wait alpha.echo raw
BINDERMESH_SPIN=0 spawn raw-client alpha "$BUILD_DIR/bindermesh" run "$STEADY" call raw
await_log raw-client '^called'
await_log client '^called'
echo_pid=$(daemon_pid alpha echo)
run_cases case_new_programs_come_in case_commands_at_the_same_time_are_all_answered \
    case_settings_come_in case_wrong_settings_touch_nothing case_broken_programs_touch_nothing \
    case_a_late_failure_goes_back_to_the_old_programs \
    case_a_daemon_that_dies_comes_back_as_the_old_program case_the_daemons_change_their_user \
    case_the_node_still_stops_cleanly
