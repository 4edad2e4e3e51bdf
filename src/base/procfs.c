#include "base/procfs.h"
#include "base/file.h"
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum {
    STAT_NAME = 2,
    STAT_HEAD_SIZE = 512, /* enough for the fields up to the flags */
    FLAG_EXITING = 4,
    FLAG_FORKED_WITHOUT_EXEC = 0x40,
};

ProcPath procfs_path(pid_t pid, const char *format, ...) {
    ProcPath path;
    const int used = snprintf(path.text, sizeof path.text, "/proc/%d/", pid);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(path.text + used, sizeof path.text - (size_t)used, format, arguments);
    va_end(arguments);
    return path;
}

ProcPath procfs_folder(pid_t pid) {
    return procfs_path(pid, "%s", "");
}

ProcPath procfs_fd_path(int fd) {
    ProcPath path;
    snprintf(path.text, sizeof path.text, "/proc/self/fd/%d", fd);
    return path;
}

const char *procfs_after(const char *text, const char *key) {
    const char *found = strstr(text, key);
    return found ? found + strlen(key) : NULL;
}

bool procfs_next_number(const char **cursor, uint32_t *number) {
    const char *digits = *cursor ? *cursor + strspn(*cursor, " \t") : "";
    if (*digits < '0' || *digits > '9')
        return false;
    char *end;
    *number = (uint32_t)strtoul(digits, &end, 10);
    *cursor = end;
    return true;
}

uint64_t procfs_stat_field(const char *text, StatField field) {
    /* "PID (NAME) STATE PARENT ...", where NAME may hold anything. */
    const char *at = strrchr(text, ')');
    for (unsigned i = STAT_NAME; at && i < field; i++)
        at = strchr(at + 1, ' ');
    if (!at)
        return 0;
    return field == STAT_STATE ? (uint8_t)at[1] : strtoull(at, NULL, 10);
}

static uint64_t read_stat_field(pid_t pid, StatField field) {
    char text[STAT_HEAD_SIZE];
    file_read_head(procfs_path(pid, "stat").text, text, sizeof text);
    return procfs_stat_field(text, field);
}

pid_t procfs_parent(pid_t pid) {
    return (pid_t)read_stat_field(pid, STAT_PARENT);
}

bool procfs_is_exiting(pid_t pid) {
    return read_stat_field(pid, STAT_FLAGS) & FLAG_EXITING;
}

bool procfs_has_executed(pid_t pid) {
    return !(read_stat_field(pid, STAT_FLAGS) & FLAG_FORKED_WITHOUT_EXEC);
}
