#!/bin/bash
# Runs every case but the guest's for a moment. Workers check each reply; no speed is asserted.
set -euo pipefail
if [[ ${SANITIZERS:-} ]]; then
    echo "skipped: the cluster tests take the sanitizers down the same paths"
    exit 77
fi
bench=$BUILD_DIR/bench/bench
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
mkdir -m 755 "$work/tmp"
export TMPDIR=$work/tmp

fail() {
    echo "$1" >&2
    exit 1
}

# expect_count PATTERN FILE COUNT
expect_count() {
    local count
    count=$(grep -c -- "$1" "$2" || true)
    ((count == $3)) || fail "$2 has $count lines with $1; expected $3"
}

brief=(--quick --rounds 1 --seconds 0.005)
status=0
timeout 300 "$bench" "${brief[@]}" --json --skip 'kernel-*' >"$work/report" || status=$?
cat "$work/report"
((status == 0)) || fail "the benchmark ended with status $status"

skipped=$(grep -c '"skipped"' "$work/report" || true)
((skipped == 0)) || expect_count '"skipped": "it needs the package' "$work/report" "$skipped"
cases=$("$bench" --list --skip 'kernel-*' | wc -l)
comparisons=$("$bench" --list 'local-*' 'remote-*' 'direct-*' 'lookup-*' | wc -l)
expect_count '"figures"' "$work/report" $((cases - skipped))
expect_count '"calls": 0' "$work/report" 0

"$bench" --plot "$work/report" >"$work/plot"
expect_count '<rect x=' "$work/plot" $((comparisons - skipped))

timeout 60 "$bench" "${brief[@]}" local-64 >"$work/text"
expect_count 'ratio: [0-9.]* times faster .*; target at least 50: ' "$work/text" 1

"$bench" no-such-case 2>"$work/error" || status=$?
((status == 2)) || fail "an unknown case gave status $status"
expect_count 'no case is called "no-such-case"' "$work/error" 1

rmdir "$TMPDIR" || fail "the benchmark left files behind"
