#!/bin/bash
# The same tests on Debian's kernel, with AppArmor: it labels processes, but fails every call to a
# node that asks for the label.
set -euo pipefail
if [[ -n $SANITIZERS ]]; then
    echo "skipped: sanitizer builds are too slow in the emulator"
    exit 77
fi
cd "$BUILD_DIR"
exec "$SOURCE_DIR/scripts/with-kernel" env TEST_KERNEL=1 sh -c 'tests/sm/live && tests/sm/foreign'
