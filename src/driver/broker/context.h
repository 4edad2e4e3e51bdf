/*
 * Contexts: the three that every node has, and one for each device that BINDER_CTL_ADD has made. An
 * added one lasts while it has a name or an open, and is charged to the user who made it.
 */
#pragma once

#include "driver/broker/proc.h"
#include <stdio.h>

typedef struct ContextManager {
    BrokerNode *node;
    bool uid_is_bound; /* the first manager's uid keeps the role */
    uid_t uid;
    uint64_t reserved_until; /* for the successor of a manager with PEER_KEEPS_NAMES */
} ContextManager;

struct BrokerContext {
    Broker *broker;
    uint64_t id; /* a ContextId */
    UT_hash_handle by_id;
    UT_hash_handle by_name; /* while `is_linked` */
    char name[DEVICE_NAME_SIZE];
    bool is_linked;
    User *owner; /* NULL for the three */
    mode_t mode;
    uint64_t opens;
    ContextManager manager;
};

TABLE_DEFINE(context_table, BrokerContext, id, by_id)

/* Makes the three. */
int context_init_all(Broker *broker);
void context_free_all(Broker *broker);

/* Adds a copy of `model`, without its manager and opens. It charges no quota. NULL: no memory. */
BrokerContext *context_add(Broker *broker, const BrokerContext *model);

/* Makes it the process's context, if its mode lets that process open it. */
int context_join(Proc *proc, ContextId id);
void context_leave(Proc *proc);

/* Carries out a HELLO_DEVICE, and fills in the answer. */
int context_serve(Proc *asker, DeviceAction action, const DeviceRequest *request, Welcome *welcome);

/* The name as one word of a view: any byte that could end the word is written as %NN. */
void context_print_name(FILE *out, const BrokerContext *context);
