/* echo-watcher [NAME]: gets a callback from the echo service, then waits for its death. */
#include "echo.h"
#include <stdio.h>

static int on_hear(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    (void)userdata, (void)reply;
    const char *text = code == LISTENER_HEAR ? bm_parcel_read_string(request) : NULL;
    if (!text)
        return BM_BAD_VALUE;
    printf("callback: %s\n", text);
    return 0;
}

static void on_death(void *name, bm_object *service) {
    printf("death notice: %s\n", (const char *)name);
    bm_stop(bm_object_connection(service));
}

static int watch(bm_connection *connection, bm_object *service, char *name) {
    printf("found %s\n", name);
    bm_object *listener = bm_object_new(connection, LISTENER_INTERFACE, on_hear, NULL, 0);
    bm_parcel *request = bm_parcel_new(connection, ECHO_INTERFACE);
    bm_parcel_write_object(request, listener);
    bm_parcel_write_string(request, "hello again");
    int status = bm_call(service, ECHO_TELL, request, NULL); /* on_hear runs inside this call */
    bm_parcel_free(request);
    bm_object_unref(listener);
    if (status < 0 || (status = bm_link_to_death(service, on_death, name)) < 0)
        return status;
    printf("reply: done\nwaiting for %s to die\n", name);
    return bm_serve(connection, 1);
}

int main(int argc, char **argv) {
    char *name = argc > 1 ? argv[1] : (char[]){ECHO_NAME};
    bm_connection *connection = NULL;
    bm_object *service = NULL;
    setlinebuf(stdout);
    const bool failed = bm_connect(&connection) < 0 ||
                        bm_get_service(connection, name, &service) < 0 ||
                        watch(connection, service, name) < 0;
    if (failed)
        fprintf(stderr, "echo-watcher: %s\n", bm_last_error());
    bm_object_unref(service);
    bm_disconnect(connection);
    return failed;
}
