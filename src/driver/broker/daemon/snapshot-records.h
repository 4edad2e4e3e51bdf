/* The records of a snapshot. Brokers of different releases exchange them; see snapshot.h. */
#pragma once

#include "driver/link/control.h"

/* A record refers only to what comes before it. */
typedef enum SavedKind {
    SAVED_BROKER,
    SAVED_DEVICE,
    SAVED_PROC,
    SAVED_NODE,
    SAVED_REF,
    SAVED_MANAGER,
    SAVED_PAIR,
    SAVED_QUERY,
    SAVED_UNREAD_CONNECTION,
    SAVED_FAILURE,
    SAVED_COUNT,
    SAVED_KIND_COUNT,
} SavedKind;

/* The record follows, and then `tail_size` bytes that belong to it. */
typedef struct SavedHeader {
    uint32_t kind;
    uint32_t size;
    uint64_t tail_size;
} SavedHeader;

/* A place in the list of descriptors, counted from 1. 0 is none. */
typedef uint32_t SavedFd;

typedef struct SavedBroker {
    uint64_t last_id;
    uint32_t uid;
    uint32_t presence_state;
    SavedFd presence;
    SavedFd writable_presence;
    ContextId last_context;
    uint32_t unused;
    uint64_t started_at; /* of the first broker in the line */
} SavedBroker;

/* One that BINDER_CTL_ADD has made. */
typedef struct SavedDevice {
    ContextId context;
    uint32_t uid;
    uint32_t mode;
    uint32_t is_linked;
    char name[DEVICE_NAME_SIZE];
} SavedDevice;

typedef struct SavedRing {
    uint64_t segment;
    uint64_t at;
    uint64_t passed;
    uint64_t segment_entered;
    uint64_t needs_trim;
} SavedRing;

typedef struct SavedProc {
    uint64_t id;
    uint64_t handovers;
    SavedRing in;
    SavedRing out;
    SavedFd socket;
    SavedFd pidfd;
    SavedFd presence;
    SavedFd memory; /* none: it has no link */
    uint32_t version;
    int32_t pid;
    uint32_t opener_uid;
    uint32_t uid;
    ContextId context;
    uint32_t flags;
    uint32_t doorbells_sent;
    uint32_t doorbells_drained;
    uint32_t rung_for;
    uint32_t doorbells_at_handover;
    uint32_t overdue_queries;
    uint32_t has_said_hello;
    uint32_t has_proved_root;
    uint32_t is_intercepted;
    uint32_t got_call_frozen;
    uint32_t got_oneway_frozen;
    uint32_t misses_states;
    char label[LABEL_SIZE];
    uint64_t key;
    uint32_t rejoins;
    uint32_t is_unclaimed;
    uint32_t traced_by;
    uint32_t is_tracer;
    uint32_t tracer_slot;
    ContextId traced_context;
} SavedProc;

typedef struct SavedNode {
    NodeId id;
    uint64_t flags;
} SavedNode;

typedef struct SavedRef {
    NodeId node;
    uint64_t holder;
    uint64_t grants;
    uint64_t strong_grants;
    uint32_t has_granter;
    uint32_t granter_uid;
} SavedRef;

typedef struct SavedManager {
    NodeId node;
    ContextId context;
    uint32_t uid;
    uint64_t reserved_until;
} SavedManager;

typedef struct SavedPair {
    uint64_t asker;
    uint64_t owner;
    uint64_t link;
} SavedPair;

/* Its tail is the awaited ids, and then the reports. */
typedef struct SavedQuery {
    uint64_t asker;
    uint64_t deadline;
    uint64_t awaited_size;
    QueryEvent event;
    Answer answer;
} SavedQuery;

typedef struct SavedUnreadConnection {
    uint64_t id;
    uint64_t handovers;
    uint32_t uid;
    SavedFd socket;
} SavedUnreadConnection;

typedef struct SavedFailure {
    uint64_t number;
    uint64_t stamp;
    int32_t pid;
    uint32_t uid;
    Row row;
} SavedFailure;

typedef struct SavedCount {
    uint64_t kind;
    uint64_t made;
    uint64_t freed;
    uint64_t made_by_closed;
    uint64_t freed_by_closed;
} SavedCount;
