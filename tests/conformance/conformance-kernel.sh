#!/bin/bash
# The conformance suite on the kernel's driver; then the same random scripts on both drivers.
# SEEDS="FIRST LAST" chooses the scripts. GUEST_KERNEL=linux-image-6.12-amd64 tries a kernel that
# has freeze notifications.
set -euo pipefail
# shellcheck source=tests/conformance/lib.sh
source "$SOURCE_DIR/tests/conformance/lib.sh"
read -r first last <<<"${SEEDS:-1 12}"

if [[ ${1:-} == --in-guest ]]; then
    "$programs/suite"
    "$programs/differential" "$work/kernel" "$first" "$last"
    sed 's/^/script: /' "$work/kernel"
    exit
fi

if [[ $SANITIZERS ]]; then
    echo "skipped: sanitizers add nothing to a test of the kernel"
    exit 77
fi
status=0
GUEST_LABELS=1 GUEST_SECONDS=${GUEST_SECONDS:-900} "$SOURCE_DIR/scripts/with-kernel" \
    env SEEDS="$first $last" bash "$0" --in-guest >"$work/output" || status=$?
sed '/^script: /d' "$work/output"
((status == 0)) || exit $status

sed -n 's/^script: //p' "$work/output" >"$work/kernel"
on_userspace differential "$work/userspace" "$first" "$last"
same_scripts "$work/kernel" "$work/userspace"
echo "seeds $first to $last: both drivers gave the same $(grep -c '^ ' "$work/kernel") returns"
