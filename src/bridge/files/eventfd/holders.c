#include "bridge/files/eventfd/holders.h"
#include "base/file.h"
#include "base/procfs.h"
#include "bridge/files/inspector.h"
#include "bridge/util/limits.h"
#include "bridge/util/memory.h"
#include <dirent.h>
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>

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
    struct stat status;
    if (search->is_in_inspector && stat(path, &status) == 0)
        inspector_act_as_owner(&status);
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

static bool is_bridge(const HolderSearch *search, const char *process) {
    char path[PATH_SIZE];
    char name[TEXT_SIZE];
    snprintf(path, sizeof path, "/proc/%s/comm", process);
    if (file_read_head(path, name, sizeof name) <= 0)
        return false;
    name[strcspn(name, "\n")] = '\0';
    return strncmp(name, search->bridge_name, sizeof search->bridge_name) == 0;
}

static void search_known_holder(HolderSearch *search, pid_t pid) {
    char process[16];
    snprintf(process, sizeof process, "%d", pid);
    const bool may_hold = !search_process(search, process) && (kill(pid, 0) == 0 || errno != ESRCH);
    for (size_t i = 0; i < search->n_queries; i++) {
        HolderQuery *query = &search->queries[i];
        if (query->pid == pid) {
            query->is_held |= may_hold;
            query->pid = -1;
        }
    }
}

/*
 * The bridge's user and the inspector's always have daemons that cannot be seen, so their processes
 * count only if no holder is known by pid.
 */
static void assume_holder(HolderSearch *search, uid_t uid) {
    const bool has_daemons = uid == geteuid() || uid == search->bridge_uid;
    for (size_t i = 0; i < search->n_queries; i++) {
        HolderQuery *query = &search->queries[i];
        query->is_held |= query->pid == 0 ? query->uid == uid || query->uid == UNKNOWN_SENDER
                                          : query->uid == uid && !has_daemons;
    }
}

static void search_here(HolderSearch *search) {
    bool are_all_held = true;
    for (size_t i = 0; i < search->n_queries; i++) {
        if (search->queries[i].pid > 0)
            search_known_holder(search, search->queries[i].pid);
        are_all_held &= search->queries[i].is_held;
    }
    if (are_all_held)
        return;
    DIR *processes = opendir("/proc");
    if (!processes) {
        for (size_t i = 0; i < search->n_queries; i++)
            search->queries[i].is_held = true;
        return;
    }
    for (const struct dirent *entry; (entry = readdir(processes));) {
        const char *name = entry->d_name;
        struct stat status;
        if (name[0] > '0' && name[0] <= '9' && !is_bridge(search, name) &&
            !search_process(search, name) && fstatat(dirfd(processes), name, &status, 0) == 0)
            assume_holder(search, status.st_uid);
    }
    closedir(processes);
}

static bool send_all(int socket, const void *bytes, size_t size) {
    return file_write_all(socket, bytes, size) == 0;
}

static bool receive_all(int socket, void *bytes, size_t size) {
    size_t done = 0;
    for (ssize_t n = 1; n > 0 && done < size; done += (size_t)MAX(n, 0))
        n = TEMP_FAILURE_RETRY(read(socket, (uint8_t *)bytes + done, size - done));
    return done == size;
}

void holder_search_serve(int socket) {
    size_t count;
    if (!receive_all(socket, &count, sizeof count) || count > 4 * (size_t)MAX_PEER_EVENTFDS)
        return;
    AUTO_FREE HolderSearch *search = holder_search_new(count);
    const size_t size = count * sizeof *search->queries;
    struct ucred bridge;
    if (getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &bridge, &(socklen_t){sizeof bridge}) < 0)
        return;
    search->bridge_uid = bridge.uid;
    search->is_in_inspector = true;
    search->n_queries = count;
    if (!receive_all(socket, search->bridge_name, sizeof search->bridge_name) ||
        !receive_all(socket, search->queries, size))
        return;
    search_here(search);
    send_all(socket, search->queries, size);
}

static void run(FileTask *task) {
    HolderSearch *search = CONTAINER_OF(task, HolderSearch, task);
    const size_t size = search->n_queries * sizeof *search->queries;
    qsort(search->queries, search->n_queries, sizeof *search->queries, compare_ids);
    AUTO_CLOSE int socket = size > 0 ? inspector_connect(INSPECT_EVENTFDS) : -1;
    if (socket < 0)
        search_here(search);
    else if (!send_all(socket, &search->n_queries, sizeof search->n_queries) ||
             !send_all(socket, search->bridge_name, sizeof search->bridge_name) ||
             !send_all(socket, search->queries, size) ||
             !receive_all(socket, search->queries, size))
        search->n_queries = 0;
}

static void release(FileTask *task) {
    free(CONTAINER_OF(task, HolderSearch, task));
}

HolderSearch *holder_search_new(size_t capacity) {
    HolderSearch *search = memory_zeroed(sizeof *search + capacity * sizeof *search->queries);
    search->task = (FileTask){run, release};
    search->bridge_uid = geteuid();
    prctl(PR_GET_NAME, search->bridge_name);
    return search;
}
