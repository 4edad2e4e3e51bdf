/* Death and freeze notifications. A handle has at most one of each. */
#pragma once

#include "driver/endpoint/objects/object-tables.h"

/* Its work is in a queue, or in the list of those read but not yet confirmed, or nowhere. */
struct Watch {
    Work work;
    binder_uintptr_t cookie;
    bool cleared;    /* no handle has it any more */
    bool confirming; /* what it says next is that it was cleared */
    bool read;
    bool frozen;
    bool again; /* once confirmed, it has more to say */
};

/* The commands; those for deaths ignore misuse, and the others return -EINVAL. */
int watch_request_death(ObjectTables *tables, const struct binder_handle_cookie *request);
void watch_clear_death(ObjectTables *tables, Thread *thread,
                       const struct binder_handle_cookie *request);
void watch_confirm_death(ObjectTables *tables, Thread *thread, binder_uintptr_t cookie);
int watch_request_freeze(ObjectTables *tables, const struct binder_handle_cookie *request);
int watch_clear_freeze(ObjectTables *tables, const struct binder_handle_cookie *request);
int watch_confirm_freeze(ObjectTables *tables, binder_uintptr_t cookie);

void watch_notice_death(BinderRef *ref);
void watch_notice_freeze(BinderRef *ref);

/* The return command for a watch just taken from a queue, with its argument. May free it. */
uint32_t watch_read(ObjectTables *tables, Watch *watch, AbiFrozenState *argument);

/* Frees it wherever it is. NULL is fine. */
void watch_discard(ObjectTables *tables, Watch *watch);
/* Frees those that outlived their handles. */
void watch_free_all(ObjectTables *tables);
