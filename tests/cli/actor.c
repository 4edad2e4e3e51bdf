/*
 * actor service NAME: a service that misbehaves as the commands' tests need.
 * actor manager: holds handle 0 as Android 10's servicemanager would, knowing no names.
 */
#include "client/ipc/internal.h"
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>

enum {
    ACTOR_MIRROR = 1, /* gives back the request's bytes */
    ACTOR_THROW,
    ACTOR_READ_FD, /* fd -> the text that it starts with */
    ACTOR_HANG,
    ACTOR_BECOME_UNDUMPABLE,
};

static int on_call(UNUSED void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    const size_t size = bm_parcel_remaining(request);
    char text[64] = "";
    switch (code) {
    case ACTOR_MIRROR:
        bm_parcel_write_raw(reply, bm_parcel_read_raw(request, size), size);
        return 0;
    case ACTOR_THROW:
        return bm_parcel_throw(reply, BM_EX_ILLEGAL_STATE, "not \033[2Jnow");
    case ACTOR_READ_FD:
        if (read(bm_parcel_read_fd(request), text, sizeof text - 1) < 0)
            return -errno;
        bm_parcel_write_string(reply, text);
        return 0;
    case ACTOR_HANG:
        return pause();
    case ACTOR_BECOME_UNDUMPABLE:
        return prctl(PR_SET_DUMPABLE, 0);
    default:
        return BM_UNKNOWN_TRANSACTION;
    }
}

static int on_dump(UNUSED void *userdata, int fd, int argc, const char *const *argv) {
    dprintf(fd, "before\t\033[2J\xff\n");
    for (int i = 0; argc > 0 && strcmp(argv[0], "long") == 0 && i < 30000; i++)
        dprintf(fd, "line %d\n", i);
    return argc > 0 && strcmp(argv[0], "hang") == 0 ? pause() : 0;
}

/* Echoes a line of input, and gives the number of arguments as its result. */
static int on_shell_command(UNUSED void *userdata, const int fds[3], int argc,
                            UNUSED const char *const *argv) {
    char text[64] = "";
    if (read(fds[0], text, sizeof text - 1) >= 0)
        dprintf(fds[1], "got %s", text);
    return argc;
}

static int on_manager_call(UNUSED void *userdata, uint32_t code, bm_parcel *request,
                           bm_parcel *reply) {
    const Dialect *dialect = dialect_of(RELEASE_10);
    if (code == BM_CODE_PING)
        return 0;
    if (bm_parcel_read_token(request, MANAGER_DESCRIPTOR) < 0 ||
        parcel_form(request)->dialect != dialect || code > dialect->codes[METHOD_CHECK_SERVICE])
        return -1;
    bm_parcel_write_i32(reply, 0);
    return 0;
}

int main(int argc, char **argv) {
    AUTO_DISCONNECT bm_connection *connection = NULL;
    AUTO_OBJECT bm_object *object = NULL;
    int r = bm_connect(&connection);
    if (r == 0 && argc == 3) {
        object = bm_object_new(connection, "test.IActor", on_call, NULL, 0);
        bm_object_on_dump(object, on_dump);
        bm_object_on_shell_command(object, on_shell_command);
        r = bm_add_service(connection, argv[2], object);
    } else if (r == 0) {
        object = bm_object_new(connection, NULL, on_manager_call, NULL, BM_OBJECT_RAW);
        r = object_become_context_manager(object);
    }
    if (r == 0)
        r = bm_serve(connection, 8);
    fprintf(stderr, "actor: %s: %s\n", bm_strerror(r), bm_last_error());
    return 1;
}
