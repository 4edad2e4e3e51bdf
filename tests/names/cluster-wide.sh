#!/bin/bash
# Declared, lazy, HIDL and vendor services of alpha, as the same programs see them there and on beta.
# KERNEL_NODE names a node to put on the kernel's driver, under scripts/with-kernel.
# shellcheck source=tests/cluster/common.sh
source "$SOURCE_DIR/tests/cluster/common.sh"

AIDL=$BUILD_DIR/tests/names/aidl-program
HIDL=$BUILD_DIR/tests/names/hidl-program
ECHO=test@1.1::IEcho

release() {
    kill -USR1 "${SPAWNED_PID[$1]}"
    await_exit "$1"
}

# Runs the command on both nodes, and leaves what both printed in OUTPUT.
agree() {
    OUTPUT=$(on alpha timeout "$WAIT_SECONDS" "$@")
    assert_equal "$(on beta timeout "$WAIT_SECONDS" "$@")" "$OUTPUT"
}

case_a_declared_name_is_declared_wherever_it_is_exported() {
    await prints declared=1 on beta "$AIDL" binder declared a.ILazy/shared
    agree "$AIDL" binder declared a.ILazy/far
    assert_equal "$OUTPUT" 'declared=1 instances: near far shared'
    agree "$AIDL" binder declared a.ILazy/other
    expect 0 '^declared=1 ' on beta "$AIDL" binder declared a.ILazy/far@alpha
    expect 0 '^declared=0 ' on beta "$AIDL" binder declared a.ILazy/far@beta
    expect 0 '^declared=1 instances: x$' on alpha "$AIDL" binder declared private.ILazy/x
    expect 0 '^declared=0 instances:$' on beta "$AIDL" binder declared private.ILazy/x
    expect 1 'not found' bm beta check a.ILazy/far
    not prints a.ILazy bm beta list
    not log_has alpha 'started service '
}

# `shared` outlasts its local client, and a count at which the two others were found idle.
case_a_lazy_service_runs_while_any_host_has_a_client() {
    spawn far-of-shared beta "$AIDL" binder hold a.ILazy/shared
    spawn near-of-shared alpha "$AIDL" binder hold a.ILazy/shared
    spawn near alpha "$AIDL" binder hold a.ILazy/near
    spawn far beta "$AIDL" binder hold a.ILazy/far
    local client
    for client in far-of-shared near-of-shared near far; do await_log "$client" '^holding'; done
    assert_equal "$(<"$WORK/far.log")" "holding $(daemon_pid alpha far)"
    for client in near-of-shared near far; do release "$client"; done
    await_log alpha 'service near has ended'
    await_log alpha 'service far has ended'
    await not bm beta check a.ILazy/far
    not log_has alpha 'a.ILazy/shared has none'
    release far-of-shared

    spawn far-again beta "$AIDL" binder hold a.ILazy/far
    await_log far-again '^holding'
    log_has alpha 'started service far' 2
    release far-again
}

# A service hears of a client at the look-up, so before the command that made it has ended.
case_looking_at_a_node_makes_no_client() {
    local node
    spawn idle alpha "$AIDL" binder serve a.idle.plain a.idle.lazy
    spawn idle-hal alpha "$HIDL" lazy idle
    for node in alpha beta; do
        await prints 'a.idle.lazy: .* [(]lazy[)]$' bm "$node" list --brief
        await prints '1.0::IEcho/idle: .* [(]lazy[)]$' bm "$node" --domain hwbinder list --brief
    done
    for node in alpha beta; do
        expect 0 'a.idle.plain: \[test.ILazy\] on alpha$' bm "$node" list
        bm "$node" top --count 1 --interval 0.01 >"$WORK/top"
        bm "$node" metrics >"$WORK/metrics.$node"
        bm "$node" --domain hwbinder list >"$WORK/list"
    done
    grep -q 'calls_total.*a.idle.lazy' "$WORK/metrics.alpha"
    # A oneway call that was sent before the ping has been handled when that is answered.
    bm alpha ping --count 1 a.idle.plain
    not log_has idle 'has clients'
    not log_has idle-hal 'has clients'
    bm beta ping --count 1 a.idle.lazy
    await_log idle 'has clients'
    stop_spawned idle KILL
    stop_spawned idle-hal KILL
}

case_a_name_that_nobody_has_looked_up_has_no_proxy() {
    spawn unused alpha "$AIDL" binder serve a.unused.{1..20}
    await prints a.unused.20 bm beta list --brief
    await holds_only beta 0
    spawn user beta "$AIDL" binder hold a.unused.7
    await_log user '^holding'
    holds_only beta 1
    release user
    await holds_only beta 0
}

case_a_look_up_needs_no_peer() {
    spawn passer beta "$AIDL" binder pass a.unused.1 a.unused.20
    await_log passer '^ready$'
    kill -STOP "$(daemon_pid alpha bridge)"
    kill -USR1 "${SPAWNED_PID[passer]}"
    await_log passer '^found$'
    kill -CONT "$(daemon_pid alpha bridge)"
    await_exit passer
    log_has passer '^own=1$'
}

count_threads() { find "/proc/$1/task" -mindepth 1 -maxdepth 1 | wc -l; }
has_more_threads() { (($(count_threads "$1") > $2)); }

# A new servicemanager starts another thread when its first look-up has to wait for the bridge.
case_a_look_up_outlasts_a_servicemanager_that_stops() {
    local manager threads bridge
    bridge=$(daemon_pid beta bridge)
    kill_daemon beta servicemanager
    await prints a.unused.3 bm beta list --brief
    manager=$(daemon_pid beta servicemanager)
    threads=$(count_threads "$manager")
    kill -STOP "$bridge"
    spawn asker beta "$AIDL" binder check a.unused.3
    await has_more_threads "$manager" "$threads"
    kill -TERM "$manager"
    await not is_running "$manager"
    kill -CONT "$bridge"
    await_exit asker
    if log_has beta 'the bridge does not answer'; then
        skip_case "the machine is so slow that the look-up timed out first" || return 0
    fi
    log_has asker '^status=0$'
}

case_declarations_follow_a_reload_and_outlive_a_manager() {
    conf_set alpha 'peer beta' export 'private.*, hwbinder:test@*, vndbinder:vendor.*'
    reload_node alpha
    await prints '^declared=1 instances: x$' on beta "$AIDL" binder declared private.ILazy/x
    kill_daemon beta servicemanager
    expect 0 '^declared=1 instances: x$' on beta "$AIDL" binder declared private.ILazy/x
    expect 0 '^declared=0 instances:$' on beta "$AIDL" binder declared a.ILazy/far
    conf_unset alpha 'peer beta' export
    reload_node alpha
}

case_a_hidl_service_answers_alike_on_both_nodes() {
    spawn early beta "$HIDL" use default
    spawn hal alpha "$HIDL" serve default
    await_exit early
    agree "$HIDL" use default
    assert_equal "$OUTPUT" $'told of test@1.0::IEcho/default\ncalling\necho one,,three content'
    assert_equal "$(<"$WORK/early.log")" "$OUTPUT"
    local node
    for node in alpha beta; do
        expect 0 "test@1.0::IEcho/default: \[$ECHO\] on alpha" bm "$node" --domain hwbinder list
        expect 0 '1 answered' bm "$node" --domain hwbinder ping --count 1 "$ECHO/default@alpha"
        expect 0 '1 answered' bm "$node" --domain hwbinder ping --count 1 \
            android.hidl.manager@1.2::IServiceManager/default
        not prints IEcho bm "$node" list
    done
    not prints IBase bm beta --domain hwbinder list
}

case_a_hidl_service_that_hangs_holds_up_nobody() {
    spawn stuck alpha "$HIDL" stall stuck
    await_log stuck '^stalling$'
    agree "$HIDL" use default
    stop_spawned stuck KILL
    expect 1 'not found' bm alpha --domain hwbinder check "$ECHO/stuck"
}

case_a_look_up_on_a_peer_starts_a_hidl_service() {
    expect 0 '^echo one' on beta timeout "$WAIT_SECONDS" "$HIDL" use declared
    log_has alpha 'started service hal'
}

case_hidl_names_outlive_their_manager() {
    kill_daemon alpha hwservicemanager
    kill_daemon beta hwservicemanager
    agree "$HIDL" use default
}

case_a_cut_connection_only_delays_a_first_call() {
    needs_namespaces || return 0
    spawn fresh alpha "$HIDL" serve fresh
    await prints fresh bm beta --domain hwbinder list --brief
    reset_link alpha beta
    spawn caller beta "$HIDL" use fresh
    spawn starter beta "$AIDL" binder hold b.ILazy/cut
    await_log caller '^calling$'
    await prints reconnecting bm beta status --json
    heal_link alpha beta
    await_exit caller
    log_has caller '^echo one,,three content$'
    await_log starter '^holding'
}

# The client calls the same process again after the cut, and then leaves.
case_a_cut_connection_changes_nothing_for_a_lazy_service() {
    needs_namespaces || return 0
    reset_link alpha beta
    await prints reconnecting bm beta status --json
    agree "$AIDL" binder declared b.ILazy/cut
    assert_equal "$OUTPUT" 'declared=1 instances: cut'
    kill -USR1 "${SPAWNED_PID[starter]}"
    heal_link alpha beta
    await_exit starter
    await_log alpha 'service cut has ended'
    assert_equal "$(log_count alpha 'started service cut')" 1
}

case_death_is_heard_on_both_nodes() {
    spawn near-mourner alpha "$HIDL" mourn default
    spawn far-mourner beta "$HIDL" mourn default
    await_log near-mourner '^watching$'
    await_log far-mourner '^watching$'
    stop_spawned hal KILL
    await_exit near-mourner
    await_exit far-mourner
    log_has far-mourner '^dead, and then not found$'
}

case_each_context_has_its_own_patterns() {
    spawn vendor alpha "$AIDL" vndbinder serve a.vendor vendor.first
    spawn system alpha "$AIDL" binder serve vendor.second a.last
    bm beta --domain vndbinder wait --timeout "$WAIT_SECONDS" vendor.first
    bm beta wait --timeout "$WAIT_SECONDS" a.last
    expect 0 '1 answered' bm beta --domain vndbinder ping --count 1 vendor.first
    not prints a.vendor bm beta --domain vndbinder list --brief
    not prints vendor bm beta list --brief
}

declare_service() { # SERVICE COMMAND NAME
    conf_set alpha "service $1" exec "$2"
    conf_set alpha "service $1" provides "$3"
}

cluster_create alpha beta
conf_set all node hwbinder yes
conf_set all node vndbinder yes
conf_set all mesh timeout 120s
conf_set alpha mesh export 'a.*, b.*, hwbinder:test@*, vndbinder:vendor.*'
for name in near far shared; do
    declare_service "$name" "'$AIDL' binder serve a.ILazy/$name" "a.ILazy/$name"
done
declare_service private "'$AIDL' binder serve private.ILazy/x" private.ILazy/x
declare_service cut "'$AIDL' binder serve b.ILazy/cut" b.ILazy/cut
declare_service hal "'$HIDL' serve declared" hwbinder:test@1.0::IEcho/declared
if [[ -n ${KERNEL_NODE:-} ]]; then
    conf_set "$KERNEL_NODE" node driver kernel
fi
start_nodes alpha beta
run_cases case_a_declared_name_is_declared_wherever_it_is_exported \
    case_a_lazy_service_runs_while_any_host_has_a_client \
    case_looking_at_a_node_makes_no_client \
    case_a_name_that_nobody_has_looked_up_has_no_proxy \
    case_a_look_up_needs_no_peer \
    case_a_look_up_outlasts_a_servicemanager_that_stops \
    case_declarations_follow_a_reload_and_outlive_a_manager \
    case_a_hidl_service_answers_alike_on_both_nodes \
    case_a_hidl_service_that_hangs_holds_up_nobody \
    case_a_look_up_on_a_peer_starts_a_hidl_service \
    case_hidl_names_outlive_their_manager \
    case_a_cut_connection_only_delays_a_first_call \
    case_a_cut_connection_changes_nothing_for_a_lazy_service \
    case_death_is_heard_on_both_nodes \
    case_each_context_has_its_own_patterns
