/* What a group of processes uses: CPU time, memory and system calls, with all their threads. */
#pragma once

#include "base/buffer.h"
#include <stdbool.h>
#include <sys/types.h>

/* All zeros is an empty one. */
typedef struct Group {
    Buffer pids;
} Group;

#define AUTO_GROUP CLEANUP(group_deinit)

void group_deinit(Group *group);
void group_add(Group *group, pid_t pid);
/* Adds the process and all that descend from it now. */
void group_add_family(Group *group, pid_t pid);
/* The agents of programs whose node is in that folder. They are nobody's children. */
void group_add_agents(Group *group, const char *folder);

/* Since each began. A process that has ended is a fault. */
uint64_t group_cpu_ns(const Group *group);
/* Sleeps, and returns how much of one core the group used meanwhile. */
double group_watch_cpu_percent(const Group *group, double seconds);
/*
 * Proportional set size: resident memory, with each shared page divided among its users.
 * NAN if a process hides it from this user.
 */
double group_memory_kib(const Group *group);

typedef struct SyscallCounter {
    Buffer fds;
} SyscallCounter;

/* Counting slows system calls. False if this user may not read the kernel's tracepoints. */
bool syscall_counter_start(SyscallCounter *counter, const Group *group);
uint64_t syscall_counter_stop(SyscallCounter *counter);
