/* store-client put KEY VALUE | get KEY | watch: uses the store, on whichever node it is. */
#include "demo_IStore.h"
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

static int get(bm_object *store, const char *key) {
    const char *value = NULL;
    bm_parcel *reply = NULL;
    const int status = demo_IStore_get(store, key, &value, &reply);
    if (status == 0)
        puts(value);
    bm_parcel_free(reply); /* and with it the value */
    return status;
}

static int on_change(bm_incoming *call, const demo_Entry *entry) {
    (void)call;
    printf("%" PRId64 ": %s = %s\n", entry->revision, entry->key, entry->value);
    fflush(stdout);
    return 0;
}

static int watch(bm_connection *connection, bm_object *store) {
    static const demo_IWatcher_handlers handlers = {.onChange = on_change};
    bm_object *watcher = demo_IWatcher_new(connection, &handlers, NULL, 0);
    const int status = demo_IStore_watch(store, watcher, NULL);
    bm_object_unref(watcher); /* it lives on while the store holds it */
    if (status < 0)
        return status;
    fputs("watching\n", stderr);
    return bm_serve(connection, 1);
}

int main(int argc, char **argv) {
    if (argc < 2 || argc > 4 ||
        strcmp(argv[1], (const char *[]){"watch", "get", "put"}[argc - 2]) != 0) {
        fputs("usage: store-client put KEY VALUE | get KEY | watch\n", stderr);
        return 2;
    }
    bm_connection *connection = NULL;
    bm_object *store = NULL;
    int status = bm_connect(&connection);
    if (status == 0)
        status = bm_get_service(connection, "demo.store", &store);
    if (status == 0)
        status = argc == 4   ? demo_IStore_put(store, argv[2], argv[3], NULL)
                 : argc == 3 ? get(store, argv[2])
                             : watch(connection, store);
    if (status < 0)
        fprintf(stderr, "store-client: %s\n", bm_last_error());
    bm_object_unref(store);
    bm_disconnect(connection);
    return status < 0;
}
