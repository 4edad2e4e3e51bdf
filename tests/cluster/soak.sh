#!/bin/bash
# soak.sh [SECONDS]: three nodes under mixed load, with kills, restarts and cuts. It lasts
# for that long (4 seconds), or until each short disturbance has come once. It ends with no wrong
# reply and no hang, with every name present, and with each bridge's objects, descriptors and memory
# as they were. By hand: SOURCE_DIR=. BUILD_DIR=build tests/cluster/soak.sh 600
duration=${1:-4}
export TEST_SECONDS=$((duration + 300))
BUILD_DIR=$(realpath "$BUILD_DIR")
# shellcheck source=tests/cluster/common.sh
source "$SOURCE_DIR/tests/cluster/common.sh"

# alpha's daemons are never killed, so that what they leak adds up.
VICTIMS=(beta gamma)
MEMORY_MARGIN_KIB=1024
# A short run leaves out the long cut, which is last.
DISTURBANCES=(0 1 2 6 3 7 4 8 9 5)
declare -A HELD=() DESCRIPTORS=() MEMORY=()

# Where an endpoint has a table of its own, sockets are counted there. The program's table has
# copies of them, which come with a first use and go only with the daemon's next call.
descriptors() {
    local process thread
    process=/proc/$(daemon_pid "$1" "$2")
    thread=$(grep -lsx binder-driver "$process"/task/*/comm | head -n 1 || true)
    thread=${thread:-$process/comm}
    {
        find "${thread%/comm}/fd" -mindepth 1 -lname 'socket:*' -printf '%l\n'
        find "$process"/task/*/fd -mindepth 1 ! -lname 'socket:*' -printf '%f %l\n'
    } 2>/dev/null | sort -u || true
}
memory() { awk '$1 == "RssAnon:" { print $2 }' "/proc/$(daemon_pid "$1" "$2")/status"; }

# has_descriptors NODE DAEMON: no more than at the start. A connection takes the bridge that dialled
# it one more than the bridge that accepted it, and either may have dialled since.
has_descriptors() {
    local now earlier=${DESCRIPTORS[$1$2]} margin=0
    [[ $2 != bridge ]] || margin=$((${#NODES[@]} - 1))
    now=$(descriptors "$1" "$2")
    (($(wc -l <<<"$now") <= $(wc -l <<<"$earlier") + margin)) ||
        diff <(echo "$earlier") <(echo "$now")
}

# has_memory NODE DAEMON: a bridge gives back what it has freed once it has rested.
has_memory() {
    local now
    now=$(memory "$1" "$2")
    ((now <= MEMORY[$1$2] + MEMORY_MARGIN_KIB)) || { echo "$now KiB, not ${MEMORY[$1$2]}" && false; }
}

start_load() {
    local others=() other
    for other in "${NODES[@]}"; do [[ $other == "$1" ]] || others+=("svc.$other"); done
    spawn_probe "$1-load" "$1" mix "${others[@]}"
    await_log "$1-load" '^mixing$'
}

stop_load() {
    kill -TERM "${SPAWNED_PID[$1-load]}"
    await_exit "$1-load"
    echo "$1: $(tail -n 1 "$WORK/$1-load.log")"
}

# Every link between the services and the bridges exists after this.
exercise() {
    await probe alpha chain svc.beta svc.gamma . , echo svc.gamma
    await probe beta chain svc.alpha svc.gamma .
    await probe gamma chain svc.alpha svc.beta .
}

disturb() {
    local victim=${VICTIMS[RANDOM % 2]} other=${NODES[RANDOM % 3]}
    case $1 in
    0) kill_daemon "$victim" bridge ;;
    1)
        stop_spawned "$other-svc"
        serve_on "$other"
        ;;
    2)
        stop_load "$victim"
        kill_node "$victim"
        start_nodes "$victim"
        start_load "$victim"
        ;;
    6) kill_daemon "$victim" servicemanager ;;
    7)
        stop_load "$victim"
        kill_daemon "$victim" broker
        start_load "$victim"
        ;;
    8)
        stop_load "$victim"
        stop_nodes "$victim"
        start_nodes "$victim"
        start_load "$victim"
        ;;
    9) bm "$victim" restart >/dev/null ;;
    *)
        [[ $victim != "$other" ]] || other=alpha
        [[ -n $CAN_CUT ]] || return 0
        if (($1 == 3)); then reset_link "$victim" "$other"; else cut_link "$victim" "$other"; fi
        sleep "$(($1 == 5 ? 3 : 0)).3"
        heal_link "$victim" "$other"
        ;;
    esac
}

require_as_before() {
    local daemon
    await holds "$1" "${HELD[$1]}"
    await_counters "$1" "svc.$1" '^strong=0 weak=0 '
    for daemon in broker servicemanager bridge; do
        await has_descriptors "$1" "$daemon"
        # The sanitizers keep freed memory back, and report leaks themselves.
        [[ -n ${SANITIZERS:-} ]] || await has_memory "$1" "$daemon"
        echo "$1 $daemon: ${MEMORY[$1$daemon]} KiB before, $(memory "$1" "$daemon") KiB after"
    done
}

case_soak() {
    local node daemon round=0 end
    exercise
    for node in "${NODES[@]}"; do
        await holds_only_names "$node"
        HELD[$node]=$(held "$node")
        for daemon in broker servicemanager bridge; do
            DESCRIPTORS[$node$daemon]=$(descriptors "$node" "$daemon")
            MEMORY[$node$daemon]=$(memory "$node" "$daemon")
        done
    done
    for node in "${NODES[@]}"; do start_load "$node"; done
    end=$((SECONDS + duration))
    while ((SECONDS < end || round < ${#DISTURBANCES[@]} - 1)); do
        sleep 0.4
        disturb "${DISTURBANCES[round++ % ${#DISTURBANCES[@]}]}"
    done
    # The services have registered only once, whatever became of their nodes.
    await_mesh "${NODES[@]}"
    for node in "${NODES[@]}"; do stop_load "$node"; done
    log_has alpha-load '^[1-9][0-9]* succeeded'
    exercise
    for node in "${NODES[@]}"; do require_as_before "$node"; done
    echo "$round disturbances"
}

CAN_CUT=yes
if ! needs_namespaces; then
    CAN_CUT=
    echo "cuts are left out: they need network namespaces and nftables"
fi
cluster_create alpha beta gamma
conf_set all mesh heartbeat 250ms
conf_set all mesh timeout 2s
start_mesh alpha beta gamma
run_cases case_soak
