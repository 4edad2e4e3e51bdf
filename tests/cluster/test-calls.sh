#!/bin/bash
# Calls, objects and descriptors among three nodes on the userspace driver.
# shellcheck source=tests/cluster/common.sh
source "$SOURCE_DIR/tests/cluster/common.sh"
# shellcheck source=tests/cluster/crossing.sh
source "$SOURCE_DIR/tests/cluster/crossing.sh"

HERE=alpha THERE=beta THIRD=gamma

case_dump_is_complete_when_it_returns() {
    bm alpha dump svc.beta >"$WORK/dump"
    assert_equal "$(wc -c <"$WORK/dump")" 300000
    bm alpha dump svc.beta | cmp - "$WORK/dump"
    bm beta dump svc.beta | cmp - "$WORK/dump"
    expect 0 '^$' bm alpha dump manager
}

# The dump is larger than the buffers on its way, so it is under way when its reader pauses.
case_a_dump_is_the_same_with_a_cut_in_the_middle() {
    needs_namespaces || return 0
    bm alpha dump svc.beta | {
        dd bs=1 count=1 status=none
        reset_link alpha beta
        await prints reconnecting bm alpha status --json
        heal_link alpha beta
        cat
    } >"$WORK/dump"
    bm beta dump svc.beta | cmp - "$WORK/dump"
}

case_oneway_calls_with_descriptors_push_back_and_lose_nothing() {
    local kind
    serve other beta other
    await_tag alpha other other
    for kind in pipes files; do
        expect 0 '^[0-9]{2,} calls waited$' probe alpha spill svc.beta other $kind
    done
    stop_spawned other
    case_nothing_is_left_behind
}

case_a_failed_call_is_traced_on_both_hosts() {
    probe alpha sizes svc.beta
    expect 0 "does not fit its receiver" bm alpha status --json
    expect 0 "does not fit its receiver" bm beta status --json
}

case_local_calls_go_on_without_broker_and_bridge() {
    local daemons
    spawn_probe steady alpha steady svc.alpha
    await_log steady '^counted 100$'
    daemons=("$(daemon_pid alpha broker)" "$(daemon_pid alpha bridge)")
    kill -STOP "${daemons[@]}"
    kill -USR1 "${SPAWNED_PID[steady]}"
    await_log steady '^counted 200$'
    kill -CONT "${daemons[@]}"
    stop_spawned steady
}

case_a_stuck_peer_holds_up_no_other() {
    local bridge
    bridge=$(daemon_pid gamma bridge)
    kill -STOP "$bridge"
    spawn_probe stuck alpha echo svc.gamma
    await prints '"calls":1,' held alpha
    probe alpha echo svc.beta , chain svc.beta .
    kill -CONT "$bridge"
    await_exit stuck
}

case_stability_words_arrive_in_the_receivers_form() {
    probe alpha stability svc.beta 12 12
    conf_set beta node android 12
    reload_node beta
    probe alpha stability svc.beta 12 0x0c000001 , stability svc.beta 7 7
    probe beta stability svc.alpha 0x3f000001 63
}

case_an_object_outlives_its_introducer() {
    probe beta hand svc.alpha svc.gamma 1
    kill_node beta
    expect 0 '^tag=alpha-svc ' probe gamma ask-kept svc.gamma 1
    expect 0 '^strong=1 ' probe alpha counters svc.alpha
    restart_after_stop beta
    probe gamma drop svc.gamma 1
    await_counters alpha svc.alpha '^strong=0 weak=0 '
}

case_an_object_is_relayed_between_strangers() {
    conf_unset alpha 'peer gamma'
    conf_unset gamma 'peer alpha'
    reload_node alpha
    reload_node gamma
    await_absent gamma svc.alpha
    await_tag beta svc.alpha alpha-svc
    await_tag beta svc.gamma gamma-svc
    probe beta hand svc.alpha svc.gamma 1 , identity svc.alpha svc.gamma , \
        chain svc.alpha svc.gamma svc.alpha . svc.gamma
    expect 0 '^tag=alpha-svc uid=65534$' probe gamma ask-kept svc.gamma 1
    await_counters alpha svc.alpha '^strong=1 '
    stop_nodes beta
    await prints '^dead$' probe gamma ask-kept svc.gamma 1
    await_counters alpha svc.alpha '^strong=0 weak=0 '
}

# `dumpsys --thread` and `--clients` would look the answer up among the caller's host's processes.
case_a_pid_is_given_only_on_its_own_host() {
    local pid code=$((0x5f504944))
    spawn echo alpha "$BUILD_DIR/examples/echo-service"
    bm beta wait --timeout 60 demo.echo
    printf -v pid %08x "${SPAWNED_PID[echo]}"
    expect 0 "$pid" bm alpha call demo.echo "$code"
    expect 1 'Error' bm beta call demo.echo "$code"
    log_has beta "call $code to demo.echo on alpha failed: it asks for a pid"
    code=$((0x0f524546)) # HIDL asks with getDebugInfo
    expect 1 'Error' bm beta call demo.echo "$code"
    log_has beta "call $code to demo.echo on alpha failed: it asks for a pid"
    bm beta ping --count 1 demo.echo
    stop_spawned echo
}

# The node and its service are in a container, and the caller is outside.
case_root_is_root_across_pid_name_spaces() {
    needs_root || return 0
    write_conf boxed
    conf_set boxed 'service inside' exec "$PROBE serve inside inside"
    spawn box boxed unshare --pid --fork --kill-child --mount-proc "$BUILD_DIR/bindermeshd"
    await_log box 'serving$'
    expect 0 '^tag=inside uid=0$' probe boxed who inside
    kill "$(pgrep --parent "${SPAWNED_PID[box]}")"
    await_exit box
}

cluster_create alpha beta gamma
conf_set all mesh timeout 120s
start_mesh alpha beta gamma
run_cases "${CROSSING_CASES[@]}" \
    case_dump_is_complete_when_it_returns \
    case_a_dump_is_the_same_with_a_cut_in_the_middle \
    case_oneway_calls_with_descriptors_push_back_and_lose_nothing \
    case_a_failed_call_is_traced_on_both_hosts \
    case_a_pid_is_given_only_on_its_own_host \
    case_local_calls_go_on_without_broker_and_bridge \
    case_a_stuck_peer_holds_up_no_other \
    case_stability_words_arrive_in_the_receivers_form \
    case_an_object_outlives_its_introducer \
    case_an_object_is_relayed_between_strangers \
    case_root_is_root_across_pid_name_spaces
