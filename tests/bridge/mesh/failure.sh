#!/bin/bash
# Sessions among real nodes under cuts, loss, silence, stops and restarts.
# shellcheck source=tests/bridge/mesh/nodes.sh
source "$SOURCE_DIR/tests/bridge/mesh/nodes.sh"

set_timeout() {
    conf_set "$1" mesh timeout "$2"
    reload_node "$1"
}

case_nodes_start_in_any_order() {
    start_nodes beta
    await peer_is beta alpha .last_error.cause unreachable
    start_nodes alpha
    await_connected alpha beta
    serve_on alpha
    start_calls client beta alpha
    finish_calls client 0
    assert_equal "$(peer_of alpha beta .sessions) $(peer_of beta alpha .sessions)" "1 1"
}

case_cut_connections_are_invisible() {
    needs_namespaces || return 0
    local before
    start_calls client beta alpha
    for _ in 1 2 3; do
        before=$(peer_of beta alpha .connections)
        reset_link alpha beta
        await peer_is beta alpha .state reconnecting
        heal_link alpha beta
        await_progress client
        (($(peer_of beta alpha .connections) > before))
    done
    finish_calls client 0
}

case_packet_loss_is_invisible() {
    needs_namespaces || return 0
    start_calls client beta alpha
    drop_packets alpha beta 10
    await_progress client 35
    heal_link alpha beta
    finish_calls client 0
}

case_short_silence_is_invisible() {
    needs_namespaces || return 0
    start_calls client beta alpha
    cut_link alpha beta
    await peer_is beta alpha .last_error.message \
        "${NODE_IP[alpha]}:$NODE_PORT: cannot connect: no answer"
    await peer_is alpha beta .state reconnecting
    bm beta check ledger.alpha >/dev/null
    heal_link alpha beta
    finish_calls client 0
}

case_a_paused_bridge_is_invisible() {
    start_calls client beta alpha
    kill -STOP "$(daemon_pid alpha bridge)"
    await peer_is beta alpha .state reconnecting
    kill -CONT "$(daemon_pid alpha bridge)"
    finish_calls client 0
    assert_equal "$(peer_of alpha beta .sessions) $(peer_of beta alpha .sessions)" "1 1"
}

case_long_silence_kills_on_both_sides_and_names_return() {
    needs_namespaces || return 0
    start_calls client beta alpha
    local deaths
    deaths=$(log_count service-alpha '^client died')
    cut_link alpha beta
    set_timeout alpha 1s
    set_timeout beta 1s
    await_log client '^dead object'
    await_log service-alpha '^client died' $((deaths + 1))
    await not bm beta check ledger.alpha
    await_log alpha 'peer beta: nothing was heard for more than 1 s \(timeout\)'
    set_timeout alpha 120s
    set_timeout beta 120s

    heal_link alpha beta
    start_calls second beta alpha
    finish_calls client 1
    finish_calls second 0
}

case_the_patient_side_learns_that_the_session_has_ended() {
    start_calls client beta alpha
    kill -STOP "$(daemon_pid beta bridge)"
    set_timeout alpha 1s
    await peer_is alpha beta .state down
    set_timeout alpha 120s
    kill -CONT "$(daemon_pid beta bridge)"
    await_log client '^dead object'
    start_calls second beta alpha
    finish_calls client 1
    finish_calls second 0
}

# In these two the timeout is longer than any wait, so it is not what ends the session.
case_a_clean_stop_is_noticed_at_once() {
    serve_on beta
    start_calls client alpha beta
    kill -TERM "$(daemon_pid beta bridge)"
    await_log alpha 'peer beta: it says: beta is stopping \(stopped\)'
    finish_calls client 1
    stop_spawned service-beta
    await_connected alpha beta
}

case_a_restart_is_noticed_at_once() {
    start_calls client beta alpha
    kill_daemon alpha bridge
    await_log beta 'peer alpha: its bridge has restarted \(restarted\)'
    start_calls second beta alpha
    finish_calls client 1
    finish_calls second 0
}

point_name_at() { echo "$1 moving.test" >"$WORK/hosts.txt"; }

case_names_are_resolved_at_each_dial() {
    needs_namespaces || return 0
    point_name_at "${NODE_IP[beta]}"
    echo "hosts: files" >"$WORK/nsswitch.conf"
    mount --bind "$WORK/hosts.txt" /etc/hosts
    mount --bind "$WORK/nsswitch.conf" /etc/nsswitch.conf
    conf_unset alpha 'peer beta' address
    reload_node alpha
    conf_set beta 'peer alpha' address nowhere.test
    stop_nodes beta
    start_nodes beta
    await peer_is beta alpha .last_error.cause unresolved
    conf_set beta 'peer alpha' address "moving.test:$NODE_PORT"
    reload_node beta
    await peer_is beta alpha .last_error.cause wrong_name
    point_name_at "${NODE_IP[alpha]}"
    await_connected alpha beta
}

cluster_create alpha beta
conf_set all mesh heartbeat 200ms
conf_set all mesh timeout 120s
run_cases case_nodes_start_in_any_order case_cut_connections_are_invisible \
    case_packet_loss_is_invisible case_short_silence_is_invisible \
    case_a_paused_bridge_is_invisible case_long_silence_kills_on_both_sides_and_names_return \
    case_the_patient_side_learns_that_the_session_has_ended case_a_clean_stop_is_noticed_at_once \
    case_a_restart_is_noticed_at_once case_names_are_resolved_at_each_dial
