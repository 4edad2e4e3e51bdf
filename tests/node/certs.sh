#!/bin/bash
# The cert and init commands, and the certificates that a node accepts as its own.
# shellcheck source=tests/node/common.sh
source "$SOURCE_DIR/tests/node/common.sh"
command -v openssl >/dev/null || skip "needs the openssl command"
cd "$WORK"

cli() { "$BUILD_DIR/bindermesh" "$@"; }
verify() { openssl verify -x509_strict -crl_check -CAfile "$1/ca.crt" -CRLfile "$1/revoked.crl" "${@:2}"; }
fingerprint() { cat "$@" | cksum; }

case_init_never_overwrites() {
    expect 0 'wrote a b/c/ca.crt' cli cert init 'a b/c'
    assert_equal "$(stat -c %a 'a b/c/ca.key' 'a b/c/ca.crt' | xargs)" '600 644'
    local before
    before=$(fingerprint 'a b/c/ca.key')
    expect 1 'already exists' cli cert init 'a b/c'
    rm 'a b/c/ca.crt' 'a b/c/revoked.crl'
    expect 1 'ca.key: it already exists' cli cert init 'a b/c'
    assert_equal "$(fingerprint 'a b/c'/*)" "$before"
}

case_issue() {
    local long
    long=n$(printf %0200d 1)
    expect 1 'there is no CA' cli cert issue pki alpha
    cli cert init pki
    expect 2 'bad node name "../x"' cli cert issue pki alpha ../x
    expect 2 'bad node name "ca"' cli cert issue pki ca
    expect 2 'days: bad value "0"' cli cert issue --days 0 pki alpha
    expect 2 'expected cert issue DIR NODE' cli cert issue pki
    expect 1 'alpha has no certificate' cli cert renew pki alpha
    not test -e pki/alpha.key
    cli cert issue --days 2 pki alpha "$long"
    assert_equal "$(stat -c %a pki/alpha.key)" 600
    verify pki -purpose sslserver -verify_hostname alpha pki/alpha.crt
    verify pki -purpose sslclient pki/"$long".crt
    expect 0 "DNS:$long$" openssl x509 -in pki/"$long".crt -noout -ext subjectAltName
    openssl x509 -in pki/alpha.crt -noout -checkend $((47 * 3600))
    not openssl x509 -in pki/alpha.crt -noout -checkend $((49 * 3600))
}

case_revoke_reaches_renewed_certificates() {
    local key
    cli cert init r
    cli cert issue r alpha beta gamma
    cp r/alpha.crt old.crt
    key=$(fingerprint r/alpha.key)
    expect 0 'renewed r/alpha.crt' cli cert renew r alpha
    assert_equal "$(fingerprint r/alpha.key)" "$key"
    not cmp -s old.crt r/alpha.crt

    expect 1 'no certificate for that node' cli cert revoke r alpha nobody
    verify r old.crt r/alpha.crt
    cli cert revoke r alpha
    cli cert revoke r beta
    for file in old.crt r/alpha.crt r/beta.crt; do expect 2 'certificate revoked' verify r $file; done
    verify r r/gamma.crt

    cli cert issue r alpha
    [[ $(fingerprint r/alpha.key) != "$key" ]]
    verify r r/alpha.crt
}

case_init_a_cluster() {
    expect 2 'expected NODE=ADDRESS' cli init new alpha
    expect 2 'bad address in "b=h:0"' cli init new a=h b=h:0
    expect 2 'named twice' cli init new a=h A=i
    expect 2 'same address' cli init new a=h b=h:7411
    expect 2 'export: bad value "a b"' cli init --export 'a b' new a=h
    not test -e new

    cli init new alpha=alpha.example 'beta=[::1]:7412' gamma=
    for node in alpha beta gamma; do
        expect 0 'with 2 peers' "$BUILD_DIR/bindermeshd" -c new/bindermesh.conf --name $node --check
    done
    expect 0 '^listen = \[::1\]:7412$' "$BUILD_DIR/bindermeshd" -c new/bindermesh.conf --name beta \
        --print-config
    expect 1 'never overwritten' cli init new delta=d
    not test -e new/certs/delta.key
}

case_check_judges_the_certificates() {
    cluster_create alpha beta
    expect 0 'good for node alpha, with 1 peer$' daemon alpha --check
    chmod o+r certs/alpha.key
    expect 0 'readable by others' daemon alpha --check
    conf_set alpha tls key certs/beta.key
    expect 2 'key' daemon alpha --check
    conf_set alpha tls cert certs/beta.crt
    expect 2 'does not name' daemon alpha --check
    expect 2 'does not name' daemon alpha
    cli cert revoke certs beta
    expect 2 'revoked' daemon beta --check
}

case_renewal_loses_no_call() {
    cluster_create alpha beta
    start_nodes alpha beta
    spawn echo beta "$ECHO_SERVICE"
    bm alpha wait demo.echo
    spawn caller alpha "$BUILD_DIR/tests/node/keep-calling" demo.echo
    await_log caller '^called'
    cli cert renew --days 30 certs alpha beta
    reload_node alpha
    reload_node beta
    await_log caller '^called' $(($(log_count caller '^called') + 2))
    not log_has caller '^failed'
    local end
    end=$(openssl x509 -in certs/alpha.crt -noout -enddate | cut -d= -f2)
    expect 0 "\"certificate_expiry\": ?$(date -d "$end" +%s)" bm alpha status --json
}

# sign NAME KEY-OPTIONS ISSUER EXTENSION
sign() {
    # shellcheck disable=SC2086 # the options are several words
    openssl req -x509 -newkey $2 -nodes -subj "/CN=$1" -keyout "other/$1.key" -out "other/$1.crt" \
        -days 2 -addext "$4" ${3:+-CA other/$3.crt -CAkey other/$3.key} 2>/dev/null
}

case_existing_pki() {
    local ec='ec -pkeyopt ec_paramgen_curve:P-384'
    cluster_create alpha beta
    mkdir other
    sign root "$ec" '' keyUsage=keyCertSign
    sign ca rsa:2048 root keyUsage=keyCertSign,cRLSign
    sign alpha rsa:2048 ca subjectAltName=DNS:alpha
    cli cert issue other beta
    for node in alpha beta; do cat other/ca.crt >>other/$node.crt; done
    conf_set all tls ca other/root.crt
    conf_set all tls cert other/%n.crt
    conf_set all tls key other/%n.key
    conf_unset all tls crl
    start_nodes alpha beta
    spawn echo beta "$ECHO_SERVICE"
    await echoes alpha demo.echo
}

run_cases case_init_never_overwrites case_issue case_revoke_reaches_renewed_certificates \
    case_init_a_cluster case_check_judges_the_certificates case_renewal_loses_no_call \
    case_existing_pki
