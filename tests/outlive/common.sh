# shellcheck shell=bash
# What the tests of programs that outlive the node's daemons share. Nodes need `android = 11`.
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"

STEADY=$BUILD_DIR/tests/outlive/steady
HIDL=$BUILD_DIR/tests/names/hidl-program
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

pause() { kill -STOP "$1" && await grep -q '^State:.T' "/proc/$1/status"; }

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

# vendor_manager_is_replaced NODE, which has `vndbinder = yes`.
vendor_manager_is_replaced() {
    local -x STEADY_VENDOR=1
    steady vendor "$1" serve vendor.one
    steady vendor-finder "$1" find vendor.one
    steady vendor-waiter "$1" notify vendor.later
    pause "$(daemon_pid "$1" vndservicemanager)"
    kill_daemon "$1" vndservicemanager
    goes_on vendor-finder
    steady vendor-later "$1" serve vendor.later
    await_log vendor-waiter notified
    not has_name "$1" vendor.one
    never_failed vendor vendor-finder
    stop_all vendor vendor-finder vendor-waiter vendor-later
}

# hardware_manager_is_replaced NODE, which has `hwbinder = yes`.
hardware_manager_is_replaced() {
    spawn hal "$1" "$HIDL" serve early
    expect 0 '^echo one,,three content' on "$1" "$HIDL" use early
    spawn hal-waiter "$1" "$HIDL" use later
    await grep -qa later "$WORK/run/$1/names.hwbinder"
    kill_daemon "$1" hwservicemanager
    expect 0 '^echo one,,three content' on "$1" timeout "$WAIT_SECONDS" "$HIDL" use early
    spawn hal-later "$1" "$HIDL" serve later
    await_exit hal-waiter
    log_has hal-waiter '^told of test@1.0::IEcho/later$'
    stop_all hal hal-later
}
