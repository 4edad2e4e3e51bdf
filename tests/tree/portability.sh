#!/bin/bash
# The sources build with other systems' headers, which are imitated here by editing this system's.
# Only the files that use what differs are compiled, unless ALL_FILES is set.
set -euo pipefail
cd "$SOURCE_DIR"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
read -ra cc <<<"${CC:-cc}"
read -ra libraries < <(pkg-config --cflags libzmq openssl inih jansson cmocka; echo)
flags=(-std=gnu11 -Wall -Werror -D_GNU_SOURCE -Iinclude -Isrc -Itests "-I$BUILD_DIR/generated"
    "${libraries[@]}"
    '-DBINDIR=""' '-DPKGDATADIR=""' '-DPKGLIBDIR=""' '-DPKGLIBEXECDIR=""' '-DSYSCONFDIR=""')

# system_header NAME: its path.
system_header() {
    echo "#include <$1>" | "${cc[@]}" "${flags[@]}" -M -x c - | grep -o "/[^ ]*$1"
}

# compile_users REGEX FLAG...: compiles the files that match.
compile_users() {
    local pattern=$1
    [[ ! ${ALL_FILES:-} ]] || pattern=.
    grep -rlE --include='*.c' "$pattern" src tests bench examples |
        xargs -P 2 -n 8 "${cc[@]}" "${flags[@]}" "${@:2}" -fsyntax-only
}

after_5_4='BINDER_FREEZE|BINDER_GET_FROZEN_INFO|BINDER_ENABLE_ONEWAY_SPAM_DETECTION'
after_5_4+='|BINDER_GET_EXTENDED_ERROR|TF_CLEAR_BUF|TF_UPDATE_TXN|BR_FROZEN_REPLY'
after_5_4+='|BR_ONEWAY_SPAM_SUSPECT'
new_structs='binder_(freeze_info|frozen_status_info|extended_error)'

# Linux 5.4 lacks those names and the system calls after clone3. Before 2.35, glibc lacks two MADV_.
mkdir -p "$work"/old/{linux/android,asm,sys} "$work"/new/linux/android
sed -E "/^struct $new_structs \{/,/^\};/d; /^(#define |\t)($after_5_4)\b/d" \
    "$(system_header linux/android/binder.h)" >"$work/old/linux/android/binder.h"
echo '#define BINDER_WRITE_READ _IOWR(0x62, 1, struct binder_write_read)' >"$work/macro"
grep -q '^#define BINDER_WRITE_READ' "$work/old/linux/android/binder.h" ||
    cat "$work/macro" >>"$work/old/linux/android/binder.h"
{
    echo '#include_next <asm/unistd.h>'
    echo '#include <asm/unistd.h>' | "${cc[@]}" -dM -E -x c - |
        awk '$2 ~ /^__NR_/ && $3 ~ /^[0-9]+$/ && $3 > 435 { print "#undef " $2 }'
} >"$work/old/asm/unistd.h"
printf '%s\n' '#ifndef OLD_MMAN' '#define OLD_MMAN' '#include_next <sys/mman.h>' \
    '#undef MADV_POPULATE_READ' '#undef MADV_POPULATE_WRITE' '#endif' >"$work/old/sys/mman.h"
compile_users "$after_5_4|$new_structs|SYS_|MADV_POPULATE" -isystem "$work/old"

# What abi.h supplies has the values of the system's header, where that has them.
values() {
    local name
    {
        echo "#include $1"
        echo 'int printf(const char *, ...); int main(void) {'
        for name in ${after_5_4//|/ }; do
            ! grep -qw "$name" "$(system_header linux/android/binder.h)" ||
                printf 'printf("%s %%x ", (unsigned)%s);\n' "$name" "$name"
        done
        echo '}'
    } | "${cc[@]}" "${flags[@]}" "${@:2}" -x c - -o "$work/values" && "$work/values"
}
expected=$(values '<linux/android/binder.h>')
supplied=$(values '"driver/abi.h"' -isystem "$work/old")
diff <(echo "$expected") <(echo "$supplied")

# From Linux 6.10 on, the requests are enumerators.
sed -E 's/^#define (BINDER_[A-Z_]+)\s+(_IO.*)/enum { \1 = \2 };/' \
    "$(system_header linux/android/binder.h)" >"$work/new/linux/android/binder.h"
"${cc[@]}" "${flags[@]}" -isystem "$work/new" -fsyntax-only -include driver/abi.h -x c /dev/null

# Debian's inih exports variables that upstream's does not.
used=$(nm --undefined-only "$BUILD_DIR/libconfig.a" | grep -o '\bini_.*')
[[ $used == ini_parse_string ]] || { echo "src/config uses more of inih: $used" && false; }

# These rename functions, which the preload library must define under both names.
for file in src/driver/preload/*.c; do
    "${cc[@]}" "${flags[@]}" -D_FILE_OFFSET_BITS=64 -D_TIME_BITS=64 -c "$file" -o "$work/object.o"
done

# configure refuses a C library that is not glibc, in one sentence.
mkdir -p "$work/other/gnu" "$work/build"
echo '#error not glibc' >"$work/other/gnu/libc-version.h"
cp -r configure build-aux Makefile.in "$work/build"
mkdir -p "$work/build/src/base" && touch "$work/build/src/base/log.c"
if said=$(cd "$work/build" && ./configure --quiet CPPFLAGS="-I$work/other" 2>&1); then
    echo 'configure took another C library' && exit 1
fi
grep 'error: bindermesh needs glibc' <<<"$said"
