#!/bin/bash
# Containers whose image holds one static file. It runs the commands that docs/programs.md gives.
# shellcheck source=tests/agent/common.sh
source "$SOURCE_DIR/tests/agent/common.sh"
[[ -n $CLUSTER_ISOLATED ]] || skip "needs root and name spaces"
[[ ! $SANITIZERS ]] || skip "the other tests take the agent down the same paths"
command -v runc >/dev/null || skip "needs runc"

# The runtimes and the listener keep their state here.
mount -t tmpfs -o mode=755 run /run
unset XDG_RUNTIME_DIR
OWNERS=/run/owner
install -d -o 61234 -m 700 $OWNERS
copy_programs
PATH=$WORK/copy:$PATH
cd "$WORK"
build_client client -static

as_owner() { as_user alpha env HOME=$OWNERS XDG_RUNTIME_DIR=$OWNERS bash -ec "$1"; }

# documented HEADING: the commands in the first block under that heading.
documented() {
    sed -n "/^### $1\$/,/^\`\`\`\$/p" "$SOURCE_DIR/docs/programs.md" | sed '1,/^```sh$/d; $d'
}

# edit_bundle FILTER: changes its config.json with jq.
edit_bundle() {
    jq "$1" bundle/config.json >edited.json
    mv edited.json bundle/config.json
}

run_in_bundle() { edit_bundle ".process.args = $(printf '%s\n' "$@" | jq -R . | jq -sc .)"; }

needs_user_name_spaces() {
    as_user alpha unshare --user --map-root-user true || skip_case "needs user name spaces"
}

only_the_listener_is_left() { await has_agents alpha 1; }

case_the_commands_for_runc() {
    expect 0 '^tag=demo uid=65534$' on alpha bash -ec "$(documented 'runc and crun')"
    only_the_listener_is_left
}

case_the_command_can_be_repeated() {
    cp bundle/config.json before.json
    bm alpha container bundle
    cmp before.json bundle/config.json
}

case_crun_runs_the_same_bundle() {
    needs_program crun || return 0
    # crun takes cgroups of one version, so this name space gets those of version 2 alone.
    [[ ! -d /sys/fs/cgroup/unified ]] || mount -t cgroup2 cgroups /sys/fs/cgroup
    expect 0 '^tag=demo ' on alpha crun --cgroup-manager=disabled run --bundle bundle other
    only_the_listener_is_left
}

case_what_the_profile_forbids_stays_forbidden() {
    mkdir strict
    jq '.linux.seccomp = {defaultAction: "SCMP_ACT_ALLOW",
        syscalls: [{names: ["unlink", "chmod"], action: "SCMP_ACT_ERRNO"}]}' \
        bundle/config.json >strict/config.json
    bm alpha container strict
    assert_equal "$(jq -r '.linux.seccomp.syscalls[] | select(.names | index("unlink")) | .action' \
        strict/config.json)" SCMP_ACT_ERRNO
    jq '.linux.seccomp.listenerPath = "/run/other"' bundle/config.json >strict/config.json
    expect 1 'has a listenerPath already' bm alpha container strict
    echo '{' >strict/config.json
    expect 1 'config.json:2: ' bm alpha container strict
    expect 1 'expected a bundle' bm alpha container nowhere
}

case_a_contained_service_has_its_uid_and_outlives_the_node() {
    cp "$PROBE" bundle/rootfs/probe
    edit_bundle '.process.user.uid = 4321'
    run_in_bundle /probe serve boxed boxed
    spawn boxed alpha runc run --bundle bundle boxed
    await_tag beta boxed boxed
    expect 0 '^tag=boxed uid=4321$' on alpha runc exec boxed /probe who boxed
    kill_node alpha
    start_nodes alpha
    await_tag alpha boxed boxed
    PROBE=$DYNAMIC_PROBE probe alpha echo boxed , gather boxed
}

case_killing_the_container_leaves_nothing() {
    spawn_probe caller beta hang boxed
    await_counters beta boxed blocked=1
    on alpha runc kill boxed KILL
    await_exit boxed 137
    await_exit caller
    await_absent alpha boxed
    only_the_listener_is_left
}

case_a_rootless_container() {
    needs_user_name_spaces || return 0
    install -d -o 61234 rootless
    cp client rootless
    serve local alpha demo
    expect 0 '^tag=local uid=61234$' as_owner \
        "cd rootless; $(documented 'runc and crun' | sed 's/runc spec/& --rootless/')
        bindermesh container --stop"
    stop_spawned local
    only_the_listener_is_left
}

# configure_podman FOLDER: it keeps all there, and gives containers no network.
configure_podman() {
    export CONTAINERS_STORAGE_CONF=$WORK/storage.conf CONTAINERS_CONF=$WORK/containers.conf
    printf '%s\n' '[storage]' 'driver = "vfs"' "graphroot = \"$1/graph\"" \
        "runroot = \"$1/storage\"" >"$CONTAINERS_STORAGE_CONF"
    printf '%s\n' '[containers]' 'netns = "none"' 'cgroups = "disabled"' 'default_ulimits = []' \
        '[engine]' 'cgroup_manager = "cgroupfs"' 'events_logger = "none"' 'lock_type = "file"' \
        >"$CONTAINERS_CONF"
}

case_the_commands_for_podman() {
    needs_program podman || return 0
    configure_podman /run
    mount -t tmpfs cache /var/lib
    await_tag alpha demo demo
    expect 0 '^tag=demo uid=65534$' on alpha bash -ec "$(documented podman)"
    only_the_listener_is_left
}

# The container's user 1000 is the 1000th of its owner's subordinate uids.
case_rootless_podman_with_another_user() {
    needs_program podman && needs_program newuidmap && needs_user_name_spaces || return 0
    configure_podman $OWNERS
    { cat /etc/passwd && echo "owner:x:61234:61234::$OWNERS:/bin/sh"; } >passwd
    echo owner:200000:65536 >ranges
    mount --bind passwd /etc/passwd
    mount --bind ranges /etc/subuid
    mount --bind ranges /etc/subgid
    serve local alpha demo
    expect 0 '^tag=local uid=200999$' as_owner \
        "$(documented podman | sed 's/podman run/& --user 1000/'); bindermesh container --stop"
    stop_spawned local
}

case_the_listener_can_be_stopped() {
    bm alpha container --stop
    await has_agents alpha 0
    [[ ! -e /run/bindermesh-containers ]]
}

cluster_create alpha beta
conf_set alpha 'access boxed' add 4321
start_nodes alpha beta
serve demo beta demo
bm alpha wait --timeout "$WAIT_SECONDS" demo
run_cases case_the_commands_for_runc case_the_command_can_be_repeated \
    case_crun_runs_the_same_bundle case_what_the_profile_forbids_stays_forbidden \
    case_a_contained_service_has_its_uid_and_outlives_the_node \
    case_killing_the_container_leaves_nothing case_a_rootless_container \
    case_the_commands_for_podman case_the_listener_can_be_stopped \
    case_rootless_podman_with_another_user
