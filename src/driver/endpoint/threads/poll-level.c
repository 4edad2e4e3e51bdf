#include "driver/endpoint/threads/poll-level.h"
#include <errno.h>

/* Work that a sleeping reader has been woken for wakes no poller, however slow that reader is. */
static bool wakes_poller(const Thread *thread) {
    const bool is_taken = thread->threads->dispatched > 0;
    return is_taken ? thread_has_work(thread, false) : poll_is_ready(thread);
}

/* While threads are known to be inside a poll, it answers for them alone. */
static bool level_now(const Threads *threads) {
    bool somebody_polls = false;
    bool own_work = false;
    LIST_FOR_EACH (thread, &threads->pollers, Thread, in_pollers) {
        if (thread->polling && wakes_poller(thread))
            return true;
        somebody_polls |= thread->polling;
        own_work |= thread->has_waking_work && !thread->waiter;
    }
    const Program *program = threads->waits->program;
    if ((somebody_polls && !(program && program->uses_epoll)) || !threads->waits->always_polled)
        return false;
    return own_work || threads->broker->has_ended ||
           (!list_is_empty(&threads->work) && threads->dispatched == 0);
}

static int raise_level(int socket, UNUSED void *argument) {
    return send(socket, "", 1, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 ? -errno : 0;
}

static int lower_level(int socket, UNUSED void *argument) {
    char byte;
    return recv(socket, &byte, 1, MSG_DONTWAIT) < 0 ? -errno : 0;
}

void poll_set_level(Threads *threads) {
    const bool level = level_now(threads);
    const Waits *waits = threads->waits;
    if (waits->program && level != threads->level)
        waits->program->calls->set_level(waits->program, level);
    else if (level && !threads->level)
        private_table_use(waits->table, waits->level_input, raise_level, NULL);
    else if (!level && threads->level)
        private_table_use(waits->table, waits->level_fd, lower_level, NULL);
    threads->level = level;
}

void poll_add_thread(Thread *thread) {
    if (!list_is_linked(&thread->in_pollers))
        list_append(&thread->threads->pollers, &thread->in_pollers);
}
