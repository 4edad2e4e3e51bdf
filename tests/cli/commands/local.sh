#!/bin/bash
# The commands on one node.
# shellcheck source=tests/cli/lib.sh
source "$SOURCE_DIR/tests/cli/lib.sh"

case_wait_outlasts_the_start_of_node_and_service() {
    spawn waiter alpha "$BUILD_DIR/bindermesh" wait demo.echo actor
    start_nodes alpha
    spawn echo alpha "$ECHO"
    spawn actor alpha "$ACTOR" service actor
    await_exit waiter
    expect 1 'timed out: service absent: not found' bm alpha wait --timeout 0.1 demo.echo absent
}

case_list_and_check() {
    await prints $'^1\tdemo.echo: \\[demo.IEcho\\] on alpha$' bm alpha list
    expect 0 '^Found 3 services:$' bm alpha list --brief
    expect_json 0 ".services[1] | .name == \"demo.echo\" and .pid == ${SPAWNED_PID[echo]} and .local" \
        bm alpha list --json --brief
    expect 0 '^Service demo.echo: found$' bm alpha check demo.echo
    expect 1 '^Service a\\x0ab: not found$' bm alpha check $'a\nb'
    expect_json 1 '.name == "a\nb" and .found == false' bm alpha check --json $'a\nb'
}

case_call_prints_as_android_does() {
    expect 0 '' bm alpha call demo.echo 1 s16 hi
    assert_equal "$OUTPUT" $'Result: Parcel(\t00000000 00000002 00690068 00000000 \'........h.i.....\')'
    expect 0 '' bm alpha call demo.echo 1 s16 hello
    assert_equal "$OUTPUT" "Result: Parcel("$'\t'"
0x00000000: 00000000 00000005 00650068 006c006c '........h.e.l.l.'
0x00000010: 0000006f                            'o...            ')"
    expect 0 '' bm alpha call actor 1 i32 5
    assert_equal "$OUTPUT" $'Result: Parcel(\t00000000 00000005   \'........\')'
    expect 0 "'Object #0 @ 0x4: 'sh\\*' = 1\\)$" bm alpha call manager 1 s16 demo.echo
    expect 1 '^Result: Parcel\(Error: 0xffffffffffffffb6 "Bad message"\)$' bm alpha call actor 99
}

case_call_takes_every_type() {
    expect_json 0 '.values == [0, -5, -1, 8, -9000000000, 1.5, 0.1, "--help é😀", "eight"]' \
        bm alpha call actor 1 i32 -5 i32 0xffffffff i32 08 i64 -9000000000 f 1.5 d 0.1 \
        s16 '--help é😀' s8 eight --json --reply i32,i32,i32,i32,i64,f,d,s16,s8
    expect_json 0 '.data | test("^00000000852a62730{48}$")' bm alpha call --json actor 1 null
    echo -n content >"$WORK/file"
    expect 0 '^content$' bm alpha call --reply i32,s16 actor 3 fd "$WORK/file"
    expect 0 '^content$' bm alpha call --reply i32,s16 actor 3 afd "$WORK/file"
    expect 0 '^content$' bm alpha call --reply i32,s16 actor 3 nfd 7 7<"$WORK/file"
    expect 2 'No such file' bm alpha call actor 3 fd "$WORK/absent"
    expect 0 '^$' bm alpha call --oneway actor 1
}

case_call_reports_each_failure() {
    expect 1 'service absent: not found' bm alpha call absent 1
    expect 1 'does not know that transaction code' bm alpha call actor 99
    expect_json 1 '.status == -74' bm alpha call actor 99 --json
    expect 1 'interface token' bm alpha call --interface other actor 1
    expect 1 'illegal state exception: not \\x1b\[2Jnow' bm alpha call actor 2
    expect_json 1 '.exception.code == -5' bm alpha call actor 2 --json
    expect 1 'does not hold the types' bm alpha call --reply i32,i64 actor 1
    expect 1 'actor: no answer within 100 ms' bm alpha call --timeout 0.1 actor 4
    expect_json 1 '.status == -110' bm alpha call --json --timeout 0.1 actor 4
}

case_each_dialect_is_spoken() {
    local release
    for release in 8 9 10 11 12 13 14 15a 15b 15c 16; do
        expect 0 '^hi$' bm alpha --android $release call --reply i32,s16 demo.echo 1 s16 hi
    done
    expect 0 'reply: hello' bm alpha run --android 12 "$BUILD_DIR/examples/echo-client"
}

case_dump_and_cmd() {
    expect 0 '^--json$' bm alpha dump demo.echo --json
    assert_equal "$(bm alpha dump actor long | sed -n '$p')" 'line 29999'
    expect_json 0 '.text == "before\t\u001b[2J\ufffdff\n"' bm alpha dump --json actor
    expect 0 $'^before\t\\\\x1b\\[2J\\\\xff' on_terminal alpha 'dump actor'
    expect 1 'the dump was silent' bm alpha dump --timeout 0.1 actor hang
    expect 0 '^got input$' bm alpha cmd actor <<<input
    expect 1 "result is 2" bm alpha cmd actor a b <<<input
    expect 1 'takes no shell commands' bm alpha cmd demo.echo
}

case_ping_and_top_count_the_same_calls() {
    stop_spawned echo
    await not bm alpha check demo.echo
    spawn echo alpha "$ECHO"
    bm alpha wait demo.echo
    expect 0 '^demo.echo: 5 answered, min .*, median .*, max ' bm alpha ping demo.echo
    expect_json 0 '.count == 7 and 0 < .min_ns and .min_ns <= .median_ns and .median_ns <= .max_ns' \
        bm alpha ping --json --count 7 demo.echo
    await prints "^demo.echo +alpha +${SPAWNED_PID[echo]} +0 +12 +0 +0$" bm alpha top --interval 0.01
    await prints '"name": "demo.echo", [^}]*"calls": 12,' bm alpha top --json --interval 0.01
    spawn pinger alpha "$BUILD_DIR/bindermesh" ping --count 100000 --interval 0.005 demo.echo
    await prints '^demo.echo +alpha +[0-9]+ +[1-9]' bm alpha top --interval 0.1
    stop_spawned pinger
}

case_a_stopped_service_holds_up_no_report() {
    kill -STOP "${SPAWNED_PID[actor]}"
    expect 0 $'^0\tactor: \\[\\] on alpha$' bm alpha list
    expect 1 'actor: no answer within' bm alpha ping --timeout 0.1 actor
    kill -CONT "${SPAWNED_PID[actor]}"
}

case_status_has_colour_on_a_terminal_alone() {
    expect 0 "^servicemanager +running +$(daemon_pid alpha servicemanager) +0$" bm alpha status
    not grep $'\033' <<<"$OUTPUT"
    expect 0 $'\033\\[32mrunning' on_terminal alpha status
    NO_COLOR=1 expect 0 ' running ' on_terminal alpha status
    expect_json 0 '.node == "alpha" and .driver == "userspace" and .local_names == 3 and .peers == []' \
        bm alpha status --json
}

# A view has no details of a process that takes half a second to answer.
all_have_answered() {
    bm alpha debug state --json >"$WORK/state" && jq -e 'all(.records[]; .answers == 1)' "$WORK/state"
}

case_debug_shows_the_five_views() {
    local view
    expect 0 "^proc .*pid=${SPAWNED_PID[echo]} " bm alpha debug state
    await all_have_answered
    expect_json 0 "any(.records[]; .pid == ${SPAWNED_PID[echo]} and any(.children[]; .record == \"node\"))" \
        cat "$WORK/state"
    for view in stats transactions transaction_log failed_transaction_log; do
        expect_json 0 ".view == \"$view\"" bm alpha debug --json $view
    done
}

case_run_attaches_and_passes_everything_on() {
    # shellcheck disable=SC2016
    expect 7 '^--help -c$' bm alpha run bash -c 'echo "$@"; exit 7' - --help -c
    expect 0 '^$' bm alpha run -- bash -c 'exec 3<>/dev/binder'
    expect 1 'cannot run absent: No such file' bm alpha run absent
}

case_run_warns_of_a_static_program() {
    ldd /sbin/ldconfig 2>&1 | grep -q 'statically linked' || skip_case "ldconfig is not static" || return 0
    expect 0 'warning: /sbin/ldconfig is statically linked' \
        bm alpha run --attach preload /sbin/ldconfig --version
    printf '#!/sbin/ldconfig --version\n' >"$WORK/wrapper"
    chmod +x "$WORK/wrapper"
    PATH=$PATH:$WORK expect 0 'warning: /sbin/ldconfig is statically' \
        bm alpha run --attach preload wrapper
}

case_run_warns_of_a_setuid_program() {
    needs_root || return 0
    install -o 12345 -m 4755 /bin/true "$WORK/setuid"
    expect 0 'warning: .*/setuid is setuid' bm alpha run "$WORK/setuid"
}

case_the_examples_show_a_callback_and_a_death() {
    spawn watcher alpha "$BUILD_DIR/examples/echo-watcher"
    await_log watcher '^waiting for demo.echo to die'
    log_has watcher '^callback: hello again$'
    stop_spawned echo
    await_exit watcher
    log_has watcher '^death notice: demo.echo$'
}

write_conf alpha
run_cases case_wait_outlasts_the_start_of_node_and_service case_list_and_check \
    case_call_prints_as_android_does case_call_takes_every_type case_call_reports_each_failure \
    case_each_dialect_is_spoken case_dump_and_cmd case_ping_and_top_count_the_same_calls \
    case_a_stopped_service_holds_up_no_report case_status_has_colour_on_a_terminal_alone \
    case_debug_shows_the_five_views case_run_attaches_and_passes_everything_on \
    case_run_warns_of_a_static_program case_run_warns_of_a_setuid_program \
    case_the_examples_show_a_callback_and_a_death
