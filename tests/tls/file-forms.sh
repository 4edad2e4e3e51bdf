#!/bin/bash
# Certificates, keys and revocation lists in the forms in which other CAs hand them out.
# shellcheck source=tests/node/common.sh
source "$SOURCE_DIR/tests/node/common.sh"
command -v openssl >/dev/null || skip "needs the openssl command"
mkdir "$WORK/pki"
cd "$WORK/pki"
umask 077

# sign NAME ISSUER EXTENSION...
sign() {
    openssl req -x509 -config /dev/null -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 90 \
        -subj "/CN=$1" -keyout "$1.key" -out "$1.crt" ${2:+-CA "$2.crt" -CAkey "$2.key"} "${@:3}" \
        2>/dev/null
}
as_ca=(-addext 'basicConstraints=critical,CA:TRUE' -addext 'keyUsage=keyCertSign,cRLSign')
sign root '' "${as_ca[@]}"
sign ca root "${as_ca[@]}"
for node in alpha beta; do sign $node ca -addext subjectAltName=DNS:$node; done
cat alpha.crt ca.crt >chain.pem
echo 'two wörds' >pass
export_pkcs12() { openssl pkcs12 -export -in "$1.crt" -inkey "$1.key" -certfile ca.crt "${@:2}"; }

# check CA CERT KEY [LINE]: the check makes a real handshake with the files.
check() {
    printf '[tls]\nca = %s\ncert = %s\nkey = %s\n%s\n' "${@:1:3}" "${4:-}" >node.conf
    "$BUILD_DIR/bindermeshd" -c node.conf --name alpha --check
}

case_binary_forms() {
    openssl x509 -in root.crt -outform DER -out root.der
    openssl x509 -in ca.crt -outform DER -out ca.der
    openssl x509 -in alpha.crt -outform DER -out alpha.der
    openssl pkey -in alpha.key -outform DER -out key.der
    openssl crl2pkcs7 -nocrl -certfile chain.pem -out chain.p7b
    export_pkcs12 alpha -passout pass: -out open.p12
    check ca.der alpha.der key.der
    check root.der chain.p7b alpha.key
    check root.der open.p12 open.p12
    head -c -9 ca.der | cat root.der - >cut.der
    expect 2 'cut.der holds a damaged certificate' check cut.der chain.pem alpha.key
    expect 2 'holds no certificate' check key.der chain.pem alpha.key
    expect 2 'holds no private key' check root.der chain.pem alpha.der
}

case_text_forms() {
    cat root.crt alpha.key ca.crt alpha.crt root.crt >all.pem
    check root.crt all.pem all.pem
    sed 's/$/\r/' all.pem | iconv -t UTF-16 >wide.pem
    check root.crt wide.pem wide.pem
    sed 's/^/  /; G' all.pem >indented.pem
    check root.crt indented.pem indented.pem
    tr -d '\n' <all.pem >one-line.pem
    check root.crt one-line.pem one-line.pem
    sed 's/^/# /' root.crt | cat - beta.crt >commented.pem
    expect 2 'not signed by the CA' check commented.pem chain.pem alpha.key
    openssl req -new -config /dev/null -key alpha.key -subj /CN=alpha -addext subjectAltName=DNS:alpha |
        openssl x509 -req -CA ca.crt -CAkey ca.key -days -1 -copy_extensions copy -out expired.crt
    cat expired.crt chain.pem >renewed.pem
    check root.crt renewed.pem alpha.key
    cat ca.crt beta.crt >other.pem
    expect 2 'it is for beta' check root.crt other.pem beta.key
}

case_passphrases() {
    local key command
    openssl pkey -in alpha.key -aes256 -passout file:pass -out new.key
    openssl pkey -in alpha.key -aes256 -traditional -passout file:pass -out old.key
    export_pkcs12 alpha -passout file:pass -out new.p12
    export_pkcs12 alpha -passout file:pass -legacy -out old.p12
    export_pkcs12 alpha -passout file:pass -nomac -out no-mac.p12
    openssl pkcs8 -topk8 -in alpha.key -v1 PBE-MD5-DES -provider legacy -provider default \
        -passout file:pass -out des.key
    echo wrong >wrong
    check root.crt chain.pem des.key 'passphrase_file = pass'
    for key in new.key old.key new.p12 old.p12 no-mac.p12; do
        check root.crt chain.pem $key 'passphrase_file = pass'
        expect 2 "wrong does not open .*$key" check root.crt chain.pem $key 'passphrase_file = wrong'
        expect 2 "$key has a passphrase" check root.crt chain.pem $key
        command=${OUTPUT##*without one: }
        eval "$command -passin file:pass"
        check root.crt chain.pem plain.pem
    done
    sed 's/$/\r/' pass >windows.pass
    check root.crt old.p12 old.p12 'passphrase_file = windows.pass'
    iconv -f UTF-8 -t UTF-16 windows.pass >wide.pass
    check root.crt new.p12 new.key 'passphrase_file = wide.pass'
    cp new.key "it's.key"
    expect 2 "pkey -in 'FILE' -out" check root.crt chain.pem "\"it's.key\""
}

case_revocation_lists() {
    "$BUILD_DIR/bindermesh" cert revoke . alpha
    openssl crl -in revoked.crl -outform DER -out der.crl
    iconv -t UTF-16 revoked.crl >wide.crl
    expect 2 'alpha is revoked' check root.crt chain.pem alpha.key 'crl = der.crl'
    expect 2 'alpha is revoked' check root.crt chain.pem alpha.key 'crl = wide.crl'
}

case_nodes_call_each_other() {
    cluster_create alpha beta
    for node in alpha beta; do export_pkcs12 $node -passout file:pass -legacy -out $node.pfx; done
    conf_set all tls ca pki/root.crt
    conf_set all tls cert pki/%n.pfx
    conf_set all tls key pki/%n.pfx
    conf_set all tls passphrase_file pki/pass
    conf_unset all tls crl
    start_nodes alpha beta
    spawn echo beta "$ECHO_SERVICE"
    await echoes alpha demo.echo
    expect 0 'it names alpha, is signed by the CA' bm alpha doctor
    bm alpha restart
    await echoes alpha demo.echo
}

run_cases case_binary_forms case_text_forms case_passphrases case_revocation_lists \
    case_nodes_call_each_other
