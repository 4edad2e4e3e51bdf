/* echo-service [NAME]: gives back what it is given, in the reply or through a callback. */
#include "echo.h"
#include <stdio.h>

static int tell(bm_connection *connection, bm_object *listener, const char *text) {
    bm_parcel *request = bm_parcel_new(connection, LISTENER_INTERFACE);
    bm_parcel_write_string(request, text);
    const int status = bm_call(listener, LISTENER_HEAR, request, NULL);
    bm_parcel_free(request);
    return status;
}

static int on_call(void *connection, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    if (code == ECHO_ECHO) {
        bm_parcel_write_string(reply, bm_parcel_read_string(request));
        return 0;
    }
    if (code != ECHO_TELL)
        return BM_UNKNOWN_TRANSACTION;
    bm_object *listener = bm_parcel_read_object(request);
    const char *text = bm_parcel_read_string(request);
    if (!listener || !text)
        return bm_parcel_throw(reply, BM_EX_NULL_POINTER, "tell needs a listener and a text");
    return tell(connection, listener, text);
}

static int on_dump(void *connection, int fd, int argc, const char *const *argv) {
    (void)connection;
    dprintf(fd, "echo service, given %d arguments\n", argc);
    for (int i = 0; i < argc; i++)
        dprintf(fd, "%s\n", argv[i]);
    return 0;
}

int main(int argc, char **argv) {
    bm_connection *connection = NULL;
    if (bm_connect(&connection) == 0) {
        bm_object *echo = bm_object_new(connection, ECHO_INTERFACE, on_call, connection, 0);
        bm_object_on_dump(echo, on_dump);
        if (bm_add_service(connection, argc > 1 ? argv[1] : ECHO_NAME, echo) == 0)
            bm_serve(connection, 4);
        bm_object_unref(echo);
    }
    fprintf(stderr, "echo-service: %s\n", bm_last_error());
    bm_disconnect(connection);
    return 1;
}
