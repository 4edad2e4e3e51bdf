/* The paths and the text formats of /proc. */
#pragma once

#include "base/macros.h"
#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

typedef struct ProcPath {
    char text[64];
} ProcPath;

/* /proc/PID, and a path inside it. A thread's id will do as well. */
ProcPath procfs_folder(pid_t pid);
ProcPath procfs_path(pid_t pid, const char *format, ...) PRINTF_LIKE(2, 3);
/* The link to one of this process's descriptors. */
ProcPath procfs_fd_path(int fd);

/* What follows `key`, such as "\nUid:", in the text of status or fdinfo; or NULL. */
const char *procfs_after(const char *text, const char *key);
/* Takes the next decimal number of the line. False at the line's end, or if `*cursor` is NULL. */
bool procfs_next_number(const char **cursor, uint32_t *number);

/* Numbered as in proc(5). */
typedef enum StatField {
    STAT_STATE = 3, /* a letter */
    STAT_PARENT = 4,
    STAT_FLAGS = 9,
    STAT_THREADS = 20,
    STAT_START_TIME = 22,
} StatField;

/* A field in the text of /proc/PID/stat, or 0. */
uint64_t procfs_stat_field(const char *text, StatField field);

/* 0 if there is no such process. */
pid_t procfs_parent(pid_t pid);
/* True from before its descriptors close, which is earlier than its parent can reap it. */
bool procfs_is_exiting(pid_t pid);
/* Whether it has executed a program since it was forked. */
bool procfs_has_executed(pid_t pid);
