#!/bin/bash
# Programs that register once, while the servicemanager, the broker and the whole node come and go.
# shellcheck source=tests/outlive/common.sh
source "$SOURCE_DIR/tests/outlive/common.sh"

# Copies that another user can run, wherever the build is.
mkdir "$WORK/bin"
cp "$STEADY" "$BUILD_DIR/.libs/libbindermesh-preload.so" "$WORK/bin"
PRELOAD=$(ldd "$STEADY" | awk '/lib[at]san/ { printf "%s ", $3 }')$WORK/bin/libbindermesh-preload.so

# steady_as UID TAG MODE NAME: on alpha; it does not wait.
steady_as() {
    spawn "$2" alpha setpriv --reuid="$1" --regid="$1" --clear-groups \
        env LD_PRELOAD="$PRELOAD" "$WORK/bin/steady" "${@:3}"
}

switches() { cat "/proc/$1"/task/*/status | awk '/ctxt_switches/ { sum += $2 } END { print sum }'; }

# The pause is what is measured: it is longer than any that the endpoint makes between two tries.
is_asleep() {
    local before
    before=$(switches "$1")
    sleep 0.6
    [[ $(switches "$1") == "$before" ]] && not grep -q '^State:.R' "/proc/$1"/task/*/status
}

case_no_call_and_no_look_up_notices_the_servicemanager_die() {
    local tags=(caller finder remote-caller importer import-caller) pid
    steady far beta serve far.one
    steady caller alpha call one
    steady finder alpha find two
    steady remote-caller beta call one
    bm alpha wait far.one
    steady importer alpha find far.one
    steady import-caller alpha call far.one
    kill_daemon alpha servicemanager
    goes_on "${tags[@]}"
    # These find calls waiting in it, and the second a successor that has yet to do anything.
    for _ in 1 2; do
        pid=$(daemon_pid alpha servicemanager)
        pause "$pid"
        kill_daemon alpha servicemanager
    done
    goes_on "${tags[@]}"
    never_failed service "${tags[@]}"
    assert_equal "$(log_count alpha 'started bridge')" 1
    stop_all far "${tags[@]}"
    await not has_name alpha far.one
}

case_a_stopped_service_keeps_its_name() {
    pause "${SPAWNED_PID[service]}"
    kill_daemon alpha servicemanager
    has_name alpha one
    kill -CONT "${SPAWNED_PID[service]}"
    answers alpha one
    never_failed service
}

case_callbacks_return_and_hear_nothing_twice() {
    steady waiter alpha notify later
    steady told alpha notify one
    steady lazy alpha lazy lazy
    await_log told notified
    kill_daemon alpha servicemanager
    steady later alpha serve later
    await_log waiter notified
    steady client alpha call lazy
    await_log lazy 'clients 1'
    kill_daemon alpha servicemanager
    answers alpha lazy one later
    assert_equal "$(log_count lazy 'clients 1') $(log_count told notified) $(log_count waiter notified)" "1 1 1"
    # A restored name is let go like any other.
    steady next alpha serve later
    await_log later released
    stop_all waiter told lazy later client next
}

case_the_vendor_manager_dies() { vendor_manager_is_replaced alpha; }
case_the_hardware_manager_dies() { hardware_manager_is_replaced alpha; }

# Its look-ups fit a later release too, whose reply has the binder at another place.
case_a_programs_dialect_is_remembered() {
    conf_set alpha node android 16
    bm alpha reload
    spawn pinned alpha "$BUILD_DIR/bindermesh" run --android 11 "$STEADY" find one
    goes_on pinned
    kill_daemon alpha servicemanager
    goes_on pinned
    never_failed pinned
    stop_spawned pinned
    conf_set alpha node android 11
    bm alpha reload
}

case_a_service_that_ends_in_the_gap_is_gone_everywhere() {
    steady brief alpha serve brief
    bm beta wait brief
    pause "$(daemon_pid alpha servicemanager)"
    stop_spawned brief
    kill_daemon alpha servicemanager
    not has_name alpha brief
    log_has alpha 'cannot restore "brief" of pid [0-9]+ \(uid [0-9]+\): its process has ended'
    await not has_name beta brief
}

case_access_rules_are_applied_again() {
    steady ruled alpha serve ruled
    bm beta wait ruled
    conf_set alpha 'access ruled' add 54321
    bm alpha reload
    kill_daemon alpha servicemanager
    not has_name alpha ruled
    await not has_name beta ruled
    local whose="pid ${SPAWNED_PID[ruled]} \\(uid $EUID\\)"
    log_has alpha "warning: cannot restore \"ruled\" of $whose: .*\\[access ruled\\]"
    expect 1 "ruled.*$whose.*\\[access ruled\\]" bm alpha doctor
    expect 1 '"not_restored"' bm alpha doctor --json ruled
    conf_unset alpha 'access ruled'
    bm alpha reload
    bm beta wait ruled
    answers alpha ruled
    not prints not_restored bm alpha doctor --json
    never_failed ruled
    stop_spawned ruled
}

# return_after COMMAND...: it takes the broker away and brings one back.
return_after() {
    steady caller alpha call one
    steady waiter alpha notify one
    await_log waiter notified
    "$@"
    await_log caller '^died$'
    goes_on caller
    await_log waiter notified 2
    await answers beta one two
    assert_equal "$(log_count caller '^failed$') $(log_count caller '^died$')" "1 1"
    never_failed service
    stop_all caller waiter
}

stop_and_start() {
    local folder
    folder=$(stat -c %i "$WORK/run/alpha")
    stop_nodes alpha
    await_log caller '^failed$'
    await is_asleep "${SPAWNED_PID[service]}"
    assert_equal "$(stat -c %i "$WORK/run/alpha")" "$folder"
    start_nodes alpha
}

kill_and_start() {
    kill_node alpha
    start_nodes alpha
}

case_the_broker_dies() { return_after kill_daemon alpha broker; }
case_the_node_is_stopped_and_started() { return_after stop_and_start; }
case_the_node_is_killed_and_started() { return_after kill_and_start; }

case_a_name_is_kept_for_a_process_that_joins_late() {
    needs_root || return 0
    steady_as 12345 owner serve open.name
    await_log owner serving
    pause "${SPAWNED_PID[owner]}"
    kill_daemon alpha broker
    local whose="pid ${SPAWNED_PID[owner]} \\(uid 12345\\).*has not joined"
    await_log alpha "warning: cannot restore \"open.name\" of $whose"
    await prints "open.name.*$whose" bm alpha doctor
    steady_as 12346 other serve open.name
    await_exit other 1
    log_has alpha 'uid 12346 .*kept for another user'
    kill -CONT "${SPAWNED_PID[owner]}"
    await answers alpha open.name
    log_has alpha 'restored "open.name"'
    kill_daemon alpha servicemanager
    steady_as 12346 other serve open.name
    await_exit other 1
    never_failed owner
    stop_spawned owner
}

case_another_users_broker_is_not_joined() {
    needs_root || return 0
    local folder=$WORK/run/alpha
    stop_nodes alpha
    cp "$BUILD_DIR/bindermesh-broker" "$WORK/bin"
    chown 12345 "$folder"
    spawn stranger alpha setpriv --reuid=12345 --regid=12345 --clear-groups \
        "$WORK/bin/bindermesh-broker" --runtime-dir "$folder"
    await test -S "$folder/broker"
    await is_asleep "${SPAWNED_PID[service]}"
    not grep -q binder-control "/proc/${SPAWNED_PID[service]}/maps"
    stop_spawned stranger TERM
    chown 0 "$folder"
    start_nodes alpha
    await answers alpha one
    grep -q binder-control "/proc/${SPAWNED_PID[service]}/maps"
}

case_a_damaged_journal_is_reported() {
    stop_nodes alpha
    echo nonsense >"$WORK/run/alpha/names.binder"
    start_nodes alpha
    log_has alpha 'error: the journal of names .* cannot be read'
    local whose="pid ${SPAWNED_PID[service]} .*journal.* was removed or damaged"
    await prints "$whose" bm alpha doctor
    await_log alpha "warning: cannot restore what $whose"
    stop_spawned service
    await not prints not_restored bm alpha doctor --json
    steady service alpha serve one
    kill_daemon alpha servicemanager
    answers alpha one
}

case_an_intercepted_program_joins_again() {
    local run=("$BUILD_DIR/bindermesh" run --attach intercept "$STEADY")
    spawn served alpha "${run[@]}" serve intercepted
    await_log served serving
    spawn finding alpha "${run[@]}" find intercepted
    goes_on finding
    pause "$(daemon_pid alpha servicemanager)"
    kill_daemon alpha servicemanager
    goes_on finding
    never_failed served finding
    stop_nodes alpha
    await_log finding '^failed$'
    await is_asleep "${SPAWNED_PID[served]}"
    start_nodes alpha
    await answers beta intercepted
    goes_on finding
    prints "\"name\": \"intercepted\", [^}]*\"pid\": ${SPAWNED_PID[served]}," bm alpha list --json
    never_failed served
    stop_all served finding
}

case_a_container_that_mounts_the_folder_joins_again() {
    needs_namespaces || return 0
    mkdir "$WORK/inside"
    spawn contained alpha unshare --mount --net --pid --fork --kill-child --mount-proc sh -c \
        "mount --bind '$WORK/run/alpha' '$WORK/inside' && mount -t tmpfs none '$WORK/run' &&
        BINDERMESH_RUNTIME_DIR='$WORK/inside' LD_PRELOAD='$PRELOAD' exec '$STEADY' serve contained"
    await_log contained serving
    stop_nodes alpha
    start_nodes alpha
    await answers beta contained
    stop_spawned contained
    await not has_name alpha contained
}

case_nothing_is_left_when_no_program_is() {
    stop_spawned service
    stop_nodes alpha
    assert_equal "$(ls "$WORK/run/alpha")" ""
}

cluster_create alpha beta
conf_set all node android 11
conf_set alpha node vndbinder yes
conf_set alpha node hwbinder yes
conf_set alpha 'access open.*' add '*'
start_nodes alpha beta
steady service alpha serve one two
bm beta wait one two
run_cases case_no_call_and_no_look_up_notices_the_servicemanager_die \
    case_a_stopped_service_keeps_its_name case_callbacks_return_and_hear_nothing_twice \
    case_the_vendor_manager_dies case_the_hardware_manager_dies \
    case_a_programs_dialect_is_remembered \
    case_a_service_that_ends_in_the_gap_is_gone_everywhere case_access_rules_are_applied_again \
    case_the_broker_dies case_the_node_is_stopped_and_started case_the_node_is_killed_and_started \
    case_a_name_is_kept_for_a_process_that_joins_late case_another_users_broker_is_not_joined \
    case_an_intercepted_program_joins_again case_a_container_that_mounts_the_folder_joins_again \
    case_a_damaged_journal_is_reported case_nothing_is_left_when_no_program_is
