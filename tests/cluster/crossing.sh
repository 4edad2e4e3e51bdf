# shellcheck shell=bash
# Cases that hold on either driver. They need a full mesh of the nodes in HERE, THERE and THIRD.

case_calls_cross() {
    probe "$HERE" echo "svc.$THERE" , sizes "svc.$THERE"
    expect 0 "^tag=$THERE-svc uid=65534$" probe "$HERE" who "svc.$THERE"
}

case_objects_keep_their_identity() {
    probe "$HERE" identity "svc.$THERE" "svc.$THIRD" , identity "svc.$THERE" "svc.$HERE"
    await_counters "$HERE" "svc.$THERE" '^strong=0 weak=0 '
}

case_weak_references_cross() { probe "$HERE" weak "svc.$THERE"; }

case_nested_calls_land_on_the_waiting_thread() {
    probe "$HERE" chain "svc.$THERE" . , \
        chain "svc.$THERE" "svc.$THIRD" . "svc.$THIRD" "svc.$THERE" "svc.$HERE" . "svc.$THERE"
}

case_a_slow_receiver_pushes_back_and_loses_nothing() {
    serve other "$THERE" other
    await_tag "$HERE" other other
    expect 0 '^[0-9]{3,} calls waited$' probe "$HERE" flood "svc.$THERE" other
    stop_spawned other
}

case_slow_calls_do_not_starve_a_quick_one() { probe "$HERE" crowd "svc.$THERE" "${CROWD:-256}"; }

case_descriptors_cross() {
    probe "$HERE" streams "svc.$THERE" , copies "svc.$THERE" , gather "svc.$THERE" , \
        refusals "svc.$THERE"
    log_has "$HERE" "call [0-9]+ to svc.$THERE on $THERE failed: only pipes, stream sockets"
}

case_a_death_reaches_holders_and_callers() {
    serve mortal "$THERE" mortal
    await_tag "$HERE" mortal mortal
    spawn_probe mourner "$HERE" mourn mortal
    spawn_probe caller "$HERE" hang mortal
    await_log mourner '^watching$'
    await_counters "$HERE" mortal blocked=1
    stop_spawned mortal
    await_exit mourner
    await_exit caller
    log_has caller '^dead$'
    await_absent "$HERE" mortal
}

case_nothing_is_left_behind() {
    local node
    for node in "$HERE" "$THERE" "$THIRD"; do await holds_only_names "$node"; done
}

# shellcheck disable=SC2034 # for the tests that source this
CROSSING_CASES=(
    case_calls_cross
    case_objects_keep_their_identity
    case_weak_references_cross
    case_nested_calls_land_on_the_waiting_thread
    case_a_slow_receiver_pushes_back_and_loses_nothing
    case_slow_calls_do_not_starve_a_quick_one
    case_descriptors_cross
    case_a_death_reaches_holders_and_callers
    case_nothing_is_left_behind
)
