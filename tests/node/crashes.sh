#!/bin/bash
# SIGKILL for each daemon in turn, while local and remote calls are under way.
# shellcheck source=tests/node/common.sh
source "$SOURCE_DIR/tests/node/common.sh"

calls() { log_count "$1" '^called'; }
goes_on() { await_log "$1" '^called' $(($(calls "$1") + 2)); }

start_load() {
    spawn local alpha "$BUILD_DIR/tests/node/keep-calling" alpha.echo
    spawn outward alpha "$BUILD_DIR/tests/node/keep-calling" beta.echo
    spawn inward beta "$BUILD_DIR/tests/node/keep-calling" alpha.echo
    for name in local outward inward; do goes_on $name; done
}

# expect_restarts COUNT NAME...: after so many starts come exactly these, in that order.
expect_restarts() {
    local name
    await_log alpha ' started ' $(($1 + $# - 1))
    for name in local outward inward; do goes_on $name; done
    assert_equal "$(sed -En 's/.* started (service )?([a-z]+) .*/\2/p' "$WORK/alpha.log" |
        tail -n +$(($1 + 1)) | xargs)" "${*:2}"
}

# A bridge that root has started has an inspector.
N_PROCESSES=$((5 + (EUID == 0)))

# kill_under_load DAEMON RESTARTED...
kill_under_load() {
    local before old name
    before=$(log_count alpha ' started ')
    mapfile -t old < <(for name in "${@:2}"; do daemon_pid alpha "$name"; done)
    kill_daemon alpha "$1"
    expect_restarts "$before" "${@:2}"
    none_is_running "${old[@]}"
    assert_equal "$(descendants "${NODE_PID[alpha]}" | wc -l)" "$N_PROCESSES"
}

case_bridge() {
    kill_under_load bridge bridge
    not log_has local '^failed'
}

case_servicemanager() {
    local failures
    failures=$(cat "$WORK"/{local,outward,inward}.log | grep -c '^failed' || true)
    kill_under_load servicemanager servicemanager
    assert_equal "$(cat "$WORK"/{local,outward,inward}.log | grep -c '^failed' || true)" "$failures"
}

case_broker() { kill_under_load broker broker servicemanager bridge echo; }
case_service() { kill_under_load echo echo; }

# Those that stand on the broker see its sockets close before bindermeshd can reap it.
case_nobody_is_blamed_for_a_slow_death() {
    needs_root || return 0
    local before blamed name old
    before=$(log_count alpha ' started ')
    blamed=$(log_count alpha 'restarting it')
    mapfile -t old < <(for name in servicemanager bridge; do daemon_pid alpha $name; done)
    spawn killer alpha "$BUILD_DIR/tests/node/kill-slowly" "$(daemon_pid alpha broker)"
    for name in "${old[@]}"; do await not test -e "/proc/$name"; done
    stop_spawned killer
    expect_restarts "$before" broker servicemanager bridge echo
    assert_equal "$(log_count alpha 'restarting it')" $((blamed + 1))
}

case_all_at_once() {
    local name old
    mapfile -t old < <(for name in bridge servicemanager broker echo; do daemon_pid alpha $name; done)
    kill -KILL "${old[@]}"
    await none_is_running "${old[@]}"
    for name in local outward inward; do goes_on $name; done
    assert_equal "$(descendants "${NODE_PID[alpha]}" | wc -l)" "$N_PROCESSES"
    assert_equal "$(log_count beta ' started ')" 4
}

cluster_create alpha beta
conf_set all 'service echo' exec "'$ECHO_SERVICE' %n.echo"
conf_set all node spin no
start_nodes alpha beta
bm alpha wait alpha.echo beta.echo
bm beta wait alpha.echo
BINDERMESH_SPIN=0 start_load
run_cases case_bridge case_servicemanager case_broker case_service \
    case_nobody_is_blamed_for_a_slow_death case_all_at_once
