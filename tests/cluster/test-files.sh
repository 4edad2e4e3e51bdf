#!/bin/bash
# Programs that share memory, files and other descriptors with a service cannot tell where it runs.
# shellcheck source=tests/cluster/common.sh
source "$SOURCE_DIR/tests/cluster/common.sh"

shares_nothing() { prints '"streams":0,"mirrors":0,"eventfds":0,' held "$1"; }

await_nothing_shared() {
    local node
    for node in "${NODES[@]}"; do await shares_nothing "$node"; done
}

# Neither root nor the bridge's user, where the test can arrange that.
probe_as_other_user() {
    local become=()
    ((EUID != 0)) || ! setpriv --reuid 1234 true || become=(setpriv --reuid 1234 --regid 1234 --clear-groups)
    on "$1" timeout "$WAIT_SECONDS" "$BUILD_DIR/bindermesh" run "${become[@]}" "$PROBE" "${@:2}"
}

# With the capabilities that systemd would leave it, where the test can arrange that.
start_as_the_unit_does() {
    local kept
    kept=$(sed -n 's/^CapabilityBoundingSet=//p' "$SOURCE_DIR/conf/bindermesh.service.in")
    kept=${kept//CAP_/,+}
    kept=-all${kept// /}
    if ((EUID != 0)) || ! setpriv --bounding-set "${kept,,}" true; then
        start_nodes "$1"
        return
    fi
    IS_CONFINED=1
    cluster_exec "$1" setpriv --bounding-set "${kept,,}" "$BUILD_DIR/bindermeshd" >>"$WORK/$1.log" 2>&1 &
    NODE_PID[$1]=$!
    await_log "$1" ' is ready, on the '
}

case_the_inspector_has_only_what_it_needs() {
    [[ -n ${IS_CONFINED:-} ]] || skip_case "only root's node has an inspector" || return 0
    local inspector
    inspector=$(pgrep -x -P "$(daemon_pid alpha bridge)" bindermesh-insp)
    expect 0 '^CapPrm:.0*c0$' grep CapPrm "/proc/$inspector/status" # CAP_SETUID and CAP_SETGID
    expect 0 '^NoNewPrivs:.1$' grep NoNewPrivs "/proc/$inspector/status"
    await prints '^0$' echo_descriptors "$inspector"
    kill_daemon alpha bridge
    await not is_running "$inspector"
}

echo_descriptors() { find "/proc/$1/fd" -mindepth 1 -printf '%f\n' | xargs; }

case_a_remote_service_behaves_as_a_local_one() {
    mkdir -m 1777 "$WORK/files"
    probe_as_other_user alpha share svc.alpha "$WORK/files" >"$WORK/local"
    probe_as_other_user alpha share svc.beta "$WORK/files" >"$WORK/remote.log"
    diff "$WORK/local" "$WORK/remote.log"
    await_nothing_shared
}

# start_sharing NAME
start_sharing() {
    spawn_probe "$1" alpha share-slowly "$1" "$WORK"
    await_log "$1" '^shared$'
}

case_a_cut_connection_changes_nothing() {
    needs_namespaces || return 0
    start_sharing svc.alpha
    kill -USR1 "${SPAWNED_PID[svc.alpha]}"
    await_exit svc.alpha

    start_sharing svc.beta
    reset_link alpha beta
    kill -USR1 "${SPAWNED_PID[svc.beta]}"
    await_log svc.beta '^changed$'
    await prints '"reconnecting"' bm alpha status --json
    heal_link alpha beta
    await_exit svc.beta
    diff "$WORK/svc.alpha.log" "$WORK/svc.beta.log"
    await_nothing_shared
}

case_a_write_that_cannot_reach_the_file_fails_its_call() {
    probe alpha overfill svc.beta
    log_has alpha 'failed: a file could not be written'
}

case_an_eventfd_lasts_as_long_as_any_process_holds_it() {
    local name
    for name in svc.alpha svc.beta; do
        probe_as_other_user alpha bequeath "$name" >"$WORK/heir.log"
        # Once the one that was closed has been released, the bridge has looked for both.
        [[ $name == svc.alpha ]] || await prints '"eventfds":1,' held alpha
        probe alpha raise "$name"
        await_log heir '^ +7$'
    done
    await_nothing_shared
}

case_a_relay_changes_nothing() {
    probe beta hand svc.alpha svc.gamma 1
    probe gamma share svc.gamma "$WORK" >"$WORK/local"
    probe gamma share svc.gamma "$WORK" 1 >"$WORK/relayed.log"
    diff "$WORK/local" "$WORK/relayed.log"
    await_nothing_shared
}

cluster_create alpha beta gamma
conf_unset alpha 'peer gamma'
conf_unset gamma 'peer alpha'
conf_set all mesh timeout 120s
start_as_the_unit_does alpha
start_nodes beta gamma
serve_on alpha beta gamma
await_mesh alpha beta
await_mesh beta gamma
run_cases case_a_remote_service_behaves_as_a_local_one case_a_cut_connection_changes_nothing \
    case_a_write_that_cannot_reach_the_file_fails_its_call \
    case_an_eventfd_lasts_as_long_as_any_process_holds_it case_a_relay_changes_nothing \
    case_the_inspector_has_only_what_it_needs
