/*
 * keep-calling NAME: load for an echo service, until it is killed or five minutes are over. It
 * prints "called" after each batch, and "failed" before it connects anew. A wrong reply ends it.
 */
#include <bindermesh/bindermesh.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    BATCH = 20,
    PAUSE_US = 20000,
    WAIT_MS = 200,
    LIFE_SECONDS = 300,
};

static int call(bm_connection *connection, bm_object *echo, unsigned number) {
    char text[32];
    snprintf(text, sizeof text, "call %u", number);
    bm_parcel *request = bm_parcel_new(connection, "demo.IEcho");
    bm_parcel_write_string(request, text);
    bm_parcel *reply = NULL;
    const int r = bm_call(echo, BM_FIRST_CODE, request, &reply);
    if (r == 0 && strcmp(bm_parcel_read_string(reply) ?: "", text) != 0)
        abort();
    bm_parcel_free(reply);
    bm_parcel_free(request);
    return r;
}

static void call_until_failure(bm_connection *connection, const char *name) {
    bm_object *echo = NULL;
    if (bm_wait_for_service(connection, name, WAIT_MS, &echo) < 0)
        return;
    for (unsigned number = 1; call(connection, echo, number) == 0; number++) {
        if (number % BATCH == 0) {
            puts("called");
            usleep(PAUSE_US);
        }
    }
    puts("failed");
    bm_object_unref(echo);
}

int main(int argc, char **argv) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    alarm(LIFE_SECONDS);
    if (argc != 2)
        return 2;
    for (;;) {
        bm_connection *connection = NULL;
        if (bm_connect(&connection) == 0) {
            call_until_failure(connection, argv[1]);
            bm_disconnect(connection);
        }
        usleep(PAUSE_US);
    }
}
