#!/bin/bash
# Names, trust and failure among three nodes.
# shellcheck source=tests/cluster/common.sh
source "$SOURCE_DIR/tests/cluster/common.sh"

case_local_first_then_peers_in_file_order() {
    serve third gamma shared
    await_tag alpha shared third
    serve second beta shared
    await_tag alpha shared second
    serve first alpha shared
    await_tag alpha shared first
    await_tag alpha shared@beta second
    await_tag alpha shared@gamma third
    stop_spawned first
    await_tag alpha shared second
    stop_spawned second
    await_tag alpha shared third
    stop_spawned third
    await_absent alpha shared
}

case_patterns_hold_for_each_peer_and_nothing_is_told_on() {
    conf_set alpha 'peer gamma' export 'svc.*, last'
    conf_set beta 'peer alpha' import 'svc.*, for.beta, last'
    reload_node alpha
    reload_node beta
    serve choosy alpha for.beta unwanted last
    await_tag beta last choosy
    await_tag gamma last choosy
    expect 0 '^tag=choosy ' probe beta who for.beta
    expect 0 '^not found$' probe beta who unwanted
    expect 0 '"unwanted"' bm beta status --json
    # Whatever beta had passed on would have come before this name.
    serve marker beta marker
    await_tag gamma marker marker
    assert_equal "$(probe gamma who for.beta , who for.beta@alpha , who for.beta@beta | uniq)" \
        'not found'
    not prints for.beta bm gamma status --json

    conf_unset alpha 'peer gamma' export
    conf_unset beta 'peer alpha' import
    reload_node alpha
    reload_node beta
    await_tag gamma for.beta choosy
    await_tag beta unwanted choosy
    stop_spawned choosy
    stop_spawned marker
}

case_callers_are_mapped_or_nobody() {
    expect 0 ' uid=65534$' probe alpha who svc.beta
    conf_set beta 'peer alpha' uid_map "$EUID:2000"
    reload_node beta
    expect 0 ' uid=2000$' probe alpha who svc.beta
    expect 0 ' uid=65534$' probe gamma who svc.beta
}

case_withdrawing_an_export_revokes_what_it_gave() {
    serve secret alpha secret
    await_tag beta secret secret
    await_tag gamma secret secret
    probe beta hand secret svc.beta 1 , hand svc.alpha svc.beta 2
    spawn_probe mourner beta mourn secret
    spawn_probe talker beta converse secret
    await_log mourner '^watching$'
    await_log talker '^talking$'
    conf_set alpha 'peer beta' export 'svc.*'
    reload_node alpha
    await_exit mourner
    await_exit talker
    await prints '^dead$' probe beta ask-kept svc.beta 1
    expect 0 '^tag=alpha-svc ' probe beta ask-kept svc.beta 2
    await_absent beta secret
    await_counters gamma secret '^strong=0 weak=0 '

    conf_unset alpha 'peer beta' export
    reload_node alpha
    await_tag beta secret secret
    expect 0 '^dead$' probe beta ask-kept svc.beta 1
    probe beta drop svc.beta 1 , drop svc.beta 2
    stop_spawned secret
}

case_withdrawing_a_name_revokes_a_third_hosts_object_too() {
    conf_set alpha 'peer gamma' export 'svc.*'
    reload_node alpha
    serve lent alpha lent
    await_tag beta lent lent
    probe beta alias lent borrowed
    await_tag gamma borrowed lent
    probe gamma hand borrowed svc.gamma 1
    spawn_probe mourner gamma mourn borrowed
    await_log mourner '^watching$'
    conf_set beta 'peer gamma' export 'svc.*'
    reload_node beta
    await_exit mourner
    await prints '^dead$' probe gamma ask-kept svc.gamma 1
    expect 0 '^tag=lent ' probe beta who borrowed

    conf_unset beta 'peer gamma' export
    reload_node beta
    await_tag gamma borrowed lent
    conf_unset alpha 'peer gamma' export
    reload_node alpha
    probe gamma drop svc.gamma 1
    stop_spawned lent
}

case_withdrawing_a_peer_revokes_what_it_passed_on() {
    probe beta hand svc.alpha svc.gamma 1
    expect 0 '^tag=alpha-svc ' probe gamma ask-kept svc.gamma 1
    cp "$WORK/alpha.conf" "$WORK/saved"
    conf_unset alpha 'peer beta'
    reload_node alpha
    await prints '^dead$' probe gamma ask-kept svc.gamma 1
    await_absent alpha svc.beta
    await_counters gamma svc.alpha '^strong=0 weak=0 '
    cp "$WORK/saved" "$WORK/alpha.conf"
    reload_node alpha
    await_mesh alpha beta gamma
}

case_a_cut_connection_is_invisible() {
    needs_namespaces || return 0
    spawn_probe steady alpha steady svc.beta
    await_log steady '^counted 100$'
    reset_link alpha beta
    kill -USR1 "${SPAWNED_PID[steady]}"
    await prints reconnecting bm alpha status --json
    heal_link alpha beta
    await_log steady '^counted 200$'
    expect 0 ' counted=200$' probe beta counters svc.beta
    stop_spawned steady
}

case_old_handles_never_reach_a_restarted_peer() {
    probe alpha hand svc.beta svc.alpha 1
    kill_node beta
    restart_after_stop beta
    await prints '^dead$' probe alpha ask-kept svc.alpha 1
    await_tag alpha svc.beta beta-svc
    expect 0 '^dead$' probe alpha ask-kept svc.alpha 1
    probe alpha drop svc.alpha 1
}

case_names_return_after_a_daemon_restarts() {
    kill_daemon alpha bridge
    await_tag alpha svc.beta beta-svc
    await_tag beta svc.alpha alpha-svc
    kill_daemon alpha servicemanager
    await_tag alpha svc.beta beta-svc
}

case_long_silence_kills_once_and_heals() {
    needs_namespaces || return 0
    cluster_create alpha beta
    conf_set all mesh heartbeat 200ms
    conf_set all mesh timeout 3s
    start_mesh alpha beta
    probe alpha hand svc.beta svc.alpha 1 , hand svc.alpha svc.beta 1
    spawn_probe caller alpha hang svc.beta
    await_counters beta svc.beta '^strong=1 .* blocked=1 '
    cut_link alpha beta
    await_exit caller
    log_has caller '^dead$'
    await_absent alpha svc.beta
    await_counters alpha svc.alpha '^strong=0 weak=0 deaths=1 '
    await_counters beta svc.beta '^strong=0 weak=0 deaths=1 '
    heal_link alpha beta
    await_mesh alpha beta
    probe alpha unblock svc.beta
    expect 0 ' deaths=1 ' probe alpha counters svc.alpha
    await holds_only_names alpha
    await holds_only_names beta
}

cluster_create alpha beta gamma
conf_set all mesh timeout 120s
start_mesh alpha beta gamma
run_cases case_local_first_then_peers_in_file_order \
    case_patterns_hold_for_each_peer_and_nothing_is_told_on \
    case_callers_are_mapped_or_nobody \
    case_withdrawing_an_export_revokes_what_it_gave \
    case_withdrawing_a_name_revokes_a_third_hosts_object_too \
    case_withdrawing_a_peer_revokes_what_it_passed_on \
    case_a_cut_connection_is_invisible \
    case_old_handles_never_reach_a_restarted_peer \
    case_names_return_after_a_daemon_restarts \
    case_long_silence_kills_once_and_heals
