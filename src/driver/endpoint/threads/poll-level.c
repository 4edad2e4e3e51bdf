#include "driver/endpoint/threads/poll-level.h"
#include <sys/syscall.h>
#include <unistd.h>

/* While threads are known to be inside a poll, it answers for them alone. */
static bool level_now(const Threads *threads) {
    bool somebody_polls = false;
    bool own_work = false;
    LIST_FOR_EACH (thread, &threads->pollers, Thread, in_pollers) {
        if (thread->polling && poll_is_ready(thread))
            return true;
        somebody_polls |= thread->polling;
        own_work |= thread->has_waking_work && !thread->waiter;
    }
    if (somebody_polls || !threads->waits->always_polled)
        return false;
    return own_work || !link_is_open(&threads->broker->link) ||
           (!list_is_empty(&threads->work) && threads->dispatched == 0);
}

void poll_set_level(Threads *threads) {
    const bool level = level_now(threads);
    uint64_t count = 1;
    if (level != threads->level)
        syscall(level ? SYS_write : SYS_read, threads->waits->level_fd, &count, sizeof count);
    threads->level = level;
}

void poll_enlist(Thread *thread) {
    if (!list_is_linked(&thread->in_pollers))
        list_append(&thread->threads->pollers, &thread->in_pollers);
}
