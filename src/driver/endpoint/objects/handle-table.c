#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/broker-client/pending-release.h"
#include "driver/endpoint/objects/death-freeze-watch.h"
#include "driver/endpoint/objects/object-delivery.h"
#include <errno.h>

enum {
    WORD_BITS = 64
};

static bool handles_grow(HandleTable *handles) {
    const size_t old = handles->capacity;
    const size_t capacity = MAX(2 * old, WORD_BITS);
    BinderRef **refs = realloc(handles->refs, capacity * sizeof *refs);
    if (!refs)
        return false;
    handles->refs = refs;
    uint64_t *taken = realloc(handles->taken, capacity / WORD_BITS * sizeof *taken);
    if (!taken)
        return false;
    handles->taken = taken;
    memset(refs + old, 0, (capacity - old) * sizeof *refs);
    memset(taken + old / WORD_BITS, 0, (capacity - old) / WORD_BITS * sizeof *taken);
    handles->capacity = (uint32_t)capacity;
    return true;
}

/* The lowest free number. Only the manager's node may have 0, so the bit for that is always set. */
static bool handles_add(HandleTable *handles, BinderRef *ref) {
    uint32_t word = handles->first_free_word;
    while (word < handles->capacity / WORD_BITS && handles->taken[word] == UINT64_MAX)
        word++;
    if (word == handles->capacity / WORD_BITS && !handles_grow(handles))
        return false;
    handles->first_free_word = word;
    handles->taken[0] |= 1;
    if ((ref->flags & OBJECT_MANAGER) && !handles->refs[0])
        ref->handle = 0;
    else
        ref->handle = word * WORD_BITS + (uint32_t)__builtin_ctzll(~handles->taken[word]);
    handles->refs[ref->handle] = ref;
    handles->taken[ref->handle / WORD_BITS] |= UINT64_C(1) << ref->handle % WORD_BITS;
    return true;
}

static void handles_remove(HandleTable *handles, uint32_t handle) {
    handles->refs[handle] = NULL;
    if (handle != 0)
        handles->taken[handle / WORD_BITS] &= ~(UINT64_C(1) << handle % WORD_BITS);
    handles->first_free_word = MIN(handles->first_free_word, handle / WORD_BITS);
}

static BinderRef *ref_new(ObjectTables *tables, PeerProcess *owner, const Object *object) {
    BinderRef *ref = counted_new(tables->counts, KIND_REF, sizeof *ref);
    if (!ref)
        return NULL;
    *ref =
        (BinderRef){.tables = tables, .node = object->node, .owner = owner, .flags = object->flags};
    if (handles_add(&tables->handles, ref)) {
        if (ref_table_add(&tables->refs, ref)) {
            list_append(&peer_pin(owner)->refs, &ref->in_peer);
            owner->flags |= object->flags & OBJECT_FROZEN ? PEER_FROZEN | PEER_FREEZE_BEGUN : 0;
            return ref;
        }
        handles_remove(&tables->handles, ref->handle);
    }
    counted_free(tables->counts, KIND_REF, ref);
    return NULL;
}

static void ref_free(BinderRef *ref) {
    ObjectTables *tables = ref->tables;
    watch_discard(tables, ref->death);
    watch_discard(tables, ref->freeze);
    handles_remove(&tables->handles, ref->handle);
    ref_table_remove(&tables->refs, ref);
    list_unlink(&ref->in_peer);
    peer_unpin(ref->owner);
    counted_free(tables->counts, KIND_REF, ref);
}

void ref_free_all(ObjectTables *tables) {
    TABLE_FOR_EACH (ref, tables->refs, BinderRef, by_node)
        ref_free(ref);
    pending_release_free_all(tables->broker);
    free(tables->handles.refs);
    free(tables->handles.taken);
    tables->handles = (HandleTable){0};
}

void ref_decline(ObjectTables *tables, const Object *object) {
    pending_release_add(tables->broker, object->node, 1, object->flags & OBJECT_STRONG ? 1 : 0);
}

BinderRef *ref_accept(ObjectTables *tables, const Object *object) {
    BinderRef *ref = ref_table_find(tables->refs, object->node);
    PeerProcess *owner = ref ? NULL : peer_get(tables->peers, object->node.proc);
    if (owner) {
        ref = ref_new(tables, owner, object);
        peer_unpin(owner);
    }
    if (!ref) {
        ref_decline(tables, object);
        return NULL;
    }
    const bool strong = object->flags & OBJECT_STRONG;
    ref->grants++;
    ref->strong_grants += strong;
    ++*(strong ? &ref->strong : &ref->weak);
    return ref;
}

/* The count that comes with the broker's grant becomes the program's. */
static int acquire_manager(ObjectTables *tables, bool strong) {
    const uint32_t ticket = ++tables->broker->last_id;
    const int r = broker_request(tables->broker, REQUEST_ACQUIRE_MANAGER,
                                 (Request){.a = strong, .b = ticket}, NULL, 0, NULL);
    delivery_keep_counts(tables, ticket);
    return r;
}

/* A weak handle cannot become strong, since its owner may already have let the object go. */
static bool can_count(const BinderRef *ref, bool strong) {
    return ref && (!strong || ref->strong > 0);
}

int ref_increment(ObjectTables *tables, uint32_t handle, bool strong) {
    if (handle == 0 && tables->own_manager)
        return -EINVAL;
    BinderRef *ref = ref_find(tables, handle);
    if (handle == 0 && (!can_count(ref, strong) || (ref->flags & OBJECT_DEAD))) {
        if (acquire_manager(tables, strong) != -ENOENT)
            return 0;
        ref = ref_find(tables, handle);
    }
    if (can_count(ref, strong))
        ++*(strong ? &ref->strong : &ref->weak);
    return 0;
}

void ref_decrement(ObjectTables *tables, uint32_t handle, bool strong) {
    BinderRef *ref = ref_find(tables, handle);
    if (!ref)
        return;
    uint32_t *count = strong ? &ref->strong : &ref->weak;
    if (*count == 0 || --*count > 0 || ref->strong > 0)
        return;
    const uint64_t kept = ref->weak > 0 ? 1 : 0;
    pending_release_add(tables->broker, ref->node, ref->grants - kept, ref->strong_grants);
    ref->grants = kept;
    ref->strong_grants = 0;
    if (kept == 0)
        ref_free(ref);
}

void ref_update(BinderRef *ref, uint32_t flags) {
    const bool dies = flags & ~ref->flags & OBJECT_DEAD;
    ref->flags = flags;
    if (dies)
        watch_notice_death(ref);
}
