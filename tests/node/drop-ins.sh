#!/bin/bash
# One conf file for unlike nodes: `nodes =`, conf.d, and what --check says about services.
# shellcheck source=tests/node/common.sh
source "$SOURCE_DIR/tests/node/common.sh"

fresh() {
    rm -rf "$WORK/conf.d"
    mkdir "$WORK/conf.d"
    solo
}
# drop NAME LINE...
drop() { printf '%s\n' "${@:2}" >"$WORK/conf.d/$1"; }
services_of() { daemon solo --name "$1" --print-config | sed -n 's/^\[service \(.*\)\]/\1/p' | xargs; }

case_files_are_read_in_order_of_name() {
    fresh
    drop b.conf '[service b]' 'exec = true'
    drop 10-z.conf '[service z]' 'exec = true'
    drop C.conf '[service c]' 'exec = true'
    printf '[service a]\r\nexec = true' | iconv -t UTF-16 >"$WORK/conf.d/a b.conf"
    for name in .hidden.conf b.conf~ b.conf.dpkg-old README; do drop $name nonsense; done
    : >"$WORK/conf.d/empty.conf"
    ln -s /dev/null "$WORK/conf.d/masked.conf"
    mkdir "$WORK/conf.d/folder.conf"
    assert_equal "$(services_of solo)" "z c a b"
}

case_a_later_file_adds_to_a_section() {
    fresh
    drop a.conf '[service a]' 'exec = ./a' 'critical = yes'
    drop b.conf '[node]' 'spin = no' '[service a]' 'exec = ./b'
    expect 0 '^spin = no$' daemon solo --print-config
    grep -qx "exec = $WORK/./b" <<<"$OUTPUT"
    grep -qx 'critical = yes' <<<"$OUTPUT"
    expect 0 'conf.d/b.conf:4: "exec" replaces that of line 2 of .*conf.d/a.conf$' daemon solo --check
}

case_errors_name_file_and_line() {
    fresh
    drop a.conf '[service a]' 'exec = true' 'provides = x'
    drop c.conf '; the last file'
    drop b.conf '' '[service b]' 'exce = true'
    expect 2 '/conf.d/b.conf:3: unknown key "exce"' daemon solo --check
    drop b.conf 'critical = yes'
    expect 2 '/conf.d/b.conf:1: .*expected a section header' daemon solo --check
    drop b.conf '[node]' 'spin = maybe'
    expect 2 '/conf.d/b.conf:2: spin: bad value' daemon solo --check
    drop b.conf '[service a]' '[service a]'
    expect 2 '/conf.d/b.conf:2: .* twice, here and on line 1;' daemon solo --check
    drop b.conf '[service b]' 'exec = true' 'provides = x'
    expect 2 '/conf.d/b.conf:3: .* on line 3 of .*/conf.d/a.conf;' daemon solo --check
    printf '\n\n\n[node]\0' >"$WORK/conf.d/b.conf"
    expect 2 '/conf.d/b.conf:4: a NUL byte' daemon solo --check
    ln -sf gone "$WORK/conf.d/b.conf"
    expect 2 '/conf.d/b.conf: cannot use it: No such file' daemon solo --check
    rm "$WORK/conf.d/b.conf"
    conf_set solo node android 99
    expect 2 '/solo.conf:2: android: bad value' daemon solo --check
}

case_a_strangers_folder_is_refused() {
    needs_root || return 0
    fresh
    drop a.conf '[service a]' 'exec = true'
    chown 54321 "$WORK/conf.d"
    expect 2 'conf.d: cannot use it: it belongs to neither' daemon solo --check
}

case_nodes_chooses_who_runs_a_service() {
    fresh
    drop a.conf '[service all]' 'exec = true' 'onrestart = db, web' \
        '[service db]' 'exec = true' 'nodes = alpha, db-*' 'provides = store' \
        '[service web]' 'exec = true' 'nodes = web?' 'provides = store' 'user = no-such-user' \
        '[service off]' 'exec = true' 'nodes ='
    assert_equal "$(services_of alpha)" "all db"
    assert_equal "$(services_of DB-7)" "all db"
    assert_equal "$(services_of alphabet)" all
    expect 0 '^onrestart = db$' daemon solo --name alpha --print-config
    expect 0 'a.conf:10: \[service web\] does not run on node alpha' daemon solo --name alpha --check
    expect 2 'a.conf:12: user: bad value' daemon solo --name web1 --check
    drop b.conf '[service web]' 'critical = maybe'
    expect 2 'b.conf:2: critical: bad value' daemon solo --name alpha --check
}

case_check_warns_of_what_will_not_work() {
    fresh
    drop a.conf '[service a]' 'exec = ./gone' '[service b]' 'exec = no-such-program' \
        '[service c]' 'exec = ./solo.conf' '[service d]' 'exec = true' 'directory = nowhere'
    expect 0 'warning: .*a.conf:1: \[service a\] cannot run .*gone: No such file' daemon solo --check
    grep -q 'a.conf:3: .* cannot run no-such-program: it is not in PATH' <<<"$OUTPUT"
    grep -q 'a.conf:5: .* cannot run .*solo.conf: Permission denied' <<<"$OUTPUT"
    grep -q 'a.conf:7: .* cannot enter .*nowhere: No such file' <<<"$OUTPUT"

    needs_root || return 0
    drop a.conf '[service a]' 'exec = true' 'user = nobody'
    expect 0 'may register no name; .*\[access NAME\].* "add = nobody"' daemon solo --check
    drop b.conf '[access demo.echo]' 'add = nobody'
    not prints warning daemon solo --check
}

case_environment_and_directory() {
    fresh
    mkdir "$WORK/a place"
    drop a.conf '[service a]' "exec = sh -c 'echo \"\$PWD|\$A|\$B|\$HOME\"; exec sleep 300'" \
        'environment = A=%n B="two words," HOME=' 'directory = a place'
    start_nodes solo
    await_log solo "\[a\] $WORK/a place\|solo\|two words,\|$"
    drop b.conf '[service a]' 'environment = A=2'
    await prints differs bm solo doctor
    reload_node solo
    await_log solo "\[a\] $WORK/a place\|2\|\|"
    drop b.conf '[service a]' 'environment = A=1, B=2'
    expect 2 'b.conf:2: environment: bad value "A=1,": expected only blanks' bm solo reload
    drop b.conf '[service a]' 'environment = A=two words'
    expect 2 'b.conf:2: environment: bad value "words": expected NAME=VALUE' bm solo reload
}

run_cases case_files_are_read_in_order_of_name case_a_later_file_adds_to_a_section \
    case_errors_name_file_and_line case_a_strangers_folder_is_refused \
    case_nodes_chooses_who_runs_a_service case_check_warns_of_what_will_not_work \
    case_environment_and_directory
