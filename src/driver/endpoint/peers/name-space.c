#include "driver/endpoint/peers/name-space.h"
#include "base/file.h"
#include "base/procfs.h"
#include <fcntl.h>
#include <linux/nsfs.h>
#include <sys/stat.h>

enum {
    MAX_DEPTH = 33, /* of pid name spaces, as in the kernel */
    MAX_STATUS_SIZE = 1 << 20,
};

void name_spaces_forget_uid_map(NameSpaces *spaces) {
    free(spaces->ranges);
    spaces->ranges = NULL;
    spaces->count = 0;
    spaces->maps_uids = false;
}

void name_spaces_set_uid_map(NameSpaces *spaces, const UidRange *ranges, size_t count) {
    name_spaces_forget_uid_map(spaces);
    spaces->maps_uids = true;
    spaces->ranges = calloc(count + 1, sizeof *ranges);
    if (!spaces->ranges)
        return;
    memcpy(spaces->ranges, ranges, count * sizeof *ranges);
    spaces->count = count;
}

/* Its pid in our name space and in each one below, down to its own. Returns how many. */
static size_t read_pids(pid_t pid, pid_t pids[MAX_DEPTH]) {
    CLEANUP(buffer_deinit) Buffer status = {0};
    if (file_read(procfs_path(pid, "status").text, MAX_STATUS_SIZE, &status) < 0)
        return 0;
    const char *at = procfs_after((char *)status.data, "\nNSpid:");
    size_t count = 0;
    for (uint32_t number; count < MAX_DEPTH && procfs_next_number(&at, &number);)
        pids[count++] = (pid_t)number;
    return count;
}

static bool identify_pid_space(pid_t pid, size_t levels_up, struct stat *status) {
    AUTO_CLOSE int space = open(procfs_path(pid, "ns/pid").text, O_RDONLY | O_CLOEXEC);
    for (; space >= 0 && levels_up > 0; levels_up--) {
        AUTO_CLOSE int below = space;
        space = ioctl(below, NS_GET_PARENT);
    }
    return space >= 0 && fstat(space, status) == 0;
}

static pid_t pid_seen_by(pid_t viewer, pid_t pid) {
    pid_t pids[MAX_DEPTH];
    const size_t depth = read_pids(viewer, pids);
    if (depth == 1)
        return pid;
    /* Depth alone would not tell one container from the next. */
    const size_t senders_depth = read_pids(pid, pids);
    struct stat viewers;
    struct stat senders;
    const bool is_inside = depth > 0 && senders_depth >= depth &&
                           identify_pid_space(viewer, 0, &viewers) &&
                           identify_pid_space(pid, senders_depth - depth, &senders) &&
                           viewers.st_dev == senders.st_dev && viewers.st_ino == senders.st_ino;
    return is_inside ? pids[depth - 1] : 0;
}

pid_t name_spaces_pid(const NameSpaces *spaces, int pid_file) {
    const pid_t pid = fcntl(pid_file, F_GETOWN);
    if (pid <= 0)
        return 0;
    return spaces->viewer ? pid_seen_by(spaces->viewer, pid) : pid;
}
