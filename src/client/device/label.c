#include "client/device/label.h"
#include "base/macros.h"
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/uio.h>

typedef enum SecurityModule {
    MODULE_UNKNOWN,
    MODULE_NONE,
    MODULE_SELINUX,
    MODULE_SMACK,
} SecurityModule;

/* AppArmor labels processes but not binder calls; these two register a file system when active. */
static SecurityModule find_module(void) {
    FILE *file = fopen("/proc/filesystems", "re");
    if (!file)
        return MODULE_UNKNOWN;
    char line[128];
    SecurityModule module = MODULE_NONE;
    while (module == MODULE_NONE && fgets(line, sizeof line, file))
        module = strstr(line, "selinuxfs") ? MODULE_SELINUX
                 : strstr(line, "smackfs") ? MODULE_SMACK
                                           : MODULE_NONE;
    fclose(file);
    return module;
}

static SecurityModule kernel_module(void) {
    static _Atomic SecurityModule known;
    if (known == MODULE_UNKNOWN)
        known = find_module();
    return known;
}

bool device_has_labels(const Device *device) {
    if (device->endpoint)
        return true;
    const SecurityModule module = kernel_module();
    return module == MODULE_SELINUX || module == MODULE_SMACK;
}

/* Pages past the call's buffer may be absent, so the kernel does the reading. */
static bool begins_with(binder_uintptr_t address, const char *label, size_t length) {
    char delivered[LABEL_COPY_SIZE];
    const struct iovec to = {delivered, length};
    const struct iovec from = {(void *)(uintptr_t)address, length};
    return process_vm_readv(getpid(), &to, 1, &from, 1, 0) == (ssize_t)length &&
           memcmp(delivered, label, length) == 0;
}

/*
 * Smack's label comes with neither a NUL nor a length, and what follows it is left over from
 * earlier parcels. So the caller's label is read from /proc, and believed if the driver's bytes
 * agree with it. A oneway call does not name its caller.
 */
static const char *read_smack_label(const struct binder_transaction_data_secctx *call,
                                    char copy[LABEL_COPY_SIZE]) {
    if (call->transaction_data.sender_pid <= 0)
        return NULL;
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/attr/smack/current", call->transaction_data.sender_pid);
    AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
    const ssize_t size = fd < 0 ? -1 : read(fd, copy, LABEL_COPY_SIZE);
    if (size <= 0 || size == LABEL_COPY_SIZE)
        return NULL;
    copy[size] = '\0';
    return *copy && begins_with(call->secctx, copy, strlen(copy)) ? copy : NULL;
}

const char *device_read_label(const Device *device,
                              const struct binder_transaction_data_secctx *call,
                              char copy[LABEL_COPY_SIZE]) {
    return !device->endpoint && kernel_module() == MODULE_SMACK
               ? read_smack_label(call, copy)
               : (const char *)(uintptr_t)call->secctx;
}
