#!/bin/bash
# The command line, and what the commands say when there is no node.
# shellcheck source=tests/cli/lib.sh
source "$SOURCE_DIR/tests/cli/lib.sh"
cli=$BUILD_DIR/bindermesh

case_every_command_has_help_with_an_example() {
    local command commands
    commands=$("$cli" --help | awk '/^Commands:/ { on = 1; next } /^$/ { on = 0 } on { print $1 }')
    for command in run cert init wait list check call dump ping watch status top debug doctor metrics; do
        grep -qx "$command" <<<"$commands"
    done
    for command in $commands; do
        expect 0 "^  bindermesh $command" "$cli" "$command" --help
        grep -q "bindermesh .*$command" <<<"${OUTPUT##*Example:}"
        not grep -E '.{81}' <<<"${OUTPUT##*Usage:*$'\n\n'}"
    done
    assert_equal "$("$cli" help call)" "$("$cli" call -h)"
    expect 0 '^bindermesh [0-9]+\.[0-9]+' "$cli" --version
}

case_misuse_names_the_word() {
    expect 2 'a command is missing' "$cli"
    expect 2 'no command "l\\x1bst"' "$cli" $'l\033st'
    expect 2 'no option "--jason"' "$cli" list --jason
    expect 2 'see .bindermesh check --help' "$cli" check
    expect 2 'too many: "b"' "$cli" check a b
    expect 2 '-c needs a value: FILE' "$cli" list -c
    expect 2 'takes no value' "$cli" list --json=no
    expect 2 'no report' "$cli" wait --json
    expect 2 '"soon": expected seconds' "$cli" wait --timeout soon
    expect 2 '"nan": expected seconds' "$cli" wait --timeout=nan
    expect 2 '"0": expected a whole number' "$cli" ping --count 0 a
    expect 2 '"99": expected 4 to 16' "$cli" run --android 99 true
    expect 2 '"x": expected binder' "$cli" --domain x list
    expect 2 'no view "all"' "$cli" debug all
}

case_habits_get_a_suggestion() {
    expect 2 'did you mean "list"' "$cli" lsit
    expect 2 'did you mean "status"' "$cli" help stauts
    expect 2 'did you mean "ping"' "$cli" pign
    expect 2 'no command "frobnicate"$' "$cli" frobnicate
    expect 2 'did you mean --json' "$cli" list --jason
    expect 2 'did you mean --interval' "$cli" ping -i 1 a
    expect 2 'did you mean --count 2' "$cli" ping -c 2 a
    expect 2 'did you mean --count 10' "$cli" ping -c10 a
    expect 2 '2: cannot read the conf file' "$cli" list -c 2
}

case_bad_values_are_refused_before_any_call() {
    expect 2 'code "1st"' "$cli" call a 1st
    expect 2 '"u8" is not a type' "$cli" call a 1 u8 1
    expect 2 'i32 needs a value' "$cli" call a 1 i32
    local value
    for value in 4294967296 -2147483649 1x '' ' 1' --1 0x; do
        expect 2 'expected a whole number of 32 bits' "$cli" call a 1 i32 "$value"
    done
    expect 2 '64 bits' "$cli" call a 1 i64 18446744073709551616
    expect 2 'true or false' "$cli" call a 1 bool yes
    expect 2 'two hexadecimal digits' "$cli" call a 1 bytes abc
    expect 2 'two hexadecimal digits' "$cli" call a 1 bytes 0g
    expect 2 'fits a float' "$cli" call a 1 f 1e99
    expect 2 'text in UTF-8' "$cli" call a 1 s16 $'\xff'
    expect 2 'open descriptor' "$cli" call a 1 nfd 99
    expect 2 '--reply "null"' "$cli" call a 1 --reply i32,null
}

case_a_bad_conf_is_status_2() {
    printf '[node]\ndriver = magic\n' >"$WORK/bad.conf"
    expect 2 'bad.conf:2: .*magic' "$cli" -c "$WORK/bad.conf" list
    expect 2 'missing.conf' "$cli" "-c$WORK/missing.conf" status
}

case_without_a_node_each_command_says_so() {
    local words
    write_conf alpha
    for words in list 'check a' 'call a 1' 'dump a' 'cmd a' 'ping a' watch status top failures \
        'debug state' metrics 'run true' 'wait --timeout 0.05'; do
        # shellcheck disable=SC2086
        expect 1 "no node is running in $WORK/run/alpha; start bindermeshd" bm alpha $words
    done
    expect_json 1 '.running == false' bm alpha status --json
    expect 1 '^bindermesh_up 0$' bm alpha metrics
}

case_the_conf_option_outranks_the_environment() {
    expect 1 "in $WORK/run/beta;" bm alpha -c "$WORK/alpha.conf" --name beta list
    expect 1 "in $WORK/run/alpha;" env BINDERMESH_CONF="$WORK/alpha.conf" "$cli" list
}

case_lost_output_is_a_failure() {
    # shellcheck disable=SC2016
    expect 1 'cannot write the output' bash -c '"$0" --help >/dev/full' "$cli"
}

run_cases case_every_command_has_help_with_an_example case_misuse_names_the_word \
    case_habits_get_a_suggestion \
    case_bad_values_are_refused_before_any_call case_a_bad_conf_is_status_2 \
    case_without_a_node_each_command_says_so case_the_conf_option_outranks_the_environment \
    case_lost_output_is_a_failure
