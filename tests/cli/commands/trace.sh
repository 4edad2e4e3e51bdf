#!/bin/bash
# `bindermesh trace`, on two nodes.
# shellcheck source=tests/cli/lib.sh
source "$SOURCE_DIR/tests/cli/lib.sh"

STORE_CLIENT=$BUILD_DIR/examples/store-client

# start_trace NAME NODE COMMAND...
start_trace() {
    spawn "$@"
    await_log "$1" 'tracing; Ctrl-C'
}
trace() { start_trace "$1" "$2" "$BUILD_DIR/bindermesh" trace "${@:3}"; }

# The finished JSON lines of a trace.
records() { grep '^{.*}$' "$WORK/$1.log" || true; }
count() { records "$1" | jq -s "map(select($2)) | length"; }
has() { (($(count "$1" "$2") > 0)); }
shows() { await has "$@"; }

case_a_remote_call_is_decoded_on_both_nodes() {
    trace here alpha --json
    trace there beta --json 'demo.st*'
    trace text alpha demo.store@beta
    await_log text 'no service "demo.store@beta" now'
    spawn store beta "$BUILD_DIR/examples/store-service"
    bm alpha wait demo.store
    spawn watcher alpha "$STORE_CLIENT" watch
    await_log watcher '^watching$'
    on alpha "$STORE_CLIENT" put colour $'r\e[2Jed'
    local put='.method == "put" and .service == "demo.store" and .node == "beta" and
        .arguments == {key: "colour", value: "r\u001b[2Jed"} and .outcome == "ok" and
        .duration_ns > 0 and .size > 0 and (now - .time | fabs) < 600'
    shows here "$put and .remote and .caller.node == \"alpha\" and .caller.uid == $UID"
    shows there "$put and .caller.remote and .caller.node == \"alpha\" and .caller.uid == 65534"
    await_log text ' -> demo.store@beta put \{"key": "colour", "value": "r\\u001b\[2Jed"\}, [0-9]+ B, .*: ok'
    shows here '.oneway and .service == null and .caller.node == "beta" and .outcome == "sent" and
        (.arguments | tostring | contains("colour"))'
    expect 1 'no such key' on alpha "$STORE_CLIENT" get size
    shows here '.method == "get" and .outcome == "exception" and .exception.service_error == 1'
    assert_equal "$(count here '.method == "put"') $(count there '.service != "demo.store"')" '1 0'
    assert_equal "$(count here '.kind == "lost" or (.interface // "I" | test("I") | not)')" 0
    stop_spawned watcher
}

case_each_outcome_of_a_local_call_shows() {
    spawn actor alpha "$ACTOR" service actor
    bm alpha wait actor
    expect 1 '' bm alpha call actor 999
    shows here '.service == "actor" and .code == 999 and .error == "Unknown transaction"'
    bm alpha call --oneway actor 4
    shows here '.service == "actor" and .code == 4 and .oneway and .outcome == "sent"'
    kill -STOP "${SPAWNED_PID[actor]}"
    expect 1 'no answer' bm alpha call --interface '' --timeout 0.3 actor 1
    shows here '.service == "actor" and .code == 1 and .outcome == "abandoned"'
    stop_spawned actor
}

case_a_trace_goes_on_through_a_restart() {
    spawn echo alpha "$ECHO"
    bm alpha wait demo.echo
    spawn pinger alpha "$BUILD_DIR/bindermesh" ping --count 100000 --interval 0.05 demo.echo
    shows here ".method == \"PING\" and .caller.pid == ${SPAWNED_PID[pinger]} and .caller.program != null"
    bm alpha restart
    local now=$EPOCHREALTIME
    shows here ".time > $now and .service == \"demo.echo\" and .caller.pid == ${SPAWNED_PID[pinger]}"
    stop_spawned pinger
    bm alpha wait demo.store
    on alpha "$STORE_CLIENT" put after restart
    shows here '.service == "demo.store" and .arguments.key == "after"'
}

case_preloaded_and_intercepted_programs_show() {
    local attach
    for attach in preload intercept; do
        [[ -z $SANITIZERS ]] || skip_case "the sanitizers must be loaded first" || return 0
        bm alpha run --attach "$attach" "$BUILD_DIR/tests/cli/raw-ping" >"$WORK/pid"
        shows here ".service == \"manager\" and .method == \"PING\" and .caller.pid == $(<"$WORK/pid")"
    done
}

case_a_user_sees_only_their_own_calls() {
    ((EUID == 0)) || skip_case "needs root" || return 0
    local stranger=(setpriv --reuid 12345 --regid 12345 --clear-groups)
    as_stranger alpha wait demo.echo
    start_trace stranger alpha "${stranger[@]}" "$WORK/bindermesh" trace --json
    on alpha "$STORE_CLIENT" put secret "of root"
    as_stranger alpha call demo.store put '"mine"' '"own"'
    shows stranger '.arguments.key == "mine" and .caller.uid == 12345'
    shows here '.arguments.key == "secret"'
    assert_equal "$(count stranger '.caller.uid != 12345')" 0

    cp "$ACTOR" "$WORK/actor"
    spawn theirs alpha "${stranger[@]}" "$WORK/actor" service theirs
    bm alpha wait --timeout 60 theirs
    as_stranger alpha ping --count 1 theirs
    bm alpha ping --count 1 theirs
    shows stranger '.service == "theirs" and .method == "PING" and .caller.uid == 0'
    assert_equal "$(count stranger '.service == "theirs" and .caller.uid == 12345')" 1
    bm alpha call theirs 1 i32 0
    shows stranger '.service == "theirs" and .code == 1 and .outcome == "ok"'
    bm alpha call theirs 5
    bm alpha call theirs 1 i32 0 i32 0
    shows stranger '.service == "theirs" and .code == 1 and .reply_size == 12'
    assert_equal "$(count stranger '.code == 1 and .reply_size == 12 and .outcome == "replied"')" 1
    stop_spawned theirs
    stop_spawned stranger
} >/dev/null

is_accounted_for() {
    (($(records slow | jq -s 'map(if .kind == "lost" then .calls else 1 end) | add // 0') >= $1))
}

case_a_stopped_reader_loses_calls_and_counts_them() {
    stop_spawned here
    stop_spawned text
    trace slow alpha --json demo.echo
    kill -STOP "${SPAWNED_PID[slow]}"
    bm alpha ping --count 16000 --interval 0 demo.echo >/dev/null
    kill -CONT "${SPAWNED_PID[slow]}"
    await is_accounted_for 16000
    kill -TERM "${SPAWNED_PID[slow]}"
    await_exit slow
    assert_equal "$(records slow | jq -s '[(map(.calls // 1) | add), any(.kind == "lost")]' -c)" \
        '[16000,true]'
}

has_ring() { grep -q binder-trace "/proc/${SPAWNED_PID[$1]}/maps"; }

case_a_trace_leaves_nothing_behind_and_ends_with_its_node() {
    await not has_ring echo
    has_ring store
    stop_nodes beta
    await_log there "broker has stopped, and with it the trace"
    await not has_ring store
}

case_mistakes_are_explained() {
    expect 2 'expected a folder' bm alpha trace --aidl "$WORK/none"
    expect 1 'no node is running' bm beta trace
}

cluster_create alpha beta
conf_set alpha 'access theirs' add 12345
start_nodes alpha beta
run_cases case_a_remote_call_is_decoded_on_both_nodes case_each_outcome_of_a_local_call_shows \
    case_a_trace_goes_on_through_a_restart case_preloaded_and_intercepted_programs_show \
    case_a_user_sees_only_their_own_calls case_a_stopped_reader_loses_calls_and_counts_them \
    case_a_trace_leaves_nothing_behind_and_ends_with_its_node case_mistakes_are_explained
