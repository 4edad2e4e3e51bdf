#!/bin/bash
# add-node, remove-node and pack, on a folder that init wrote.
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"
# shellcheck source=tests/lib/release.sh
source "$SOURCE_DIR/tests/lib/release.sh"
command -v openssl >/dev/null || skip "needs the openssl command"
cd "$WORK"

cli() { "$BUILD_DIR/bindermesh" "$@"; }
contents() { find "$1" -type f -exec cksum {} + | sort; }
check() { "$BUILD_DIR/bindermeshd" -c "$1/bindermesh.conf" --name "$2" --check; }
is_revoked() {
    expect 2 'certificate revoked' openssl verify -crl_check -CAfile "$1/certs/ca.crt" \
        -CRLfile "$1/certs/revoked.crl" "$2"
}

case_grow_and_shrink() {
    cli init "it's" a=a.example b=b.example
    cp -r "it's" before
    expect 0 'pack ./-x a ' cli init -- -x a=a
    expect 0 "pack 'it'.''s' c \| ssh c.example 'tar -x" cli add-node "it's" c=c.example:7 d=
    expect 0 'with 3 peers' check "it's" c
    cp "it's/certs/c.crt" first.crt
    expect 0 'ssh c.example .systemctl disable' cli remove-node "it's" C d
    cmp "it's/bindermesh.conf" before/bindermesh.conf
    is_revoked "it's" first.crt
    is_revoked "it's" "it's/certs/d.crt"
    cli add-node "it's" c=c.example
    expect 0 'with 2 peers' check "it's" c
    is_revoked "it's" first.crt
}

case_comments_and_encoding_stay() {
    local encoding
    cli init kept a=a b=b
    mv kept/bindermesh.conf target.conf
    ln -s ../target.conf kept/bindermesh.conf
    cp target.conf plain.conf
    # save TEXT: as on Windows.
    save() { { cat plain.conf && printf '%b' "$1"; } | sed 's/$/\r/' | iconv -t "$encoding"; }
    local rest='; Büro\n[service x]\nuser = not-on-this-host\nexec = x\n'
    for encoding in UTF-8 UTF-16 UTF-16BE; do
        save '; rack 2\n  [Peer "c"]\n; why\naddress = c\n'"$rest" >target.conf
        chmod 640 target.conf
        cli remove-node kept c
        cli add-node kept d=d
        cmp target.conf <(save '; rack 2\n; why\n'"$rest"'\n[peer d]\naddress = d:7411\n')
        assert_equal "$(stat -c %a target.conf)" 640
    done
    printf %s "$(<plain.conf)" >target.conf
    cli add-node kept e=e
    expect 0 'with 2 peers' check kept e
}

case_peers_in_drop_ins() {
    cli init parts a=a b=b
    mkdir parts/conf.d
    printf '[peer b]\nexport = x\n[peer c]\naddress = c\n' >parts/conf.d/more.conf
    expect 1 'already has a node c' cli add-node parts C=elsewhere
    cli remove-node parts b
    assert_equal "$(<parts/conf.d/more.conf)" $'[peer c]\naddress = c'
    expect 0 'with 1 peer' check parts a
}

case_all_or_nothing() {
    local before
    cli init whole a=a b=b
    echo rubbish >whole/certs/e.key
    before=$(contents whole)
    expect 2 'bad address' cli add-node whole c=c d=d:0
    expect 2 'same address' cli add-node whole c=c d=a:7411
    expect 2 'bad node name' cli add-node whole ca=c
    expect 1 'every file is as it was' cli add-node whole c=c e=e
    expect 1 'has no node "z"' cli remove-node whole a z
    expect 2 'a folder that init wrote' cli add-node nowhere c=c
    # The revocation list fits in this limit, and the conf file does not.
    cp whole/bindermesh.conf short.conf
    printf '; %03000d\n' 1 >>whole/bindermesh.conf
    # shellcheck disable=SC2016
    expect 1 'bindermesh.conf: File too large' bash -o pipefail -c \
        '(trap "" XFSZ && ulimit -f 2 && exec "$0" remove-node whole a) 2>&1 | cat' "$BUILD_DIR/bindermesh"
    [[ $OUTPUT == *'wrote whole/certs/revoked.crl'* ]]
    cp short.conf whole/bindermesh.conf
    mv whole/certs/ca.key .
    expect 1 "needs the CA's key" cli remove-node whole a
    expect 1 'ca.key' cli add-node whole c=c
    mv ca.key whole/certs
    assert_equal "$(contents whole)" "$before"
}

case_certificate_from_elsewhere() {
    cli init away a=a
    cli cert issue away/certs b
    rm away/certs/ca.key
    local before
    before=$(contents away/certs)
    cli add-node away b=b
    assert_equal "$(contents away/certs)" "$before"
    expect 0 'with 1 peer' check away b
}

case_another_ca_beside_the_one_of_init() {
    local before
    cli init moved a=a
    cli cert init company
    cli cert issue company b c
    cp company/{b,c}.* moved/certs
    cp company/ca.crt moved/company.crt
    cli cert revoke company c
    cp company/revoked.crl moved/company.crl
    sed -i 's/^ca = .*/ca = company.crt/; s/^crl = .*/crl = company.crl/' moved/bindermesh.conf
    before=$(contents moved/certs)
    cli add-node moved b=b
    expect 0 'with 1 peer' check moved b
    expect 1 'for c is revoked' cli add-node moved c=c
    expect 1 'for d is not signed by the CA' cli add-node moved d=d
    assert_equal "$(contents moved/certs)" "$before"
}

case_files_of_two_cas() {
    cli init both a=a b=b c=c
    cli cert init earlier
    cli cert issue earlier a
    cli cert revoke earlier a
    cat earlier/ca.crt both/certs/ca.crt >cas
    mv cas both/certs/ca.crt
    cat earlier/revoked.crl both/certs/revoked.crl >both/lists
    ln -sf ../lists both/certs/revoked.crl
    # Only its own file tells of this certificate.
    rm both/certs/issued.pem
    cp both/certs/b.crt b.pem
    openssl x509 -in b.pem -outform DER -out both/certs/b.crt
    cli remove-node both b
    test -L both/certs/revoked.crl
    is_revoked both b.pem
    is_revoked both earlier/a.crt

    cat both/certs/c.key >>both/certs/c.crt
    expect 1 'holds a key' cli cert renew both/certs c
}

case_commands_at_once() {
    local node pids=()
    cli init busy a=a
    for node in b c d e; do
        cli add-node busy $node=$node &
        pids+=($!)
    done
    wait "${pids[@]}"
    expect 0 'with 4 peers' check busy e
}

case_pack() {
    cli init packed a=a b=b
    mkdir packed/conf.d unpacked
    touch packed/conf.d/{x.conf,x.conf~}
    cli pack packed/ b >b.tar
    assert_equal "$(tar -tf b.tar | xargs)" \
        'bindermesh.conf conf.d/x.conf certs/ca.crt certs/b.crt certs/b.key certs/revoked.crl'
    tar -xf b.tar -C unpacked
    assert_equal "$(stat -c %a unpacked/certs/b.key)" 600
    expect 0 'with 1 peer' check unpacked b
    expect 1 'has no node "ca"' cli pack packed ca

    printf '[tls]\ncert = certs/a.crt\nkey = certs/a.key\n' >packed/conf.d/x.conf
    expect 1 'not a certificate for b' cli pack packed b
    openssl pkey -in packed/certs/ca.key -outform DER -out packed/copy
    printf '[tls]\nkey = copy\n' >packed/conf.d/x.conf
    expect 1 "copy holds the CA's key" cli pack packed b
    rm packed/conf.d/x.conf
    cp packed/certs/a.key packed/certs/b.key
    expect 1 'b.key is not the key of' cli pack packed b
    openssl pkey -in packed/certs/ca.key -traditional >>packed/certs/a.key
    expect 1 'a.key holds more than one private key' cli pack packed a
    cat packed/certs/ca.key >>packed/certs/ca.crt
    expect 1 "ca.crt holds the CA's key" cli pack packed b
    not cli pack packed b >b.tar
    not test -s b.tar
}

case_a_folder_of_the_release() {
    [[ -e $SOURCE_DIR/.git ]] || skip_case "needs the git history" || return 0
    build_release
    "$RELEASE_DIR/bindermesh" init old a=a b=b
    cli add-node old c=c
    cli remove-node old a
    is_revoked old old/certs/a.crt
    mkdir old-c
    cli pack old c | tar -xC old-c
    expect 0 'with 1 peer' "$RELEASE_DIR/bindermeshd" -c old-c/bindermesh.conf --name c --check
}

run_cases case_grow_and_shrink case_comments_and_encoding_stay case_peers_in_drop_ins \
    case_all_or_nothing case_certificate_from_elsewhere case_another_ca_beside_the_one_of_init \
    case_files_of_two_cas case_commands_at_once case_pack case_a_folder_of_the_release
