# shellcheck shell=bash
# What the tests of programs that outlive the node's daemons share. Nodes need `android = 11`.
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"

STEADY=$BUILD_DIR/tests/outlive/steady
export BINDERMESH_SPIN=0

# steady TAG NODE MODE NAME...: see steady.c. It returns once the program is at work.
steady() {
    spawn "$1" "$2" "$BUILD_DIR/bindermesh" run "$STEADY" "${@:3}"
    await_log "$1" '^(serving|called|found|waiting)$'
}

goes_on() {
    local tag
    for tag; do await_log "$tag" '^(called|found)$' $(($(log_count "$tag" '^(called|found)$') + 2)); done
}

never_failed() {
    local tag
    for tag; do not log_has "$tag" '^(failed|missing|died|released)$' || fail "$tag has failed"; done
}

stop_all() {
    local tag
    for tag; do stop_spawned "$tag"; done
}

has_name() { prints "\"name\": ?\"$2\"" bm "$1" list --json >/dev/null; }

# answers NODE NAME...
answers() {
    local name
    for name in "${@:2}"; do bm "$1" call "$name" 1 >/dev/null || return; done
}
