#include "bridge/files/eventfd/eventfds.h"
#include "base/clock.h"
#include "base/fd.h"
#include "bridge/blocking/blocking-guard.h"
#include "bridge/files/eventfd/holders.h"
#include "bridge/files/open-file.h"
#include <fcntl.h>
#include <poll.h>
#include <sys/eventfd.h>

#define FIRST_SEARCH_NS (100 * NS_PER_MS)
#define LAST_SEARCH_NS (60 * NS_PER_SECOND)

enum {
    /* A descriptor that is on its way to a program shows nowhere, so one search is not enough. */
    MISSES_TO_RELEASE = 2,
    /* A semaphore is lowered one read at a time. */
    MAX_READS = 1 << 16,
};

typedef struct Eventfd {
    SharedFd base;
    IndexEntry by_id;
    int fd;
    uid_t sender;    /* whose share it is in */
    uint64_t count;  /* that the other side has, or will have */
    uint64_t n_sent; /* in parcels */
    uint64_t n_received;
    unsigned n_misses;
} Eventfd;

typedef struct PeerEventfds {
    Peer *peer;
    Index by_id;
    int changed; /* an epoll of them all, so that a parcel waits for no idle one; or -1 */
    LoopWatch watch;
    Waiter for_room;
    uint64_t synced; /* a moment */
    LoopTimer timer;
    uint64_t interval;
    HolderSearch *search;
    FileJob *job;
    Waiter for_job;
} PeerEventfds;

static const SharedFdOps ops;
static PeerKey peer_key;

static PeerEventfds *peer_eventfds(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

static Eventfd *eventfd_find(const Peer *peer, uint64_t number) {
    SharedFd *base = shared_fd_find(peer, number, &ops);
    return base ? CONTAINER_OF(base, Eventfd, base) : NULL;
}

static void eventfd_free(Eventfd *event) {
    Peer *peer = event->base.peer;
    shared_fd_deinit(&event->base);
    index_remove(&peer_eventfds(peer)->by_id, &event->by_id);
    epoll_ctl(peer_eventfds(peer)->changed, EPOLL_CTL_DEL, event->fd, NULL);
    fd_close(&event->fd);
    shared_release(peer->shared, COUNTER_EVENTFDS, event);
}

static void send_change(Eventfd *event) {
    EventfdState state;
    if (!eventfd_read_state(event->fd, &state) || state.count == event->count)
        return;
    const uint64_t lower = MIN(state.count, event->count);
    PEER_SEND_NUMBERS(event->base.peer, MESSAGE_EVENTFD_CHANGE, shared_fd_number(&event->base),
                      state.count - lower, event->count - lower);
    event->count = state.count;
}

static void send_changes(PeerEventfds *state) {
    struct epoll_event ready[64];
    state->synced = shared_next_moment(state->peer->shared);
    for (size_t n_seen = 0; n_seen < index_count(&state->by_id); n_seen += ARRAY_SIZE(ready)) {
        const int n = epoll_wait(state->changed, ready, ARRAY_SIZE(ready), 0);
        for (int i = 0; i < n; i++)
            send_change(ready[i].data.ptr);
        if (n < (int)ARRAY_SIZE(ready))
            return;
    }
}

static void on_room(Waiter *waiter) {
    loop_watch_change(&CONTAINER_OF(waiter, PeerEventfds, for_room)->watch, EPOLLIN);
}

static void on_ready(LoopWatch *watch, UNUSED uint32_t events) {
    PeerEventfds *state = CONTAINER_OF(watch, PeerEventfds, watch);
    send_changes(state);
    if (peer_is_congested(state->peer) && loop_watch_change(watch, 0) == 0)
        waiter_wait(&state->for_room, &state->peer->waiters);
}

static void on_sync(SharedFd *base, SyncRequest *request) {
    if (peer_eventfds(base->peer)->synced < request->moment)
        send_changes(peer_eventfds(base->peer));
}

static void on_cut(SharedFd *base) {
    PEER_SEND_NUMBERS(base->peer, MESSAGE_EVENTFD_END, shared_fd_number(base));
    eventfd_free(CONTAINER_OF(base, Eventfd, base));
}

static const SharedFdOps ops = {on_sync, on_cut};

/* Whether the bridge passes its changes on to another peer. */
static bool is_relayed(const Eventfd *event) {
    INDEX_FOR_EACH (peer, &event->base.peer->shared->peers, Peer, by_name)
        if (peer != event->base.peer &&
            index_find(&peer_eventfds(peer)->by_id, event->by_id.number))
            return true;
    return false;
}

static void schedule_search(PeerEventfds *state) {
    if (index_count(&state->by_id) > 0 && !state->job)
        loop_timer_set(&state->timer,
                       MIN(state->timer.deadline, state->peer->shared->now + state->interval));
}

static void on_search_timer(LoopTimer *timer) {
    PeerEventfds *state = CONTAINER_OF(timer, PeerEventfds, timer);
    HolderSearch *search = holder_search_new(index_count(&state->by_id));
    INDEX_FOR_EACH (event, &state->by_id, Eventfd, by_id)
        if (event->base.is_holder_known && event->base.n_unknown_holders == 0 && !is_relayed(event))
            search->queries[search->n_queries++] =
                (HolderQuery){event->by_id.number, shared_fd_number(&event->base),
                              event->base.holder.pid, event->base.holder.uid, false};
    state->interval = MIN(2 * state->interval, LAST_SEARCH_NS);
    state->search = search;
    state->job = file_job_run(&search->task, -1, UNKNOWN_SENDER, false, &state->for_job);
}

static void on_search_done(Waiter *waiter) {
    PeerEventfds *state = CONTAINER_OF(waiter, PeerEventfds, for_job);
    FileJobResult result;
    if (!file_job_finish(&state->job, &result))
        return;
    for (size_t i = 0; i < state->search->n_queries; i++) {
        const HolderQuery *query = &state->search->queries[i];
        Eventfd *event = eventfd_find(state->peer, query->number);
        if (!event || event->base.n_unknown_holders > 0)
            continue;
        event->n_misses = query->is_held ? 0 : event->n_misses + 1;
        if (event->n_misses == 1)
            state->interval = FIRST_SEARCH_NS;
        if (event->n_misses == MISSES_TO_RELEASE) {
            send_change(event);
            PEER_SEND_NUMBERS(state->peer, MESSAGE_EVENTFD_RELEASE, query->number,
                              event->n_received);
        }
    }
    state->search->task.release(&state->search->task);
    schedule_search(state);
}

void eventfds_begin_session(Peer *peer) {
    PeerEventfds *state = peer_add_state(peer, &peer_key, sizeof *state);
    state->peer = peer;
    state->changed = -1;
    waiter_init(&state->for_room, on_room);
    loop_timer_init(&state->timer, peer->shared->loop, on_search_timer);
    waiter_init(&state->for_job, on_search_done);
}

void eventfds_end_session(Peer *peer) {
    PeerEventfds *state = peer_eventfds(peer);
    loop_timer_stop(&state->timer);
    file_job_abandon(&state->job);
    waiter_cancel(&state->for_room);
    loop_watch_stop(&state->watch);
    fd_close(&state->changed);
}

static size_t count_eventfds(const Peer *peer) {
    return CONTEXTS_TOTAL(each, peer, index_count(&peer_eventfds(each)->by_id));
}

bool eventfds_have_room(const Peer *peer, uid_t sender, size_t count) {
    const Index *all = &peer_eventfds(peer)->by_id;
    const size_t pool = (size_t)MIN(MAX_PEER_EVENTFDS, fd_limit() / 4);
    size_t n_own = 0;
    INDEX_FOR_EACH (event, all, Eventfd, by_id)
        n_own += event->sender == sender;
    return pool_has_room(pool, count_eventfds(peer), n_own + count, count);
}

static bool watch_changes(Eventfd *event) {
    PeerEventfds *state = peer_eventfds(event->base.peer);
    if (state->changed < 0)
        state->changed = epoll_create1(EPOLL_CLOEXEC);
    /* Each write is an edge for readers, and each read is one for writers. */
    struct epoll_event edges = {EPOLLIN | EPOLLOUT | EPOLLET, {.ptr = event}};
    return (state->watch.loop || loop_watch_start(&state->watch, state->peer->shared->loop,
                                                  state->changed, EPOLLIN, on_ready) == 0) &&
           epoll_ctl(state->changed, EPOLL_CTL_ADD, event->fd, &edges) == 0;
}

/* Takes the descriptor. */
static Eventfd *eventfd_new(Peer *peer, uint64_t number, int fd, uid_t sender,
                            const EventfdState *state) {
    Eventfd *event = shared_allocate(peer->shared, COUNTER_EVENTFDS, sizeof *event);
    shared_fd_init(&event->base, &ops, peer, number);
    shared_fd_set_synced(&event->base, true);
    index_add(&peer_eventfds(peer)->by_id, &event->by_id, state->id);
    event->fd = fd;
    event->sender = sender;
    event->count = state->count;
    if (watch_changes(event))
        return event;
    eventfd_free(event);
    return NULL;
}

static void note_use(Eventfd *event) {
    PeerEventfds *state = peer_eventfds(event->base.peer);
    event->n_misses = 0;
    state->interval = FIRST_SEARCH_NS;
    schedule_search(state);
}

uint64_t eventfd_offer(Peer *peer, uint64_t parcel, int fd, uid_t sender, DescriptorFlags flags) {
    EventfdState state = {0};
    const bool is_readable = eventfd_read_state(fd, &state);
    Eventfd *event =
        is_readable ? INDEX_FIND(&peer_eventfds(peer)->by_id, state.id, Eventfd, by_id) : NULL;
    const bool is_new = is_readable && !event;
    if (is_new)
        event = eventfd_new(peer, shared_fd_next_number(peer), fd_take(&fd), sender, &state);
    fd_close(&fd);
    /* The peer fails a call that brings a number which it does not know. */
    const uint64_t number = event ? shared_fd_number(&event->base) : 0;
    if (event) {
        event->n_sent++;
        note_use(event);
    }
    if (event && !is_new)
        send_change(event);
    flags |=
        (state.is_semaphore ? DESCRIPTOR_SEMAPHORE : 0) | (event && is_new ? DESCRIPTOR_NEW : 0);
    PEER_SEND_NUMBERS(peer, MESSAGE_ATTACH_EVENTFD, parcel, number, flags, state.count);
    return number;
}

static Eventfd *accept_new(Peer *peer, uint64_t number, DescriptorFlags flags, uint64_t count) {
    EventfdState state;
    /* Both sides may fill the pool at the same time. */
    if (count_eventfds(peer) >= 2 * (size_t)MAX_PEER_EVENTFDS)
        return NULL;
    AUTO_CLOSE int fd =
        eventfd(0, EFD_CLOEXEC | (flags & DESCRIPTOR_SEMAPHORE ? EFD_SEMAPHORE : 0));
    if (fd < 0 || eventfd_write(fd, count) < 0 || !eventfd_read_state(fd, &state))
        return NULL;
    open_file_set_flags(fd, flags);
    return eventfd_new(peer, number, fd_take(&fd), UNKNOWN_SENDER, &state);
}

void eventfd_accept(Peer *peer, WireReader *fields, Arrival *arrival) {
    const uint64_t number = shared_fd_read_number(fields);
    const DescriptorFlags flags = wire_get_u32(fields);
    const uint64_t count = wire_get_u64(fields);
    if (flags & DESCRIPTOR_NEW)
        shared_fd_check_new_number(peer, number, fields);
    if (wire_error(fields))
        return;
    Eventfd *event = flags & DESCRIPTOR_NEW ? accept_new(peer, number, flags, count)
                                            : eventfd_find(peer, number);
    if (!event) {
        PEER_SEND_NUMBERS(peer, MESSAGE_EVENTFD_END, number);
        return;
    }
    event->n_received++;
    event->base.n_unknown_holders++;
    note_use(event);
    arrival->number = number;
    arrival->origins = shared_fd_was_offered_here(&event->base) ? &event->base.origins : NULL;
    arrival->fd = arrival->has_room ? fcntl(event->fd, F_DUPFD_CLOEXEC, 0) : -1;
}

void eventfd_note_delivery(Peer *peer, uint64_t number) {
    Eventfd *event = eventfd_find(peer, number);
    if (event && event->base.n_unknown_holders > 0)
        event->base.n_unknown_holders--;
}

static void raise_count(Eventfd *event, uint64_t amount) {
    amount = MIN(amount, UINT64_MAX - 1 - event->count);
    if (amount > 0 && eventfd_write(event->fd, amount) == 0)
        event->count += amount;
}

/* A read takes the whole count, so what it takes too much is put back. */
static void lower_count(Eventfd *event, uint64_t amount) {
    struct pollfd state = {.fd = event->fd, .events = POLLIN};
    amount = MIN(amount, event->count);
    eventfd_t got;
    for (int i = 0; amount > 0 && i < MAX_READS; i++) {
        if (poll(&state, 1, 0) <= 0 || eventfd_read(event->fd, &got) < 0)
            return;
        const uint64_t taken = MIN(got, amount);
        if (got > taken)
            eventfd_write(event->fd, got - taken);
        event->count -= taken;
        amount -= taken;
    }
}

void eventfds_on_change(Peer *peer, WireReader *fields) {
    Eventfd *event = eventfd_find(peer, shared_fd_read_number(fields));
    const uint64_t raised = wire_get_u64(fields);
    const uint64_t lowered = wire_get_u64(fields);
    if (wire_error(fields) || !event)
        return;
    send_change(event);
    blocking_guard_begin();
    lower_count(event, lowered);
    raise_count(event, raised);
    blocking_guard_end();
}

/* A parcel that is on its way to the peer will have a holder there again. */
void eventfds_on_release(Peer *peer, WireReader *fields) {
    Eventfd *event = eventfd_find(peer, shared_fd_read_number(fields));
    const uint64_t n_received = wire_get_u64(fields);
    if (!wire_error(fields) && event && n_received == event->n_sent)
        on_cut(&event->base);
}

void eventfds_on_end(Peer *peer, WireReader *fields) {
    Eventfd *event = eventfd_find(peer, shared_fd_read_number(fields));
    if (!wire_error(fields) && event)
        eventfd_free(event);
}
