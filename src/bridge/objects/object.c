#include "bridge/objects/object.h"
#include "bridge/objects/routes.h"

static PeerKey peer_key;

PeerObjects *peer_objects(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

void objects_begin_session(Objects *objects, Peer *peer) {
    PeerObjects *state = peer_add_state(peer, &peer_key, sizeof *state);
    state->objects = objects;
}

void objects_init(Objects *objects, Shared *shared) {
    *objects = (Objects){.shared = shared, .last_serial = DRIVER_FIRST_PROXY - 1};
    list_init(&objects->to_review);
    list_init(&objects->without_home);
    list_init(&objects->lingering);
}

uint64_t objects_next_serial(Objects *objects) {
    return ++objects->last_serial;
}

static void mark(Object *object) {
    if (!list_is_linked(&object->to_review))
        list_append(&object->objects->to_review, &object->to_review);
}

void object_touch(Object *object) {
    object->has_changed = true;
    mark(object);
}

Object *object_find(const Objects *objects, const char *home, uint64_t number, uint64_t key) {
    const Identity head = {number, key};
    char bytes[sizeof head + CONFIG_NAME_MAX];
    const size_t length = strnlen(home, CONFIG_NAME_MAX);
    memcpy(bytes, &head, sizeof head);
    memcpy(bytes + sizeof head, home, length);
    IndexEntry *entry = index_find_bytes(&objects->by_identity, bytes, sizeof head + length);
    return INDEX_OWNER(entry, Object, by_identity);
}

static Object *find_by_serial(const Objects *objects, uint64_t serial) {
    return INDEX_FIND(&objects->by_serial, serial, Object, by_serial);
}

Object *object_find_proxy(const Objects *objects, uint64_t serial) {
    Object *object = find_by_serial(objects, serial);
    return object && !object->is_local ? object : NULL;
}

Object *object_find_local(const Objects *objects, uint64_t number) {
    Object *object = find_by_serial(objects, number);
    return object && object->is_local ? object : NULL;
}

static Object *object_new(Objects *objects, const char *home, uint64_t key) {
    Object *object = shared_allocate(objects->shared, COUNTER_OBJECTS, sizeof *object);
    const size_t length = strlen(home);
    object->objects = objects;
    object->identity = memory_zeroed(sizeof(Identity) + length + 1);
    object->identity->key = key;
    memcpy(object->identity->home, home, length);
    list_init(&object->to_review);
    list_init(&object->waiters);
    list_init(&object->exports);
    list_init(&object->grants);
    list_init(&object->without_home);
    index_add(&objects->by_serial, &object->by_serial, objects_next_serial(objects));
    mark(object);
    return object;
}

static void list_by_identity(Object *object) {
    index_add_bytes(&object->objects->by_identity, &object->by_identity, object->identity,
                    sizeof(Identity) + strlen(object->identity->home));
}

Object *object_new_remote(Objects *objects, const char *home, uint64_t number, uint64_t key) {
    Object *object = object_new(objects, home, key);
    object->identity->number = number;
    list_by_identity(object);
    list_append(&objects->without_home, &object->without_home);
    return object;
}

void object_set_identity(Object *object, uint64_t number, uint64_t key) {
    if (!object->is_local)
        index_remove(&object->objects->by_identity, &object->by_identity);
    object->identity->number = number;
    object->identity->key = key;
    if (!object->is_local)
        list_by_identity(object);
}

static void count_handle(const Object *object, uint32_t command) {
    Driver *driver = object->objects->shared->driver;
    const uint32_t handle = object_handle(object);
    driver->ops->command(driver, command, &handle);
}

static void watch_death(const Object *object, uint32_t command) {
    Driver *driver = object->objects->shared->driver;
    const struct binder_handle_cookie watch = {object_handle(object), object_serial(object)};
    driver->ops->command(driver, command, &watch);
}

static Object *object_new_local(Objects *objects, uint32_t handle) {
    Object *object = object_new(objects, "", shared_random(objects->shared));
    object->identity->number = object_serial(object);
    object->is_local = true;
    object->map_size = objects->shared->driver->ops->map_size(objects->shared->driver, handle);
    index_add(&objects->by_handle, &object->by_handle, handle);
    count_handle(object, BC_INCREFS);
    watch_death(object, BC_REQUEST_DEATH_NOTIFICATION);
    return object;
}

static void set_handle_strong(Object *object, bool strong) {
    if (object->handle_is_strong != strong)
        count_handle(object, strong ? BC_ACQUIRE : BC_RELEASE);
    object->handle_is_strong = strong;
}

Object *object_from_flat(Objects *objects, const struct flat_binder_object *flat) {
    const uint64_t proxy = objects->shared->driver->ops->recognise(objects->shared->driver, flat);
    if (proxy)
        return object_find_proxy(objects, proxy);
    const uint32_t type = flat->hdr.type;
    if ((type != BINDER_TYPE_HANDLE && type != BINDER_TYPE_WEAK_HANDLE) || flat->handle == 0)
        return NULL;
    Object *object = INDEX_FIND(&objects->by_handle, flat->handle, Object, by_handle);
    if (!object)
        object = object_new_local(objects, flat->handle);
    if (flat_is_strong(type) && !object->handle_is_strong) {
        set_handle_strong(object, true);
        mark(object);
    }
    return object;
}

int object_to_flat(Object *object, bool strong, struct flat_binder_object *flat) {
    if (object->is_local) {
        *flat = (struct flat_binder_object){.hdr.type = strong ? BINDER_TYPE_HANDLE
                                                               : BINDER_TYPE_WEAK_HANDLE};
        flat->handle = object_handle(object);
        return 0;
    }
    Driver *driver = object->objects->shared->driver;
    object->was_lent = true;
    return driver->ops->lend(driver, object_serial(object), strong, object->map_size, flat);
}

void object_hold(Object *object, bool strong) {
    if (object)
        object->holds[strong]++;
}

void object_drop(Object *object, bool strong) {
    if (object && --object->holds[strong] == 0)
        mark(object);
}

static void count_proxy_hold(Object *object, bool strong, bool adds) {
    if (adds) {
        object->proxy_holds[strong]++;
        object_hold(object, strong);
    } else if (object->proxy_holds[strong] > 0) {
        object->proxy_holds[strong]--;
        object_drop(object, strong);
    }
}

void object_kill(Object *object) {
    if (object->is_dead)
        return;
    Objects *objects = object->objects;
    object->is_dead = true;
    index_remove(&objects->by_serial, &object->by_serial);
    waiters_resume(&object->exports);
    grants_close_all(object);
    if (object->is_local) {
        /* A buffer may keep the handle, and the next Object must be able to watch it. */
        watch_death(object, BC_CLEAR_DEATH_NOTIFICATION);
        set_handle_strong(object, false);
        count_handle(object, BC_DECREFS);
        index_remove(&objects->by_handle, &object->by_handle);
    } else {
        index_remove(&objects->by_identity, &object->by_identity);
        routes_release_all(object);
        for (int strong = 0; strong < 2; strong++)
            while (object->proxy_holds[strong] > 0)
                count_proxy_hold(object, strong, false);
        if (object->was_lent)
            objects->shared->driver->ops->retire(objects->shared->driver, object_serial(object));
    }
    object_touch(object);
}

void objects_kill_all(Objects *objects) {
    INDEX_FOR_EACH (object, &objects->by_serial, Object, by_serial)
        object_kill(object);
}

static void object_free(Object *object) {
    object_kill(object);
    grants_free_all(object);
    list_unlink(&object->to_review);
    free(object->identity);
    free(object->label);
    shared_release(object->objects->shared, COUNTER_OBJECTS, object);
}

static void review(Object *object) {
    /* Whoever waits also holds, so nobody is left waiting. */
    if (object->holds[false] == 0 && object->holds[true] == 0) {
        object_free(object);
        return;
    }
    if (!object->is_dead) {
        if (!object->is_local)
            routes_review(object);
        else if (object->holds[true] == 0)
            set_handle_strong(object, false);
    }
    if (object->has_changed) {
        object->has_changed = false;
        waiters_resume(&object->waiters);
    }
}

void objects_review(Objects *objects) {
    for (Object *object; (object = LIST_POP(&objects->to_review, Object, to_review));)
        review(object);
}

void objects_on_notice(Objects *objects, const DriverReturn *notice) {
    const uint32_t command = notice->command;
    if (command == BR_DEAD_BINDER) {
        Object *object = find_by_serial(objects, notice->cookie);
        if (object)
            object_kill(object);
        return;
    }
    Object *object = object_find_proxy(objects, notice->node.ptr);
    if (object)
        count_proxy_hold(object, command == BR_ACQUIRE || command == BR_RELEASE,
                         command == BR_ACQUIRE || command == BR_INCREFS);
}

void object_set_label(Object *object, const char *name) {
    if (!object->label)
        object->label = memory_copy_text(name);
}
