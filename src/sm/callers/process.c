#include "sm/callers/process.h"
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

enum {
    READ_SIZE = 4096,
    STAT_STATE_FIELD = 3,
    STAT_PARENT_FIELD = 4,
    STAT_THREADS_FIELD = 20,
    STAT_START_TIME_FIELD = 22,
};

/* Files opened through this descriptor are one process's, even if its pid is used again. */
static int open_process(pid_t pid) {
    char path[32];
    snprintf(path, sizeof path, "/proc/%d", pid);
    return open(path, O_PATH | O_DIRECTORY | O_CLOEXEC);
}

/* Leaves a NUL after the text. */
static bool read_text(int process, const char *name, Buffer *text) {
    AUTO_CLOSE int fd = openat(process, name, O_RDONLY | O_CLOEXEC);
    while (fd >= 0 && buffer_reserve(text, READ_SIZE + 1) == 0) {
        const ssize_t size = read(fd, text->data + text->size, READ_SIZE);
        if (size <= 0) {
            text->data[text->size] = '\0';
            return size == 0;
        }
        text->size += (size_t)size;
    }
    return false;
}

int process_read_ancestry(pid_t pid, Ancestry *ancestry) {
    *ancestry = (Ancestry){0};
    AUTO_CLOSE int process = open_process(pid);
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (!read_text(process, "stat", &text))
        return kill(pid, 0) < 0 && errno == ESRCH ? -ESRCH : 0;

    /* The second field is the program's name in brackets, and may hold anything. */
    const char *field = strrchr((const char *)text.data, ')');
    for (int number = 3; field && (field = strchr(field + 1, ' ')); number++) {
        if (number == STAT_STATE_FIELD)
            ancestry->is_zombie = field[1] == 'Z';
        /* The state is that of the first thread, which may have ended alone. */
        if (number == STAT_THREADS_FIELD && strtol(field, NULL, 10) > 1)
            ancestry->is_zombie = false;
        if (number == STAT_PARENT_FIELD)
            ancestry->parent = (pid_t)strtol(field, NULL, 10);
        if (number == STAT_START_TIME_FIELD)
            ancestry->start_time = strtoull(field, NULL, 10);
    }
    return 0;
}

/* One number of a line such as "Uid: real effective saved fs", or -1. */
static long long read_id(const Buffer *status, const char *key, bool effective) {
    const char *line = strstr((const char *)status->data, key);
    if (!line)
        return -1;
    char *rest;
    const long long real = strtoll(line + strlen(key), &rest, 10);
    return effective ? strtoll(rest, NULL, 10) : real;
}

static bool read_status(int process, uid_t uid, Buffer *status) {
    return read_text(process, "status", status) && read_id(status, "\nUid:", true) == uid;
}

int process_read_groups(pid_t pid, uid_t uid, Buffer *groups) {
    static const char key[] = "\nGroups:";
    AUTO_CLOSE int process = open_process(pid);
    CLEANUP(buffer_deinit) Buffer status = {0};
    if (!read_status(process, uid, &status))
        return -ESRCH;

    /* Not the effective one: a caller could gain that by sending and then running a setgid file. */
    gid_t gid = (gid_t)read_id(&status, "\nGid:", false);
    char *cursor = strstr((char *)status.data, key);
    if (cursor)
        cursor += strlen(key);
    for (;;) {
        const int error = buffer_append(groups, &gid, sizeof gid);
        if (error < 0 || !cursor)
            return error;
        cursor += strspn(cursor, " \t");
        if (*cursor < '0' || *cursor > '9')
            return 0;
        gid = (gid_t)strtoul(cursor, &cursor, 10);
    }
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
