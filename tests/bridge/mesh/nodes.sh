# shellcheck shell=bash
# What the mesh's tests among real nodes share.
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"

LEDGER=$BUILD_DIR/tests/bridge/mesh/ledger

# status_of NODE FILTER, peer_of NODE PEER FILTER: by jq.
status_of() { bm "$1" status --json | jq -r "$2"; }
peer_of() { status_of "$1" ".peers[] | select(.name == \"$2\") | $3"; }
peer_is() { [[ $(peer_of "$1" "$2" "$3") == "$4" ]]; }

await_connected() {
    await peer_is "$1" "$2" .state connected
    await peer_is "$2" "$1" .state connected
}

serve_on() { spawn "service-$1" "$1" "$LEDGER" serve "ledger.$1"; }

# start_calls NAME FROM TO
start_calls() {
    await bm "$2" check "ledger.$3"
    spawn "$1" "$2" "$LEDGER" call "ledger.$3"
    await_log "$1" '^call '
}

# await_progress NAME [CALLS]
await_progress() { await_log "$1" '^call ' $(($(log_count "$1" '^call ') + ${2:-3})); }

# finish_calls NAME DEATHS: no call was lost or repeated, and it got so many death notices.
finish_calls() {
    if (($2)); then
        await_log "$1" '^dead object'
        await_log "$1" '^service died'
    else
        await_progress "$1"
    fi
    kill -USR1 "${SPAWNED_PID[$1]}"
    await_exit "$1"
    assert_equal "$(log_count "$1" '^service died')" "$2"
    not grep WRONG "$WORK"/*.log
}
