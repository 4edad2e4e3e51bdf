#!/bin/bash
# The sources, held against the map in CONTRIBUTING.md and against the build.am files.
set -euo pipefail
cd "$SOURCE_DIR"

max_sources=15

# Prints each include that the map does not allow, and each row that is not a folder. A row may
# use only rows above it, so the folders cannot form a circle.
find_wrong_includes() {
    local files
    mapfile -t files < <(find src include -name '*.[ch]')
    awk -F '|' '
        function folder_of(path) {
            sub(/\/[^\/]*$/, "", path)
            return path
        }
        BEGIN {
            for (i = 2; i < ARGC; i++)
                folders[folder_of(ARGV[i])] = 1
        }
        FILENAME == "CONTRIBUTING.md" {
            if ($2 !~ /^ `(src|include)\//)
                next
            gsub(/[ `]/, "", $2)
            gsub(/[ `]/, "", $4)
            if (!($2 in folders))
                print "the map: " $2 " is not a folder with sources"
            if ($2 in rows)
                print "the map: " $2 " has two rows"
            for (i = split($4, used, ","); i > 0; i--) {
                if (!(used[i] in rows))
                    print "the map: " $2 " uses " used[i] ", which is not above it"
                allowed[$2, used[i]] = 1
            }
            rows[$2] = allowed[$2, $2] = 1
            allowed[$2, "src/base"] = "src/base" in rows
            allowed[$2, "src/driver"] = "src/driver" in rows
            next
        }
        FNR == 1 && !(folder_of(FILENAME) in rows) { print FILENAME " is not on the map" }
        /^#include ("|<bindermesh\/)/ {
            split($0, words, /["<>]/)
            header = ($0 ~ /"/ ? "src/" : "include/") words[2]
            if (!allowed[folder_of(FILENAME), folder_of(header)])
                print FILENAME ":" FNR ": " folder_of(FILENAME) " may not use " header
        }' CONTRIBUTING.md "${files[@]}"
}

find_crowded_folders() {
    find src -name '*.c' -printf '%h\n' | sort | uniq -c |
        awk -v most=$max_sources '$1 > most { print $2 " has " $1 " .c files, more than " most }'
}

# find_repeated_types FOLDER: prints each type name that two files under it define. The forward
# declaration `typedef struct Name Name;` defines nothing.
find_repeated_types() {
    local files
    mapfile -t files < <(find "$1" -name '*.[ch]' | sort)
    awk '
        function define(name) {
            if (name in home && home[name] != FILENAME && !told[name, FILENAME]++)
                print FILENAME ": the type " name " is also defined in " home[name]
            if (!(name in home))
                home[name] = FILENAME
        }
        { sub(/ *\/\*.*/, "") }
        /^(typedef )?(struct|union|enum) [A-Za-z0-9_]+ \{/ { define($1 == "typedef" ? $3 : $2) }
        /^typedef .*\{$/ { in_typedef = 1; next }
        in_typedef && /^\}/ { in_typedef = 0; sub(/;/, ""); define($NF) }
        /^typedef / {
            sub(/\(\*/, "")
            sub(/[][();].*/, "")
            gsub(/\*/, " ")
            if ($NF != $(NF - 1))
                define($NF)
        }' "${files[@]}"
}

# Prints each file that `make dist` would leave out. A program NAME has NAME.c without saying so.
find_unlisted_files() {
    find src include tests bench examples conf -name build.am -exec cat {} + |
        awk 'FILENAME == "-" { for (i = 1; i <= NF; i++) listed[$i] = listed[$i ".c"] = 1; next }
             !($0 in listed) { print $0 " is in no build.am" }' \
            - <(find src include tests bench examples -name '*.[ch]' -o -name '*.sh')
}

faults=$(find_wrong_includes && find_crowded_folders && find_repeated_types src/bridge &&
    find_repeated_types src/driver && find_unlisted_files)
[[ -z $faults ]] || { echo "$faults" && false; }
