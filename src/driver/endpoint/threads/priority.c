#include "driver/endpoint/threads/priority.h"
#include "base/clock.h"
#include "base/macros.h"
#include <linux/capability.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>

enum {
    NICE_LOWEST = -20,
    NICE_HIGHEST = 19,
};

static const uint64_t memory_span = 100 * NS_PER_MS;
static const ino_t first_user_namespace = 0xeffffffd;

static _Atomic uint32_t generation;

void priority_forget(void) {
    atomic_fetch_add(&generation, 1);
}

int priority_get(Priority *priority) {
    const uint64_t now = clock_now_coarse();
    const uint32_t current = atomic_load_explicit(&generation, memory_order_relaxed);
    if (UNLIKELY(now >= priority->valid_until || current != priority->generation))
        *priority = (Priority){
            .tid = priority->tid,
            .valid_until = priority->tid ? 0 : now + memory_span,
            .generation = current,
            .nice = getpriority(PRIO_PROCESS, priority->tid),
        };
    return priority->nice;
}

/* The capability counts only outside user namespaces. */
static bool may_take_any(pid_t tid) {
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3, .pid = tid};
    struct __user_cap_data_struct data[_LINUX_CAPABILITY_U32S_3] = {0};
    struct stat namespace;
    char path[32] = "/proc/self/ns/user";
    if (tid != 0)
        snprintf(path, sizeof path, "/proc/%d/ns/user", tid);
    return syscall(SYS_capget, &header, data) == 0 &&
           (data[0].effective & CAP_TO_MASK(CAP_SYS_NICE)) && stat(path, &namespace) == 0 &&
           namespace.st_ino == first_user_namespace;
}

static int find_floor(pid_t tid) {
    struct rlimit limit = {0};
    if (may_take_any(tid))
        return NICE_LOWEST;
    prlimit(tid, RLIMIT_NICE, NULL, &limit);
    return NICE_HIGHEST + 1 - (int)MIN(limit.rlim_cur, NICE_HIGHEST + 1 - NICE_LOWEST);
}

void priority_set(Priority *priority, int nice) {
    if (LIKELY(priority_get(priority) == nice) || nice > NICE_HIGHEST)
        return;
    if (!priority->knows_floor)
        priority->floor = find_floor(priority->tid);
    priority->knows_floor = true;
    nice = MAX(nice, priority->floor);
    /* The system call itself, since the preload library takes setpriority for the program's. */
    if (priority->floor <= priority->nice && nice != priority->nice &&
        syscall(SYS_setpriority, PRIO_PROCESS, priority->tid, nice) == 0)
        priority->nice = nice;
}
