#!/bin/bash
# The sources, held against the map in CONTRIBUTING.md and against the build.am files.
set -euo pipefail
cd "$SOURCE_DIR"

# Prints each include that the map does not allow, and each row that names one below it.
find_wrong_includes() {
    local files
    mapfile -t files < <(find src include -name '*.[ch]')
    awk -F '|' '
        function part_of(path,    stem, folder) {
            stem = folder = path
            sub(/\.[ch]$/, ".*", stem)
            sub(/\/[^\/]*$/, "", folder)
            return path in parts ? path : stem in parts ? stem : folder in parts ? folder : ""
        }
        FILENAME == "CONTRIBUTING.md" {
            if ($2 !~ /^ `(src|include)\//)
                next
            gsub(/[ `]/, "", $2)
            gsub(/[ `]/, "", $4)
            for (i = split($4, used, ","); i > 0; i--) {
                if (!(used[i] in parts))
                    print "the map: " $2 " uses " used[i] ", which is not above it"
                allowed[$2, used[i]] = 1
            }
            parts[$2] = allowed[$2, $2] = allowed[$2, "src/base"] = 1
            if ($2 != "src/base")
                allowed[$2, "src/driver/abi.h"] = 1
            next
        }
        FNR == 1 && !(part = part_of(FILENAME)) { print FILENAME " is not on the map" }
        /^#include ("|<bindermesh\/)/ {
            split($0, words, /["<>]/)
            header = ($0 ~ /"/ ? "src/" : "include/") words[2]
            if (!((part, part_of(header)) in allowed))
                print FILENAME ":" FNR ": " part " may not use " header
        }' CONTRIBUTING.md "${files[@]}"
}

# Prints each file that `make dist` would leave out. A program NAME has NAME.c without saying so.
find_unlisted_files() {
    find src include tests bench examples conf -name build.am -exec cat {} + |
        awk 'FILENAME == "-" { for (i = 1; i <= NF; i++) listed[$i] = listed[$i ".c"] = 1; next }
             !($0 in listed) { print $0 " is in no build.am" }' \
            - <(find src include tests bench examples -name '*.[ch]' -o -name '*.sh')
}

faults=$(find_wrong_includes && find_unlisted_files)
[[ -z $faults ]] || { echo "$faults" && false; }
