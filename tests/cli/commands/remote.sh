#!/bin/bash
# The commands across two nodes.
# shellcheck source=tests/cli/lib.sh
source "$SOURCE_DIR/tests/cli/lib.sh"

case_watch_sees_a_peer_and_its_names_come() {
    start_nodes alpha
    spawn watch alpha "$BUILD_DIR/bindermesh" watch
    spawn watch-json alpha "$BUILD_DIR/bindermesh" watch --json
    await_log watch ' peer beta: down'
    await_log watch-json '"kind": "peer", "name": "beta", "state": "down"'
    start_nodes beta
    spawn actor beta "$ACTOR" service actor
    spawn echo beta "$ECHO"
    await_log watch ' peer beta: connected$'
    await_log watch ' name demo.echo on beta: present$'
    await_log watch-json '"name": "actor", "node": "beta", "state": "present"'
}

case_list_shows_each_node_of_a_name() {
    spawn own-echo alpha "$ECHO"
    bm alpha wait demo.echo@alpha
    await prints 'demo.echo@beta: \[demo.IEcho\] on beta$' bm alpha list
    expect 0 'demo.echo: \[\] on alpha$' bm alpha list --brief
    stop_spawned own-echo
    await_log watch ' name demo.echo on alpha: gone$'
}

case_calls_dumps_and_commands_cross() {
    expect 0 '^hi$' bm alpha call --reply i32,s16 demo.echo 1 s16 hi
    assert_equal "$(bm alpha dump actor long | sed -n '$p')" 'line 29999'
    expect 0 '^got input$' bm alpha cmd actor <<<input
}

case_status_shows_the_peer() {
    await prints "^beta +connected +${NODE_IP[beta]}:$NODE_PORT +[0-9.]+ .?s +[0-9.]+ .*B +20[0-9]{2}-" \
        bm alpha status
    expect_json 0 '.peers[0].bytes_sent > 0 and .remote_names == 2' bm alpha status --json
}

case_a_failed_call_can_be_traced() {
    expect 1 'actor: the call to peer beta failed: only pipes' bm alpha call actor 3 fd "$WORK"
    expect_json 1 '.error | startswith("the call to peer beta failed: only pipes")' \
        bm alpha call --json actor 3 fd "$WORK"
    expect 0 ' to beta +actor +3 +[0-9]+ +[0-9]+ +only pipes' bm alpha failures
    expect_json 0 '.failures[-1] | .peer == "beta" and .code == 3' bm alpha failures --json
}

case_metrics_hold_the_counts() {
    # A client of Android 10 may put any character in a name.
    spawn odd alpha env BINDERMESH_ANDROID=10 "$ECHO" $'a"b\\c\nd'
    bm alpha wait $'a"b\\c\nd'
    bm alpha metrics >"$WORK/metrics"
    grep -Fx 'bindermesh_up 1' "$WORK/metrics"
    grep -Fx 'bindermesh_peer_up{peer="beta"} 1' "$WORK/metrics"
    grep -Fx 'bindermesh_names{node="beta"} 2' "$WORK/metrics"
    await prints '^bindermesh_service_calls_total\{service="a\\"b\\\\c\\\\x0ad",node="alpha"\} 0$' \
        bm alpha metrics
    grep -E '^bindermesh_peer_sent_calls_total\{peer="beta"\} [1-9]' "$WORK/metrics"
    expect_json 0 '.bindermesh_up.samples[0].value == 1' bm alpha metrics --json
} >/dev/null

case_names_that_differ_are_shown_differently() {
    spawn byte alpha env BINDERMESH_ANDROID=10 "$ECHO" $'twin\x01'
    spawn literal alpha env BINDERMESH_ANDROID=10 "$ECHO" 'twin\x01'
    bm alpha wait $'twin\x01' 'twin\x01'
    assert_equal "$(bm alpha metrics | grep '^bindermesh_service_calls_total.*twin' |
        cut -d'"' -f2 | sort -u | wc -l)" 2
    assert_equal "$(bm alpha list --brief | grep -o 'twin[^ :]*' | sort -u | wc -l)" 2
    stop_spawned byte
    stop_spawned literal
}

case_metrics_pass_promtool() {
    command -v promtool >/dev/null || skip_case "needs promtool, of the package prometheus" || return 0
    promtool check metrics <"$WORK/metrics"
}

case_a_user_who_cannot_read_the_key_can_use_the_commands() {
    needs_root || return 0
    not setpriv --reuid 12345 --regid 12345 --clear-groups test -r "$WORK/certs/alpha.key"
    local words
    for words in 'wait demo.echo' list 'call demo.echo 1 s16 hi' 'dump demo.echo' status metrics \
        'top --interval 0.01' failures 'debug state' doctor; do
        # shellcheck disable=SC2086
        expect 0 '' as_stranger alpha -c "$WORK/alpha.conf" $words
    done
    grep -Eq '^ok +certificate' <<<"$OUTPUT"
}

case_watch_sees_them_go() {
    stop_nodes beta
    await prints ' peer beta: down: .' grep -A 99 ' peer beta: connected$' "$WORK/watch.log"
    await_log watch ' name actor on beta: gone$'
    expect 0 '^last error with beta, ' bm alpha status
    stop_nodes alpha
    await_exit watch 1
    await_exit watch-json 1
}

cluster_create alpha beta
run_cases case_watch_sees_a_peer_and_its_names_come case_list_shows_each_node_of_a_name \
    case_calls_dumps_and_commands_cross case_status_shows_the_peer case_a_failed_call_can_be_traced \
    case_metrics_hold_the_counts \
    case_names_that_differ_are_shown_differently case_metrics_pass_promtool \
    case_a_user_who_cannot_read_the_key_can_use_the_commands case_watch_sees_them_go
