#!/bin/bash
# The manuals, the sample conf and the completion, held against the programs.
# shellcheck source=tests/node/common.sh
source "$SOURCE_DIR/tests/node/common.sh"
[[ -z ${SANITIZERS:-} ]] || skip "sanitizers add nothing to a test of the manuals"
PATH=$BUILD_DIR:$PATH
sample=$SOURCE_DIR/conf/bindermesh.conf

options_of() { "$@" --help | sed -En 's/^ +(-., )?(--[a-z-]+).*/\2/p'; }
page_has() { grep -qw -- "$2" <<<"$(sed 's/\\-/-/g' "$BUILD_DIR/man/$1")" || fail "$1 lacks $2"; }

case_pages_have_every_command_and_option() {
    local commands command option
    commands=$(bindermesh --help | sed -En '/^Commands:/,/^$/s/^  ([a-z-]+).*/\1/p')
    [[ $commands == *doctor* ]]
    for command in $commands; do
        page_has bindermesh.1 "^\.BR\? \"\?$command"
        for option in $(options_of bindermesh "$command"); do page_has bindermesh.1 "$option"; done
    done
    for option in $(options_of bindermesh); do page_has bindermesh.1 "$option"; done
    for option in $(options_of bindermeshd); do page_has bindermeshd.8 "$option"; done
}

case_library_page_has_the_functions() {
    local name
    for name in bm_connect bm_add_service bm_call bm_parcel_read_string bm_caller_waits \
        bm_set_timeout bm_parcel_alloc; do
        grep -q "[ *]$name(" "$BUILD_DIR/man/libbindermesh.3" || fail "libbindermesh.3 lacks $name"
    done
}

case_pages_are_well_formed() {
    command -v groff >/dev/null || skip_case "needs groff" || return 0
    assert_equal "$(groff -man -ww -z "$BUILD_DIR"/man/bindermesh{.1,.conf.5,d.8} "$BUILD_DIR/man/libbindermesh.3" 2>&1)" ""
}

case_every_key_is_documented() {
    local section key
    for section in node tls mesh 'peer a' 'access a' 'service a'; do
        printf '[%s]\nzzzzzzzzzz = 1\n' "$section" >"$WORK/a.conf"
        expect 2 '; expected [a-z]+, ' bindermeshd -c "$WORK/a.conf" --check
        for key in $(tr -d , <<<"${OUTPUT##*expected }"); do
            [[ $key != or ]] || continue
            page_has bindermesh.conf.5 "\"$key"
            grep -q "^| \`$key\` |" "$SOURCE_DIR/docs/configuration.md" || fail "undocumented: $key"
        done
    done
}

case_sample_sets_nothing_and_its_comments_parse() {
    assert_equal "$(bindermeshd -c "$sample" --print-config)" \
        "$(bindermeshd -c /dev/null --print-config)"
    sed -E 's/^;([[a-z])/\1/; s/staff/50/' "$sample" >"$WORK/all.conf"
    expect 0 '^uid_map = 1000:2000$' bindermeshd -c "$WORK/all.conf" --print-config
}

# completes WORD...: prints what is offered for the last word.
completes() {
    COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
    _bindermesh "$1" "${*: -1}" "${*: -2:1}" || true
    echo "${COMPREPLY[*]}"
}

case_completion() {
    # shellcheck source=conf/completions/bindermesh
    source "$SOURCE_DIR/conf/completions/bindermesh"
    assert_equal "$(completes bindermesh -c a.conf --name doctor doc)" doctor
    assert_equal "$(completes bindermesh --name doc)" ""
    assert_equal "$(completes bindermesh cert re)" "renew revoke"
    assert_equal "$(completes bindermesh debug sta)" "state stats"
    assert_equal "$(completes bindermesh ping --count 3 --in)" --interval
    assert_equal "$(completes bindermeshd --ch)" --check
    solo
    start_nodes solo
    spawn echo solo "$ECHO_SERVICE"
    bm solo wait demo.echo
    assert_equal "$(completes bindermesh -c "$WORK/solo.conf" call de)" demo.echo
}

run_cases case_pages_have_every_command_and_option case_library_page_has_the_functions \
    case_pages_are_well_formed \
    case_every_key_is_documented case_sample_sets_nothing_and_its_comments_parse case_completion
