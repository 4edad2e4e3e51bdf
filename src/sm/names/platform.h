/*
 * What the servicemanager's logic asks of the driver and of bindermeshd. The daemon defines these
 * functions in server.c; tests link their own.
 */
#pragma once

#include "client/format/flat.h"

typedef struct Host Host;
typedef struct Ref Ref;

/* Keeps a handle of the request being served, and calls ref_mark_dead when its object dies. */
bm_object *host_hold(Host *host, uint32_t handle, Ref *ref);
void host_release(bm_object *object, Ref *ref);

/* A oneway call. It takes what `request` holds and leaves it empty. */
int host_send(Host *host, bm_object *object, uint32_t code, FlatWriter *request);
/* As BINDER_GET_NODE_INFO_FOR_REF counts, or a status. Our driver asks the object's owner. */
int host_strong_count(bm_object *object);
/* The same without asking the owner, so it may leave out the calls that are queued there. */
int host_count_holders(bm_object *object);

void host_start_service(Host *host, const char *name);
