#!/bin/bash
# `bindermesh reload`, and what the other commands show of reloads and of changed files.
# shellcheck source=tests/cli/lib.sh
source "$SOURCE_DIR/tests/cli/lib.sh"
certs=$WORK/certs
client=$BUILD_DIR/tests/cli/control-client

# differing STATES COMMAND...: the files that differ from what runs, as "conf:changed crl:missing".
differing() {
    expect_json 0 "[.files[] | select(.state != \"same\") | .file + \":\" + .state] |
        join(\" \") == \"$1\"" "${@:2}" status --json
}

case_nothing_has_changed() {
    echo '; a comment' >>"$WORK/alpha.conf"
    touch "$certs/ca.crt"
    differing '' bm alpha
    expect 0 '^Reloaded; nothing has changed' bm alpha reload
    expect 0 '^last reload: .*, applied$' bm alpha status
}

case_it_prints_what_has_changed() {
    conf_set alpha 'peer beta' export 'demo.*'
    conf_set alpha 'access a' find 0
    conf_set alpha 'access b' find 0
    "$BUILD_DIR/bindermesh" cert renew "$certs" alpha >/dev/null
    differing 'conf:changed cert:changed' bm alpha
    finds 0 'map(select(.cause == "not_applied").check) == ["conf", "cert"]' alpha
    expect 0 '^bindermesh_file_differs\{file="cert"\} 1$' bm alpha metrics
    expect 0 '' bm alpha reload
    assert_equal "$OUTPUT" 'Reloaded:
  [peer beta] export: * -> demo.*
  [access a] added
  [access b] added
  [tls] cert: the file has new content'
    differing '' bm alpha
    conf_unset alpha 'access a'
    conf_set alpha 'access a' find 0
    expect_json 0 '.ok and (.changes | map(.change)) == ["moved", "moved"]' bm alpha reload --json
}

case_a_user_who_may_not_read_a_file_sees_that_it_was_written() {
    needs_root || return 0
    differing '' as_stranger alpha
    touch "$certs/alpha.key"
    differing key:touched as_stranger alpha
    jq -e '.files[] | select(.file == "key") | .digest == null' "$WORK/run/alpha/state.json"
} >/dev/null

case_it_waits_for_each_daemon() {
    local daemon pid
    for daemon in servicemanager bridge; do
        pid=$(daemon_pid alpha $daemon)
        kill -STOP "$pid"
        spawn waiter alpha "$BUILD_DIR/bindermesh" reload
        await grep -q "\"waiting_for\":\"$daemon\"" "$WORK/run/alpha/state.json"
        expect 1 'no outcome after' bm alpha reload --timeout 0.1
        is_running "${SPAWNED_PID[waiter]}"
        kill -CONT "$pid"
        await_exit waiter
    done
}

case_a_changed_service_has_been_replaced() {
    conf_set alpha 'service nap' exec 'sleep 300'
    bm alpha reload
    local old
    old=$(daemon_pid alpha nap)
    conf_set alpha 'service nap' exec 'sleep 301'
    bm alpha reload
    not is_running "$old"
    is_running "$(daemon_pid alpha nap)"
} >/dev/null

case_only_its_own_user_may_reload() {
    needs_root || return 0
    local before
    before=$(log_count alpha reloaded)
    expect 1 'no permission' as_stranger alpha reload
    chmod 666 "$WORK/run/alpha/control"
    expect 1 'takes no commands from this user' as_stranger alpha reload
    chmod 600 "$WORK/run/alpha/control"
    assert_equal "$(log_count alpha reloaded)" "$before"
}

case_bad_and_idle_clients_hold_nothing_up() {
    expect 0 'does not know that command' "$client" "$WORK/run/alpha" $'{"command": "x"}\n'
    expect 0 'does not know that command' "$client" "$WORK/run/alpha" $'[\xff\n'
    expect 0 'too long' "$client" "$WORK/run/alpha" "$(printf %5000s '')"
    spawn idle alpha "$client" "$WORK/run/alpha"
    await_log idle connected
    expect 0 Reloaded bm alpha reload
    stop_spawned idle
}

case_a_wrong_file_is_status_2() {
    conf_set alpha node drvier auto
    expect_json 2 '.cause == "bad_conf" and (.error | test("alpha.conf:2: .*drvier"))' \
        bm alpha reload --json
    finds 1 'map(select(.verdict == "fault").cause) == ["bad_conf", "reload_refused"]' alpha
    conf_unset alpha node drvier
    # With the file as it was, the refusal no longer matters.
    finds 0 'all(.check != "reload")' alpha
}

case_a_refusal_shows_everywhere() {
    "$BUILD_DIR/bindermesh" cert revoke "$certs" beta >/dev/null
    conf_set alpha node spin no
    not reload_node alpha
    expect 0 '^last reload: .* reload refused, .*spin has changed' bm alpha status
    grep -q '^not applied:  crl .*revoked.crl differs' <<<"$OUTPUT"
    finds 1 'any(.cause == "reload_refused" and .verdict == "fault")' alpha
    expect 0 '^bindermesh_reload_refused 1$' bm alpha metrics
    expect 1 'spin has changed, which takes a restart' bm alpha reload
}

case_a_revoked_peer_is_out_when_it_returns() {
    conf_unset alpha node spin
    expect 0 'crl: the file has new content' bm alpha reload
    expect 1 'not found' bm alpha check demo.echo
    expect_json 0 '.peers[0].state == "down" and .reload.error == null' bm alpha status --json
    expect 0 '^bindermesh_reload_refused 0$' bm alpha metrics
}

case_the_bridge_has_gone_or_come_when_it_returns() {
    cp "$WORK/alpha.conf" "$WORK/meshed"
    write_conf alpha
    expect 0 '\[tls\] removed' bm alpha reload
    not is_running "$(daemon_pid alpha bridge)"
    cp "$WORK/meshed" "$WORK/alpha.conf"
    expect 0 '\[tls\] added' bm alpha reload
    expect_json 0 '.peers | length == 1' bm alpha status --json
}

case_without_a_node() {
    stop_nodes alpha
    expect_json 1 '.ok == false and (.error | test("no node is running"))' bm alpha reload --json
}

cluster_create alpha beta
start_nodes alpha beta
spawn echo beta "$ECHO"
bm alpha wait demo.echo
run_cases case_nothing_has_changed case_it_prints_what_has_changed \
    case_a_user_who_may_not_read_a_file_sees_that_it_was_written case_it_waits_for_each_daemon \
    case_a_changed_service_has_been_replaced case_only_its_own_user_may_reload \
    case_bad_and_idle_clients_hold_nothing_up case_a_wrong_file_is_status_2 \
    case_a_refusal_shows_everywhere case_a_revoked_peer_is_out_when_it_returns \
    case_the_bridge_has_gone_or_come_when_it_returns case_without_a_node
