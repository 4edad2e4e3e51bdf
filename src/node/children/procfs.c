#include "node/children/procfs.h"
#include "base/file.h"
#include "base/macros.h"
#include <stdio.h>
#include <string.h>

enum {
    FIELD_NAME = 2,
    FIELD_PARENT = 4,
    FIELD_FLAGS = 9,
    FLAG_EXITING = 4,
    FLAG_FORKED_WITHOUT_EXEC = 0x40,
};

static long read_field(pid_t pid, int number) {
    char path[32];
    snprintf(path, sizeof path, "/proc/%d/stat", pid);
    CLEANUP(buffer_deinit) Buffer text = {0};
    /* "PID (NAME) STATE PARENT ...", where NAME may hold anything. */
    const char *field = file_read(path, 4096, &text) < 0 ? NULL : strrchr((char *)text.data, ')');
    for (int i = FIELD_NAME; field && i < number; i++)
        field = strchr(field + 1, ' ');
    return field ? strtol(field, NULL, 10) : 0;
}

pid_t procfs_parent(pid_t pid) {
    return (pid_t)read_field(pid, FIELD_PARENT);
}

bool procfs_is_exiting(pid_t pid) {
    return read_field(pid, FIELD_FLAGS) & FLAG_EXITING;
}

bool procfs_has_executed(pid_t pid) {
    return !(read_field(pid, FIELD_FLAGS) & FLAG_FORKED_WITHOUT_EXEC);
}
