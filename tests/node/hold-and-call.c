/*
 * Two programs that cope with nothing: each opens the device once, and ends at its first failure.
 *
 *   hold-and-call serve NAME   registers once. It answers each call with a new object, and keeps a
 *                              call of the code HOLD waiting until one of the code RELEASE comes.
 *   hold-and-call call NAME    holds one handle and calls it every millisecond. Objects travel both
 *                              ways and the name is looked up, so all the daemons take part.
 *                              It prints "called" after each batch.
 *   hold-and-call hold NAME, hold-and-call release NAME   make one call of that code.
 */
#include <bindermesh/bindermesh.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DESCRIPTOR "test.IHold"

enum {
    CODE_EXCHANGE = BM_FIRST_CODE,
    CODE_HOLD,
    CODE_RELEASE,
    BATCH = 20,
    THREADS = 4,
    LIFE_SECONDS = 300,
};

static bm_connection *connection;
static sem_t released;

static void require(int status, const char *action) {
    if (status == 0)
        return;
    printf("failed to %s: %s\n", action, bm_strerror(status));
    exit(EXIT_FAILURE);
}

static int on_call(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply);

static void write_new_object(bm_parcel *parcel) {
    bm_object *object = bm_object_new(connection, DESCRIPTOR, on_call, NULL, 0);
    bm_parcel_write_object(parcel, object);
    bm_object_unref(object);
}

static int on_call(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    (void)userdata;
    if (code == CODE_HOLD) {
        puts("holding");
        sem_wait(&released);
    } else if (code == CODE_RELEASE) {
        sem_post(&released);
    }
    bm_parcel_write_i32(reply, bm_parcel_read_i32(request) + 1);
    write_new_object(reply);
    return 0;
}

static void call(bm_object *service, uint32_t code, int32_t number) {
    bm_parcel *request = bm_parcel_new(connection, DESCRIPTOR);
    bm_parcel *reply = NULL;
    bm_parcel_write_i32(request, number);
    write_new_object(request);
    require(bm_call(service, code, request, &reply), "call");
    require(bm_parcel_read_i32(reply) == number + 1 ? 0 : BM_BAD_VALUE, "get the right reply");
    require(bm_ping(bm_parcel_read_object(reply)), "call the object in the reply");
    bm_parcel_free(reply);
    bm_parcel_free(request);
}

static void keep_calling(bm_object *service, const char *name) {
    for (int32_t number = 1;; number++) {
        call(service, CODE_EXCHANGE, number);
        bm_object *found = NULL;
        require(bm_check_service(connection, name, &found), "look the name up");
        require(found == service ? 0 : BM_BAD_VALUE, "find the same object");
        bm_object_unref(found);
        if (number % BATCH == 0)
            puts("called");
        usleep(1000);
    }
}

int main(int argc, char **argv) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    alarm(LIFE_SECONDS);
    if (argc != 3)
        return 2;
    sem_init(&released, 0, 0);
    require(bm_connect(&connection), "connect");
    if (strcmp(argv[1], "serve") == 0) {
        bm_object *object = bm_object_new(connection, DESCRIPTOR, on_call, NULL, 0);
        require(bm_add_service(connection, argv[2], object), "register");
        require(bm_serve(connection, THREADS), "serve");
        return EXIT_FAILURE;
    }
    bm_object *service = NULL;
    require(bm_wait_for_service(connection, argv[2], LIFE_SECONDS * 1000, &service), "wait");
    if (strcmp(argv[1], "call") == 0) {
        require(bm_start_threads(connection, 1), "start threads");
        keep_calling(service, argv[2]);
    }
    call(service, strcmp(argv[1], "hold") == 0 ? CODE_HOLD : CODE_RELEASE, 0);
    bm_object_unref(service);
    bm_disconnect(connection);
    return EXIT_SUCCESS;
}
