#include "driver/endpoint/poll.h"
#include "driver/endpoint/hosted.h"
#include "driver/endpoint/link-reader.h"
#include "driver/endpoint/waiting/wait.h"
#include <sys/syscall.h>

static bool is_ready(const Thread *thread) {
    return thread_has_work(thread, thread_is_available(thread));
}

/* While threads are known to be inside a poll, it answers for them alone. */
static bool level_now(const Endpoint *endpoint) {
    bool somebody_polls = false;
    bool own_work = false;
    LIST_FOR_EACH (thread, &endpoint->pollers, Thread, in_pollers) {
        if (thread->polling && is_ready(thread))
            return true;
        somebody_polls |= thread->polling;
        own_work |= thread->has_waking_work && !thread->waiter;
    }
    if (somebody_polls || !endpoint->always_polled)
        return false;
    return own_work || !link_is_open(&endpoint->broker) ||
           (!list_is_empty(&endpoint->work) && endpoint->dispatched == 0);
}

void poll_set_level(Endpoint *endpoint) {
    const bool level = level_now(endpoint);
    uint64_t count = 1;
    if (level != endpoint->level)
        syscall(level ? SYS_write : SYS_read, endpoint->level_fd, &count, sizeof count);
    endpoint->level = level;
}

void poll_enlist(Thread *thread) {
    if (!list_is_linked(&thread->in_pollers))
        list_append(&thread->endpoint->pollers, &thread->in_pollers);
}

int endpoint_fd(Endpoint *endpoint) {
    if (endpoint->driven)
        return endpoint->slots[0].epoll;
    const int cancel_state = endpoint_enter(endpoint);
    endpoint->always_polled = true;
    endpoint_leave(endpoint, cancel_state);
    return endpoint->level_fd;
}

int endpoint_level_fd(const Endpoint *endpoint) {
    return endpoint->level_fd;
}

bool endpoint_poll_begin(Endpoint *endpoint, PollStyle style) {
    const int cancel_state = endpoint_enter(endpoint);
    read_links(endpoint);
    Thread *thread = thread_current(endpoint);
    if (!thread) {
        endpoint_leave(endpoint, cancel_state);
        return true;
    }
    if (style == POLL_MAY_SPIN && !is_ready(thread)) {
        Waiter waiter = {0};
        thread_start_waiting(thread, &waiter, thread_is_available(thread));
        wait_briefly(endpoint, &waiter, WAIT_WORK);
        thread_stop_waiting(thread);
    }
    const bool ready = is_ready(thread);
    if (ready && style != POLL_NEEDS_LEVEL) {
        endpoint_leave(endpoint, cancel_state);
        return true;
    }
    poll_enlist(thread);
    endpoint->sleepers += !thread->polling;
    thread->polling = true;
    endpoint_unlock_to_sleep(endpoint);
    cancel_restore(&cancel_state);
    return ready;
}

bool endpoint_poll_end(Endpoint *endpoint, bool told_ready) {
    const int cancel_state = endpoint_enter(endpoint);
    Thread *thread = thread_current(endpoint);
    const bool ready = !thread || is_ready(thread);
    if (thread) {
        endpoint->sleepers -= thread->polling;
        thread->polling = false;
        thread->told_ready = ready || told_ready;
    }
    endpoint_leave(endpoint, cancel_state);
    return ready;
}
