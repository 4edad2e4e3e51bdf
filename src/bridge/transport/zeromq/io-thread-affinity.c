#include "bridge/transport/zeromq/io-thread-affinity.h"
#include "base/file.h"
#include "base/macros.h"
#include <dirent.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>

static bool is_io_thread(pid_t thread) {
    static const char wanted[] = "ZMQbg/IO/";
    char path[64];
    char name[sizeof wanted];
    snprintf(path, sizeof path, "/proc/self/task/%d/comm", thread);
    return file_read_head(path, name, sizeof name) > 0 && strcmp(name, wanted) == 0;
}

/* libzmq shows its thread only by that name. A policy that the operator chose is kept. */
static pid_t find_io_thread(void) {
    DIR *threads = opendir("/proc/self/task");
    if (!threads)
        return -1;
    pid_t found = -1;
    for (const struct dirent *entry; found < 0 && (entry = readdir(threads));) {
        const pid_t thread = (pid_t)strtol(entry->d_name, NULL, 10);
        if (is_io_thread(thread) && sched_getscheduler(thread) == SCHED_OTHER)
            found = thread;
    }
    closedir(threads);
    return found;
}

static void hold(IoThreadAffinity *affinity, int core) {
    if (affinity->thread == 0)
        affinity->thread = find_io_thread();
    if (affinity->thread < 0 || core < 0 || core >= CPU_SETSIZE)
        return;
    cpu_set_t cores;
    CPU_ZERO(&cores);
    CPU_SET(core, &cores);
    if (sched_setaffinity(affinity->thread, sizeof cores, &cores) < 0)
        return;
    if (affinity->core < 0)
        sched_setscheduler(affinity->thread, SCHED_BATCH, &(struct sched_param){0});
    affinity->core = core;
}

static void release(IoThreadAffinity *affinity) {
    if (affinity->core < 0)
        return;
    cpu_set_t cores;
    if (sched_getaffinity(0, sizeof cores, &cores) < 0)
        memset(&cores, 0xff, sizeof cores);
    sched_setaffinity(affinity->thread, sizeof cores, &cores);
    sched_setscheduler(affinity->thread, SCHED_OTHER, &(struct sched_param){0});
    affinity->core = -1;
}

static bool on_poll(LoopHook *hook) {
    IoThreadAffinity *affinity = CONTAINER_OF(hook, IoThreadAffinity, hook);
    if (loop_is_spinning(affinity->loop)) {
        const int core = sched_getcpu();
        if (core != affinity->core)
            hold(affinity, core);
    }
    return false;
}

static bool on_sleep(LoopHook *hook, UNUSED uint64_t *deadline) {
    release(CONTAINER_OF(hook, IoThreadAffinity, hook));
    return true;
}

static void on_wake(UNUSED LoopHook *hook) {
}

void io_thread_affinity_init(IoThreadAffinity *affinity, Loop *loop) {
    *affinity = (IoThreadAffinity){
        .loop = loop, .hook = {.poll = on_poll, .sleep = on_sleep, .wake = on_wake}, .core = -1};
    loop_hook_add(&affinity->hook, loop);
}

void io_thread_affinity_deinit(IoThreadAffinity *affinity) {
    release(affinity);
    loop_hook_remove(&affinity->hook);
}
