#!/bin/bash
# The conformance suite on our driver, and random scripts, which must
# run alike twice and leave nothing behind. ONLY=PATTERN runs the matching tests alone.
set -euo pipefail
# shellcheck source=tests/conformance/lib.sh
source "$SOURCE_DIR/tests/conformance/lib.sh"

on_userspace suite "${ONLY:-*}"
[[ ! ${ONLY:-} ]] || exit 0
on_userspace differential "$work/first" 1001 1005
on_userspace differential "$work/second" 1001 1005
same_scripts "$work/first" "$work/second"
