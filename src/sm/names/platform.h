/*
 * What the servicemanager's logic asks of the driver and of bindermeshd. The daemon defines these
 * functions in server.c; tests link their own.
 */
#pragma once

#include "client/format/flat.h"
#include "driver/link/object-key.h"

typedef struct Platform Platform;
typedef struct Ref Ref;

/* Keeps a handle of the request being served, and calls ref_mark_dead when its object dies. */
bm_object *platform_hold(Platform *platform, uint32_t handle, Ref *ref);
void platform_release(bm_object *object, Ref *ref);

/* A oneway call. It takes what `request` holds and leaves it empty. */
int platform_send(Platform *platform, bm_object *object, uint32_t code, FlatWriter *request);
/* As BINDER_GET_NODE_INFO_FOR_REF counts, or a status. Our driver asks the object's owner. */
int platform_strong_count(Platform *platform, bm_object *object);
/* The same without asking the owner, so it may leave out the calls that are queued there. */
int platform_count_holders(Platform *platform, bm_object *object);

/* Has the object kept for a successor, who can find it by the key, until platform_forget. */
int platform_identify(Platform *platform, bm_object *object, ObjectKey *key);
void platform_forget(Platform *platform, const ObjectKey *key);
/*
 * Gives a handle for platform_hold, good until the next call, and brings the key up to date.
 * -ESTALE: the object will never come. -EAGAIN: it is expected in a moment. Any other: it may come.
 */
int platform_recover(Platform *platform, ObjectKey *key, uint32_t *handle);

/* The processes that keep objects for a manager, and of which none has been recovered. */
bool platform_find_unclaimed(Platform *platform, uint32_t index, pid_t *pid, uid_t *uid);

void platform_start_service(Platform *platform, const char *name);

/*
 * Holds up the request being served, and serves others, until one of those may have changed
 * something or the deadline has come. Any pointer into the manager is stale afterwards. Returns
 * the time then, or UINT64_MAX if no more requests can wait.
 */
uint64_t platform_wait(Platform *platform, uint64_t deadline);

/*
 * Asks a HIDL object of the request being served for its interfaces, and appends each with its NUL.
 * Others are served meanwhile, as in platform_wait. Returns 0 or a status.
 */
int platform_get_interface_chain(Platform *platform, uint32_t handle, Buffer *chain);
