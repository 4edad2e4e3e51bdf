#include "driver/link/id-translation.h"
#include "base/file.h"
#include "base/macros.h"
#include "base/procfs.h"
#include "driver/link/control.h"
#include "driver/link/identity.h"
#include <errno.h>
#include <fcntl.h>
#include <sys/eventfd.h>

enum {
    MAX_MAP_SIZE = 64 << 10 /* the kernel allows 340 lines */
};

/* The kernel writes the second column in the reader's uids, unless the map is the reader's own. */
static bool read_uid_map(pid_t pid, Buffer *text) {
    return file_read(procfs_path(pid, "uid_map").text, MAX_MAP_SIZE, text) == 0;
}

static bool next_range(char **text, UidRange *range) {
    range->inside = (uint32_t)strtoul(*text, text, 10);
    range->outside = (uint32_t)strtoul(*text, text, 10);
    range->count = (uint32_t)strtoul(*text, text, 10);
    return range->count > 0;
}

int id_translation_read_uid_map(pid_t pid, Buffer *ranges) {
    CLEANUP(buffer_deinit) Buffer own = {0};
    CLEANUP(buffer_deinit) Buffer theirs = {0};
    uid_t uid;
    if (identity_read_uid(pid, &uid) < 0 || !read_uid_map(getpid(), &own) ||
        !read_uid_map(pid, &theirs) || strcmp((char *)own.data, (char *)theirs.data) == 0)
        return 0;

    /* If it has every uid, then it is on the host and we are not: our own map leads there. */
    UidRange range;
    char *text = (char *)theirs.data;
    const bool is_on_host = next_range(&text, &range) && range.count == UINT32_MAX;
    int r = 0;
    for (text = (char *)(is_on_host ? own : theirs).data; r == 0 && next_range(&text, &range);) {
        if (is_on_host)
            range = (UidRange){.inside = range.outside, .outside = range.inside, range.count};
        if (range.outside != UINT32_MAX)
            r = buffer_append(ranges, &range, sizeof range);
    }
    return r < 0 ? r : 1;
}

int id_translation_make_pid_file(pid_t pid) {
    const int fd = eventfd(0, EFD_CLOEXEC);
    if (fd < 0)
        return -errno;
    /* It fails if the process has gone, which then rightly has no pid. */
    fcntl(fd, F_SETOWN, pid);
    return fd;
}
