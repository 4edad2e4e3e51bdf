# shellcheck shell=bash
# What the tests of bindermeshd share.
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"

export ECHO_SERVICE=$BUILD_DIR/examples/echo-service ECHO_CLIENT=$BUILD_DIR/examples/echo-client

# A fresh node `solo` without peers, not yet started.
solo() {
    cluster_stop
    write_conf solo
}

daemon() { on "$1" "$BUILD_DIR/bindermeshd" "${@:2}"; }
echoes() { prints '^reply: hello$' on "$1" "$ECHO_CLIENT" "$2" hello; }
uid_of() { awk '$1 == "Uid:" { print $2 ":" $3 ":" $4 }' "/proc/$1/status"; }

# Every process below that one, at any depth.
descendants() {
    local child
    for child in $(pgrep -P "$1"); do
        echo "$child"
        descendants "$child"
    done
}

none_is_running() {
    local pid
    for pid; do not is_running "$pid" || return; done
}

# add_script NODE NAME TEXT: a service that runs a shell script.
add_script() {
    echo "$3" >"$WORK/$2.script"
    conf_set "$1" "service $2" exec "sh $2.script"
}
