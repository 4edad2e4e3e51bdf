#!/bin/bash
# The commands find the node that runs, and no other, whatever has become of its conf file.
# shellcheck source=tests/cli/lib.sh
source "$SOURCE_DIR/tests/cli/lib.sh"
conf=$WORK/alpha.conf

by_conf() { "$BUILD_DIR/bindermesh" -c "$conf" "$@"; }

# finds_alpha WARNING STATE: by the conf file alone, which the status shows in that state.
finds_alpha() {
    expect_json 0 ".node == \"alpha\" and .running and .files[0].state == \"$2\"" \
        by_conf status --json
    grep -Eq "warning: .*$1" "$WORK/json.err" || fail "no warning: $(<"$WORK/json.err")"
    expect 0 'found$' by_conf --name alpha check manager
    cp "$WORK/good" "$conf"
}

case_a_misspelt_key() {
    conf_set alpha node drvier auto
    expect 1 '^fault +conf: .*drvier' by_conf doctor
    ((EUID != 0)) || expect 0 '^node alpha' as_stranger alpha -c "$conf" status
    finds_alpha drvier invalid
    sed -i s/runtime_dir/runtime_dri/ "$conf"
    finds_alpha runtime_dri invalid
}

case_a_half_written_file() {
    head -c 4 "$WORK/good" >"$conf"
    finds_alpha 'cannot read' invalid
    sed /^transport/d "$WORK/good" | head -c -3 >"$conf"
    finds_alpha 'not where .* puts it now' changed
    : >"$conf"
    finds_alpha 'not where .* puts it now' changed
}

case_a_missing_or_unreadable_file() {
    rm "$conf"
    expect 1 '^fault +conf: .*No such file' by_conf doctor
    finds_alpha 'No such file' missing
    rm "$conf"
    mkdir "$conf"
    expect 0 '^node alpha' by_conf status
    rmdir "$conf"
    cp "$WORK/good" "$conf"
}

case_a_changed_name() {
    conf_set alpha node name beta
    finds_alpha 'not where .* puts it now' changed
}

case_another_file_or_name_does_not_lead_to_it() {
    expect 2 'typo.conf' bm alpha -c "$WORK/typo.conf" status
    expect 1 'no node is running' by_conf --name beta status
    conf_set alpha node drvier auto
    expect 2 drvier by_conf --name beta status
    cp "$WORK/good" "$conf"
}

case_two_names_for_one_folder() {
    local words
    conf_set alpha node runtime_dir run/alpha
    for words in status list doctor metrics reload 'run true' 'wait --timeout 0.05'; do
        # shellcheck disable=SC2086
        expect 1 'is alpha, not beta' bm alpha --name beta $words
    done
    expect 0 '^node alpha' bm alpha --name ALPHA status
    sed 's/^name = .*/name = beta/' "$conf" >"$WORK/beta.conf"
    expect 0 'is for node beta, but the node that runs in .* is alpha' \
        bm alpha -c "$WORK/beta.conf" status
}

write_conf alpha
cp "$conf" "$WORK/good"
start_nodes alpha
run_cases case_a_misspelt_key case_a_half_written_file case_a_missing_or_unreadable_file \
    case_a_changed_name case_another_file_or_name_does_not_lead_to_it case_two_names_for_one_folder
