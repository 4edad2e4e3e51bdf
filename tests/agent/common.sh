# shellcheck shell=bash
# What the tests of the agent share. Their probe is linked statically.

# shellcheck source=tests/cluster/common.sh
source "$SOURCE_DIR/tests/cluster/common.sh"

# shellcheck disable=SC2034 # for the tests that source this
DYNAMIC_PROBE=$PROBE
PROBE=$BUILD_DIR/tests/cluster/probe-static

# build_probe COMPILER OUTPUT FLAG...
build_probe() {
    "$1" -std=gnu11 -D_GNU_SOURCE -pthread -I"$SOURCE_DIR"/{src,tests} "${@:3}" -o "$2" \
        "$SOURCE_DIR"/tests/cluster/probe*.c "$SOURCE_DIR/tests/conformance/raw.c"
}

# build_client OUTPUT FLAG...
build_client() {
    cc -O2 -std=gnu11 -D_GNU_SOURCE -I"$SOURCE_DIR"/{src,tests} "${@:2}" -o "$1" \
        "$SOURCE_DIR/tests/agent/client.c" "$SOURCE_DIR/tests/conformance/raw.c"
}

needs_program() { command -v "$1" >/dev/null || skip_case "needs $1"; }
as_user() { on "$1" setpriv --reuid=61234 --regid=61234 --clear-groups "${@:2}"; }

# copy_programs: to $WORK/copy, where any user can run them.
copy_programs() {
    mkdir -p "$WORK/copy/.libs"
    cp "$BUILD_DIR"/bindermesh{,-agent} "$PROBE" "$WORK/copy"
    cp "$BUILD_DIR/.libs/libbindermesh-preload.so" "$WORK/copy/.libs"
}

# A sanitized build has no static probe, since the sanitizers' runtimes cannot be linked so.
if [[ $SANITIZERS ]]; then
    PROBE=$WORK/probe-static
    build_probe cc "$PROBE" -static
fi

# agents NODE: the pids of the processes of bindermesh-agent that were started for that node.
agents() {
    local pid
    for pid in $(pgrep -x bindermesh-agen); do
        ! grep -sqzx "BINDERMESH_\(RUNTIME_DIR=$(runtime_dir "$1")\|CONF=$WORK/$1.conf\)" \
            "/proc/$pid/environ" || echo "$pid"
    done
}
has_agents() { (($(agents "$1" | wc -l) == $2)); } # NODE COUNT
