#!/bin/bash
# Supervision of [service] programs, and reloads.
# shellcheck source=tests/node/common.sh
source "$SOURCE_DIR/tests/node/common.sh"

starts() { log_count "$1" "started service $2 "; }

case_output_is_logged() {
    solo
    conf_set solo node spin no
    # shellcheck disable=SC2016 # the service's shell expands these
    add_script solo talker 'echo "in $PWD, spin $BINDERMESH_SPIN"; printf "a\033[2Jb\r\n" >&2
        printf "%02000d\n" 7; ls /proc/self/fd | xargs echo fds; printf unfinished; exec sleep 300'
    start_nodes solo
    await_log solo '\[talker\] fds 0 1 2 3$'
    await prints '^sleep$' cat "/proc/$(daemon_pid solo talker)/comm"
    stop_nodes solo
    log_has solo "\[talker\] in $WORK, spin 0$"
    log_has solo '\[talker\] a\\x1b\[2Jb$'
    assert_equal "$(sed -n 's/.*\[talker\] \(0.*\)/\1/p' "$WORK/solo.log" | tr -d '\n')" \
        "$(printf %02000d 7)"
    log_has solo '\[talker\] unfinished$'
}

case_restarts_with_back_off() {
    solo
    add_script solo flaky 'sleep 300 & echo "child $!"; exit 3'
    conf_set solo 'service missing' exec ./no-such-program
    start_nodes solo
    await_log solo 'service flaky exited with status 3; restarting it in 0.4s'
    await_log solo '\[missing\] .*cannot run .*no-such-program: No such file'
    await not is_running "$(sed -n 's/.*\[flaky\] child //p;T;q' "$WORK/solo.log")"
    bm solo wait
}

case_critical_crash_loop_stops_the_node() {
    solo
    add_script solo vital 'exit 1'
    conf_set solo 'service vital' critical yes
    launch_node solo
    await_node_exit solo 1
    log_has solo 'error: service vital .* critical and in a crash loop .* the node stops'
    assert_equal "$(starts solo vital)" 5
}

case_onrestart() {
    solo
    for name in a b c other; do conf_set solo "service $name" exec 'sleep 300'; done
    conf_set solo 'service a' onrestart b
    conf_set solo 'service b' onrestart c
    conf_set solo 'service c' onrestart a
    start_nodes solo
    await_log solo 'started service other'
    kill_daemon solo a
    await_log solo 'started service [bc] ' 4
    stop_nodes solo
    assert_equal "$(for name in a b c other; do starts solo $name; done | xargs)" "2 2 2 1"
}

case_starts_on_demand() {
    solo
    conf_set solo 'service lazy' exec "'$ECHO_SERVICE' lazy.echo"
    conf_set solo 'service lazy' provides lazy.echo
    start_nodes solo
    expect 1 '' bm solo check other.name
    reload_node solo
    assert_equal "$(starts solo lazy)" 0
    grep -q '"lazy","kind":"service","state":"on-demand"' "$WORK/run/solo/state.json"
    await echoes solo lazy.echo
    kill -KILL "$(daemon_pid solo lazy)"
    await_log solo 'service lazy was killed'
    await echoes solo lazy.echo
    assert_equal "$(starts solo lazy)" 2
}

case_user_and_group() {
    solo
    # shellcheck disable=SC2016 # the service's shell expands these
    add_script solo who 'echo "$(id -u) $(id -G) $USER"; exec sleep 300'
    conf_set solo 'service who' user nobody
    conf_set solo 'service who' group 4321
    if ((EUID != 0)); then
        expect 2 'needs a bindermeshd that is started as root' daemon solo
        return
    fi
    start_nodes solo
    await_log solo "\[who\] $(id -u nobody) 4321 nobody$"
}

case_stubborn_service_is_killed() {
    solo
    add_script solo deaf 'trap "" TERM; echo deaf; exec sleep 300'
    start_nodes solo
    await_log solo '\[deaf\] deaf'
    stop_nodes solo
    log_has solo 'service deaf takes too long to stop; killing it'
}

case_reload_changes_services() {
    solo
    for name in kept changed removed; do conf_set solo "service $name" exec 'sleep 300'; done
    start_nodes solo
    await_log solo 'started service removed'
    conf_set solo 'service kept' critical yes
    conf_set solo 'service changed' exec 'sleep 301'
    conf_unset solo 'service removed'
    conf_set solo 'service added' exec 'sleep 300'
    reload_node solo
    await_log solo 'started service changed' 2
    await_log solo 'started service added'
    await not grep removed "$WORK/run/solo/state.json"
    not is_running "$(daemon_pid solo removed)"
    assert_equal "$(starts solo kept)" 1
}

case_service_command() {
    solo
    conf_set solo 'service a' exec 'sleep 300'
    conf_set solo 'service a' onrestart b
    conf_set solo 'service b' exec 'sleep 300'
    conf_set solo 'service lazy' exec "'$ECHO_SERVICE' lazy.echo"
    conf_set solo 'service lazy' provides lazy.echo
    start_nodes solo
    await bm solo service status b
    expect 0 '^a: running, pid [0-9]+, restarts: 1$' bm solo service restart a
    await_log solo 'started service b' 2
    expect 0 '^a: stopped' bm solo service stop a
    not is_running "$(daemon_pid solo a)"
    bm solo reload
    bm solo restart
    expect 1 '"state": ?"stopped"' bm solo service status a --json
    bm solo service start a
    bm solo service start a
    assert_equal "$(starts solo a)" 3

    expect 0 '^lazy: on-demand$' bm solo service status
    bm solo service stop lazy
    expect 1 '' bm solo check lazy.echo
    expect 0 '^lazy: running' bm solo service start lazy
    assert_equal "$(starts solo lazy)" 1

    conf_set solo 'service b' exec ./gone
    bm solo reload
    expect 1 'cannot start service b: it exited with status 127' bm solo service start b
    expect 1 'runs no \[service bridge\]' bm solo service stop bridge
    expect 2 'expected start, stop' bm solo service halt a
    expect 2 'must follow' bm solo service stop
}

# refused REGEX: reloads a file that also has good changes, none of which may show.
refused() {
    conf_set alpha 'service added' exec 'sleep 300'
    conf_set alpha 'access *' find ''
    not reload_node alpha
    log_has alpha "reload refused, the old settings stay: .*$1"
    assert_equal "$(starts alpha added)" 0
    echoes alpha demo.echo
    cp "$WORK/good.conf" "$WORK/alpha.conf"
}

case_bad_file_is_refused_whole() {
    cluster_create alpha beta
    start_nodes alpha beta
    spawn echo beta "$ECHO_SERVICE"
    await echoes alpha demo.echo
    cp "$WORK/alpha.conf" "$WORK/good.conf"

    conf_set alpha mesh timeout soon
    refused 'alpha.conf:[0-9]+: timeout: bad value "soon"'
    conf_set alpha node runtime_dir elsewhere
    refused 'runtime_dir has changed, which takes a restart'
    conf_set alpha tls crl missing.crl
    refused 'cannot read .*missing.crl'
    : >"$WORK/empty.crl"
    conf_set alpha tls crl empty.crl
    refused 'empty.crl is empty'
    conf_set alpha tls cert certs/beta.crt
    conf_set alpha tls key certs/beta.key
    refused 'does not name'
    conf_set alpha node listen "${NODE_IP[beta]}:$NODE_PORT"
    refused 'cannot listen'

    : >"$WORK/alpha.conf"
    not reload_node alpha
    log_has alpha 'the file is empty'

    # A daemon that restarts gets the old settings, not the file's.
    kill_daemon alpha servicemanager
    await echoes alpha demo.echo
}

case_reload_joins_and_leaves_a_cluster() {
    cluster_create alpha beta
    write_conf alpha
    start_nodes alpha beta
    spawn echo beta "$ECHO_SERVICE"
    write_conf alpha alpha beta
    conf_set alpha tls key certs/beta.key
    not reload_node alpha
    write_conf alpha alpha beta
    reload_node alpha
    await echoes alpha demo.echo
    write_conf alpha
    reload_node alpha
    await not is_running "$(daemon_pid alpha bridge)"
    await not bm alpha check demo.echo
    not test -e "$WORK/run/alpha/bridge"
}

run_cases case_output_is_logged case_restarts_with_back_off case_critical_crash_loop_stops_the_node \
    case_onrestart case_starts_on_demand case_user_and_group case_stubborn_service_is_killed \
    case_service_command case_reload_changes_services case_bad_file_is_refused_whole \
    case_reload_joins_and_leaves_a_cluster
