# shellcheck shell=bash
# What the conformance scripts share. `work` is a folder that is removed at the end.

programs=$BUILD_DIR/tests/conformance
work=$(mktemp -d)
broker=
# One test opens our driver, which starts a thread, in the child of a process with threads.
export TSAN_OPTIONS="die_after_fork=0 ${TSAN_OPTIONS:-}"

clean_up() {
    [[ ! $broker ]] || kill -KILL "$broker"
    rm -rf "$work"
}
trap clean_up EXIT

# on_userspace PROGRAM ARG...: runs one of the programs on our driver, with a broker of its own.
# Fails if the program does, or if the broker's made and freed counts do not balance at its exit.
# With INTERCEPTED set, an agent serves it instead of the preload library.
on_userspace() {
    local runtime status=0 deadline=$((SECONDS + 30))
    runtime=$(mktemp -d "$work/runtime.XXXXXX")
    chmod 755 "$work" "$runtime" # some tests open the device as other users
    "$BUILD_DIR/bindermesh-broker" --runtime-dir "$runtime" &
    broker=$!
    until [[ -S $runtime/broker ]]; do
        if ((SECONDS > deadline)) || ! kill -0 "$broker"; then
            echo "the broker did not start"
            return 1
        fi
        sleep 0.02
    done

    local attach=(LD_PRELOAD="$BUILD_DIR/.libs/libbindermesh-preload.so")
    [[ ! ${INTERCEPTED:-} ]] || attach=("$BUILD_DIR/bindermesh-agent" exec "$programs/$1")
    timeout 600 env BINDERMESH_RUNTIME_DIR="$runtime" "${attach[@]}" "$programs/$1" "${@:2}" || status=1
    kill "$broker"
    wait "$broker" || {
        echo "the broker ended with status $?"
        status=1
    }
    broker=
    return $status
}

# same_scripts EXPECTED ACTUAL: compares two files written by `differential`. All that follows a
# difference differs too, so it shows the first one of each seed.
same_scripts() {
    [[ -s $1 ]] && cmp -s "$1" "$2" && return
    local seed
    while read -r seed; do
        diff -U 12 --label "$seed, $(basename "$1")" --label "$seed, $(basename "$2")" \
            <(script_of "$seed" "$1") <(script_of "$seed" "$2") | head -n 24
    done < <(grep '^seed' "$1")
    return 1
}

script_of() {
    awk -v seed="$1" '/^seed/ { inside = $0 == seed } inside' "$2"
}
