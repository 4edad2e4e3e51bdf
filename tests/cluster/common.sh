# shellcheck shell=bash
# What the cluster tests share. Each node X of a cluster runs a probe service named "svc.X".

# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"

PROBE=$BUILD_DIR/tests/cluster/probe

# probe NODE COMMAND [, COMMAND]...: see probe.h.
probe() { on "$1" timeout "$WAIT_SECONDS" "$BUILD_DIR/bindermesh" run "$PROBE" "${@:2}"; }
spawn_probe() { spawn "$1" "$2" "$BUILD_DIR/bindermesh" run "$PROBE" "${@:3}"; }

# serve TAG NODE NAME...: TAG also names the spawned program.
serve() {
    spawn_probe "$1" "$2" serve "$1" "${@:3}"
    await_log "$1" '^serving$'
}

serve_on() {
    local node
    for node; do serve "$node-svc" "$node" "svc.$node"; done
}

# await_tag NODE NAME TAG: the name leads there from that node.
await_tag() { await prints "^tag=$3 " probe "$1" who "$2"; }
await_absent() { await prints '^not found$' probe "$1" who "$2"; }
await_counters() { await prints "$3" probe "$1" counters "$2"; } # NODE NAME REGEX

# await_mesh NODE...: each finds the services of all.
await_mesh() {
    local node
    for node; do bm "$node" wait --timeout "$WAIT_SECONDS" "${@/#/svc.}"; done
}

# start_mesh NODE...: of the cluster that has been created.
start_mesh() {
    start_nodes "$@"
    serve_on "$@"
    await_mesh "$@"
}

restart_after_stop() {
    stop_spawned "$1-svc"
    start_nodes "$1"
    serve_on "$1"
}

# What a node's bridge holds, on one line.
held() { bm "$1" status --json | tr -d ' \n' | grep -Eo '"held":\{[^}]*\}'; }
holds() { [[ $(held "$1") == "$2" ]] || { held "$1" && false; }; }

# holds_only NODE OBJECTS: so many objects, and no call, parcel or stream.
holds_only() {
    prints "\"objects\":$2,.*\"calls\":0,\"oneway_calls\":0,\"staged_parcels\":0,\"streams\":0," \
        held "$1"
}

# holds_only_names NODE: what is left once no program uses another node's svc.X. A node has its own
# service, and one for each peer if either of the two is of the first release, which grants names.
holds_only_names() {
    local count=$((1 + ${#NODE_BUILD[@]}))
    [[ -z ${NODE_BUILD[$1]:-} ]] || count=${#NODES[@]}
    holds_only "$1" "$count"
}
