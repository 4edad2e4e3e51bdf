#!/bin/bash
# The doctor's advice fits the node as it is now.
# shellcheck source=tests/cli/lib.sh
source "$SOURCE_DIR/tests/cli/lib.sh"

case_advice_to_add_a_peer_ends_when_that_is_done() {
    write_conf alpha alpha
    start_nodes alpha beta
    await prints 'add a \[peer\] section' bm alpha doctor
    write_conf alpha alpha beta
    finds 0 'map(select(.cause == "not_listed").cure | test("already")) == [true]' alpha
    bm alpha reload >/dev/null
    spawn echo beta "$ECHO"
    bm alpha wait demo.echo
    finds 0 'all(.cure == null)' alpha
}

case_names_are_judged_by_the_settings_that_run() {
    conf_set beta mesh export other
    finds 0 'all(.cause != "not_exported")' beta demo.echo
    bm beta reload >/dev/null
    conf_set beta mesh export 'demo.*'
    finds 1 'map(select(.cause == "not_exported").cure | test("already")) == [true]' beta demo.echo
}

case_a_service_that_keeps_its_oneway_buffers() {
    spawn actor alpha "$ACTOR" service actor
    bm alpha wait actor
    for _ in 1 2 3; do bm alpha call --oneway actor 4 >/dev/null; done
    finds 1 'map(select(.verdict == "fault") | [.cause, .subject, (.message | test("2 oneway"))]) ==
        [["oneway_stuck", "actor", true]]' alpha
    stop_spawned actor
    finds 0 'all(.cause != "oneway_stuck")' alpha
}

case_a_peer_that_was_revoked_is_left_out() {
    "$BUILD_DIR/bindermesh" cert revoke "$WORK/certs" beta >/dev/null
    bm alpha reload >/dev/null
    finds 0 'any(.check == "peer" and .cause == "revoked" and (.cure | test("remove its"))) and
        all(.cure // "" | test("issue|renew") | not)' alpha
    conf_unset alpha 'peer beta'
    bm alpha reload >/dev/null
    finds 0 'all(.cure // "" | test("remove its|issue|renew") | not)' alpha
}

cluster_create alpha beta
run_cases case_advice_to_add_a_peer_ends_when_that_is_done \
    case_names_are_judged_by_the_settings_that_run case_a_service_that_keeps_its_oneway_buffers \
    case_a_peer_that_was_revoked_is_left_out
