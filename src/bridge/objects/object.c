#include "bridge/core.h"
#include "bridge/objects/routes.h"

void objects_init(Objects *objects) {
    *objects = (Objects){.last_serial = DRIVER_FIRST_PROXY - 1};
    list_init(&objects->to_review);
    list_init(&objects->homeless);
    list_init(&objects->lingering);
}

uint64_t objects_next_serial(Core *core) {
    return ++core->objects.last_serial;
}

static void mark(Object *object) {
    if (!list_is_linked(&object->to_review))
        list_append(&object->core->objects.to_review, &object->to_review);
}

void object_touch(Object *object) {
    object->has_changed = true;
    mark(object);
}

Object *object_find(const Core *core, const char *home, uint64_t number, uint64_t key) {
    const Identity head = {number, key};
    char bytes[sizeof head + CONFIG_NAME_MAX];
    const size_t length = strnlen(home, CONFIG_NAME_MAX);
    memcpy(bytes, &head, sizeof head);
    memcpy(bytes + sizeof head, home, length);
    IndexEntry *entry = index_find_bytes(&core->objects.by_identity, bytes, sizeof head + length);
    return INDEX_OWNER(entry, Object, by_identity);
}

static Object *find_by_serial(const Core *core, uint64_t serial) {
    return INDEX_FIND(&core->objects.by_serial, serial, Object, by_serial);
}

Object *object_find_proxy(const Core *core, uint64_t serial) {
    Object *object = find_by_serial(core, serial);
    return object && !object->is_local ? object : NULL;
}

Object *object_find_local(const Core *core, uint64_t number) {
    Object *object = find_by_serial(core, number);
    return object && object->is_local ? object : NULL;
}

static Object *object_new(Core *core, const char *home, uint64_t key) {
    Object *object = core_allocate(core, COUNTER_OBJECTS, sizeof *object);
    const size_t length = strlen(home);
    object->core = core;
    object->identity = memory_zeroed(sizeof(Identity) + length + 1);
    object->identity->key = key;
    memcpy(object->identity->home, home, length);
    list_init(&object->to_review);
    list_init(&object->waiters);
    list_init(&object->grants);
    list_init(&object->homeless);
    index_add(&core->objects.by_serial, &object->by_serial, objects_next_serial(core));
    mark(object);
    return object;
}

static void list_by_identity(Object *object) {
    index_add_bytes(&object->core->objects.by_identity, &object->by_identity, object->identity,
                    sizeof(Identity) + strlen(object->identity->home));
}

Object *object_new_remote(Core *core, const char *home, uint64_t number, uint64_t key) {
    Object *object = object_new(core, home, key);
    object->identity->number = number;
    list_by_identity(object);
    list_append(&core->objects.homeless, &object->homeless);
    return object;
}

void object_set_key(Object *object, uint64_t key) {
    if (!object->is_local)
        index_remove(&object->core->objects.by_identity, &object->by_identity);
    object->identity->key = key;
    if (!object->is_local)
        list_by_identity(object);
}

static void count_handle(const Object *object, uint32_t command) {
    Driver *driver = object->core->driver;
    const uint32_t handle = object_handle(object);
    driver->ops->command(driver, command, &handle);
}

static void watch_death(const Object *object, uint32_t command) {
    Driver *driver = object->core->driver;
    const struct binder_handle_cookie watch = {object_handle(object), object_serial(object)};
    driver->ops->command(driver, command, &watch);
}

static Object *object_new_local(Core *core, uint32_t handle) {
    Object *object = object_new(core, "", core_random(core));
    object->identity->number = object_serial(object);
    object->is_local = true;
    index_add(&core->objects.by_handle, &object->by_handle, handle);
    count_handle(object, BC_INCREFS);
    watch_death(object, BC_REQUEST_DEATH_NOTIFICATION);
    return object;
}

static void set_handle_strong(Object *object, bool strong) {
    if (object->handle_is_strong != strong)
        count_handle(object, strong ? BC_ACQUIRE : BC_RELEASE);
    object->handle_is_strong = strong;
}

Object *object_from_flat(Core *core, const struct flat_binder_object *flat) {
    const uint64_t proxy = core->driver->ops->recognise(core->driver, flat);
    if (proxy)
        return object_find_proxy(core, proxy);
    const uint32_t type = flat->hdr.type;
    if ((type != BINDER_TYPE_HANDLE && type != BINDER_TYPE_WEAK_HANDLE) || flat->handle == 0)
        return NULL;
    Object *object = INDEX_FIND(&core->objects.by_handle, flat->handle, Object, by_handle);
    if (!object)
        object = object_new_local(core, flat->handle);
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
    Driver *driver = object->core->driver;
    object->was_lent = true;
    return driver->ops->lend(driver, object_serial(object), strong, flat);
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
    Core *core = object->core;
    object->is_dead = true;
    index_remove(&core->objects.by_serial, &object->by_serial);
    grants_close_all(object);
    if (object->is_local) {
        /* A buffer may keep the handle, and the next Object must be able to watch it. */
        watch_death(object, BC_CLEAR_DEATH_NOTIFICATION);
        set_handle_strong(object, false);
        count_handle(object, BC_DECREFS);
        index_remove(&core->objects.by_handle, &object->by_handle);
    } else {
        index_remove(&core->objects.by_identity, &object->by_identity);
        routes_release_all(object);
        for (int strong = 0; strong < 2; strong++)
            while (object->proxy_holds[strong] > 0)
                count_proxy_hold(object, strong, false);
        if (object->was_lent && !core->is_stopping)
            core->driver->ops->retire(core->driver, object_serial(object));
    }
    object_touch(object);
}

void objects_kill_all(Core *core) {
    INDEX_FOR_EACH (object, &core->objects.by_serial, Object, by_serial)
        object_kill(object);
}

static void object_free(Object *object) {
    object_kill(object);
    grants_free_all(object);
    list_unlink(&object->to_review);
    free(object->identity);
    free(object->label);
    core_release(object->core, COUNTER_OBJECTS, object);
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

void objects_review(Core *core) {
    for (Object *object; (object = LIST_POP(&core->objects.to_review, Object, to_review));)
        review(object);
}

void objects_on_notice(Core *core, const DriverReturn *notice) {
    const uint32_t command = notice->command;
    if (command == BR_DEAD_BINDER) {
        Object *object = find_by_serial(core, notice->cookie);
        if (object)
            object_kill(object);
        return;
    }
    Object *object = object_find_proxy(core, notice->node.ptr);
    if (object)
        count_proxy_hold(object, command == BR_ACQUIRE || command == BR_RELEASE,
                         command == BR_ACQUIRE || command == BR_INCREFS);
}

void object_set_label(Object *object, const char *name) {
    if (!object->label)
        object->label = memory_copy_text(name);
}
