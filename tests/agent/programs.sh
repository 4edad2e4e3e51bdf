#!/bin/bash
# Static, musl and Go programs as clients and services among three nodes, and how `run` chooses.
# shellcheck source=tests/agent/common.sh
source "$SOURCE_DIR/tests/agent/common.sh"
# shellcheck source=tests/cluster/crossing.sh
source "$SOURCE_DIR/tests/cluster/crossing.sh"

HERE=alpha THERE=beta THIRD=gamma CROWD=32

has_at_most_fds() { (($(find "/proc/$1/fd" | wc -l) <= $2)); } # PID COUNT
filters_of() { awk '$1 == "Seccomp_filters:" { print $2 }' "/proc/$1/status"; }

# script NAME LINE...: writes $WORK/NAME.
script() {
    printf '%s\n' '#!/bin/sh' "${@:2}" >"$WORK/$1"
    chmod 755 "$WORK/$1"
}

case_intercepted_and_preloaded_programs_call_each_other() {
    PROBE=$DYNAMIC_PROBE serve dynamic alpha dynamic
    PROBE=$DYNAMIC_PROBE probe alpha echo svc.alpha , gather svc.alpha , chain svc.alpha .
    probe alpha echo dynamic , gather dynamic , chain dynamic svc.alpha .
    assert_equal "$(filters_of "${SPAWNED_PID[dynamic]}")" "$(filters_of $$)"
    (($(filters_of "${SPAWNED_PID[alpha-svc]}") > $(filters_of $$)))
    stop_spawned dynamic
}

case_a_musl_program_is_client_and_service() {
    needs_program musl-gcc || return 0
    build_probe musl-gcc "$WORK/musl" -idirafter /usr/include \
        -idirafter "/usr/include/$(cc -print-multiarch)"
    PROBE=$WORK/musl serve musl beta musl
    await_tag alpha musl musl
    PROBE=$WORK/musl probe alpha echo musl , streams musl , chain musl .
    script musl.sh "$WORK/musl who musl"
    expect 0 '^tag=musl ' bm alpha run "$WORK/musl.sh"
    stop_spawned musl
}

case_a_dynamic_program_with_raw_system_calls_is_recognised() {
    [[ $HOSTTYPE == x86_64 ]] || skip_case "its program is written for x86-64" || return 0
    build_client "$WORK/raw" "$SOURCE_DIR/tests/agent/inline-ioctl.c"
    serve demo beta demo
    await_tag alpha demo demo
    expect 0 '^tag=demo ' bm alpha run "$WORK/raw"
    script raw.sh "exec $WORK/raw"
    expect 0 '^tag=demo ' bm alpha run "$WORK/raw.sh"
    stop_spawned demo
}

case_a_go_program_loses_and_repeats_no_call_under_signals() {
    needs_program go || return 0
    GOCACHE=$WORK/go-cache GOPATH=$WORK/go go build -o "$WORK/counter" \
        "$SOURCE_DIR/tests/agent/counter.go"
    spawn counter beta "$BUILD_DIR/bindermesh" run "$WORK/counter" serve counter
    bm alpha wait --timeout "$WAIT_SECONDS" counter
    expect 0 "^1200 calls as uid $EUID under [0-9]+ signals" \
        bm beta run "$WORK/counter" call counter 150
    script go.sh "$WORK/counter call counter 150" 'echo "status $?"'
    expect 0 '^1200 calls as uid 65534 ' bm alpha run "$WORK/go.sh"
    is_running "${SPAWNED_PID[counter]}"
    stop_spawned counter
}

case_a_handler_without_sa_restart_loses_and_repeats_no_call() {
    serve counted alpha counted
    expect 0 '^counted 2000$' probe alpha interrupted counted 2000
    stop_spawned counted
}

case_run_leaves_the_pid_the_signals_and_the_status() {
    script status.sh 'echo "pid $$"' 'trap "exit 7" TERM' 'echo ready' \
        'while :; do sleep 0.05; done'
    spawn status alpha "$BUILD_DIR/bindermesh" run --attach intercept "$WORK/status.sh"
    await_log status '^ready$'
    log_has status "^pid ${SPAWNED_PID[status]}$"
    (($(filters_of "${SPAWNED_PID[status]}") > $(filters_of $$)))
    kill "${SPAWNED_PID[status]}"
    await_exit status 7
    expect 2 'expected auto, preload or intercept' bm alpha run --attach ptrace true
    expect 1 'cannot run no-such-program' bm alpha run --attach intercept no-such-program
    expect 1 'is statically linked' bm alpha run --attach preload "$PROBE" who svc.alpha
    expect 0 '^tag=beta-svc ' bm alpha run --attach intercept \
        env BINDERMESH_RUNTIME_DIR="$(runtime_dir beta)" "$BUILD_DIR/bindermesh" run "$PROBE" who svc.beta
}

case_a_script_pays_only_for_the_programs_that_need_it() {
    needs_root || return 0
    needs_program busybox || return 0
    [[ ! $SANITIZERS ]] || skip_case "a sanitized preload library would check the tools too" || return 0
    copy_programs
    script mixed.sh "$WORK/copy/probe-static who svc.alpha" \
        "env $WORK/copy/probe-static who svc.beta" \
        'busybox grep NoNewPrivs /proc/self/status' 'grep NoNewPrivs /proc/self/status'
    expect 0 '^tag=alpha-svc uid=61234$' as_user alpha "$WORK/copy/bindermesh" run "$WORK/mixed.sh"
    grep -q '^tag=beta-svc ' <<<"$OUTPUT"
    assert_equal "$(grep -c 'NoNewPrivs:.0' <<<"$OUTPUT")" 2
}

case_another_user_cannot_choose_its_agents_node() {
    needs_root || return 0
    copy_programs
    local dropped=(run --attach intercept setpriv --reuid=61234 --regid=61234 --clear-groups env)
    local who=("$WORK/copy/probe-static" who svc.alpha)
    expect 0 '^tag=alpha-svc uid=61234$' bm alpha "${dropped[@]}" "${who[@]}"
    not bm alpha "${dropped[@]}" BINDERMESH_RUNTIME_DIR="$(runtime_dir beta)" "${who[@]}"
}

case_a_sandbox_that_forbids_it_is_named() {
    needs_program strace || return 0
    local trace=(strace -f -o /dev/null -E ASAN_OPTIONS=detect_leaks=0)
    expect 1 'cannot intercept .* a sandbox forbids seccomp filters; allow' on alpha "${trace[@]}" \
        -e trace=seccomp -e inject=seccomp:error=EPERM "$BUILD_DIR/bindermesh" run "$PROBE" who x
    expect 1 'cannot intercept .*ptrace_scope' on alpha "${trace[@]}" -e trace=pidfd_getfd \
        -e inject=pidfd_getfd:error=EPERM "$BUILD_DIR/bindermesh" run "$PROBE" who x
}

case_a_service_is_attached_as_its_key_says() {
    conf_set gamma 'service static' exec "$PROBE serve static static"
    conf_set gamma 'service forced' exec "$DYNAMIC_PROBE serve forced forced"
    conf_set gamma 'service forced' attach intercept
    reload_node gamma
    await_tag alpha static static
    await_tag alpha forced forced
    await has_agents gamma 3
    conf_unset gamma 'service static'
    conf_unset gamma 'service forced'
    reload_node gamma
    await has_agents gamma 1
}

switches_of() { cat "/proc/$1"/task/*/status | awk '/ctxt_switches/ { sum += $2 } END { print sum }'; }
stays_asleep() { [[ $(switches_of "$1") == "$(sleep 0.5 && switches_of "$1")" ]]; }

case_an_idle_agent_never_wakes() {
    await has_agents gamma 1
    await stays_asleep "$(agents gamma)"
}

case_killing_the_agent_fails_the_programs_calls() {
    local before agent
    await has_agents alpha 1
    before=$(agents alpha)
    serve doomed alpha doomed
    agent=$(agents alpha | grep -vx "$before")
    await_tag beta doomed doomed
    spawn_probe caller beta hang doomed
    await_counters beta doomed blocked=1
    kill -KILL "$agent"
    await_exit caller
    await_exit doomed # a probe ends when its read fails
    await_absent alpha doomed
}

case_killing_a_program_at_any_point_leaves_nothing() {
    local delay broker fds
    broker=$(daemon_pid alpha broker)
    await has_agents alpha 1
    fds=$(find "/proc/$broker/fd" | wc -l)
    for delay in 0 0.002 0.004 0.007 0.01 0.015 0.02 0.03 0.05; do
        spawn_probe victim alpha serve victim victim
        spawn_probe caller alpha echo svc.beta , streams svc.alpha
        sleep $delay
        stop_spawned victim
        stop_spawned caller
    done
    await has_agents alpha 1
    await_absent alpha victim
    await has_at_most_fds "$broker" "$fds"
}

case_an_intercepted_service_outlives_its_node() {
    bm beta restart
    await_tag beta svc.beta beta-svc
    kill_node beta
    start_nodes beta
    await_tag alpha svc.beta beta-svc
    probe beta echo svc.beta
}

# An agent that had introduced its program to this broker would still be waiting for the answer.
case_an_agent_says_nothing_to_another_users_broker() {
    needs_root || return 0
    local folder pids pid
    folder=$(runtime_dir beta)
    mapfile -t pids < <(agents beta)
    cp "$BUILD_DIR/bindermesh-broker" "$WORK/copy"
    stop_nodes beta
    kill -STOP "${pids[@]}"
    chown 61234 "$folder"
    spawn stranger beta setpriv --reuid=61234 --regid=61234 --clear-groups \
        "$WORK/copy/bindermesh-broker" --runtime-dir "$folder"
    await test -S "$folder/broker"
    kill -STOP "${SPAWNED_PID[stranger]}"
    kill -CONT "${pids[@]}"
    for pid in "${pids[@]}"; do await stays_asleep "$pid"; done
    chown 0 "$folder"
    start_nodes beta
    await_tag beta svc.beta beta-svc
    stop_spawned stranger KILL
}

cluster_create alpha beta gamma
conf_set all mesh timeout 120s
start_mesh alpha beta gamma
run_cases "${CROSSING_CASES[@]}" \
    case_intercepted_and_preloaded_programs_call_each_other \
    case_a_musl_program_is_client_and_service \
    case_a_dynamic_program_with_raw_system_calls_is_recognised \
    case_a_go_program_loses_and_repeats_no_call_under_signals \
    case_a_handler_without_sa_restart_loses_and_repeats_no_call \
    case_run_leaves_the_pid_the_signals_and_the_status \
    case_a_script_pays_only_for_the_programs_that_need_it \
    case_another_user_cannot_choose_its_agents_node \
    case_a_sandbox_that_forbids_it_is_named \
    case_a_service_is_attached_as_its_key_says \
    case_an_idle_agent_never_wakes \
    case_killing_the_agent_fails_the_programs_calls \
    case_killing_a_program_at_any_point_leaves_nothing \
    case_an_intercepted_service_outlives_its_node \
    case_an_agent_says_nothing_to_another_users_broker
