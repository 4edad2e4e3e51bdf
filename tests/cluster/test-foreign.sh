#!/bin/bash
# A node on the userspace driver that starts no servicemanager of its own.
# shellcheck source=tests/cluster/common.sh
source "$SOURCE_DIR/tests/cluster/common.sh"
# shellcheck source=tests/cluster/foreign.sh
source "$SOURCE_DIR/tests/cluster/foreign.sh"

HERE=alpha THERE=beta THIRD=gamma

start_manager() {
    spawn_probe manager alpha manager
    await_log manager '^managing$'
}

case_names_return_to_a_restarted_manager_of_another_release() {
    stop_spawned manager
    stop_spawned alpha-svc
    conf_set alpha node android 9
    reload_node alpha
    start_manager
    serve_on alpha
    case_names_cross_a_foreign_manager
}

cluster_create alpha beta gamma
conf_set alpha node servicemanager no
start_nodes alpha beta gamma
start_manager
serve_on alpha beta gamma
run_cases "${FOREIGN_CASES[@]}" case_names_return_to_a_restarted_manager_of_another_release
