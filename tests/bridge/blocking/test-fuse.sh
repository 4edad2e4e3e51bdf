#!/bin/bash
# Files from a FUSE mount that never answers hold up neither the bridge nor other users' files.
# Its argument, if any, names the driver of the node that is sent the files.
# shellcheck source=tests/cluster/common.sh
source "$SOURCE_DIR/tests/cluster/common.sh"

SENDER=$BUILD_DIR/tests/bridge/blocking/fuse-sender
obstacle=$("$SENDER") || skip "$obstacle"

# send_by ROUTE [NAME]
send_by() {
    spawn "$1" alpha "$BUILD_DIR/bindermesh" run "$SENDER" "$1" "${2:-svc.beta}" \
        "$(runtime_dir alpha)/bridge"
    await_log "$1" '^sent$'
    expect 0 '^tag=beta-svc ' probe alpha who svc.beta
}

survives() {
    send_by "$1"
    stop_spawned "$1" TERM
}

count_threads() { awk '$1 == "Threads:" { print $2 }' "/proc/$(daemon_pid alpha bridge)/status"; }

case_a_file_in_a_refused_or_dropped_parcel() { survives refused; }
case_a_file_in_an_array() { survives array; }
case_a_file_on_the_status_socket() { survives status; }

# Other calls are answered while the write still hangs.
case_a_file_that_crosses_as_a_stream() {
    send_by stream
    not log_has beta 'could not be written'
    stop_spawned stream TERM
}

# Both take ten seconds, so they run side by side.
case_a_copy_or_a_write_that_hangs_fails_its_call() {
    spawn append alpha "$BUILD_DIR/bindermesh" run "$SENDER" append svc.beta none
    send_by copy counter
    await_counters beta counter 'counted=1$'
    log_has alpha 'file system does not answer'
    stop_spawned copy TERM
    await_log append '^sent$'
    stop_spawned append TERM
}

case_one_user_gets_only_so_many_threads() {
    local before
    before=$(count_threads)
    send_by many
    (($(count_threads) <= before + 16)) || fail "$before threads became $(count_threads)"
    expect 0 '' on alpha timeout "$WAIT_SECONDS" "$BUILD_DIR/bindermesh" run \
        setpriv --reuid 1234 --regid 1234 --clear-groups "$PROBE" copies svc.beta
    stop_spawned many TERM
}

case_one_user_gets_only_so_many_descriptors() {
    send_by flood
    log_has alpha 'descriptors from uid 0 are refused'
    expect 0 '' on alpha timeout "$WAIT_SECONDS" "$BUILD_DIR/bindermesh" run \
        setpriv --reuid 1234 --regid 1234 --clear-groups "$PROBE" copies svc.beta
    stop_spawned flood TERM
    await probe alpha copies svc.beta
}

case_the_node_restarts_while_files_hang() {
    send_by many
    stop_nodes alpha
    start_nodes alpha
    await_tag alpha svc.beta beta-svc
    stop_spawned many TERM
}

case_a_bridge_that_crashes_while_files_hang_frees_its_port() {
    send_by many
    kill_daemon alpha bridge
    await_tag alpha svc.beta beta-svc
    not log_has alpha 'in use'
    stop_spawned many TERM
}

ulimit -n 1400
cluster_create alpha beta
conf_set all mesh timeout 600s
conf_set alpha node driver "${1:-userspace}"
start_nodes alpha beta
serve_on beta
serve counter beta counter
await_tag alpha svc.beta beta-svc
await_tag alpha counter counter
run_cases case_a_file_in_a_refused_or_dropped_parcel case_a_file_in_an_array \
    case_a_file_that_crosses_as_a_stream case_a_file_on_the_status_socket \
    case_a_copy_or_a_write_that_hangs_fails_its_call case_one_user_gets_only_so_many_threads \
    case_one_user_gets_only_so_many_descriptors case_the_node_restarts_while_files_hang \
    case_a_bridge_that_crashes_while_files_hang_frees_its_port
