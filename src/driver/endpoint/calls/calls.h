/* The calls and replies that an endpoint has under way, and the receive map that holds them. */
#pragma once

#include "driver/endpoint/memory/receive-map.h"
#include "driver/endpoint/objects/object-tables.h"

typedef struct Call Call;
typedef struct CallTrace CallTrace;
typedef struct Tracing Tracing;

enum {
    CALL_BUCKETS = 256,
    LOG_SIZE = 32,
};

/* Why a transaction failed. */
typedef struct FailureReason {
    Outcome outcome;
    int error; /* a positive errno; 0 for a frozen receiver */
} FailureReason;

typedef struct LogEntry {
    uint64_t stamp;
    uint64_t serial;
    uint32_t id;
    uint32_t code;
    uint32_t size;
    pid_t from;
    CallKind kind;
} LogEntry;

typedef struct Calls {
    Waits *waits;
    BrokerClient *broker;
    Threads *threads;
    Peers *peers;
    ObjectTables *tables;
    ObjectCounts *counts;

    Tracing *tracing;          /* NULL while no tracer watches; see call-trace.h */
    const char *const *origin; /* see endpoint_watch_origin */

    uint64_t secret[4];          /* for call_draw_chain */
    List awaiting[CALL_BUCKETS]; /* our calls that await replies, by chain, latest first */

    Map map;
    uint32_t oneway_bytes;        /* taken from links and not yet freed */
    uint32_t mapped_oneway_bytes; /* the part of them that lies in the map */
    List starved;                 /* oneway calls whose turn has come, but that find no room */
    List transactions;            /* queued, being served, or not yet freed */
    List exposed;                 /* unread, with descriptors in the program's table */
    uint64_t oneway_read_at;
    FreeList spare_transactions;

    LogEntry log[LOG_SIZE];
    uint64_t log_count;
    uint64_t push_back_logged_at;
} Calls;

static inline void calls_init(Calls *calls, ObjectTables *tables) {
    *calls = (Calls){
        .waits = tables->broker->waits,
        .broker = tables->broker,
        .threads = tables->threads,
        .peers = tables->peers,
        .tables = tables,
        .counts = tables->counts,
    };
    for (size_t i = 0; i < CALL_BUCKETS; i++)
        list_init(&calls->awaiting[i]);
    list_init(&calls->starved);
    list_init(&calls->exposed);
    list_init(&calls->transactions);
}

static inline uint32_t outcome_command(Outcome outcome) {
    if (outcome == OUTCOME_DEAD)
        return BR_DEAD_REPLY;
    return outcome == OUTCOME_FROZEN ? BR_FROZEN_REPLY : BR_FAILED_REPLY;
}
