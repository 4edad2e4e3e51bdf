/* store-service [NAME]: the key-value store of aidl/demo/IStore.aidl. One thread serves it. */
#include "demo_IStore.h"
#include <stdio.h>
#include <string.h>

enum {
    MAX_ENTRIES = 1000,
    MAX_WATCHERS = 100
};

typedef struct Store {
    demo_Entry entries[MAX_ENTRIES];
    bm_parcel *owners[MAX_ENTRIES]; /* each holds the strings of one entry */
    size_t count;
    int64_t revision;
    bm_object *watchers[MAX_WATCHERS];
} Store;

static size_t find(const Store *store, const char *key) {
    size_t i = 0;
    while (i < store->count && strcmp(store->entries[i].key, key) != 0)
        i++;
    return i;
}

static int on_put(bm_incoming *call, const char *key, const char *value) {
    Store *store = call->userdata;
    const size_t i = find(store, key);
    if (i == MAX_ENTRIES)
        return bm_parcel_throw(call->reply, BM_EX_ILLEGAL_STATE, "the store is full");

    /* The arguments end with the call, so the store keeps a copy. */
    demo_Entry entry = {.key = key, .value = value, .revision = store->revision + 1};
    bm_parcel *owner = bm_parcel_new(call->connection, NULL);
    const int status = demo_Entry_copy(owner, &entry, &entry);
    if (status < 0) {
        bm_parcel_free(owner);
        return status;
    }
    bm_parcel_free(store->owners[i]);
    store->owners[i] = owner;
    store->entries[i] = entry;
    store->count += i == store->count;
    store->revision++;

    for (size_t w = 0; w < MAX_WATCHERS; w++)
        if (store->watchers[w] && demo_IWatcher_onChange(store->watchers[w], &entry) < 0)
            fprintf(stderr, "store-service: a watcher missed a change: %s\n", bm_last_error());
    return 0;
}

static int on_get(bm_incoming *call, const char *key, const char **result) {
    const Store *store = call->userdata;
    const size_t i = find(store, key);
    if (i == store->count)
        return bm_parcel_throw_service_error(call->reply, demo_IStore_ERROR_NO_SUCH_KEY,
                                             "no such key");
    *result = store->entries[i].value;
    return 0;
}

static int on_list(bm_incoming *call, const char *prefix, demo_Entry_array *result) {
    const Store *store = call->userdata;
    demo_Entry *found = bm_parcel_alloc(call->reply, store->count, sizeof *found);
    if (!found)
        return -ENOMEM;
    result->items = found;
    for (size_t i = 0; i < store->count; i++)
        if (strncmp(store->entries[i].key, prefix, strlen(prefix)) == 0)
            found[result->count++] = store->entries[i];
    return 0;
}

static void on_watcher_death(void *slot, bm_object *watcher) {
    *(bm_object **)slot = NULL;
    bm_object_unref(watcher);
}

static int on_watch(bm_incoming *call, bm_object *watcher) {
    Store *store = call->userdata;
    for (bm_object **slot = store->watchers; slot < store->watchers + MAX_WATCHERS; slot++) {
        if (*slot)
            continue;
        const int status = bm_link_to_death(watcher, on_watcher_death, slot);
        if (status == 0)
            *slot = bm_object_ref(watcher);
        return status;
    }
    return bm_parcel_throw(call->reply, BM_EX_ILLEGAL_STATE, "too many watchers");
}

int main(int argc, char **argv) {
    static Store store;
    static const demo_IStore_handlers handlers = {
        .put = on_put, .get = on_get, .list = on_list, .watch = on_watch};
    bm_connection *connection = NULL;
    if (bm_connect(&connection) == 0) {
        bm_object *object = demo_IStore_new(connection, &handlers, &store, 0);
        if (bm_add_service(connection, argc > 1 ? argv[1] : "demo.store", object) == 0)
            bm_serve(connection, 1);
        bm_object_unref(object);
    }
    fprintf(stderr, "store-service: %s\n", bm_last_error());
    bm_disconnect(connection);
    return 1;
}
