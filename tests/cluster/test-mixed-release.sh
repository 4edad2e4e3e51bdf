#!/bin/bash
# A node of the last release among two of today's. The release writes the conf file and the
# certificates of all three.
export TEST_SECONDS=${TEST_SECONDS:-900}
# shellcheck source=tests/cluster/common.sh
source "$SOURCE_DIR/tests/cluster/common.sh"
# shellcheck source=tests/cluster/crossing.sh
source "$SOURCE_DIR/tests/cluster/crossing.sh"
# shellcheck source=tests/lib/release.sh
source "$SOURCE_DIR/tests/lib/release.sh"

case_the_nodes_are_of_two_versions() {
    expect 0 "^$RELEASE_DIR/bindermeshd" tr '\0' ' ' <"/proc/${NODE_PID[old]}/cmdline"
    expect 0 "^$BUILD_DIR/bindermeshd" tr '\0' ' ' <"/proc/${NODE_PID[new]}/cmdline"
}

case_files_that_the_release_wrote_open_whole() {
    expect 0 'good for node new, with 2 peers' \
        "$BUILD_DIR/bindermeshd" -c "$WORK/bindermesh.conf" --name new --check
    [[ $OUTPUT != *warning* ]]
}

case_the_release_is_told_that_it_is_too_old() {
    expect 1 '"cause": ?"too_old"' "$BUILD_DIR/bindermesh" -c "$WORK/old.conf" restart --json
    expect 1 '' on new "$RELEASE_DIR/bindermesh" list
    await_log new 'its bindermesh library is too old'
}

case_a_revocation_by_the_release_is_applied() {
    "$RELEASE_DIR/bindermesh" cert revoke "$WORK/certs" old >/dev/null
    reload_node new
    await_log new 'the certificate for old is revoked'
    await_absent new svc.old
}

build_release
NODES=(old new third)
NODE_BUILD["old"]=$RELEASE_DIR
addresses=()
for node in "${NODES[@]}"; do
    add_host "$node"
    addresses+=("$node=${NODE_IP[$node]}:$NODE_PORT")
done
"$RELEASE_DIR/bindermesh" init --export '*' --runtime-dir run/%n "$WORK" "${addresses[@]}" >/dev/null
for node in "${NODES[@]}"; do
    cp "$WORK/bindermesh.conf" "$WORK/$node.conf"
    conf_set "$node" node name "$node"
done
conf_set all node driver userspace
conf_set all mesh timeout 120s
start_mesh "${NODES[@]}"

run_cases case_the_nodes_are_of_two_versions case_files_that_the_release_wrote_open_whole \
    case_the_release_is_told_that_it_is_too_old
CROWD=16 HERE=old THERE=new THIRD=third
run_cases "${CROSSING_CASES[@]}"
HERE=new THERE=old
run_cases "${CROSSING_CASES[@]}" case_a_revocation_by_the_release_is_applied
