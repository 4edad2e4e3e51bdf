#include "driver/broker/broker.h"
#include "base/clock.h"
#include "driver/broker/client-socket.h"
#include "driver/broker/closer.h"
#include "driver/broker/context.h"
#include "driver/broker/proc.h"
#include "driver/broker/query.h"
#include "driver/broker/request.h"
#include "driver/broker/tracer.h"
#include "driver/broker/unread-connection.h"
#include "driver/broker/view.h"
#include "driver/link/memory.h"
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <linux/sockios.h>
#include <sys/epoll.h>
#include <sys/mman.h>

enum {
    EVENTS_AT_ONCE = 64,
    ACCEPTS_AT_ONCE = 32,
};

/* The longest that requests may keep the broker from looking at its sockets. */
static const uint64_t busy_limit = 200 * NS_PER_US;
/* How long one user's requests may take before the others' come first. */
static const uint64_t user_share = 20 * NS_PER_MS;
static const uint64_t listen_pause = 100 * NS_PER_MS;

int broker_watch(Broker *broker, int fd, uint32_t events, Source source, uint64_t id) {
    struct epoll_event event = {.events = events, .data.u64 = id << SOURCE_BITS | source};
    return epoll_ctl(broker->epoll, EPOLL_CTL_ADD, fd, &event) < 0 ? -errno : 0;
}

void broker_plan_housekeeping(Broker *broker) {
    if (broker->housekeeping_at == UINT64_MAX)
        broker->housekeeping_at = clock_now() + NS_PER_SECOND;
}

static int measure_message_cost(void) {
    int ends[2];
    int cost = 0;
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
        return 1;
    if (write(ends[0], "", 1) == 1)
        ioctl(ends[0], SIOCOUTQ, &cost);
    close(ends[0]);
    close(ends[1]);
    return MAX(cost, 1);
}

int broker_init(Broker *broker, int listener, const uint8_t *token) {
    *broker = (Broker){
        .listener = listener,
        .closer_notifier = closer_open_notifier(),
        .presence_fd = -1,
        .writable_presence_fd = -1,
        .message_cost = measure_message_cost(),
        .uid = geteuid(),
        .has_token = token != NULL,
        .started_at = clock_now(),
        .housekeeping_at = UINT64_MAX,
        .listen_at = UINT64_MAX,
    };
    if (token)
        memcpy(broker->token, token, sizeof broker->token);
    inbox_init(&broker->inbox);
    list_init(&broker->queries);
    list_init(&broker->to_ring);
    list_init(&broker->dropped);

    broker->epoll = epoll_create1(EPOLL_CLOEXEC);
    if (broker->epoll < 0 || fcntl(listener, F_SETFL, O_NONBLOCK) < 0)
        return -errno;
    void *presence = NULL;
    broker->presence_fd = memory_create_inheritable("binder-presence", PRESENCE_SIZE, &presence,
                                                    &broker->writable_presence_fd);
    if (broker->presence_fd < 0)
        return broker->presence_fd;
    broker->presence = presence;
    if (broker->closer_notifier < 0)
        return broker->closer_notifier;
    const int r = context_init_all(broker)
                      ?: broker_watch(broker, broker->closer_notifier, EPOLLIN, SOURCE_CLOSER, 0);
    return r < 0 ? r : broker_watch(broker, listener, EPOLLIN, SOURCE_LISTENER, 0);
}

static bool balances(const ObjectCounts *counts, const char *where) {
    bool balanced = true;
    for (ObjectKind kind = 0; kind < KIND_COUNT; kind++) {
        if (counts->made[kind] == counts->freed[kind])
            continue;
        log_error("objects of the kind %s in %s: %" PRIu64 " made, but %" PRIu64 " freed",
                  view_kind_name(kind), where, counts->made[kind], counts->freed[kind]);
        balanced = false;
    }
    return balanced;
}

bool broker_deinit(Broker *broker) {
    TABLE_FOR_EACH (proc, broker->procs, Proc, by_id)
        proc_drop(proc, NULL);
    proc_reap(broker);
    context_free_all(broker);
    unread_connection_free_all(broker);
    closer_abandon_all(broker);
    fd_close(&broker->closer_notifier);
    if (broker->presence)
        munmap(broker->presence, PRESENCE_SIZE);
    fd_close(&broker->presence_fd);
    fd_close(&broker->writable_presence_fd);
    fd_close(&broker->epoll);
    fd_close(&broker->listener);
    inbox_deinit(&broker->inbox);
    const bool own = balances(&broker->counts, "the broker");
    return balances(&broker->closed_endpoints, "closed endpoints") && own;
}

static void finish_step(Broker *broker) {
    proc_reap(broker);
    proc_ring_all(broker);
}

void broker_read_requests(Broker *broker) {
    Record record;
    Link *link;
    inbox_begin(&broker->inbox);
    while ((link = inbox_next(&broker->inbox, &record))) {
        Proc *proc = CONTAINER_OF(link, Proc, link);
        User *user = proc->user;
        if (user->round != broker->inbox.round)
            user->round_time = 0;
        user->round = broker->inbox.round;
        if (user->round_time > user_share) {
            inbox_postpone(&broker->inbox, link);
            continue;
        }
        broker->last_cpu = record.cpu;
        if (record.body) {
            const uint64_t start = clock_now();
            request_handle(proc, &record);
            const uint64_t taken = clock_now() - start;
            user->round_time += MIN(taken, user_share / 10); /* we may have been preempted */
            inbox_consume(&broker->inbox, link);
        } else {
            proc_drop(proc, "its ring holds nonsense");
        }
        finish_step(broker);
    }
}

static void accept_some(Broker *broker) {
    for (int i = 0; i < ACCEPTS_AT_ONCE; i++) {
        const int fd = accept4(broker->listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK);
        if (fd >= 0) {
            proc_accept(broker, fd);
            continue;
        }
        if (errno != EAGAIN && errno != ECONNABORTED && errno != EINTR) {
            if (log_limit_allows(&broker->log_limit, clock_now()))
                log_warning("cannot accept a process: %s", strerror(errno));
            epoll_ctl(broker->epoll, EPOLL_CTL_DEL, broker->listener, NULL);
            broker->listen_at = clock_now() + listen_pause;
        }
        break;
    }
}

static void handle_event(Broker *broker, const struct epoll_event *event) {
    const Source source = (Source)(event->data.u64 & ((1U << SOURCE_BITS) - 1));
    if (source == SOURCE_LISTENER) {
        accept_some(broker);
        return;
    }
    if (source == SOURCE_CLOSER) {
        closer_run_all(broker);
        return;
    }
    /* What a process asked for before it ended, or before somebody else came, goes first. */
    const bool hung_up = source == SOURCE_SOCKET && (event->events & (EPOLLHUP | EPOLLERR));
    const bool ends = hung_up || source == SOURCE_PIDFD || (event->events & EPOLLRDHUP);
    Proc *proc = proc_table_find(broker->procs, event->data.u64 >> SOURCE_BITS);
    if (proc && (ends || !link_is_open(&proc->link))) {
        broker_read_requests(broker);
        proc = proc_table_find(broker->procs, event->data.u64 >> SOURCE_BITS);
    }
    if (!proc) {
        unread_connection_review(broker, event->data.u64 >> SOURCE_BITS);
        return;
    }
    if (hung_up || (ends && !link_is_open(&proc->link)))
        proc_drop(proc, NULL);
    else if (ends)
        proc_exited(proc);
    else if (link_is_open(&proc->link))
        client_socket_drain(&proc->link);
    else if (proc->tracer)
        tracer_resume(proc->tracer);
    else
        proc_read_hello(proc);
    finish_step(broker);
}

/* Does what is due, and returns when to come back. */
static uint64_t run_timers(Broker *broker, uint64_t now) {
    if (now >= broker->listen_at) {
        const int r = broker_watch(broker, broker->listener, EPOLLIN, SOURCE_LISTENER, 0);
        broker->listen_at = r < 0 ? now + listen_pause : UINT64_MAX;
    }
    if (now >= broker->housekeeping_at) {
        broker->housekeeping_at = inbox_trim(&broker->inbox) ? now + NS_PER_SECOND : UINT64_MAX;
        closer_run_all(broker);
        TABLE_FOR_EACH (proc, broker->procs, Proc, by_id)
            if (!proc_catch_up(proc))
                broker_plan_housekeeping(broker);
    }
    const uint64_t query_due = query_expire(broker, now);
    finish_step(broker);
    return MIN(query_due, MIN(broker->listen_at, broker->housekeeping_at));
}

static bool spin_for_request(Broker *broker, Spin *spin) {
    static const _Atomic uint32_t never = 0;
    while (spin->active && !inbox_has_news(&broker->inbox, &never, spin->shares_core ? 1 : 16))
        spin_continue(spin);
    return spin->active;
}

int broker_run(Broker *broker) {
    const bool may_spin = spin_is_enabled();
    for (uint64_t looked = 0;;) {
        Spin spin;
        presence_publish(broker->presence, &broker->presence_state, READER_WATCHING);
        broker_read_requests(broker);
        spin_begin(&spin, &broker->spin, may_spin, broker->last_cpu);
        const bool busy = spin_for_request(broker, &spin);
        if (busy) {
            spin_end(&spin, &broker->spin);
            if (spin.now - looked < busy_limit)
                continue;
        }

        const uint64_t due = run_timers(broker, spin.now);
        if (!busy)
            presence_publish(broker->presence, &broker->presence_state, READER_ASLEEP);
        const int timeout =
            busy || inbox_is_pending(&broker->inbox) ? 0 : clock_timeout_ms(due, spin.now);
        struct epoll_event events[EVENTS_AT_ONCE];
        const int count = epoll_wait(broker->epoll, events, EVENTS_AT_ONCE, timeout);
        if (count < 0 && errno != EINTR)
            return -errno;
        if (!busy)
            spin_end(&spin, &broker->spin);
        looked = clock_now();

        bool stop = false;
        for (int i = 0; i < count; i++) {
            if (events[i].data.u64 == SOURCE_STOP)
                stop = true;
            else
                handle_event(broker, &events[i]);
        }
        if (stop) {
            broker_read_requests(broker);
            return 0;
        }
    }
}
