#include "sm/names/ref.h"

enum {
    /* What Android's C manager writes: the lowest priority, and "accepts descriptors". */
    HANDLE_FLAGS = 0x7f | FLAT_BINDER_FLAG_ACCEPTS_FDS
};

TABLE_DEFINE(ref_table, Ref, handle, hh)

void refs_init(Refs *refs, Platform *platform) {
    *refs = (Refs){.platform = platform};
    list_init(&refs->dead);
}

void ref_mark_dead(Ref *ref) {
    if (!list_is_linked(&ref->dead_link))
        list_append(&ref->refs->dead, &ref->dead_link);
}

void refs_reap(Refs *refs, Manager *manager) {
    /* A Ref leaves the list with its last hold. */
    for (const Ref *ref; (ref = LIST_FIRST_OF(&refs->dead, Ref, dead_link));) {
        Hold *hold = LIST_FIRST_OF(&ref->holds, Hold, link);
        hold->on_death(manager, hold);
    }
}

void refs_reap_all(Refs *refs, Manager *manager) {
    TABLE_FOR_EACH (ref, refs->by_handle, Ref, hh)
        ref_mark_dead(ref);
    refs_reap(refs, manager);
}

static Ref *refs_ensure(Refs *refs, uint32_t handle) {
    Ref *ref = ref_table_find(refs->by_handle, handle);
    if (ref)
        return ref;
    ref = calloc(1, sizeof *ref);
    if (!ref)
        return NULL;
    ref->handle = handle;
    ref->refs = refs;
    list_init(&ref->holds);
    list_init(&ref->dead_link);
    ref->object = platform_hold(refs->platform, handle, ref);
    if (ref->object && ref_table_add(&refs->by_handle, ref))
        return ref;
    if (ref->object)
        platform_release(ref->object, ref);
    free(ref);
    return NULL;
}

int hold_take(Hold *hold, Refs *refs, const struct flat_binder_object *object,
              DeathHandler *on_death) {
    if (object->hdr.type != BINDER_TYPE_HANDLE || object->handle == 0)
        return -EINVAL;
    if (hold_is(hold, object))
        return 0;
    Ref *ref = refs_ensure(refs, object->handle);
    if (!ref)
        return -ENOMEM;
    hold_drop(hold);
    hold->ref = ref;
    hold->on_death = on_death;
    list_append(&ref->holds, &hold->link);
    return 0;
}

int hold_recover(Hold *hold, Refs *refs, ObjectKey *key, DeathHandler *on_death) {
    struct flat_binder_object object = {.hdr.type = BINDER_TYPE_HANDLE};
    const int r = platform_recover(refs->platform, key, &object.handle)
                      ?: hold_take(hold, refs, &object, on_death);
    if (r == 0)
        hold->ref->key = *key;
    return r;
}

int hold_identify(const Hold *hold, ObjectKey *key) {
    Ref *ref = hold->ref;
    const int r =
        ref->key.serial ? 0 : platform_identify(ref->refs->platform, ref->object, &ref->key);
    *key = ref->key;
    return r;
}

void hold_drop(Hold *hold) {
    Ref *ref = hold->ref;
    if (!ref)
        return;
    hold->ref = NULL;
    list_unlink(&hold->link);
    if (!list_is_empty(&ref->holds))
        return;
    list_unlink(&ref->dead_link);
    ref_table_remove(&ref->refs->by_handle, ref);
    if (ref->key.serial)
        platform_forget(ref->refs->platform, &ref->key);
    platform_release(ref->object, ref);
    free(ref);
}

bool hold_is(const Hold *hold, const struct flat_binder_object *object) {
    return hold->ref && object->hdr.type == BINDER_TYPE_HANDLE &&
           object->handle == hold->ref->handle;
}

struct flat_binder_object hold_flatten(const Hold *hold) {
    struct flat_binder_object object = {.hdr.type = BINDER_TYPE_HANDLE, .flags = HANDLE_FLAGS};
    object.handle = hold->ref->handle;
    return object;
}

int hold_send(const Hold *hold, uint32_t code, FlatWriter *request) {
    return platform_send(hold->ref->refs->platform, hold->ref->object, code, request);
}
