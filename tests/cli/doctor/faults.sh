#!/bin/bash
# Each fault that `bindermesh doctor` tells apart, provoked.
# shellcheck source=tests/cli/lib.sh
source "$SOURCE_DIR/tests/cli/lib.sh"
certs=$WORK/certs

# diagnoses CAUSES REGEX COMMAND...: these faults and no others, each with a cure.
diagnoses() {
    expect_json 1 "[.findings[] | select(.verdict == \"fault\")] |
        (map(.cause) | unique | join(\" \")) == \"$1\" and all(.cure | length > 0) and
        any(.message | test(\"$2\"))" "${@:3}" --json
}

# with_certificate FILE COMMAND...: while that stands in for beta's.
with_certificate() {
    cp -p "$certs"/beta.{crt,key} "$WORK"
    cp "$1.crt" "$certs/beta.crt"
    cp "$1.key" "$certs/beta.key"
    "${@:2}"
    cp -p "$WORK"/beta.{crt,key} "$certs"
}

# Both beta itself and alpha, which dials it, name what is wrong.
both_diagnose() {
    start_nodes beta
    expect 1 "^fault +certificate .*/beta.crt: $2" bm beta doctor
    diagnoses "$1" "$3" bm alpha doctor
    stop_nodes beta
}

case_node_not_running() {
    diagnoses not_running 'no node is running in' bm alpha doctor
    expect 1 '^ +cure: start bindermeshd' bm alpha doctor
}

case_no_device() {
    conf_set alpha node driver kernel
    conf_set alpha node device /dev/no-such-binder
    diagnoses 'no_device not_running' 'no binder device at /dev/no-such-binder' \
        bm alpha -c "$WORK/alpha.conf" doctor
    conf_set alpha node driver userspace
}

case_peer_unreachable() {
    start_nodes alpha
    diagnoses unreachable 'unreachable: ' bm alpha doctor
}

case_port_in_use() {
    sed 's|^runtime_dir.*|runtime_dir = run/second|' "$WORK/alpha.conf" >"$WORK/second.conf"
    diagnoses 'not_running port_in_use' 'the port is in use' bm alpha -c "$WORK/second.conf" doctor
}

case_no_permission() {
    needs_root || return 0
    chmod 700 "$WORK/run"
    diagnoses no_permission 'no permission to reach the node' as_stranger alpha doctor
    chmod 755 "$WORK/run"
}

case_certificate_of_the_wrong_ca() {
    "$BUILD_DIR/bindermesh" cert init "$WORK/other" >/dev/null
    "$BUILD_DIR/bindermesh" cert issue "$WORK/other" beta >/dev/null
    with_certificate "$WORK/other/beta" both_diagnose wrong_ca 'wrong CA' 'wrong CA'
}

case_certificate_of_the_wrong_dates() {
    command -v openssl >/dev/null || skip_case "needs the package openssl" || return 0
    openssl req -new -key "$certs/beta.key" -subj /CN=beta -addext subjectAltName=DNS:beta |
        openssl x509 -req -copy_extensions copy -CA "$certs/ca.crt" -CAkey "$certs/ca.key" \
            -days -1 -out "$WORK/old.crt"
    cp "$certs/beta.key" "$WORK/old.key"
    with_certificate "$WORK/old" both_diagnose certificate_dates 'it expired on' 'expired'
}

case_certificate_of_the_wrong_name() {
    with_certificate "$certs/alpha" diagnoses 'not_running wrong_name' \
        'does not name the node beta' bm beta -c "$WORK/beta.conf" doctor
}

case_key_readable_by_others_or_wrong() {
    cp -p "$certs/beta.key" "$WORK"
    install -m 644 "$certs/alpha.key" "$certs/beta.key"
    diagnoses 'key_readable not_running wrong_key' 'readable by others' \
        bm beta -c "$WORK/beta.conf" doctor
    mv "$WORK/beta.key" "$certs"
}

case_a_healthy_cluster_has_no_fault() {
    conf_set beta mesh export 'shared.*'
    conf_set alpha mesh import shared.wanted
    conf_set alpha 'access shared.wanted' find 0,$EUID
    reload_node alpha
    start_nodes beta
    local name
    for name in shared.wanted shared.unwanted private; do spawn $name beta "$ECHO" $name; done
    bm beta wait shared.unwanted private
    bm alpha wait shared.wanted
    expect 0 '^ok +peer beta: it answers in' bm alpha doctor
    grep -Eq '^ok +name shared.wanted: it answers from beta in' <<<"$OUTPUT"
    expect_json 0 '.ok' bm alpha doctor shared.wanted@beta --json
}

case_name_not_exported() {
    diagnoses not_exported 'exists here, but is not exported' bm beta doctor private
    expect 0 '^note +names: not exported to any peer: private$' bm beta doctor
}

case_name_not_imported() {
    await prints '^note +names: not imported from beta: shared.unwanted$' bm alpha doctor
    diagnoses not_imported 'exists, but is not imported from beta' bm alpha doctor shared.unwanted
    diagnoses not_imported 'leaves it out' bm alpha doctor absent
}

case_name_that_does_not_exist() {
    diagnoses not_found 'does not exist, is not exported' bm beta doctor absent
}

case_name_that_may_not_be_found() {
    needs_root || return 0
    diagnoses no_permission 'uid 12345 may not find it' as_stranger alpha doctor shared.wanted
}

case_wrong_dialect_of_a_client() {
    expect 1 '' bm alpha call manager 5 i32 1 i32 2 i32 3
    diagnoses wrong_dialect 'wrong dialect: 1 request fitted none; the latest: code 5 from pid' \
        bm alpha doctor
}

case_revoked_certificate() {
    cluster_stop
    "$BUILD_DIR/bindermesh" cert revoke "$certs" beta >/dev/null
    diagnoses 'not_running revoked' 'it is revoked' bm beta -c "$WORK/beta.conf" doctor
}

case_stuck_servicemanager() {
    write_conf alone
    start_nodes alone
    kill -STOP "$(daemon_pid alone servicemanager)"
    diagnoses stuck 'the servicemanager has not answered' bm alone doctor
    kill -CONT "$(daemon_pid alone servicemanager)"
    stop_nodes alone
}

case_no_servicemanager() {
    conf_set alone node servicemanager no
    start_nodes alone
    diagnoses no_servicemanager 'no servicemanager answers on handle 0' bm alone doctor
}

case_wrong_dialect_of_the_node() {
    spawn manager alone "$ACTOR" manager
    bm alone wait
    diagnoses wrong_dialect 'as Android 10 does, and the node is set to 16' bm alone doctor
}

cluster_create alpha beta
run_cases case_node_not_running case_no_device case_peer_unreachable case_port_in_use \
    case_no_permission case_certificate_of_the_wrong_ca case_certificate_of_the_wrong_dates \
    case_certificate_of_the_wrong_name case_key_readable_by_others_or_wrong \
    case_a_healthy_cluster_has_no_fault case_name_not_exported case_name_not_imported \
    case_name_that_does_not_exist case_name_that_may_not_be_found case_wrong_dialect_of_a_client \
    case_revoked_certificate case_stuck_servicemanager case_no_servicemanager \
    case_wrong_dialect_of_the_node
