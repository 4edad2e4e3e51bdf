#!/bin/bash
# The kernel's driver closes the files of an array itself, so that case runs in QEMU too.
if [[ -n ${SANITIZERS:-} ]]; then
    echo "skipped: sanitizer builds are too slow under emulation"
    exit 77
fi
exec "$SOURCE_DIR/scripts/with-kernel" env TEST_LOOPBACK=yes BINDERMESH_SPIN=0 \
    "CASES=${CASES:-array}" bash "$SOURCE_DIR/tests/bridge/blocking/test-fuse.sh" kernel
