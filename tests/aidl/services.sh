#!/bin/bash
# Generated services and clients, `describe`, and `call` by name, across two nodes.
# For other random interfaces: CASES=random FIRST_SEED=100 SEEDS=200
# shellcheck source=tests/cli/lib.sh
source "$SOURCE_DIR/tests/cli/lib.sh"

call() { bm beta call mirror "$@"; }

case_random_interfaces_make_round_trips() {
    local first=${FIRST_SEED:-1} libraries
    mkdir "$WORK/random"
    (cd "$WORK/random" && "$BUILD_DIR/tests/aidl/random-interface" "$first" "${SEEDS:-8}")
    "$BUILD_DIR/bindermesh-aidl" -o "$WORK/random" "$WORK"/random/*.aidl
    libraries=("$BUILD_DIR"/lib{round-trip,aidl,client,endpoint,base}.a)
    # shellcheck disable=SC2046
    "${CC:-cc}" -std=c11 -Wall -Wextra -Werror ${SANITIZERS:+"-fsanitize=$SANITIZERS"} -pthread \
        -I"$SOURCE_DIR/include" -I"$SOURCE_DIR/tests" "$WORK/random/forwarders.c" \
        "${libraries[@]}" $(pkg-config --libs jansson) -o "$WORK/round-trip"
    expect 0 '^[1-9][0-9]{2,} calls arrived$' on alpha "$WORK/round-trip" "$first"
}

case_the_example_store_tells_its_watchers() {
    local client=$BUILD_DIR/examples/store-client
    spawn store alpha "$BUILD_DIR/examples/store-service"
    bm beta wait demo.store
    spawn watcher beta "$client" watch
    await_log watcher '^watching$'
    on alpha "$client" put colour red
    bm beta call demo.store put '"colour"' '"blue"'
    await_log watcher '^2: colour = blue$'
    expect 0 '^blue$' on beta "$client" get colour
    expect 1 'service error 1: no such key' on beta "$client" get size
    assert_equal "$(bm beta call demo.store list '"col"')" \
        '[{"key": "colour", "value": "blue", "revision": 2}]'
}

case_a_service_describes_itself_on_any_node() {
    expect 0 '^    int fill\(out byte\[\] bytes, inout Small small, out int\[2\] pair\) = 10;$' \
        bm beta describe mirror
    expect_json 0 '.interface == "test.IMirror" and .file == null and .methods[3].code == 11 and
        .types[0].constants[1] == {"name": "GREEN", "value": 17} and
        [.types[].fields[] | select(.name | test("^(d|flag|colour)$")).value] ==
        [[[1, 2], [3, -4]], true, "GREEN"]' bm beta describe --json mirror
    assert_equal "$(call getInterfaceVersion) $(call getInterfaceHash)" '2 "own"'
}

case_values_are_exact() {
    local value
    for value in 9223372036854775807 -9223372036854775808; do
        assert_equal "$(call number "$value")" "$value"
    done
    for value in null '""' '"é한😀\u0000\"\u001b\u009b\u202e"'; do
        assert_equal "$(call text "$value")" "$value"
    done
    assert_equal "$(call --json text '"😀"')" \
        '{"status": 0, "result": "\ud83d\ude00", "out": {}, "exception": null}'
    value='{"flag": true, "tiny": -2, "letter": "é", "large": 1099511627776, "single": 0.1, '
    value+='"real": "-inf", "text": null, "colour": "GREEN", "choice": {"colours": ["RED", 5]}, '
    value+='"smalls": [null, {"a": 1}], "triple": [1, 2, -1], '
    value+='"extension": {"type": "test.IMirror.Small", "value": {"a": 3}}}'
    assert_equal "$(call everything "$value")" "$value"
    expect_json 0 '.single == 0.1 and .choice == {"number": 7}' call everything '{}'
}

case_out_arguments_binders_descriptors_and_oneway() {
    local expected='{"result": 5, "out": {"bytes": [0, 0, 0, 0, 0], "small": {"a": 8}, "pair": [0, 7]}}'
    assert_equal "$(call fill 5 '{"a": 7}')" "$expected"
    assert_equal "$(call fill '[1, 2, 3, 4, 5]' '{"a": 7}' '[0, 0]')" "$expected"
    expect 1 'too long' call fill 2000000000 '{}'
    printf content >"$WORK/file"
    assert_equal "$(call readFrom "\"$WORK/file\"") $(call readFrom 0 <"$WORK/file")" '"content" "content"'
    assert_equal "$(call interfaceOf '"demo.echo"')" '"demo.IEcho"'
    assert_equal "$(call remember '"it"')" ""
    await prints '^"it"$' call recall
}

case_mistakes_are_named() {
    expect 2 'no method "recal"; the nearest is recall' call recal
    expect 2 'takes 1 JSON value, not 0: long number\(long value\)' call number
    expect 2 'argument 1, value: expected long .*, not 1.5' call number 1.5
    expect 2 'argument 1, value: expected long as JSON.*too big' call number 9223372036854775808
    expect 2 'write text as' call text hello
    expect 2 'expected String .*, not null' call remember null
    expect 2 'value.smalls\[1\].a: expected int' call everything '{"smalls": [null, {"a": 2147483648}]}'
    expect 2 'no field "color"; the nearest is colour' call everything '{"color": 1}'
    expect 2 'value.colour: .*"gren"; the nearest is GREEN' call everything '{"colour": "gren"}'
    expect 2 'value.triple: expected byte\[3\]' call everything '{"triple": [1]}'
    expect 2 'one member' call everything '{"choice": {"number": 1, "text": ""}}'
    expect 2 'go with a numeric code' call --oneway recall
}

case_failures_are_reported() {
    expect 1 'mirror: service error 4: as asked' call fail 4
    expect_json 1 '.exception.service_error == 4' call --json fail 4
    expect_json 1 '.status == -22' call --json fail -22
    expect 1 'missing: the object does not have this method' call missing
}

case_other_services_need_their_files() {
    mkdir -p "$WORK"/{empty,named/demo,renamed/x}
    echo 'package demo; interface IEcho { String echo(String s); void m(in Map m); }' \
        >"$WORK/named/demo/IEcho.aidl"
    echo 'package x; @Descriptor("demo.IEcho") interface IX { String say(String s); }' \
        >"$WORK/renamed/x/IX.aidl"
    expect 1 'does not describe its interface demo.IEcho.*--aidl' bm beta describe demo.echo
    expect 2 'expected a folder' bm beta describe --aidl "$WORK/none" demo.echo
    expect 0 '^"a"$' bm beta call --aidl "$WORK/named" --aidl "$WORK/empty" demo.echo echo '"a"'
    expect 1 'Map exists only in Java' bm beta call --aidl "$WORK/named" demo.echo m '{}'
    BINDERMESH_AIDL_PATH=$WORK/none:$WORK/renamed expect 0 '^"a"$' bm beta call demo.echo say '"a"'
    echo '}' >>"$WORK/named/demo/IEcho.aidl"
    expect 1 'IEcho.aidl:2:1: expected' bm beta describe --aidl "$WORK/named" demo.echo
}

case_the_numeric_form_has_bool_and_bytes() {
    assert_equal "$(call --reply i32,bool,i32 1 bool true bool false)" $'0\ntrue\n0'
    assert_equal "$(call --reply i32,bytes 1 bytes 00ff1A)" $'0\n00ff1a'
}

case_completion_knows_the_methods() {
    # shellcheck source=conf/completions/bindermesh
    source "$SOURCE_DIR/conf/completions/bindermesh"
    COMP_WORDS=("$BUILD_DIR/bindermesh" -c "$WORK/beta.conf" call mirror @ alpha re) COMP_CWORD=7
    _bindermesh "${COMP_WORDS[0]}" re alpha || true
    assert_equal "${COMPREPLY[*]}" "readFrom remember recall"
}

case_a_call_by_name_times_out() {
    expect 1 'no answer within' call --timeout 0.2 hang
}

cluster_create alpha beta
start_nodes alpha beta
spawn mirror alpha "$BUILD_DIR/tests/aidl/mirror" mirror
spawn echo alpha "$ECHO"
bm beta wait mirror demo.echo
run_cases case_random_interfaces_make_round_trips case_the_example_store_tells_its_watchers \
    case_a_service_describes_itself_on_any_node case_values_are_exact \
    case_out_arguments_binders_descriptors_and_oneway case_mistakes_are_named \
    case_failures_are_reported case_other_services_need_their_files \
    case_the_numeric_form_has_bool_and_bytes case_completion_knows_the_methods \
    case_a_call_by_name_times_out
