#!/bin/bash
# The library on the userspace driver, and the shared library as other programs see it.
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"
library=$BUILD_DIR/.libs/libbindermesh.so

case_calls() {
    conf_set alpha node servicemanager no
    start_nodes alpha
    "$BUILD_DIR/tests/client/calls" "$(runtime_dir alpha)"
    "$BUILD_DIR/tests/client/deadlines" "$(runtime_dir alpha)"
    stop_nodes alpha
}

case_exactly_the_declared_functions_are_exported() {
    local declared exported
    declared=$(grep -h '^BM_API' "$SOURCE_DIR"/include/bindermesh/*.h | grep -o 'bm_[a-z0-9_]*(' |
        tr -d '(' | sort)
    exported=$(nm -D --defined-only "$library" | awk '$2 != "A" { print $3 }')
    assert_equal "$(sed -n 's/@@BINDERMESH_.*//p' <<<"$exported" | sort)" "$declared"
    not grep -v '^bm_' <<<"$exported"
}

case_it_needs_libc_alone() {
    [[ -z $SANITIZERS ]] || skip_case "the sanitizers are linked too" || return 0
    expect 0 'SONAME.*\[libbindermesh\.so\.0\]' readelf -d "$library"
    assert_equal "$(grep NEEDED <<<"$OUTPUT" | grep -vc 'libc\.so\|ld-linux' || true)" 0
}

case_it_serves_strict_c_and_cxx() {
    [[ -z $SANITIZERS ]] || skip_case "the sanitizers are linked too" || return 0
    command -v c++ >/dev/null || skip_case "needs a C++ compiler" || return 0
    local flags=(-Wall -Wextra -Werror -pedantic -I "$SOURCE_DIR/include")
    cc -std=c99 "${flags[@]}" -fsyntax-only "$SOURCE_DIR/examples/echo-client.c"
    c++ -std=c++11 "${flags[@]}" -x c++ "$SOURCE_DIR/examples/echo-client.c" -x none "$library" \
        -Wl,-rpath,"${library%/*}" -o "$WORK/client"
    conf_unset alpha node servicemanager
    start_nodes alpha
    spawn echo alpha "$BUILD_DIR/examples/echo-service"
    bm alpha wait demo.echo
    expect 0 '^reply: é$' on alpha "$WORK/client" demo.echo é
}

write_conf alpha
run_cases case_calls case_exactly_the_declared_functions_are_exported case_it_needs_libc_alone \
    case_it_serves_strict_c_and_cxx
