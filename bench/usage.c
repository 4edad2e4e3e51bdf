#include "usage.h"

#include "base/clock.h"
#include "base/file.h"
#include "die.h"
#include <dirent.h>
#include <linux/perf_event.h>
#include <math.h>
#include <poll.h>
#include <stdio.h>
#include <sys/syscall.h>

#define SYSCALL_TRACEPOINT "tracing/events/raw_syscalls/sys_enter/id"

/* Both pids and descriptors are kept as ints in a Buffer. */
static void ints_append(Buffer *ints, int value) {
    must(buffer_append(ints, &value, sizeof(value)), "grow a list");
}

static size_t ints_count(const Buffer *ints) {
    return ints->size / sizeof(int);
}

static int ints_at(const Buffer *ints, size_t index) {
    return ((const int *)ints->data)[index];
}

/* Adds the names in the folder that are numbers. */
static void ints_append_entries(Buffer *ints, const char *folder) {
    DIR *entries = opendir(folder);
    if (!entries)
        die("cannot read %s: %s", folder, strerror(errno));
    for (const struct dirent *entry; (entry = readdir(entries));) {
        const int number = (int)strtol(entry->d_name, NULL, 10);
        if (number > 0)
            ints_append(ints, number);
    }
    closedir(entries);
}

/* The number after `label` on the first line that starts with it, or -1. */
static int64_t read_number(const char *path, const char *label) {
    FILE *file = fopen(path, "re");
    if (!file)
        return -1;
    int64_t number = -1;
    char line[256];
    while (number < 0 && fgets(line, sizeof(line), file))
        if (strncmp(line, label, strlen(label)) == 0)
            number = strtoll(line + strlen(label), NULL, 10);
    fclose(file);
    return number;
}

static int64_t read_process_number(pid_t pid, const char *file, const char *label) {
    char path[64];
    snprintf(path, sizeof(path), "/proc/%d/%s", pid, file);
    return read_number(path, label);
}

void group_deinit(Group *group) {
    buffer_deinit(&group->pids);
}

void group_add(Group *group, pid_t pid) {
    ints_append(&group->pids, pid);
}

void group_add_family(Group *group, pid_t pid) {
    CLEANUP(buffer_deinit) Buffer all = {0}, parents = {0};
    ints_append_entries(&all, "/proc");
    for (size_t i = 0; i < ints_count(&all); i++)
        ints_append(&parents, (int)read_process_number(ints_at(&all, i), "status", "PPid:"));

    size_t next = ints_count(&group->pids);
    for (group_add(group, pid); next < ints_count(&group->pids); next++)
        for (size_t i = 0; i < ints_count(&all); i++)
            if (ints_at(&parents, i) == ints_at(&group->pids, next))
                group_add(group, ints_at(&all, i));
}

static bool process_file_has(pid_t pid, const char *name, const char *text) {
    char path[64];
    CLEANUP(buffer_deinit) Buffer bytes = {0};
    snprintf(path, sizeof(path), "/proc/%d/%s", pid, name);
    return file_read(path, 1 << 20, &bytes) == 0 &&
           memmem(bytes.data, bytes.size, text, strlen(text));
}

void group_add_agents(Group *group, const char *folder) {
    CLEANUP(buffer_deinit) Buffer all = {0};
    ints_append_entries(&all, "/proc");
    for (size_t i = 0; i < ints_count(&all); i++)
        if (process_file_has(ints_at(&all, i), "comm", "bindermesh-agen") &&
            process_file_has(ints_at(&all, i), "environ", folder))
            group_add(group, ints_at(&all, i));
}

uint64_t group_cpu_ns(const Group *group) {
    uint64_t total = 0;
    for (size_t i = 0; i < ints_count(&group->pids); i++) {
        clockid_t clock;
        struct timespec used;
        if (clock_getcpuclockid(ints_at(&group->pids, i), &clock) || clock_gettime(clock, &used))
            die("process %d ended while it was being measured", ints_at(&group->pids, i));
        total += (uint64_t)used.tv_sec * NS_PER_SECOND + (uint64_t)used.tv_nsec;
    }
    return total;
}

double group_watch_cpu_percent(const Group *group, double seconds) {
    const uint64_t before = group_cpu_ns(group), start = clock_now();
    poll(NULL, 0, (int)(seconds * 1000));
    const uint64_t end = clock_now();
    return 100 * (double)(group_cpu_ns(group) - before) / (double)(end - start);
}

double group_memory_kib(const Group *group) {
    double total = 0;
    for (size_t i = 0; i < ints_count(&group->pids); i++) {
        const int64_t kib = read_process_number(ints_at(&group->pids, i), "smaps_rollup", "Pss:");
        total += kib < 0 ? NAN : (double)kib;
    }
    return total;
}

bool syscall_counter_start(SyscallCounter *counter, const Group *group) {
    *counter = (SyscallCounter){0};
    int64_t tracepoint = read_number("/sys/kernel/" SYSCALL_TRACEPOINT, "");
    if (tracepoint < 0)
        tracepoint = read_number("/sys/kernel/debug/" SYSCALL_TRACEPOINT, "");
    if (tracepoint < 0)
        return false;
    CLEANUP(buffer_deinit) Buffer threads = {0};
    for (size_t i = 0; i < ints_count(&group->pids); i++) {
        char folder[64];
        snprintf(folder, sizeof(folder), "/proc/%d/task", ints_at(&group->pids, i));
        ints_append_entries(&threads, folder);
    }
    struct perf_event_attr event = {
        .type = PERF_TYPE_TRACEPOINT, .size = sizeof(event), .config = tracepoint, .inherit = 1};
    for (size_t i = 0; i < ints_count(&threads); i++) {
        const long fd = syscall(SYS_perf_event_open, &event, ints_at(&threads, i), -1, -1,
                                PERF_FLAG_FD_CLOEXEC);
        if (fd >= 0) {
            ints_append(&counter->fds, (int)fd);
        } else if (errno != ESRCH) {
            syscall_counter_stop(counter);
            return false;
        }
    }
    return true;
}

uint64_t syscall_counter_stop(SyscallCounter *counter) {
    uint64_t total = 0;
    for (size_t i = 0; i < ints_count(&counter->fds); i++) {
        uint64_t count = 0;
        must_libc(read(ints_at(&counter->fds, i), &count, sizeof(count)), "read a counter");
        total += count;
    }
    /* Closing can be slow, so all are read first. */
    for (size_t i = 0; i < ints_count(&counter->fds); i++)
        close(ints_at(&counter->fds, i));
    buffer_deinit(&counter->fds);
    return total;
}
