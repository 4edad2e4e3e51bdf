#include "driver/binderfs/file.h"
#include "base/file.h"
#include "base/macros.h"
#include "driver/link/hello.h"
#include "driver/link/inspect.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/major.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>

int binderfs_check_open(const Name *name, int flags) {
    if (name->kind == NAME_NOT_A_FOLDER || (flags & O_DIRECTORY && name->kind != NAME_FOLDER))
        return -ENOTDIR;
    if (flags & O_PATH)
        return 0;
    if ((flags & O_CREAT) && (flags & O_EXCL))
        return -EEXIST;
    const bool only_reads = (flags & O_ACCMODE) == O_RDONLY;
    if (name->kind == NAME_FOLDER)
        return only_reads ? -EACCES : -EISDIR;
    return !only_reads && (name->kind == NAME_FEATURE || name->kind == NAME_PROCESS_LOG) ? -EACCES
                                                                                         : 0;
}

int binderfs_open_file(const char *runtime_dir, const Name *name, int flags) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    int r = name->kind == NAME_FEATURE ? buffer_printf(&text, "1\n")
                                       : inspect_process(runtime_dir, name->pid, &text);
    if (r < 0)
        return r;
    AUTO_CLOSE int fd =
        memfd_create("binderfs", MFD_ALLOW_SEALING | (flags & O_CLOEXEC ? MFD_CLOEXEC : 0));
    r = fd < 0 ? -errno : file_write_all(fd, text.data, text.size);
    if (r == 0 && (lseek(fd, 0, SEEK_SET) < 0 ||
                   fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE | F_SEAL_GROW | F_SEAL_SHRINK) < 0))
        r = -errno;
    return r < 0 ? r : fd_take(&fd);
}

static int request_device_action(const char *runtime_dir, DeviceAction action, const char *entry,
                                 mode_t mode, Name *name) {
    DeviceRequest request = {.mode = mode};
    memcpy(request.name, entry, strnlen(entry, sizeof request.name - 1));
    Welcome welcome;
    const int r = hello_ask_about_device(runtime_dir, action, &request, &welcome);
    if (r == 0 && name) {
        name->context = (ContextId)welcome.proc;
        name->owner = welcome.uid;
        name->mode = welcome.mode;
    }
    return r;
}

int binderfs_add_device(const char *runtime_dir, struct binderfs_device *device) {
    Name name = {.kind = NAME_DEVICE};
    const int r = request_device_action(runtime_dir, DEVICE_ADD, device->name, 0, &name);
    if (r == 0) {
        device->major = MISC_MAJOR;
        device->minor = name_number(&name);
    }
    return r == -ECONNREFUSED || r == -ENOENT ? -ENXIO : r;
}

int binderfs_find_device(const char *runtime_dir, const char *entry, Name *name) {
    return request_device_action(runtime_dir, DEVICE_FIND, entry, 0, name);
}

static int change(const char *runtime_dir, DeviceAction action, const Name *name, mode_t mode) {
    if (!name_is_added_device(name))
        return -EPERM;
    return request_device_action(runtime_dir, action, strrchr(name->path, '/') + 1, mode, NULL);
}

int binderfs_unlink(const char *runtime_dir, const Name *name) {
    return change(runtime_dir, DEVICE_REMOVE, name, 0);
}

int binderfs_chmod(const char *runtime_dir, const Name *name, mode_t mode) {
    return change(runtime_dir, DEVICE_SET_MODE, name, mode);
}
