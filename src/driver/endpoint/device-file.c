#include "driver/endpoint/device-file.h"
#include "base/clock.h"
#include "driver/endpoint/calls/send.h"
#include "driver/endpoint/endpoint-state.h"

static const uint64_t uid_change_timeout = 100 * NS_PER_MS;

void endpoint_forget_map(Endpoint *endpoint) {
    const int cancel_state = endpoint_enter(endpoint);
    endpoint->calls.map.length = 0;
    atomic_store(&endpoint->waits.presence->map_size, 0);
    endpoint_leave(endpoint, cancel_state);
}

void endpoint_leave_lost_copies(Endpoint *endpoint, const struct timespec *deadline) {
    Waits *waits = &endpoint->waits;
    if (!private_table_await_uses(waits->table, deadline) ||
        pthread_mutex_timedlock(&waits->lock, deadline) != 0)
        return;
    const int cancel_state = cancel_disable();
    wait_leave_lost_copies(waits);
    endpoint_leave(endpoint, cancel_state);
}

void endpoint_set_nonblock(Endpoint *endpoint, bool nonblock) {
    const int cancel_state = endpoint_enter(endpoint);
    endpoint->nonblock = nonblock;
    endpoint_leave(endpoint, cancel_state);
}

void endpoint_interrupt(Endpoint *endpoint, pid_t tid) {
    const int cancel_state = endpoint_enter(endpoint);
    Thread *thread = thread_table_find(endpoint->threads.table, tid);
    if (thread)
        thread_wake(thread);
    endpoint_leave(endpoint, cancel_state);
}

static bool wake_slow_receivers(Endpoint *endpoint) {
    bool behind = false;
    const int cancel_state = endpoint_enter(endpoint);
    TABLE_FOR_EACH (peer, endpoint->peers.table, PeerProcess, by_id) {
        if (link_is_open(&peer->link) && ring_backlog(&peer->link.out) > 0) {
            link_ring(&peer->link, link_look(&peer->link));
            behind = true;
        }
    }
    endpoint_leave(endpoint, cancel_state);
    return behind;
}

/* A receiver that checks root's word after the change would find the new uid. */
void endpoint_before_uid_change(Endpoint *endpoint) {
    DEFER_CANCELLATION;
    const uint64_t deadline = clock_now() + uid_change_timeout;
    while (geteuid() == 0 && wake_slow_receivers(endpoint) && clock_now() < deadline)
        usleep(200);
}

void endpoint_after_uid_change(Endpoint *endpoint) {
    const int cancel_state = endpoint_enter(endpoint);
    send_identity(&endpoint->calls);
    endpoint_leave(endpoint, cancel_state);
}

void endpoint_before_fork(Endpoint *endpoint) {
    DEFER_CANCELLATION;
    endpoint_lock(endpoint);
    /* The child keeps the open alive through this copy. */
    if (link_is_open(&endpoint->broker.link))
        private_table_require(endpoint->waits.table, endpoint->broker.link.socket);
}

void endpoint_after_fork(Endpoint *endpoint, bool in_child) {
    DEFER_CANCELLATION;
    if (!in_child) {
        endpoint_unlock(endpoint);
        return;
    }
    if (endpoint->waits.table) {
        private_table_close_copies(endpoint->waits.table, endpoint->broker.link.socket);
        return;
    }
    TABLE_FOR_EACH (peer, endpoint->peers.table, PeerProcess, by_id)
        if (link_is_open(&peer->link))
            close(peer->link.socket);
    while (endpoint->waits.ended_count > 0)
        close(endpoint->waits.ended_sockets[--endpoint->waits.ended_count]);
    membership_close_fds(&endpoint->membership);
    wait_close_fds(&endpoint->waits);
}

void endpoint_close_inherited(Endpoint *endpoint) {
    DEFER_CANCELLATION;
    if (endpoint->waits.table)
        private_table_close_copies(endpoint->waits.table, -1);
    else if (link_is_open(&endpoint->broker.link))
        fd_close(&endpoint->broker.link.socket);
}
