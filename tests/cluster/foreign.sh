# shellcheck shell=bash
# Cases for a node HERE whose servicemanager is another's, with peers THERE and THIRD in that order.

case_names_cross_a_foreign_manager() {
    await_tag "$HERE" "svc.$THERE" "$THERE-svc"
    await_tag "$THERE" "svc.$HERE" "$HERE-svc"
    probe "$HERE" chain "svc.$THERE" .
    probe "$THERE" chain "svc.$HERE" .
    expect 0 '^not found$' probe "$THERE" who "svc.$THIRD@$HERE"
}

case_a_foreign_manager_has_the_first_live_service() {
    serve third "$THIRD" shared
    await_tag "$HERE" shared third
    serve second "$THERE" shared
    await_tag "$HERE" shared second
    serve first "$HERE" shared
    await_tag "$THERE" "shared@$HERE" first
    expect 0 '^tag=first ' probe "$HERE" who shared
    stop_spawned first
    await_tag "$HERE" shared second
    stop_spawned second
    await_tag "$HERE" shared third

    conf_set "$HERE" mesh import 'svc.*'
    reload_node "$HERE"
    await_absent "$HERE" shared
    stop_spawned third
}

# shellcheck disable=SC2034 # for the tests that source this
FOREIGN_CASES=(case_names_cross_a_foreign_manager case_a_foreign_manager_has_the_first_live_service)
