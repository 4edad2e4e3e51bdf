/*
 * The endpoint's lock, and how threads wait.
 *
 * One mutex guards every part of the endpoint. It is given up only through this file, so a function
 * that may wait says so, and its caller must expect anything to have changed that it has not
 * pinned. The inbox's own lock is taken inside it, never the other way round.
 *
 * A waiter spins on the links while that pays, and then sleeps. One caller and one looper sleep at
 * a slot, on the doorbells themselves, so the usual message costs one wake-up; the others sleep on
 * futexes. A doorbell wakes only the first slot that has a sleeper (EPOLLEXCLUSIVE), and the
 * background thread is always at the last. Whoever wakes reads the links, so the choice is only
 * about speed.
 */
#pragma once

#include "base/macros.h"
#include "base/spin.h"
#include "driver/endpoint/waiting/wake-throttle.h"
#include "driver/link/inbox.h"
#include "driver/link/program.h"

enum {
    DEFERRED_WAKES = 8,
    ENDED_SOCKETS = 16,
};

/* The order is that in which a doorbell looks for a sleeper. */
typedef enum SleepSlotKind {
    SLEEP_SLOT_CALLER,
    SLEEP_SLOT_LOOPER,
    SLEEP_SLOT_BACKGROUND,
    SLEEP_SLOT_COUNT,
} SleepSlotKind;

/* A place where one thread sleeps on all the doorbells. */
typedef struct SleepSlot {
    int epoll;
    int wake_fd; /* a socket, for waking it from inside the process */
    bool occupied;
    pthread_t sleeper; /* while it is occupied */
} SleepSlot;

typedef enum WaitKind {
    WAIT_REPLY,
    WAIT_WORK,
    WAIT_BROKER,
    WAIT_KIND_COUNT,
} WaitKind;

typedef struct Wake {
    _Atomic uint32_t *futex; /* or else */
    int wake_fd;
} Wake;

/* Lives on the waiting thread's stack. All zeros is a fresh one. */
typedef struct Waiter {
    _Atomic uint32_t signalled;
    bool on_futex;
    SleepSlot *slot;
} Waiter;

typedef struct Waits Waits;

/* What waiting needs of the parts above it. All are called with the lock held, and never wait. */
typedef struct WaitCallbacks {
    void (*read_links)(Waits *waits);
    /* The socket of the link that was added as `peer` has woken a sleeper. */
    void (*doorbell)(Waits *waits, uint64_t peer, bool hung_up);
    /* The program has closed our descriptors, for want of a private table. */
    void (*lose_links)(Waits *waits);
    /* Wakes threads for the work that has been queued. */
    void (*dispatch)(Waits *waits);
    /* The same, and whatever else must be up to date while nobody holds the lock. */
    void (*before_unlock)(Waits *waits);
    /* The waiter that will get the process's next work, or NULL. */
    const Waiter *(*next_looper)(Waits *waits);
    void (*housekeeping)(Waits *waits, uint64_t now);
    /* The background thread has woken. Returns when it must do so again, or UINT64_MAX. */
    uint64_t (*background)(Waits *waits, uint64_t now);
} WaitCallbacks;

struct Waits {
    pthread_mutex_t lock;

    /* Fixed once open. */
    const WaitCallbacks *callbacks;
    bool driven;
    Program *program; /* NULL unless the endpoint is in an agent */
    unsigned max_spinners;
    Presence *presence;
    PrivateTable *table; /* where all the endpoint's descriptors are */
    int level_fd;        /* the socket that the program polls */
    int level_input;     /* its other end */

    Inbox inbox;
    int callee_cpu; /* where whoever was last asked for something ran */
    int caller_cpu; /* where the latest caller ran, preferring one on another core */
    WakeThrottle throttle;
    bool always_polled;

    SleepSlot slots[SLEEP_SLOT_COUNT];
    pthread_t background;
    bool has_background;
    uint64_t housekeeping_at;
    int ended_sockets[ENDED_SOCKETS]; /* see wait_close_link */
    unsigned ended_count;
    SpinHistory spins[WAIT_KIND_COUNT];
    unsigned spinners;
    unsigned sleepers;
    bool loop_is_awake;
    uint32_t presence_state;
    bool presence_is_spent; /* a doorbell has rung for it */
    Wake wakes[DEFERRED_WAKES];
    unsigned wake_count;
};

void wait_init(Waits *waits, const WaitCallbacks *callbacks, bool driven);
/* These three, and wait_add_link, are for a thread in the table. */
int wait_open_fds(Waits *waits);
void wait_close_fds(Waits *waits);
int wait_start_background(Waits *waits);
/* A thread of the program calls this first, if one of ours will start the background thread. */
void wait_prepare_background(void);
/* Makes the copies that waiting needs ahead of their use, so that no call adds descriptors. */
void wait_borrow_fds(Waits *waits);
/* Needs the lock to be free. */
void wait_stop_background(Waits *waits);
void wait_deinit(Waits *waits);

/* `peer` is what a wake-up will name: a process id, or 0 for the broker. */
int wait_add_link(Waits *waits, Link *link, uint64_t peer);
/*
 * The link ends at once, but its descriptor is closed a little later: a program that counts its
 * descriptors around a call must not see one vanish because some other process has just ended.
 */
void wait_close_link(Waits *waits, Link *link);

/* Has the background thread, which alone may call these two, wake when the file is readable. */
int wait_watch_fd(Waits *waits, int fd);
void wait_unwatch_fd(Waits *waits, int fd);
void wait_wake_background(Waits *waits);
/* For a number of the program's. */
bool wait_owns_fd(const Waits *waits, int fd);
/* After checked_fd_give_up: waits until no thread can still use such a number. It may unlock. */
void wait_leave_lost_copies(Waits *waits);

static inline void wait_lock(Waits *waits) {
    pthread_mutex_lock(&waits->lock);
}

/* Also tells the peers how to treat us now, and wakes whom the last changes concern. */
void wait_unlock(Waits *waits);

/* As wait_unlock, for a thread that goes on to sleep somewhere else. */
void wait_unlock_to_sleep(Waits *waits);

/* Spares the peers a doorbell, if this thread is about to spin for a reply anyway. */
void wait_expect_reply(Waits *waits);

/* Waits until signalled. Only WAIT_BROKER cannot end with -EINTR. */
int wait_for_signal(Waits *waits, Waiter *waiter, WaitKind kind);
/* Waits only for as long as spinning pays. */
void wait_briefly(Waits *waits, Waiter *waiter, WaitKind kind);
void wait_signal(Waits *waits, Waiter *waiter);
/* Whether an idle looper is asleep and had better stay so for now; see wake-throttle.h. */
bool wait_spares_sleeper(Waits *waits, const Waiter *waiter);

/* Handles what the first slot has collected, for a driven endpoint. */
void wait_collect(Waits *waits);
/* Has wait_do_housekeeping run in a second. */
void wait_plan_housekeeping(Waits *waits);
/* Has the pages of this link's ring given back once it is idle. */
void wait_plan_trim(Waits *waits, const Link *link);
void wait_do_housekeeping(Waits *waits, uint64_t now);

/* They take what has arrived off the links, in the order in which it was sent, and never wait. */
static inline void read_links_now(Waits *waits) {
    waits->callbacks->read_links(waits);
}

static inline void read_links(Waits *waits) {
    if (inbox_is_pending(&waits->inbox))
        read_links_now(waits);
}
