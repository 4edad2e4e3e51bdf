/*
 * The binders that the manager keeps. One binder may serve as several names and callbacks: each use
 * is a Hold on its one Ref. A death is only noted when it is reported, and acted on in refs_reap,
 * so nothing disappears in the middle of a request.
 */
#pragma once

#include "base/list.h"
#include "base/table.h"
#include "sm/names/platform.h"

typedef struct Manager Manager;
typedef struct Hold Hold;

/* It must drop the hold. */
typedef void DeathHandler(Manager *manager, Hold *hold);

typedef struct Refs {
    Platform *platform;
    Ref *by_handle;
    List dead;
} Refs;

struct Ref {
    uint32_t handle;
    bm_object *object;
    ObjectKey key; /* its serial is 0 until it is needed */
    Refs *refs;
    List holds;
    List dead_link;
    UT_hash_handle hh;
};

struct Hold {
    Ref *ref; /* NULL while it holds nothing */
    List link;
    DeathHandler *on_death;
};

void refs_init(Refs *refs, Platform *platform);
/* Runs the death handlers of every dead binder's holds. */
void refs_reap(Refs *refs, Manager *manager);
/* Ends every hold in the same way. */
void refs_reap_all(Refs *refs, Manager *manager);
void ref_mark_dead(Ref *ref);

/*
 * Holds an object of the request being served, in place of what was held before. Returns 0,
 * -ENOMEM, or -EINVAL if that is not another process's binder.
 */
int hold_take(Hold *hold, Refs *refs, const struct flat_binder_object *object,
              DeathHandler *on_death);
/* The same for an object that an earlier manager held. Returns as platform_recover does. */
int hold_recover(Hold *hold, Refs *refs, ObjectKey *key, DeathHandler *on_death);
/* As platform_identify. */
int hold_identify(const Hold *hold, ObjectKey *key);
void hold_drop(Hold *hold);
bool hold_is(const Hold *hold, const struct flat_binder_object *object);
struct flat_binder_object hold_flatten(const Hold *hold);
/* As platform_send. */
int hold_send(const Hold *hold, uint32_t code, FlatWriter *request);
