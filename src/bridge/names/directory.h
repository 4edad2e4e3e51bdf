/*
 * Names. Each node tells each peer of those of its own names that are exported to it: all at the
 * start of a session, changes after. What peers offer is never told on, so no loop can form.
 * A ManagerSync carries local names in and peers' names out.
 */
#pragma once

#include "base/log.h"
#include "bridge/objects/object.h"
#include "client/manager/private-protocol.h"

/* An object, with what the servicemanager keeps about it. */
typedef struct Service {
    Object *object;
    Stability level;
    uint32_t priority;
    bool allow_isolated;
} Service;

/* What the servicemanager has yet to hear. */
typedef struct NameChange {
    char name[SERVICE_NAME_SIZE];
    char node[CONFIG_NAME_MAX + 1];
    Service service; /* its object is held for the taker; NULL withdraws the name */
} NameChange;

typedef struct Directory {
    Shared *shared;
    LogLimit log_limit;
    Index exports;
    List changes; /* of offers */
} Directory;

void directory_init(Directory *directory, Shared *shared);
void directory_deinit(Directory *directory);

bool directory_is_exported(const Directory *directory, const char *name);
/* A local name has come or changed, or with a NULL object has gone. */
void directory_set_local(Directory *directory, const char *name, const Service *service);
static inline bool directory_has_changes(const Directory *directory) {
    return !list_is_empty(&directory->changes);
}

bool directory_take_change(Directory *directory, NameChange *change);

void directory_begin_session(Directory *directory, Peer *peer);
void directory_end_session(Peer *peer);
/* Names that have become exported follow by directory_set_local. */
void directory_reload_peer(Peer *peer, const PeerConfig *earlier);
void directory_forget_unexported(Directory *directory);

size_t directory_count_exports(const Peer *peer);
/* Visits the names that a peer offers. */
typedef void OfferVisitor(void *context, const char *name, bool is_imported);
void directory_visit_offers(const Peer *peer, OfferVisitor *visit, void *context);

MessageHandler directory_on_name;
MessageHandler directory_on_gone;
MessageHandler directory_on_ask;
