/*
 * How one servicemanager gets the objects of the one before it: from the broker on the userspace
 * driver, and from the handle store on the kernel's. Either way it serves no request until it has
 * them, so a look-up never misses a name that is about to return. The store also has handle 0.
 */
#pragma once

#include "driver/endpoint/endpoint.h"
#include "sm/names/manager.h"

typedef struct Succession {
    Manager *manager;
    bm_connection *connection;
    Endpoint *endpoint;   /* NULL on the kernel's driver */
    bm_object *recovered; /* the latest */

    /* On the kernel's driver alone. */
    bool needs_store;
    bm_object *store;    /* NULL from its death until the next one answers */
    bm_object *receiver; /* of the calls that the store relays */
    bm_object *self;
    ObjectKey last_key;
    uint64_t attach_at;
} Succession;

/* Before handle 0 is taken. With a negative `journal_fd` nothing is restored or kept. */
int succession_begin(Succession *succession, Manager *manager, bm_connection *connection,
                     int journal_fd);
/*
 * Has the calls to handle 0 come to `self`, or through the store to `receiver`. Both must last
 * until succession_end. It fails as context_manager_take does.
 */
int succession_take_handle_0(Succession *succession, bm_object *self, bm_object *receiver);
/* Looks for the successor of a store that has died. Returns when it is next due, or UINT64_MAX. */
uint64_t succession_run(Succession *succession, uint64_t now);
/* Before manager_deinit, so that what it lets go is still kept. */
void succession_end(Succession *succession);

/* Takes the caller off the end of a request that the store has relayed. False if none is there. */
bool succession_read_caller(bm_parcel *request, Caller *caller);
/* For each death, before it is acted on. */
void succession_note_death(Succession *succession);

/* As the platform's functions of these names. */
int succession_strong_count(const Succession *succession, const bm_object *object);
int succession_identify(Succession *succession, bm_object *object, ObjectKey *key);
void succession_forget(Succession *succession, const ObjectKey *key);
int succession_recover(Succession *succession, ObjectKey *key, uint32_t *handle);
