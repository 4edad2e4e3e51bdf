/* A process that holds handle 0 and does what the tests of the library ask of it. */
#pragma once

#include "client/ipc/internal.h"

#define SERVER_INTERFACE "test.IServer"

typedef enum ServerCode {
    SERVER_ECHO = BM_FIRST_CODE, /* string -> string */
    SERVER_THROW,                /* throws the service error 42 */
    SERVER_FAIL,                 /* i32 status */
    SERVER_WHO,                  /* -> i32 pid, i32 uid, string label */
    SERVER_RETURN_OBJECT,        /* object -> i32 stability, object */
    SERVER_BOUNCE,               /* object, i32 depth -> i32 one more than the object answers */
    SERVER_KEEP,                 /* object, which replaces the one kept before */
    SERVER_FETCH,                /* -> the object kept */
    SERVER_COUNT,                /* oneway: i32 n, where n calls came before */
    SERVER_GET_COUNT,            /* -> i32 how many came in order */
    SERVER_RETURN_FD,            /* fd -> fd */
    SERVER_MEET,                 /* returns once MEETING_SIZE callers are in it */
    SERVER_DIE,
    SERVER_HOLD, /* fd: writes a byte to it and awaits one -> fd, a new object */
} ServerCode;

enum {
    MEETING_SIZE = 4
};

/* Runs this program again as the server, and returns once that answers. */
pid_t server_start(const char *where, bm_domain domain, bool polled);
/* Returns once the driver has let go of it. */
void server_stop(pid_t pid, bm_object *context);

/* The `main` of the server, which `server_start` gives these many arguments. */
enum {
    SERVER_ARGC = 4
};
int server_main(char **argv);
