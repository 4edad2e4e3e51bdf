/* The binder objects that an endpoint owns, and the handles that it has to those of others. */
#pragma once

#include "driver/endpoint/peers/peer-process.h"
#include "driver/endpoint/threads/binder-thread.h"

typedef struct BinderNode BinderNode;
typedef struct BinderRef BinderRef;
typedef struct Delivery Delivery;
typedef struct Watch Watch;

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

typedef struct ObjectTables {
    BrokerClient *broker;
    Threads *threads;
    Peers *peers;
    ObjectCounts *counts;

    BinderNode *nodes_by_pointer;
    BinderNode *nodes_by_serial;
    BinderNode *own_manager;
    Retirement retirement;
    BinderRef *refs;
    HandleTable handles;
    List acquired; /* Deliveries from the broker itself */
    List read_deaths;
    List read_freezes;
} ObjectTables;

static inline void object_tables_init(ObjectTables *tables, Threads *threads, Peers *peers) {
    *tables = (ObjectTables){
        .broker = peers->broker, .threads = threads, .peers = peers, .counts = peers->counts};
    list_init(&tables->retirement.nodes);
    list_init(&tables->acquired);
    list_init(&tables->read_deaths);
    list_init(&tables->read_freezes);
}
