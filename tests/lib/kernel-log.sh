# shellcheck shell=bash
# For tests that run under scripts/with-kernel.

# Fails if the binder driver has logged anything since the boot, or since `dmesg --clear`.
assert_kernel_log_is_empty() {
    local log
    log=$(dmesg)
    if grep -i binder <<<"$log"; then
        echo "the binder driver has written to the kernel's log" >&2
        return 1
    fi
}
