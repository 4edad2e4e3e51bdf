/* echo-client [NAME [TEXT]]: finds the echo service, on whichever node, and calls it. */
#include "echo.h"
#include <stdio.h>

static int echo(bm_object *service, const char *text) {
    bm_parcel *request = bm_parcel_new(bm_object_connection(service), ECHO_INTERFACE);
    bm_parcel *reply = NULL;
    bm_parcel_write_string(request, text);
    const int status = bm_call(service, ECHO_ECHO, request, &reply);
    const char *answer = status == 0 ? bm_parcel_read_string(reply) : NULL;
    if (answer)
        printf("reply: %s\n", answer);
    bm_parcel_free(request);
    bm_parcel_free(reply);
    return status;
}

int main(int argc, char **argv) {
    const char *name = argc > 1 ? argv[1] : ECHO_NAME;
    bm_connection *connection = NULL;
    bm_object *service = NULL;
    int status = bm_connect(&connection);
    if (status == 0)
        status = bm_get_service(connection, name, &service);
    if (status == 0) {
        printf("found %s\n", name);
        status = echo(service, argc > 2 ? argv[2] : "hello");
    }
    if (status < 0)
        fprintf(stderr, "echo-client: %s\n", bm_last_error());
    bm_object_unref(service);
    bm_disconnect(connection);
    return status < 0;
}
