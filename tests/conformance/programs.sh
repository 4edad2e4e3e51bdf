#!/bin/bash
# Whole programs on a node: built with a sanitizer, with a shifted clock, and with locked memory.
# DRIVER=kernel runs the same cases on the kernel's driver, inside scripts/with-kernel.
if [[ -n ${SANITIZERS:-} ]]; then
    echo "skipped: these cases bring their own sanitizers, or cannot run under one"
    exit 77
fi
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"
unset ASAN_OPTIONS TSAN_OPTIONS
ECHO=$BUILD_DIR/examples/echo-service

write_node() {
    cluster_stop
    write_conf alpha
    conf_set alpha node driver "${DRIVER:-userspace}"
}

# build_sanitized COMPILER SANITIZER: makes $WORK/sanitized.
build_sanitized() {
    "$1" -D_GNU_SOURCE -I"$SOURCE_DIR/tests" -I"$SOURCE_DIR/src" -fsanitize="$2" -pthread \
        -o "$WORK/sanitized" "$SOURCE_DIR"/tests/conformance/{programs/sanitized.c,raw.c}
}

needs() { command -v "$1" >/dev/null || skip_case "needs $1"; }

# try_sanitizer COMPILER SANITIZER: it runs as a service, and under `run`.
try_sanitizer() {
    build_sanitized "$@"
    write_node
    conf_set alpha 'service sanitized' exec "sh -c '$WORK/sanitized; echo status \$?; sleep 300'"
    start_nodes alpha
    await_log alpha '\[sanitized\] status'
    log_has alpha '\[sanitized\] status 0$' || fail "the service failed"
    await prints '^all calls were answered$' bm alpha run "$WORK/sanitized"
}

# The user's options count, whether they are set before `run` or after it.
try_address_sanitizer() {
    try_sanitizer "$1" address
    local options=ASAN_OPTIONS=exitcode=42:symbolize=0:log_path=$WORK/overflow
    expect 42 'answered' on alpha env "$options" "$BUILD_DIR/bindermesh" run "$WORK/sanitized" more
    expect 42 'answered' bm alpha run env "$options" "$WORK/sanitized" more
}

case_gcc_address_sanitizer() { try_address_sanitizer gcc; }
case_clang_address_sanitizer() { if needs clang; then try_address_sanitizer clang; fi; }
case_gcc_thread_sanitizer() { try_sanitizer gcc thread; }
case_clang_thread_sanitizer() { if needs clang; then try_sanitizer clang thread; fi; }

case_shifted_clocks() {
    unshare -Tf --monotonic -1 true || skip_case "needs root, and time name spaces" || return 0
    write_node
    start_nodes alpha
    spawn early alpha unshare -Tf --kill-child=TERM --monotonic -1 "$ECHO" early
    spawn late alpha unshare -Tf --kill-child=TERM --monotonic 86400 "$ECHO" late
    for name in early late; do
        for shift in -2 100000; do
            expect 0 'reply: hello' on alpha unshare -Tf --monotonic $shift \
                "$BUILD_DIR/examples/echo-client" $name
        done
    done
}

case_locked_memory_with_the_library() {
    needs_root || return 0
    write_node
    start_nodes alpha
    local names=(echo{0..9}) name when locked
    for name in "${names[@]}"; do spawn "$name" alpha "$ECHO" "$name"; done
    for name in "${names[@]}"; do bm alpha wait --timeout 60 "$name"; done
    for when in before after; do
        for capability in +ipc_lock -ipc_lock; do
            locked=$(on alpha prlimit --memlock=$((8 << 20)) setpriv --bounding-set $capability \
                "$BUILD_DIR/tests/conformance/locked" $when "${names[@]}")
            echo "mlockall $when the calls, $capability: $locked KiB"
            ((locked > 0 && locked < 16384)) || fail "$locked KiB are locked"
        done
    done
}

case_a_number_is_taken_while_the_driver_uses_it() {
    [[ ${DRIVER:-} != kernel ]] || skip_case "the kernel's driver has no numbers" || return 0
    write_node
    start_nodes alpha
    local way
    for way in dup2 close close_range syscall handler; do
        BINDERMESH_SPIN=0 bm alpha run "$BUILD_DIR/tests/conformance/taker" $way
    done
}

run_cases case_{gcc,clang}_{address,thread}_sanitizer case_shifted_clocks \
    case_locked_memory_with_the_library case_a_number_is_taken_while_the_driver_uses_it
