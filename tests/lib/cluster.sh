# shellcheck shell=bash
# Real nodes for tests. Source this first:
#
#     source "$SOURCE_DIR/tests/lib/cluster.sh"
#     case_sees_the_name() { bm beta wait demo.echo; }
#     cluster_create alpha beta
#     start_nodes alpha beta
#     spawn echo alpha "$BUILD_DIR/examples/echo-service"
#     run_cases case_sees_the_name
#
# It starts the test again under a time limit and, where it may, in namespaces of its own in which
# each node is a host. Otherwise nodes get loopback addresses that no other test has. The first
# command that fails ends the test and prints the logs. At the end all is stopped and removed, and
# a sanitizer report, a crash or an unclean exit of a node fails the test.
#
# Set before sourcing, or in the environment:
#     TEST_SECONDS   the time limit (300)       WAIT_SECONDS   the limit of one wait (60)
#     TEST_LOOPBACK  not empty: no namespaces   CASES          run only cases that match this regex
#     TEST_TRANSPORT zeromq (the default), direct, or mixed: every other node has each

set -eEuo pipefail

if [[ ${CLUSTER_TEST:-} != "$0" ]]; then
    export CLUSTER_TEST=$0 CLUSTER_ISOLATED=
    isolate=(unshare --net --mount --pid --fork --kill-child --mount-proc)
    if [[ -z ${TEST_LOOPBACK:-} ]] && "${isolate[@]}" sh -c \
        'ip link add hub type bridge && ip link add port type veth' 2>/dev/null; then
        CLUSTER_ISOLATED=yes
    else
        isolate=()
    fi
    exec timeout --kill-after=20 "${TEST_SECONDS:-300}" "${isolate[@]}" bash "$0" "$@"
fi

unset BINDERMESH_CONF BINDERMESH_RUNTIME_DIR NOTIFY_SOCKET
umask 022
WORK=$(mktemp -d) # the test's folder; each NAME.log in it is checked, and shown on failure
chmod 755 "$WORK"
mkfifo "$WORK/silence"
WAIT_SECONDS=${WAIT_SECONDS:-60}
NODES=()
declare -A NODE_IP=() NODE_PID=() SPAWNED_PID=()
declare -A NODE_BUILD=() # for a node whose bindermesh and bindermeshd are not those in BUILD_DIR
NODE_PORT=7411
cluster_subnet=10.77.0
cluster_case=set-up
cluster_passed=0 cluster_skipped=0

if [[ -n $CLUSTER_ISOLATED ]]; then
    ip -batch - <<<$'link set lo up\nlink add hub type bridge\nlink set hub up'
else
    cluster_subnet=127.$((SRANDOM % 254 + 1)).$((SRANDOM % 256))
    NODE_PORT=$((SRANDOM % 20000 + 10000))
fi

### Checking and waiting

fail() {
    local frame=1
    while [[ ${BASH_SOURCE[frame]:-} == */lib/cluster.sh ]]; do frame=$((frame + 1)); done
    echo "FAILED in $cluster_case, line ${BASH_LINENO[frame - 1]:-}: $*" >&2
    # An exit from within the EXIT trap would not run it again.
    [[ $cluster_case != tear-down ]] || cluster_finish 1
    exit 1
}

# skip REASON: ends the whole test as skipped.
skip() {
    echo "skipped: $*"
    exit 77
}

# await COMMAND...: repeats the command, silently, until it succeeds.
await() {
    local deadline=$((SECONDS + WAIT_SECONDS)) pauses=(0.01 0.03 0.06 0.1 0.2) tries=0
    until "$@" >"$WORK/awaited" 2>&1; do
        ((SECONDS < deadline)) || fail "waited in vain for: $*"$'\n'"$(<"$WORK/awaited")"
        # A sleep that starts no process.
        read -rt "${pauses[tries < 4 ? tries++ : 4]}" _ <>"$WORK/silence" || true
    done
}

# not COMMAND...: unlike `!`, this counts for `set -e`, and can follow await.
not() { ! "$@"; }

# expect STATUS REGEX COMMAND...: checks the exit status, and the output, which stays in OUTPUT.
expect() {
    local wanted=$1 pattern=$2 status=0
    shift 2
    OUTPUT=$("$@" 2>&1) || status=$?
    [[ $OUTPUT != *Sanitizer:* && $OUTPUT != *"runtime error:"* ]] || fail "$*: $OUTPUT"
    [[ $status == "$wanted" ]] || fail "$*: status $status, not $wanted: $OUTPUT"
    [[ -z $pattern ]] || grep -Eq -- "$pattern" <<<"$OUTPUT" || fail "$*: no /$pattern/ in: $OUTPUT"
}

# prints REGEX COMMAND...: whether the output matches, whatever the status. For await.
prints() { grep -E -- "$1" <<<"$("${@:2}" 2>&1 || true)"; }

assert_equal() { [[ $1 == "$2" ]] || fail "got '$1', expected '$2'"; }

# These take the name of a node or of a spawned program. A node's log spans its restarts.
log_count() { grep -Ec -- "$2" "$WORK/$1.log" || true; }
log_has() { (($(log_count "$1" "$2") >= ${3:-1})); } # NAME REGEX [TIMES]
await_log() { await log_has "$@"; }

is_running() {
    local stat
    { read -r stat <"/proc/$1/stat"; } 2>/dev/null && [[ ${stat##*) } != [ZX]* ]]
}

### Cases

# In a case: `needs_root || return 0` says why the case is skipped.
skip_case() {
    cluster_skip_reason=$*
    return 1
}
needs_root() { ((EUID == 0)) || skip_case "needs root"; }
needs_namespaces() {
    { [[ -n $CLUSTER_ISOLATED ]] && nft list tables >/dev/null 2>&1; } ||
        skip_case "needs network namespaces and nftables"
}

# run_cases FUNCTION...: in this shell and in order, so that they can share a cluster.
run_cases() {
    for cluster_case; do
        [[ $cluster_case =~ ${CASES:-.} ]] || continue
        cluster_skip_reason=
        "$cluster_case"
        if [[ -n $cluster_skip_reason ]]; then
            echo "skipped $cluster_case: $cluster_skip_reason"
            cluster_skipped=$((cluster_skipped + 1))
        else
            echo "ok $cluster_case"
            cluster_passed=$((cluster_passed + 1))
        fi
    done
    cluster_case=set-up
}

### Hosts, certificates and conf files

# add_host NODE: sets NODE_IP[NODE].
add_host() {
    [[ -z ${NODE_IP[$1]:-} ]] || return 0
    local number=$((${#NODE_IP[@]} + 1))
    NODE_IP[$1]=$cluster_subnet.$number
    [[ -n $CLUSTER_ISOLATED ]] || return 0
    mkdir -p "$WORK/hosts"
    touch "$WORK/hosts/$1"
    unshare --net="$WORK/hosts/$1" ip link add eth0 type veth peer name "port$number" netns $$
    ip link set "port$number" master hub up
    nsenter --net="$WORK/hosts/$1" ip -batch - <<<"link set lo up
        address add ${NODE_IP[$1]}/24 dev eth0
        link set eth0 up"
}

# write_conf NODE [PEER...]: $WORK/NODE.conf; without peers the node stands alone.
write_conf() {
    local node=$1 peer transport=${TEST_TRANSPORT:-zeromq} both=(zeromq direct)
    shift
    add_host "$node"
    [[ $transport != mixed ]] || transport=${both[${NODE_IP[$node]##*.} % 2]}
    {
        printf '[node]\nname = %s\ndriver = userspace\nruntime_dir = run/%%n\n' "$node"
        [[ $transport == zeromq ]] || printf 'transport = %s\n' "$transport"
        if (($#)); then
            printf '[tls]\nca = certs/ca.crt\ncert = certs/%%n.crt\nkey = certs/%%n.key\n'
            printf 'crl = certs/revoked.crl\n[mesh]\nexport = *\n'
        fi
        for peer; do
            add_host "$peer"
            printf '[peer %s]\naddress = %s:%s\n' "$peer" "${NODE_IP[$peer]}" $NODE_PORT
        done
    } >"$WORK/$node.conf"
}

# cluster_create NODE...: a full mesh that exports everything, with its CA in $WORK/certs.
# It first stops the cluster before, if there was one.
cluster_create() {
    local node
    cluster_stop
    NODES=("$@")
    rm -rf "$WORK/certs"
    "$BUILD_DIR/bindermesh" cert init "$WORK/certs" >/dev/null
    "$BUILD_DIR/bindermesh" cert issue "$WORK/certs" "$@" >/dev/null
    for node; do write_conf "$node" "$@"; done
}

cluster_edit() {
    local node nodes=("$1")
    [[ $1 != all ]] || nodes=("${NODES[@]}")
    for node in "${nodes[@]}"; do
        SECTION="[$2]" KEY=$3 LINE=$4 awk '
            BEGIN { section = ENVIRON["SECTION"]; key = ENVIRON["KEY"]; line = ENVIRON["LINE"] }
            /^\[/ { inside = $0 == section }
            !inside || (key != "" && $1 != key) { print }
            $0 == section && line != "" { print line; done = 1 }
            END { if (!done && line != "") print section "\n" line }
        ' "$WORK/$node.conf" >"$WORK/$node.draft"
        mv "$WORK/$node.draft" "$WORK/$node.conf"
    done
}

# conf_set NODE|all SECTION KEY VALUE, as in: conf_set alpha 'peer beta' uid_map 0:1000
conf_set() { cluster_edit "$1" "$2" "$3" "$3 = $4"; }
# conf_unset NODE|all SECTION [KEY]
conf_unset() { cluster_edit "$1" "$2" "${3:-}" ""; }

### Running things

runtime_dir() { echo "$WORK/run/$1"; }

cluster_exec() {
    local enter=() word command=()
    for word in "${@:2}"; do
        [[ ${word%d} != "$BUILD_DIR/bindermesh" ]] || word=${NODE_BUILD[$1]:-$BUILD_DIR}/${word##*/}
        command+=("$word")
    done
    [[ -z $CLUSTER_ISOLATED ]] || enter=(nsenter --net="$WORK/hosts/$1")
    BINDERMESH_CONF=$WORK/$1.conf BINDERMESH_RUNTIME_DIR=$WORK/run/$1 exec "${enter[@]}" "${command[@]}"
}

# on NODE COMMAND...: on that host; the CLI and programs that use libbindermesh find the node.
on() { (cluster_exec "$@"); }
# bm NODE ARGUMENT...: the CLI. An unmodified program: bm NODE run PROGRAM
bm() { on "$1" "$BUILD_DIR/bindermesh" "${@:2}"; }

# spawn NAME NODE COMMAND...: as `on`, in the background. Its log is NAME, its pid SPAWNED_PID[NAME].
spawn() {
    [[ -z ${SPAWNED_PID[$1]:-} ]] || fail "$1 has been spawned already"
    cluster_check_logs "$WORK/$1.log" || fail "bad news in the old log of $1"
    : >"$WORK/$1.log"
    cluster_exec "${@:2}" >>"$WORK/$1.log" 2>&1 &
    SPAWNED_PID[$1]=$!
}

# cluster_reap PID: sets STATUS.
cluster_reap() {
    await not is_running "$1"
    STATUS=0
    wait "$1" 2>/dev/null || STATUS=$?
}

# await_exit NAME [STATUS]: waits for a spawned program to end with that status (0).
await_exit() {
    cluster_reap "${SPAWNED_PID[$1]}"
    unset "SPAWNED_PID[$1]"
    [[ $STATUS == "${2:-0}" ]] || fail "$1 ended with status $STATUS, not ${2:-0}"
}

# stop_spawned NAME [SIGNAL]
stop_spawned() {
    {
        kill "-${2:-KILL}" "${SPAWNED_PID[$1]}" || true
        cluster_reap "${SPAWNED_PID[$1]}"
    } 2> >(grep -v 'Killed\|Terminated\|No such process' >&2 || true)
    unset "SPAWNED_PID[$1]"
}

### Nodes

# launch_node NODE [OPTION...]: does not wait. Its pid is NODE_PID[NODE].
launch_node() {
    [[ -z ${NODE_PID[$1]:-} ]] || fail "$1 is running already"
    [[ -z ${NODE_BUILD[$1]:-} ]] || conf_unset "$1" node transport # the release has no such key
    echo "--- launching" >>"$WORK/$1.log"
    cluster_exec "$1" "$BUILD_DIR/bindermeshd" "${@:2}" >>"$WORK/$1.log" 2>&1 &
    NODE_PID[$1]=$!
}

cluster_has_settled() {
    local log
    read -rd '' log <"$WORK/$1.log" || true
    [[ ${log##*--- launching} == *" is ready, on the "* ]] || ! is_running "${NODE_PID[$1]}"
}

# start_nodes NODE...: returns when each is ready; they may not have met yet.
start_nodes() {
    local node
    for node; do launch_node "$node"; done
    for node; do
        await cluster_has_settled "$node"
        is_running "${NODE_PID[$node]}" || fail "$node did not start"
    done
}

# await_node_exit NODE [STATUS]: waits for the node to end with that status (0) and clear up.
await_node_exit() {
    cluster_reap "${NODE_PID[$1]}"
    unset "NODE_PID[$1]"
    [[ $STATUS == "${2:-0}" ]] || fail "node $1 ended with status $STATUS, not ${2:-0}"
    await not test -e "$WORK/run/$1/bindermeshd.lock"
}

stop_nodes() {
    local node
    for node; do kill -TERM "${NODE_PID[$node]}" || true; done
    for node; do await_node_exit "$node"; done
}

# kill_node NODE: all its processes die by SIGKILL, with no goodbye to peers.
kill_node() {
    {
        kill -KILL "${NODE_PID[$1]}"
        await_node_exit "$1" 137
    } 2> >(grep -v Killed >&2 || true)
}

# reload_node NODE: SIGHUP; waits for the verdict, and fails if the reload was refused.
reload_node() {
    local verdict='^bindermeshd: (reloaded$|error: reload refused)' before
    before=$(log_count "$1" "$verdict")
    kill -HUP "${NODE_PID[$1]}"
    await_log "$1" "$verdict" $((before + 1))
    [[ $(grep -E "$verdict" "$WORK/$1.log" | tail -n 1) == "bindermeshd: reloaded" ]]
}

# daemon_pid NODE NAME: the latest pid of broker, servicemanager, bridge or a [service].
daemon_pid() {
    sed -En "s/^bindermeshd: started (service )?$2 \(pid ([0-9]+)\)$/\2/p" "$WORK/$1.log" |
        tail -n 1 | grep .
}

cluster_has_replaced() {
    local pid
    pid=$(daemon_pid "$1" "$2")
    [[ $pid != "$3" ]] && grep -q "\"running\",\"pid\":$pid," "$WORK/run/$1/state.json"
}

# kill_daemon NODE NAME: SIGKILL; returns when its successor runs.
kill_daemon() {
    local pid
    pid=$(daemon_pid "$1" "$2")
    kill -KILL "$pid"
    await cluster_has_replaced "$1" "$2" "$pid"
}

### The network. Cases that use these start with `needs_namespaces || return 0`.

cluster_filter() {
    local table="ip from_${NODE_IP[$2]##*.}" rules=
    [[ -z $3 ]] || rules="table $table {
        chain input { type filter hook input priority 0; ip saddr ${NODE_IP[$2]} $3; }
    }"
    [[ -n $CLUSTER_ISOLATED ]] || fail "this needs network namespaces"
    on "$1" nft -f - <<<"add table $table"$'\n'"delete table $table"$'\n'"$rules"
}

cluster_filter_both() {
    cluster_filter "$1" "$2" "$3"
    cluster_filter "$2" "$1" "$3"
}

# Each takes two nodes, and replaces what was set between them before.
cut_link() { cluster_filter_both "$1" "$2" drop; }
cut_one_way() { cluster_filter "$2" "$1" drop; } # FROM TO
drop_packets() { cluster_filter_both "$1" "$2" "numgen random mod 100 <= $(($3 - 1)) drop"; } # A B PERCENT
# Answers every packet with a TCP reset, until healed.
reset_link() { cluster_filter_both "$1" "$2" "tcp flags & rst == 0 reject with tcp reset"; }
heal_link() { cluster_filter_both "$1" "$2" ""; }

### The end

cluster_check_logs() {
    local news='Sanitizer:|runtime error:|killed by signal (4|6|7|8|11) '
    ! grep -EsH -m 3 "$news" "$@" | grep . >&2
}

# cluster_stop: ends spawned programs and nodes, checks their logs, and starts new ones.
cluster_stop() {
    local name
    for name in "${!SPAWNED_PID[@]}"; do stop_spawned "$name"; done
    stop_nodes "${!NODE_PID[@]}"
    cluster_check_logs "$WORK"/*.log || fail "a sanitizer report or a crash"
    rm -f "$WORK"/*.log
}

cluster_show_logs() {
    local log
    for log in "$WORK"/*.log; do
        [[ -s $log ]] || continue
        echo "=== ${log##*/}"
        tail -n 150 "$log"
    done
}

cluster_finish() {
    local status=$1 pid
    trap - ERR EXIT
    set +e
    if ((status != 0 && status != 77)); then
        cluster_show_logs
        echo "$cluster_passed passed, 1 failed, $cluster_skipped skipped"
    elif ((status == 0)); then
        echo "$cluster_passed passed, 0 failed, $cluster_skipped skipped"
        ((cluster_passed > 0 || cluster_skipped == 0)) || status=77
    fi
    {
        for pid in $(jobs -p); do kill -KILL "$pid"; done
        for pid in $(jobs -p); do wait "$pid"; done
        [[ ! -d $WORK/hosts ]] || umount --lazy "$WORK"/hosts/*
    } 2>/dev/null
    rm -rf "$WORK"
    exit "$status"
}

cluster_on_exit() {
    local status=$?
    if ((status == 0)); then
        cluster_case=tear-down
        cluster_stop
    fi
    cluster_finish $status
}

trap cluster_on_exit EXIT
trap 'fail "out of time, or interrupted"' TERM INT HUP
trap '((BASH_SUBSHELL)) || fail "$BASH_COMMAND"' ERR
