/*
 * The state of one open of the device.
 *
 * One mutex guards the endpoint and everything that it points to. It is given up only in wait.c,
 * so a function that may wait says so, and its caller must expect anything to have changed that it
 * has not pinned. The inbox's own lock is taken inside it, never the other way round.
 *
 * What arrives is taken off the links by whichever thread is here: one that reads,
 * one that waits, or else the endpoint's own background thread. That thread does what the kernel
 * does while a process is busy elsewhere.
 */
#pragma once

#include "base/list.h"
#include "base/spin.h"
#include "base/table.h"
#include "driver/endpoint/endpoint.h"
#include "driver/endpoint/memory/receive-map.h"
#include "driver/endpoint/waiting/wake-throttle.h"
#include "driver/link/inbox.h"
#include "driver/link/messages.h"
#include "driver/link/object-counts.h"

typedef struct Call Call;
typedef struct PendingRelease PendingRelease;
typedef struct Delivery Delivery;
typedef struct BinderNode BinderNode;
typedef struct PeerProcess PeerProcess;
typedef struct BinderRef BinderRef;
typedef struct EndpointThread Thread;
typedef struct Waiter Waiter;
typedef struct Watch Watch;

enum {
    CALL_BUCKETS = 256,
    COMMAND_NUMBERS = 32,
    LOG_SIZE = 32,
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
    int wake_fd; /* an eventfd, for waking it from inside the process */
    bool occupied;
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

typedef struct HandleTable {
    BinderRef **refs;
    uint64_t *taken; /* a bit for each */
    uint32_t capacity;
    uint32_t first_free_word;
} HandleTable;

typedef struct Retirement {
    List nodes;  /* retired, but alive for all that the broker has said */
    size_t sent; /* the first so many are with it, under `question` */
    uint64_t question;
} Retirement;

typedef struct CommandCount {
    uint32_t code;
    uint64_t count;
} CommandCount;

typedef struct LogEntry {
    uint64_t stamp;
    uint64_t serial;
    uint32_t id;
    uint32_t code;
    uint32_t size;
    pid_t from;
    CallKind kind;
} LogEntry;

struct Endpoint {
    pthread_mutex_t lock;

    /* Fixed once open. */
    uint64_t instance; /* never shared with another endpoint of this process */
    uint64_t id;
    pid_t pid;
    bool shares_pids; /* the broker's pids mean the same here */
    bool driven;
    unsigned max_spinners;
    int default_nice;
    uint64_t secret[4];
    Presence *presence;

    bool nonblock;
    bool checks_uid;
    uid_t uid;      /* as last told to the broker */
    uint32_t flags; /* PeerFlags: how the broker sees this process */
    bool is_root;   /* likewise */
    bool closing;
    uint32_t last_id;
    uint64_t last_serial;

    Link broker; /* closed once the broker has gone */
    List pending_requests;
    Inbox inbox;
    PeerProcess *peers;
    int callee_cpu; /* where whoever was last asked for something ran */
    int caller_cpu; /* where the latest caller ran, preferring one on another core */
    uint64_t called_from_other_core_at;

    Thread *threads;
    List idle;                /* threads that wait for the process's work, latest first */
    unsigned dispatched;      /* taken from there for that work, but not yet running */
    List work;                /* for any thread */
    List ready_virtual;       /* see endpoint_next_thread */
    List calls[CALL_BUCKETS]; /* awaiting replies, by chain, latest first */
    WakeThrottle throttle;
    uint32_t max_threads;
    uint32_t started_threads;
    bool thread_requested;
    bool detects_spam;

    Map map;
    uint32_t oneway_bytes;        /* taken from links and not yet freed */
    uint32_t mapped_oneway_bytes; /* the part of them that lies in the map */
    List starved;                 /* oneway calls whose turn has come, but that find no room */
    List transactions;            /* queued, being served, or not yet freed */
    uint64_t oneway_read_at;
    uint32_t unread_fds;

    BinderNode *nodes_by_pointer;
    BinderNode *nodes_by_serial;
    BinderNode *own_manager;
    Retirement retirement;
    Object manager; /* whom handle 0 last meant; proc 0 if not known */
    BinderRef *refs;
    HandleTable handles;
    PendingRelease *pending_releases;
    List acquired; /* Deliveries from the broker itself */
    List read_deaths;
    List read_freezes;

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

    int level_fd; /* an eventfd, readable while `level` */
    bool level;
    bool always_polled;
    List pollers; /* threads that have polled or tried */

    ObjectCounts counts;
    CommandCount written[COMMAND_NUMBERS];
    CommandCount returned[COMMAND_NUMBERS];
    LogEntry log[LOG_SIZE];
    uint64_t log_count;
    uint64_t push_back_logged_at;
};

/* Why a transaction failed. */
typedef struct FailureReason {
    Outcome outcome;
    int error; /* a positive errno; 0 for a frozen receiver */
} FailureReason;

static inline uint32_t outcome_command(Outcome outcome) {
    if (outcome == OUTCOME_DEAD)
        return BR_DEAD_REPLY;
    return outcome == OUTCOME_FROZEN ? BR_FROZEN_REPLY : BR_FAILED_REPLY;
}

static inline void command_count(CommandCount *counts, uint32_t code) {
    CommandCount *count = &counts[_IOC_NR(code) % COMMAND_NUMBERS];
    count->code = code;
    count->count++;
}

/* Each of a message's three parts is padded to this. */
static inline size_t pad8(size_t size) {
    return ALIGN_UP(size, sizeof(uint64_t));
}

static inline size_t message_size(const Message *message) {
    return pad8(message->data_size) + pad8(message->offsets_size) + pad8(message->buffers_size);
}

/* What it takes of a map or of the oneway allowance. */
static inline uint32_t message_charge(const Message *message) {
    return (uint32_t)MAX(message_size(message), sizeof(uint64_t));
}
