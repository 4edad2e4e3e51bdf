#!/bin/bash
# A node's own address: one that comes late, one that moves, and a name that is loopback at home.
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"
[[ -n $CLUSTER_ISOLATED ]] || skip "needs network and mount namespaces"

ECHO_SERVICE=$BUILD_DIR/examples/echo-service
LATE=$cluster_subnet.101 MOVED=$cluster_subnet.102

# The name service is this one file, which only the test's mount namespace sees.
set_hosts() { printf '%s\n' '127.0.0.1 localhost' "$@" >"$WORK/etc-hosts"; }
set_hosts
echo 'hosts: files' >"$WORK/nsswitch.conf"
mount --bind "$WORK/etc-hosts" /etc/hosts
mount --bind "$WORK/nsswitch.conf" /etc/nsswitch.conf

# create OWN THEIRS: alpha's address as alpha and as beta know it. Only beta dials.
create() {
    cluster_create alpha beta
    conf_set alpha 'peer alpha' address "$1"
    conf_set beta 'peer alpha' address "$2"
    conf_unset alpha 'peer beta' address
    conf_set alpha 'service echo' exec "'$ECHO_SERVICE'"
}

listens_on() { prints "\"listening\": ?\[\"$1:$NODE_PORT\"\]" bm alpha status --json; }

case_an_address_that_comes_late() {
    create "$LATE" "$LATE"
    start_nodes alpha beta
    bm alpha wait demo.echo
    log_has alpha "warning: cannot listen on $LATE:$NODE_PORT: .* listens as soon as it can"
    expect 1 'not an address of this host' bm alpha doctor
    prints '^listening on: no port yet; cannot listen' bm alpha status
    on alpha ip address add "$LATE/24" dev eth0
    bm beta wait --timeout "$WAIT_SECONDS" demo.echo
    listens_on "$LATE"
}

case_a_name_that_comes_late_and_moves() {
    create alpha.test alpha.test
    start_nodes alpha beta
    log_has alpha 'warning: cannot listen on alpha.test'
    set_hosts "$LATE alpha.test"
    bm beta wait --timeout "$WAIT_SECONDS" demo.echo
    on alpha ip address add "$MOVED/24" dev eth0
    set_hosts "$MOVED alpha.test"
    await listens_on "$MOVED"
    await bm beta ping demo.echo
}

case_the_hosts_own_name_is_loopback() {
    set_hosts '127.0.1.1 alpha.test'
    create alpha.test "${NODE_IP[alpha]}"
    start_nodes alpha beta
    bm beta wait --timeout "$WAIT_SECONDS" demo.echo
    log_has alpha 'alpha.test is a loopback address on this host, so listening on every address'

    # Whoever asks for loopback gets no more than that.
    conf_set alpha node listen localhost
    bm alpha restart
    listens_on 127.0.0.1
    conf_set alpha node listen 127.0.1.1
    bm alpha reload
    listens_on 127.0.1.1
}

run_cases case_an_address_that_comes_late case_a_name_that_comes_late_and_moves \
    case_the_hosts_own_name_is_loopback
