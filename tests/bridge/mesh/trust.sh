#!/bin/bash
# Refusals, malformed frames and reloads among real nodes. Beta calls alpha throughout, and must
# notice nothing. OpenSSL's own client plays the strangers.
# shellcheck source=tests/bridge/mesh/nodes.sh
source "$SOURCE_DIR/tests/bridge/mesh/nodes.sh"
command -v openssl >/dev/null || skip "needs the openssl command"

certs() { "$BUILD_DIR/bindermesh" cert "$@" >/dev/null; }

# knock BYTES OPTION...: sends the bytes to alpha inside TLS, and returns when alpha hangs up.
knock() {
    local status=0
    # shellcheck disable=SC2059 # the bytes are written as a format
    printf "$1" | on gamma timeout "$WAIT_SECONDS" openssl s_client -quiet "${@:2}" \
        -connect "${NODE_IP[alpha]}:$NODE_PORT" >"$WORK/knocked" 2>&1 || status=$?
    ((status != 124)) || fail "alpha kept the connection"
}

# knock_as FILE [BYTES]: with FILE.crt and FILE.key.
knock_as() { knock "${2:-}" -cert "$WORK/$1.crt" -key "$WORK/$1.key"; }

# expect_refusal CAUSE TEXT
expect_refusal() {
    await_log alpha "refused a connection from [0-9.]+: .*$2.* \\($1\\)"
    assert_equal "$(status_of alpha "[.refusals[] | select(.cause == \"$1\").side][0]")" local
    expect 0 "$2" bm alpha status
}

case_no_certificate() {
    knock ""
    expect_refusal no_certificate "showed no certificate"
}

case_tls_below_1_3() {
    knock "" -tls1_2 -cert "$WORK/certs/gamma.crt" -key "$WORK/certs/gamma.key"
    expect_refusal tls_version "below 1.3"
}

case_plaintext() {
    # shellcheck disable=SC2016 # for the inner shell
    on gamma bash -c 'exec 3<>"/dev/tcp/$0/$1"; printf "\0\0\0\5\x94\0\1\1\7" >&3; cat <&3 || :' \
        "${NODE_IP[alpha]}" "$NODE_PORT" >/dev/null 2>&1
    expect_refusal not_tls "does not speak TLS"
}

case_another_ca() {
    certs init "$WORK/other"
    certs issue "$WORK/other" gamma
    knock_as other/gamma
    expect_refusal wrong_ca "gamma is not signed by the CA"
    assert_equal "$(peer_of alpha gamma .last_error.cause)" wrong_ca
}

case_expired() {
    cp "$WORK/certs/gamma.key" "$WORK/expired.key"
    openssl req -new -key "$WORK/expired.key" -subj /CN=gamma |
        openssl x509 -req -CA "$WORK/certs/ca.crt" -CAkey "$WORK/certs/ca.key" -set_serial 1 \
            -days -1 -extfile <(echo subjectAltName=DNS:gamma) -out "$WORK/expired.crt" 2>/dev/null
    knock_as expired
    expect_refusal certificate_dates "gamma expired on"
}

case_name_not_listed() {
    certs issue "$WORK/certs" delta
    knock_as certs/delta
    expect_refusal not_listed "delta, which is not listed"
}

case_a_malformed_frame_ends_that_connection() {
    knock_as certs/gamma '\0\0\0\5\xdd\x0f\xff\xff\xff'
    await_log alpha 'peer gamma: malformed frame: a value is cut short \(protocol_error\)'
    grep -aq protocol_error "$WORK/knocked"
    knock_as certs/gamma '\0\0\0\5\x94\0\1\1\7\x7f\xff\xff\xff'
    await_log alpha 'peer gamma: malformed frame: it is longer than the limit'
    assert_equal "$(peer_of alpha gamma .last_error.cause)" protocol_error
}

case_one_peer_at_the_address_of_another() {
    start_nodes gamma
    await_connected alpha gamma
    conf_set alpha 'peer delta' address "${NODE_IP[gamma]}:$NODE_PORT"
    reload_node alpha
    await peer_is alpha delta .last_error.cause wrong_name
    await_log alpha 'peer delta: .* is for gamma, not for delta \(wrong_name\)'
    await_log gamma "another node's certificate at our address \\(wrong_name\\)"
    conf_unset alpha 'peer delta'
}

case_removing_a_peer_revokes_its_handles_and_adding_it_works() {
    start_calls stranger gamma alpha
    conf_unset alpha 'peer gamma'
    reload_node alpha
    await_log stranger '^dead object'
    await peer_is gamma alpha '.last_error | .cause + " " + .side' "not_listed remote"
    conf_set alpha 'peer gamma' address "${NODE_IP[gamma]}:$NODE_PORT"
    reload_node alpha
    await bm gamma check ledger.alpha
    finish_calls stranger 1
}

case_a_bad_reload_is_rejected_whole() {
    cp "$WORK/alpha.conf" "$WORK/good.conf"
    conf_unset alpha 'peer beta'
    conf_set alpha tls key certs/beta.key
    not reload_node alpha
    await_log alpha 'reload refused.*does not match the certificate'
    expect 2 'does not match the certificate' "$BUILD_DIR/bindermeshd" -c "$WORK/alpha.conf" --check
    mv "$WORK/good.conf" "$WORK/alpha.conf"
    expect 0 '' "$BUILD_DIR/bindermeshd" -c "$WORK/alpha.conf" --check
}

case_a_list_that_cannot_be_applied_is_named() {
    certs init "$WORK/former"
    cp "$WORK/certs/revoked.crl" "$WORK/good.crl"
    cat "$WORK/former/revoked.crl" >>"$WORK/certs/revoked.crl"
    local complaint='revoked.crl is not signed by the CA.*list 2, of /CN=bindermesh CA'
    expect 2 "$complaint" "$BUILD_DIR/bindermeshd" -c "$WORK/alpha.conf" --check
    expect 1 "^fault +certificate .*$complaint" bm alpha doctor
    not reload_node alpha
    await_log alpha "reload refused.*$complaint"
    mv "$WORK/good.crl" "$WORK/certs/revoked.crl"
}

case_revoking_ends_the_session() {
    start_calls stranger gamma alpha
    certs revoke "$WORK/certs" gamma
    reload_node alpha
    finish_calls stranger 1
    await_log alpha 'peer gamma: the certificate for gamma is revoked \(revoked\)'
    expect_refusal revoked "gamma is revoked"
    await peer_is gamma alpha '.last_error | .cause + " " + .side' "revoked remote"
    # A node that is revoked itself still takes in the list.
    reload_node gamma

    certs issue "$WORK/certs" gamma
    reload_node gamma
    await_connected alpha gamma
}

case_port_in_use() {
    write_conf delta alpha
    conf_set delta node listen "${NODE_IP[alpha]}:$NODE_PORT"
    expect 1 "cannot listen on ${NODE_IP[alpha]}:$NODE_PORT: the port is in use" \
        on alpha "$BUILD_DIR/bindermeshd" -c "$WORK/delta.conf"
}

case_beta_was_never_disturbed() {
    assert_equal "$(peer_of alpha beta '[.sessions, .connections] | @text')" "[1,$connections]"
}

case_renewal_loses_no_call() {
    local before
    before=$(peer_of beta alpha .certificate_expiry)
    certs renew --days 30 "$WORK/certs" alpha
    reload_node alpha
    await peer_is beta alpha "(.certificate_expiry // $before) < $before" true
    finish_calls bystander 0
}

cluster_create alpha beta gamma
conf_set all mesh heartbeat 30s
conf_set all mesh timeout 120s
conf_unset alpha 'peer beta' address
conf_unset alpha 'peer gamma' address
start_nodes alpha beta
serve_on alpha
start_calls bystander beta alpha
connections=$(peer_of alpha beta .connections)
run_cases case_no_certificate case_tls_below_1_3 case_plaintext case_another_ca case_expired \
    case_name_not_listed case_a_malformed_frame_ends_that_connection \
    case_one_peer_at_the_address_of_another \
    case_removing_a_peer_revokes_its_handles_and_adding_it_works \
    case_a_bad_reload_is_rejected_whole case_a_list_that_cannot_be_applied_is_named \
    case_revoking_ends_the_session case_port_in_use \
    case_beta_was_never_disturbed case_renewal_loses_no_call
