#!/bin/bash
# bindermesh-aidl: what it refuses, and that what it writes compiles.
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"
aidl=$BUILD_DIR/bindermesh-aidl
strict=(-Wall -Wextra -Wshadow -Werror -fsyntax-only "-I$SOURCE_DIR/include")

# refuses PLACE REGEX TEXT
refuses() {
    printf '%b' "$3" >bad.aidl
    expect 1 "^bad.aidl:$1: .*$2" "$aidl" -o bad bad.aidl
    [[ ! -e bad ]] || fail "something was written for: $3"
}

# compiles FOLDER: each source by itself as C, and all headers as C++.
compiles() {
    "${CC:-cc}" -std=c11 -pedantic "${strict[@]}" "$1"/*.c
    command -v c++ >/dev/null || return 0
    printf '#include "%s"\n' "$1"/*.h | c++ "${strict[@]}" -x c++ -
}

case_errors_have_their_place() {
    refuses 1:1 'expected interface.*the file ends' ''
    refuses 3:1 'expected ";", not "}"' 'interface I {\r\n  void f()\r\n}'
    refuses 1:23 'no type "Strng"' '\xef\xbb\xbf/* é */ interface I { Strng f(); }'
    refuses 1:8 'cannot find a.B' 'import a.B; enum E { A }'
    refuses 1:14 'comment has no end' 'enum E { A } /*'
    refuses 1:1 'not UTF-8' '\xff\xfei\0'
    refuses 1:1 'no annotation @Nullable' '@Nullable enum E { A }'
    refuses 1:1 'does not apply to this parcelable' '@nullable parcelable P {}'
    refuses 1:30 '"f" is already declared, at bad.aidl:1:20' 'interface I { void f(); void f(int a); }'
    refuses 1:40 'has this id already' 'interface I { void f() = 1; void g() = 1; }'
    refuses 1:34 'all methods have an id' 'interface I { void f() = 1; void g(); }'
    refuses 1:22 'in, out or inout' 'interface I { void f(int[] a); }'
    refuses 1:26 'can only be in' 'interface I { void f(out int a); }'
    refuses 1:22 'returns void' 'oneway interface I { int f(); }'
    refuses 1:16 'contain itself' 'parcelable P { P p; }'
    refuses 1:16 'cannot be @nullable' 'parcelable P { @nullable int a; }'
    refuses 1:16 'larger than any parcel' 'parcelable P { long[65536][65536] a; }'
    refuses 1:19 'type parameter' 'parcelable P<T> { T a; }'
    refuses 1:24 'not a value of the type int' 'parcelable P { int a = "a"; }'
    refuses 1:19 '128 does not fit a byte' 'enum E { A = 127, B }'
    refuses 1:25 'overflows an int' 'enum E { A = 2147483647 + 1 }'
    refuses 1:16 'divides by zero' 'enum E { A = 1 / 0 }'
    refuses 1:10 'depends on itself' 'enum E { A = B, B = A }'
    refuses '1:[0-9]+' 'nested more than' "enum E { A = $(printf '(%.0s' {1..2000})"
    refuses 1:44 'in C this is I_B_c' 'interface I { const int B_c = 1;  enum B { c } }'
}

case_what_c_cannot_express_is_refused_by_name() {
    refuses 1:15 'Map exists only in Java' 'interface I { Map<String, String> f(); }'
    refuses 1:16 'CharSequence' 'parcelable P { CharSequence c; }'
    refuses 1:15 'List without a type argument' 'interface I { List f(); }'
    refuses 1:15 '@EnforcePermission' 'interface I { @EnforcePermission("A") void f(); }'
    refuses 2:15 'express f: U is an unstructured' \
        'interface I { parcelable P { U u; } parcelable Q { P[] p; }\n              Q f(); void g(); } parcelable U cpp_header "u.h";'
    expect 0 'warning: f is left out' "$aidl" --omit-unsupported -o omitted bad.aidl
    grep -q '\.code = 2,' omitted/I.c
    compiles omitted
}

case_keywords_and_files_that_need_each_other_compile() {
    mkdir -p tree/new/class
    printf '\xef\xbb\xbfpackage new.class;\r\n/** A /* comment ??/ */\r\nparcelable A { B.Inner switch; int EINVAL; long int32_t; enum E { array, NULL } }\r\n' \
        >tree/new/class/A.aidl
    echo 'package new.class; union B { parcelable Inner { A.E linux; } A tag; template[] template; }' \
        >tree/new/class/B.aidl
    echo 'package new.class; interface template { const String delete = "??/"; B new(in A object, int reply, int this); void assert(); }' \
        >tree/new/class/template.aidl
    echo 'import android.os.IInterface; parcelable struct { Plain Plain; } parcelable Plain {}' >tree/struct.aidl
    "$aidl" -o out tree/new/class/*.aidl tree/struct.aidl
    compiles out
    grep -q 'int new_class_template_new_(' out/new_class_template.h
}

case_make_follows_imports() {
    mkdir -p 'my dir/p' other/q
    echo 'package p; import q.E; parcelable P { E e; }' >'my dir/p/P.aidl'
    echo 'package q; enum E { A }' >other/q/E.aidl
    printf 'made/p_P.c:\n\t%s -a -d made/all.d -I other -o made "my dir/p/P.aidl"\n-include made/p_P.d\n' "$aidl" >Makefile
    unset MAKEFLAGS
    make -s made/p_P.c
    make -q made/p_P.c
    cmp made/all.d made/p_P.d
    expect 1 '' make -q -W other/q/E.aidl made/p_P.c
    expect 1 '' make -q -W 'my dir/p/P.aidl' made/p_P.c
}

case_usage() {
    local option
    expect 2 '-o DIR is missing' "$aidl" a.aidl
    expect 2 'no file' "$aidl" -o out
    expect 2 'no option "--lang=c"' "$aidl" --lang=c
    expect 2 'positive int' "$aidl" --interface-version 0 -o out a.aidl
    expect 1 '^a.aidl: No such file' "$aidl" -o out a.aidl
    expect 1 'cannot (make|write)' "$aidl" -o /dev/null/out other/q/E.aidl
    for option in $("$aidl" --help | grep -oE -- '--[a-z-]+'); do
        grep -qF -- "${option//-/\\-}" "$BUILD_DIR/man/bindermesh-aidl.1" || fail "undocumented: $option"
    done
}

cd "$WORK" || exit
run_cases case_errors_have_their_place case_what_c_cannot_express_is_refused_by_name \
    case_keywords_and_files_that_need_each_other_compile case_make_follows_imports case_usage
