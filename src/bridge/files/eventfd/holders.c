#include "bridge/files/eventfd/holders.h"
#include "base/file.h"
#include "base/procfs.h"
#include "bridge/util/memory.h"
#include <dirent.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

enum {
    TEXT_SIZE = 512,
    PATH_SIZE = 2 * NAME_MAX + 32,
};

static bool find_field(const char *text, const char *name, int base, uint64_t *value) {
    const char *field = procfs_after(text, name);
    *value = field ? strtoull(field, NULL, base) : 0;
    return field;
}

static bool read_state(const char *process, const char *fd, EventfdState *state) {
    char path[PATH_SIZE];
    char text[TEXT_SIZE];
    uint64_t is_semaphore;
    snprintf(path, sizeof path, "/proc/%s/fdinfo/%s", process, fd);
    if (file_read_head(path, text, sizeof text) <= 0)
        return false;
    find_field(text, "eventfd-semaphore:", 10, &is_semaphore);
    state->is_semaphore = is_semaphore != 0;
    return find_field(text, "eventfd-id:", 10, &state->id) &&
           find_field(text, "eventfd-count:", 16, &state->count);
}

bool eventfd_read_state(int fd, EventfdState *state) {
    char name[16];
    snprintf(name, sizeof name, "%d", fd);
    return read_state("self", name, state);
}

static int compare_ids(const void *a, const void *b) {
    const uint64_t first = ((const HolderQuery *)a)->id;
    const uint64_t second = ((const HolderQuery *)b)->id;
    return (first > second) - (first < second);
}

/* False if its descriptors cannot be seen. */
static bool search_process(HolderSearch *search, const char *process) {
    static const char eventfd_name[] = "anon_inode:[eventfd]";
    char path[PATH_SIZE];
    snprintf(path, sizeof path, "/proc/%s/fd", process);
    DIR *fds = opendir(path);
    bool is_visible = fds;
    for (const struct dirent *entry; is_visible && (entry = readdir(fds));) {
        char name[sizeof eventfd_name] = "";
        EventfdState state;
        if (readlinkat(dirfd(fds), entry->d_name, name, sizeof name - 1) < 0)
            is_visible = errno != EACCES;
        if (strcmp(name, eventfd_name) != 0 || !read_state(process, entry->d_name, &state))
            continue;
        HolderQuery *query = bsearch(&(HolderQuery){.id = state.id}, search->queries,
                                     search->n_queries, sizeof *query, compare_ids);
        if (query)
            query->is_held = true;
    }
    if (fds)
        closedir(fds);
    return is_visible;
}

/* The bridge's helper processes share its name and its descriptors. */
static bool is_bridge(const char *process, const char *own_name) {
    char path[PATH_SIZE];
    char name[TEXT_SIZE];
    snprintf(path, sizeof path, "/proc/%s/comm", process);
    return file_read_head(path, name, sizeof name) > 0 && strcmp(name, own_name) == 0;
}

static void search_known_holder(HolderSearch *search, pid_t pid) {
    char process[16];
    snprintf(process, sizeof process, "%d", pid);
    const bool may_hold = !search_process(search, process) && (kill(pid, 0) == 0 || errno != ESRCH);
    for (size_t i = 0; i < search->n_queries; i++) {
        HolderQuery *query = &search->queries[i];
        if (query->pid == pid) {
            query->is_held |= may_hold;
            query->pid = 0;
        }
    }
}

static void run(FileTask *task) {
    HolderSearch *search = CONTAINER_OF(task, HolderSearch, task);
    qsort(search->queries, search->n_queries, sizeof *search->queries, compare_ids);
    bool are_all_held = true;
    for (size_t i = 0; i < search->n_queries; i++) {
        if (search->queries[i].pid > 0)
            search_known_holder(search, search->queries[i].pid);
        are_all_held &= search->queries[i].is_held;
    }
    if (are_all_held)
        return;
    char own_name[TEXT_SIZE];
    DIR *processes =
        file_read_head("/proc/self/comm", own_name, sizeof own_name) > 0 ? opendir("/proc") : NULL;
    if (!processes) {
        search->n_queries = 0;
        return;
    }
    for (const struct dirent *entry; (entry = readdir(processes));)
        if (entry->d_name[0] > '0' && entry->d_name[0] <= '9' &&
            !is_bridge(entry->d_name, own_name))
            search_process(search, entry->d_name);
    closedir(processes);
}

static void release(FileTask *task) {
    free(CONTAINER_OF(task, HolderSearch, task));
}

HolderSearch *holder_search_new(size_t capacity) {
    HolderSearch *search = memory_zeroed(sizeof *search + capacity * sizeof *search->queries);
    search->task = (FileTask){run, release};
    return search;
}
