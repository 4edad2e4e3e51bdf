/* What a poll of the device does before and after it waits. */
#include "driver/endpoint/device-file.h"
#include "driver/endpoint/endpoint-state.h"
#include "driver/endpoint/threads/poll-level.h"

int endpoint_fd(Endpoint *endpoint) {
    if (endpoint->waits.driven)
        return endpoint->waits.slots[0].epoll;
    const int cancel_state = endpoint_enter(endpoint);
    endpoint->waits.always_polled = true;
    endpoint_leave(endpoint, cancel_state);
    return endpoint_level_fd(endpoint);
}

int endpoint_level_fd(const Endpoint *endpoint) {
    DEFER_CANCELLATION;
    return private_table_require(endpoint->waits.table, endpoint->waits.level_fd);
}

bool endpoint_poll_begin(Endpoint *endpoint, PollStyle style) {
    const int cancel_state = endpoint_enter(endpoint);
    read_links(&endpoint->waits);
    Thread *thread = thread_current(&endpoint->threads);
    if (!thread) {
        endpoint_leave(endpoint, cancel_state);
        return true;
    }
    if (style == POLL_MAY_SPIN && !poll_is_ready(thread)) {
        Waiter waiter = {0};
        thread_start_waiting(thread, &waiter, thread_is_available(thread));
        wait_briefly(&endpoint->waits, &waiter, WAIT_WORK);
        thread_stop_waiting(thread);
    }
    const bool ready = poll_is_ready(thread);
    if (ready && style != POLL_NEEDS_LEVEL) {
        endpoint_leave(endpoint, cancel_state);
        return true;
    }
    poll_add_thread(thread);
    endpoint->waits.sleepers += !thread->polling;
    thread->polling = true;
    wait_unlock_to_sleep(&endpoint->waits);
    cancel_restore(&cancel_state);
    return ready;
}

bool endpoint_poll_end(Endpoint *endpoint, bool told_ready) {
    const int cancel_state = endpoint_enter(endpoint);
    Thread *thread = thread_current(&endpoint->threads);
    const bool ready = !thread || poll_is_ready(thread);
    if (thread) {
        endpoint->waits.sleepers -= thread->polling;
        thread->polling = false;
        thread->told_ready = ready || told_ready;
    }
    endpoint_leave(endpoint, cancel_state);
    return ready;
}
