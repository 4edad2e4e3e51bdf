#include "sm/callers/process.h"
#include "base/file.h"
#include "base/procfs.h"
#include <fcntl.h>
#include <signal.h>
#include <string.h>

enum {
    MAX_TEXT_SIZE = 1 << 20
};

/* Files opened through this descriptor are one process's, even if its pid is used again. */
static int open_process(pid_t pid) {
    return open(procfs_folder(pid).text, O_PATH | O_DIRECTORY | O_CLOEXEC);
}

static bool read_text(int process, const char *name, Buffer *text) {
    return file_read_at(process, name, MAX_TEXT_SIZE, text) == 0;
}

int process_read_ancestry(pid_t pid, Ancestry *ancestry) {
    *ancestry = (Ancestry){0};
    AUTO_CLOSE int process = open_process(pid);
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (!read_text(process, "stat", &text))
        return kill(pid, 0) < 0 && errno == ESRCH ? -ESRCH : 0;

    const char *stat = (const char *)text.data;
    /* The state is that of the first thread, which may have ended alone. */
    ancestry->is_zombie =
        procfs_stat_field(stat, STAT_STATE) == 'Z' && procfs_stat_field(stat, STAT_THREADS) <= 1;
    ancestry->parent = (pid_t)procfs_stat_field(stat, STAT_PARENT);
    ancestry->start_time = procfs_stat_field(stat, STAT_START_TIME);
    return 0;
}

/* One number of a line such as "Uid: real effective saved fs", or -1. */
static long long read_id(const Buffer *status, const char *key, bool effective) {
    const char *at = procfs_after((const char *)status->data, key);
    uint32_t id;
    if (!procfs_next_number(&at, &id) || (effective && !procfs_next_number(&at, &id)))
        return -1;
    return id;
}

static bool read_status(int process, uid_t uid, Buffer *status) {
    return read_text(process, "status", status) && read_id(status, "\nUid:", true) == uid;
}

int process_read_groups(pid_t pid, uid_t uid, Buffer *groups) {
    AUTO_CLOSE int process = open_process(pid);
    CLEANUP(buffer_deinit) Buffer status = {0};
    if (!read_status(process, uid, &status))
        return -ESRCH;

    /* Not the effective one: a caller could gain that by sending and then running a setgid file. */
    gid_t gid = (gid_t)read_id(&status, "\nGid:", false);
    const char *at = procfs_after((const char *)status.data, "\nGroups:");
    int r = buffer_append(groups, &gid, sizeof gid);
    while (r == 0 && procfs_next_number(&at, &gid))
        r = buffer_append(groups, &gid, sizeof gid);
    return r;
}

int process_read_label(pid_t pid, uid_t uid, char label[LABEL_SIZE]) {
    AUTO_CLOSE int process = open_process(pid);
    CLEANUP(buffer_deinit) Buffer status = {0};
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (!read_status(process, uid, &status))
        return -ESRCH;
    if (!read_text(process, "attr/current", &text))
        return -ENODATA;

    /* AppArmor puts the profile's mode after it, as " (enforce)". */
    char *start = (char *)text.data;
    start[strcspn(start, "\n")] = '\0';
    char *mode = strrchr(start, '(');
    if (mode && mode > start && mode[-1] == ' ')
        mode[-1] = '\0';
    const size_t length = strlen(start);
    if (length == 0 || length >= LABEL_SIZE)
        return -ENODATA;
    memcpy(label, start, length + 1);
    return 0;
}
