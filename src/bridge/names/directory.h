/*
 * Names. Each node tells each peer of those of its own names that are exported to it: all at the
 * start of a session, changes after. What peers offer is never told on, so no loop can form.
 * A ManagerSync carries local names in and peers' names out.
 *
 * An offer says which object has a name, and grants nothing. The peer makes a proxy, and claims the
 * object, only when a program there looks the name up. So an unused name costs a table entry, and a
 * bridge is a client of a service only while a program on some other host is.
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

/* What the servicemanager is asked to do with a local name, for a peer. */
typedef struct Demand {
    char name[SERVICE_NAME_SIZE];
    bool may_start;    /* the service, if it is not running */
    bool wants_object; /* which tells a lazy service that it has a client */
} Demand;

typedef enum NameChangeKind {
    NAME_REGISTERED, /* without an object, the servicemanager must ask for a loan of one */
    NAME_GONE,
    NAME_NOW_LAZY, /* the same service, with a new priority; only if `is_on_demand` */
    NAME_LENT,     /* without an object, none could be had */
    NAME_DECLARED,
    NAME_UNDECLARED,
} NameChangeKind;

/* What the servicemanager has yet to hear. */
typedef struct NameChange {
    NameChangeKind kind;
    char name[SERVICE_NAME_SIZE];
    char node[CONFIG_NAME_MAX + 1];
    Service service; /* its object is held for the taker */
} NameChange;

typedef struct Directory {
    Shared *shared;
    Objects *objects;
    /*
     * The servicemanager and the bridge give each other binders when asked. With any other
     * servicemanager the bridge must hold every service that it exports or imports.
     */
    bool is_on_demand;
    LogLimit log_limit;
    Index exports;
    List demands; /* exports that the servicemanager is to be asked for */
    List claims;  /* that wait for its answers, oldest first */
    List changes; /* of offers */
} Directory;

void directory_init(Directory *directory, Objects *objects);
void directory_deinit(Directory *directory);
void directory_begin_session(Directory *directory, Peer *peer);
void directory_end_session(Peer *peer);
/* The peers have their new settings. Names that are new to every peer follow by
 * directory_set_local. */
void directory_reload(Directory *directory, const Config *earlier);

/* exports.c */

bool directory_is_exported(const Directory *directory, const char *name);
/* A local name has come, or with a NULL object has gone. A demand is answered in the same way. */
void directory_set_local(Directory *directory, const char *name, const Service *service);
bool directory_take_demand(Directory *directory, Demand *taken);
/* Refuses the claims whose service has not come in time. */
void directory_expire_claims(Directory *directory);
uint64_t directory_deadline(const Directory *directory);
size_t directory_count_exports(const Peer *peer);

MessageHandler exports_on_ask;
MessageHandler exports_on_claim;
MessageHandler exports_on_start;

/* imports.c */

static inline bool directory_has_changes(const Directory *directory) {
    return !list_is_empty(&directory->changes);
}

bool directory_take_change(Directory *directory, NameChange *change);
/* Asks for a NAME_LENT. If the name has gone instead, that change is on its way. */
void directory_borrow(Directory *directory, const char *name, const char *node);
/* Asks the node to start the service that it declares. */
void directory_start(Directory *directory, const char *name, const char *node);

/* Visits the names that a peer offers. */
typedef void OfferVisitor(void *context, const char *name, bool is_imported);
void directory_visit_offers(const Peer *peer, OfferVisitor *visit, void *context);

MessageHandler imports_on_name;
MessageHandler imports_on_offer;
MessageHandler imports_on_gone;
MessageHandler imports_on_declare;
