#!/bin/bash
# shellcheck source=tests/lib/cluster.sh
source "$SOURCE_DIR/tests/lib/cluster.sh"

case_demo_shows_the_main_job() {
    mkdir "$WORK/tmp"
    TMPDIR=$WORK/tmp expect 0 'Both nodes have stopped' "$SOURCE_DIR/scripts/demo" "$BUILD_DIR"
    for line in 'found demo.echo' 'reply: hello from beta' 'callback: .*' 'death notice: demo.echo'; do
        grep -qx "$line" <<<"$OUTPUT" || fail "no \"$line\" in: $OUTPUT"
    done
    rmdir "$WORK/tmp"
}

run_cases case_demo_shows_the_main_job
