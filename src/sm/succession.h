/*
 * How one servicemanager gets the objects of the one before it: from the broker on the userspace
 * driver, and from the handle store on the kernel's. Either way it serves no request until it has
 * them, so a look-up never misses a name that is about to return.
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
    bm_object *store;
    bool has_had_store;
    ObjectKey last_key;
    uint64_t awaits_store_until; /* 0 once requests are served */
} Succession;

/* Before handle 0 is taken. With a negative `journal_fd` nothing is restored or kept. */
int succession_begin(Succession *succession, Manager *manager, bm_connection *connection,
                     int journal_fd);
/* Gives up on a store that has not called in time. Returns when it will, or UINT64_MAX. */
uint64_t succession_run(Succession *succession, uint64_t now);
/* Before manager_deinit, so that what it lets go is still kept. */
void succession_end(Succession *succession);

/* For each two-way call to handle 0, before anything else. True: it is served, with `*status`. */
bool succession_takes_call(Succession *succession, uint32_t code, bm_parcel *request, int *status);
/* For each death, before it is acted on. */
void succession_note_death(Succession *succession);

/* As the platform's functions of these names. */
int succession_identify(Succession *succession, bm_object *object, ObjectKey *key);
void succession_forget(Succession *succession, const ObjectKey *key);
int succession_recover(Succession *succession, ObjectKey *key, uint32_t *handle);
