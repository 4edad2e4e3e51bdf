/* For the tests that look for leaked descriptors. */
#pragma once

#include "lib/testing.h"
#include <dirent.h>
#include <stdio.h>

static inline size_t descriptors_count(pid_t pid) {
    char path[64];
    size_t count = 0;
    snprintf(path, sizeof path, "/proc/%d/fd", pid);
    DIR *folder = opendir(path);
    for (const struct dirent *entry; folder && (entry = readdir(folder));)
        count += entry->d_name[0] != '.';
    if (folder)
        closedir(folder);
    assert_true(count > 0);
    return count;
}
