/* For the tests that look for leaked descriptors. */
#pragma once

#include "base/macros.h"
#include "lib/testing.h"
#include <dirent.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>

static inline size_t descriptors_count_in(const char *path) {
    size_t count = 0;
    DIR *folder = opendir(path);
    for (const struct dirent *entry; folder && (entry = readdir(folder));)
        count += entry->d_name[0] != '.';
    if (folder)
        closedir(folder);
    return count;
}

static inline size_t descriptors_count(pid_t pid) {
    char path[64];
    snprintf(path, sizeof path, "/proc/%d/fd", pid);
    const size_t count = descriptors_count_in(path);
    assert_true(count > 0);
    return count;
}

/* Adds those in the private tables of the process's endpoints. */
static inline size_t descriptors_count_all(pid_t pid) {
    char path[PATH_MAX];
    size_t count = descriptors_count(pid);
    snprintf(path, sizeof path, "/proc/%d/task", pid);
    DIR *folder = opendir(path);
    assert_non_null(folder);
    for (const struct dirent *entry; (entry = readdir(folder));) {
        char name[32] = "";
        snprintf(path, sizeof path, "/proc/%d/task/%s/comm", pid, entry->d_name);
        AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC);
        snprintf(path, sizeof path, "/proc/%d/task/%s/fd", pid, entry->d_name);
        if (fd >= 0 && read(fd, name, sizeof name - 1) > 0 && strcmp(name, "binder-files\n") == 0)
            count += descriptors_count_in(path);
    }
    closedir(folder);
    return count;
}
