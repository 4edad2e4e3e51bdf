# shellcheck shell=bash
# What the tests of the commands share.
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"

ACTOR=$BUILD_DIR/tests/cli/actor
ECHO=$BUILD_DIR/examples/echo-service
export ACTOR ECHO

# expect_json STATUS FILTER COMMAND...: standard output is one JSON value, of which FILTER is true.
expect_json() {
    local status=0
    "${@:3}" >"$WORK/json" 2>"$WORK/json.err" || status=$?
    cluster_check_logs "$WORK/json.err" || fail "a sanitizer report"
    [[ $status == "$1" ]] || fail "${*:3}: status $status, not $1: $(cat "$WORK"/json*)"
    jq -es "length == 1 and (.[0] | $2)" "$WORK/json" >/dev/null ||
        fail "${*:3}: not $2: $(<"$WORK/json")"
}

# finds STATUS FILTER NODE [NAME...]: the doctor's exit status, and a filter on its findings.
finds() { expect_json "$1" ".findings | $2" bm "$3" doctor --json "${@:4}"; }

# as_stranger NODE ARGUMENT...: the CLI, run by a user who owns nothing.
as_stranger() {
    [[ -e $WORK/bindermesh ]] || cp "$BUILD_DIR/bindermesh" "$WORK"
    on "$1" setpriv --reuid 12345 --regid 12345 --clear-groups "$WORK/bindermesh" "${@:2}"
}

# on_terminal NODE WORDS: the CLI, with a terminal as its output.
on_terminal() {
    CLI=$BUILD_DIR/bindermesh TERM=xterm SHELL=bash on "$1" \
        script -qec "\"\$CLI\" $2" /dev/null </dev/null
}
