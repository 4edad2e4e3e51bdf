#include "lib/stalling-fs.h"
#include "base/macros.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <sched.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <sys/wait.h>

enum {
    FILE_INODE = FUSE_ROOT_ID + 1,
    FILE_SIZE = 4096,
};

static void reply(int device, const struct fuse_in_header *request, int error, const void *body,
                  size_t size) {
    struct fuse_out_header header = {
        .len = (uint32_t)(sizeof header + size), .error = error, .unique = request->unique};
    const struct iovec parts[] = {{&header, sizeof header}, {(void *)body, size}};
    if (writev(device, parts, 2) < 0 && errno != ENOENT)
        _exit(1);
}

/* Attributes are valid for no time at all, so each fstat comes to the server. */
static void answer(int device, const struct fuse_in_header *request) {
    const struct fuse_attr file = {
        .ino = FILE_INODE, .size = FILE_SIZE, .mode = S_IFREG | 0666, .nlink = 1};
    const struct fuse_attr root = {.ino = FUSE_ROOT_ID, .mode = S_IFDIR | 0755, .nlink = 2};
    const struct fuse_init_out init = {.major = FUSE_KERNEL_VERSION,
                                       .minor = FUSE_KERNEL_MINOR_VERSION};
    const struct fuse_entry_out entry = {.nodeid = FILE_INODE, .attr = file};
    const struct fuse_attr_out attributes = {.attr = request->nodeid == FILE_INODE ? file : root};
    const struct fuse_open_out opened = {0};
    if (request->opcode == FUSE_INIT)
        reply(device, request, 0, &init, sizeof init);
    else if (request->opcode == FUSE_LOOKUP)
        reply(device, request, 0, &entry, sizeof entry);
    else if (request->opcode == FUSE_GETATTR)
        reply(device, request, 0, &attributes, sizeof attributes);
    else if (request->opcode == FUSE_OPEN)
        reply(device, request, 0, &opened, sizeof opened);
    else if (request->opcode == FUSE_FLUSH || request->opcode == FUSE_RELEASE)
        reply(device, request, 0, NULL, 0);
    else
        reply(device, request, -ENOSYS, NULL, 0);
}

static void serve(const StallingFs *fs, int device, pid_t friend) {
    static union {
        struct fuse_in_header header;
        char bytes[2 * FUSE_MIN_READ_BUFFER];
    } request;
    while (read(device, &request, sizeof request) > 0) {
        const uint32_t opcode = request.header.opcode;
        if (opcode == FUSE_FORGET || opcode == FUSE_BATCH_FORGET || opcode == FUSE_INTERRUPT)
            continue;
        if (opcode == FUSE_INIT || opcode == FUSE_RELEASE || (pid_t)request.header.pid == friend)
            answer(device, &request.header);
        else
            ++*fs->unanswered;
    }
}

/* Returns the device, or -1. */
static int mount_privately(const char *folder) {
    char options[96];
    if (unshare(CLONE_NEWNS) < 0 || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) < 0)
        return -1;
    const int device = open("/dev/fuse", O_RDWR | O_CLOEXEC);
    snprintf(options, sizeof options, "fd=%d,rootmode=40000,user_id=0,group_id=0,allow_other",
             device);
    return mount("stalling", folder, "fuse", MS_NOSUID | MS_NODEV, options) < 0 ? -1 : device;
}

const char *stalling_fs_start(StallingFs *fs) {
    *fs = (StallingFs){.folder = "/tmp/stalling-fs.XXXXXX"};
    if (access("/dev/fuse", R_OK | W_OK) < 0)
        return "/dev/fuse is missing, or this user may not open it";
    int ready[2];
    const pid_t friend = gettid();
    fs->unanswered = mmap(NULL, sizeof *fs->unanswered, PROT_READ | PROT_WRITE,
                          MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (fs->unanswered == MAP_FAILED || !mkdtemp(fs->folder) || pipe2(ready, O_CLOEXEC) < 0 ||
        (fs->server = fork()) < 0)
        abort();
    if (fs->server == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        const int device = mount_privately(fs->folder);
        if (device >= 0 && write(ready[1], "", 1) == 1)
            serve(fs, device, friend);
        _exit(1);
    }
    char byte;
    close(ready[1]);
    const bool mounted = read(ready[0], &byte, 1) == 1;
    close(ready[0]);
    if (mounted)
        return NULL;
    stalling_fs_stop(fs);
    return "this user may not mount a FUSE file system in a mount name space";
}

int stalling_fs_open(const StallingFs *fs) {
    char path[96];
    snprintf(path, sizeof path, "/proc/%d/root%s/file", fs->server, fs->folder);
    return open(path, O_RDWR | O_CLOEXEC);
}

void stalling_fs_stop(StallingFs *fs) {
    if (fs->server <= 0)
        return;
    kill(fs->server, SIGKILL);
    waitpid(fs->server, NULL, 0);
    rmdir(fs->folder);
    munmap((void *)fs->unanswered, sizeof *fs->unanswered);
    *fs = (StallingFs){0};
}
