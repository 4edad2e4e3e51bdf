#!/bin/bash
# The conformance suite, linked statically and intercepted, and random scripts, which must run as
# they do under the preload library. ONLY=PATTERN runs the matching tests alone.
set -euo pipefail
# shellcheck source=tests/conformance/lib.sh
source "$SOURCE_DIR/tests/conformance/lib.sh"

suite='suite-static'
if [[ $SANITIZERS ]]; then
    suite=suite
elif readelf --program-headers "$programs/$suite" | grep INTERP; then
    echo "$suite is not linked statically"
    exit 1
fi
INTERCEPTED=yes on_userspace "$suite" "${ONLY:-*}"
[[ ! ${ONLY:-} ]] || exit 0
on_userspace differential "$work/preloaded" 1001 1002
INTERCEPTED=yes on_userspace differential "$work/intercepted" 1001 1002
same_scripts "$work/preloaded" "$work/intercepted"
