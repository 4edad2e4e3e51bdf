/*
 * Programs on raw ioctls that open the device once, register once, and know nothing of restarts.
 * Each speaks Android 11, prints what happens, and runs until it is killed.
 *
 *     steady serve NAME...   "serving"; "released" if its object is let go; "refused" ends it
 *     steady lazy NAME       the same with a client callback: "clients 0" and "clients 1"
 *     steady call NAME       holds one handle and calls it every millisecond: "called" now and
 *                            then; "failed" and "died", after which it finds the name again
 *     steady find NAME       looks it up without pause: "found" now and then, "missing", "failed"
 *     steady notify NAME     "waiting", then "notified" for each notification
 *     steady fill SIZE       calls handle 0 with all sizes up to that, and awaits no reply:
 * "waiting" steady handle NAME     "found as handle N", and ends
 *
 * With STEADY_VENDOR set, it is a vendor's program on /dev/vndbinder.
 */
#include "base/macros.h"
#include "conformance/raw.h"
#include <errno.h>
#include <pthread.h>
#include <stdio.h>
#include <string.h>

enum {
    CHECK_SERVICE = 2,
    ADD_SERVICE = 3,
    REGISTER_FOR_NOTIFICATIONS = 5,
    REGISTER_CLIENT_CALLBACK = 8,

    SERVICE = 0x1000,
    CLIENT_CALLBACK = 0x2000,
    NOTIFICATION = 0x3000,

    BATCH = 20,
    PAUSE_US = 1000,
    LIFE_SECONDS = 900,
};

static RawDevice device;
static bool is_vendor;

static void handle(RawThread *thread, const RawReturn *item) {
    const RawTransaction *call = &item->transaction;
    if (item->command == BR_RELEASE && item->node.ptr == SERVICE)
        puts("released");
    if (item->command == BR_DEAD_BINDER)
        puts("died");
    if (item->command != BR_TRANSACTION)
        return;
    if (call->target.ptr == NOTIFICATION)
        puts("notified");
    if (call->target.ptr == CLIENT_CALLBACK)
        printf("clients %u\n", raw_data(call)[call->data_size - sizeof(uint32_t)]);
    const RawTransaction echo = raw_plain_transaction(0, 0, 0, raw_data(call), call->data_size);
    if (!(call->flags & TF_ONE_WAY))
        raw_reply(thread, &echo);
    raw_free(thread, call);
}

/* Like libgbinder, it reads again whatever the error, so a driver that does not wait shows. */
static void *loop(UNUSED void *argument) {
    RawThread thread = {.fd = device.fd, .handler = handle};
    raw_put(&thread, BC_ENTER_LOOPER, NULL);
    while (raw_serve(&thread) != -EBADF)
        continue;
    return NULL;
}

static RawParcel request_about(const char *name) {
    RawParcel parcel = {0};
    raw_add_u32(&parcel, UINT32_C(1) << 31);
    raw_add_u32(&parcel, UINT32_MAX);
    raw_add_u32(&parcel,
                is_vendor ? B_PACK_CHARS('V', 'N', 'D', 'R') : B_PACK_CHARS('S', 'Y', 'S', 'T'));
    raw_add_string16(&parcel, "android.os.IServiceManager");
    raw_add_string16(&parcel, name);
    return parcel;
}

static void add_object(RawParcel *parcel, binder_uintptr_t pointer) {
    const uint32_t system_stability = 12;
    raw_add_binder(parcel, pointer, 0, 0);
    raw_add_u32(parcel, system_stability);
}

static void require(RawThread *thread, uint32_t code, const RawParcel *parcel) {
    const RawTransaction call = raw_transaction(0, code, 0, parcel);
    RawTransaction reply;
    if (raw_call(thread, &call, &reply) < 0 || reply.data_size != sizeof(uint32_t) ||
        raw_data(&reply)[0] != 0) {
        puts("refused");
        _exit(EXIT_FAILURE);
    }
    raw_free(thread, &reply);
    raw_flush(thread);
}

static void serve(RawThread *thread, char *const *names, bool is_lazy) {
    for (; *names; names++) {
        RawParcel parcel = request_about(*names);
        add_object(&parcel, SERVICE);
        RawParcel callback = parcel;
        raw_add_u32(&parcel, false);
        raw_add_u32(&parcel, 8);
        require(thread, ADD_SERVICE, &parcel);
        add_object(&callback, CLIENT_CALLBACK);
        if (is_lazy)
            require(thread, REGISTER_CLIENT_CALLBACK, &callback);
    }
    puts("serving");
}

/* -ENOENT: there is no such name. Otherwise the caller releases the handle. */
static int find(RawThread *thread, const char *name, uint32_t *found) {
    const RawParcel parcel = request_about(name);
    const RawTransaction call = raw_transaction(0, CHECK_SERVICE, 0, &parcel);
    RawTransaction reply;
    struct flat_binder_object object = {0};
    const int r = raw_call(thread, &call, &reply);
    if (r < 0)
        return r;
    const size_t bare_reply_size = sizeof object + 2 * sizeof(uint32_t);
    const bool is_there =
        reply.data_size == bare_reply_size && raw_get_object(&reply, 0, &object, sizeof object);
    *found = object.handle;
    if (is_there)
        raw_put(thread, BC_ACQUIRE, found);
    raw_free(thread, &reply);
    return is_there ? 0 : -ENOENT;
}

static void keep_finding(RawThread *thread, const char *name) {
    int last = 0;
    for (unsigned count = 1; count != 0; count++) {
        uint32_t found = 0;
        const int r = find(thread, name, &found);
        if (r == 0)
            raw_put(thread, BC_RELEASE, &found);
        if (r != last || (r == 0 && count % (5 * BATCH) == 0))
            puts(r == 0 ? "found" : r == -ENOENT ? "missing" : "failed");
        last = r;
        if (r < 0 || count % BATCH == 0)
            usleep(5 * PAUSE_US);
    }
}

static void call_until_failure(RawThread *thread, uint32_t target) {
    for (uint64_t number = 1;; number++) {
        const RawTransaction call = raw_plain_transaction(target, 1, 0, &number, sizeof number);
        RawTransaction reply;
        if (raw_call(thread, &call, &reply) < 0)
            return;
        if (reply.data_size != sizeof number ||
            memcmp(raw_data(&reply), &number, sizeof number) != 0)
            abort();
        raw_free(thread, &reply);
        if (number % BATCH == 0)
            puts("called");
        usleep(PAUSE_US);
    }
}

/* Dead handles are kept, so that their death notices come and their numbers are not used again. */
static void keep_calling(RawThread *thread, const char *name) {
    for (uint32_t target = 0;; usleep(20 * PAUSE_US)) {
        if (find(thread, name, &target) < 0)
            continue;
        raw_put(thread, BC_REQUEST_DEATH_NOTIFICATION,
                &(struct binder_handle_cookie){target, target});
        call_until_failure(thread, target);
        puts("failed");
    }
}

static void *send_zeros(void *size) {
    static const uint8_t zeros[RAW_MAP_SIZE];
    RawThread thread = {.fd = device.fd};
    const RawTransaction call = raw_plain_transaction(0, 1, 0, zeros, *(const size_t *)size);
    raw_put(&thread, BC_TRANSACTION, &call);
    raw_flush(&thread);
    return NULL;
}

static void fill(size_t size) {
    for (size_t i = 0; size >= sizeof(uint64_t); size >>= i++ % 2) {
        pthread_t sender;
        if (pthread_create(&sender, NULL, send_zeros, &size) == 0)
            pthread_join(sender, NULL);
    }
    puts("waiting");
}

int main(int argc, char **argv) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    alarm(LIFE_SECONDS);
    pthread_t looper;
    is_vendor = getenv("STEADY_VENDOR");
    if (argc < 3 ||
        raw_open(&device, is_vendor ? "/dev/vndbinder" : "/dev/binder", RAW_MAP_SIZE) < 0 ||
        pthread_create(&looper, NULL, loop, NULL) != 0)
        return 2;
    RawThread thread = {.fd = device.fd, .handler = handle};
    if (strcmp(argv[1], "call") == 0) {
        keep_calling(&thread, argv[2]);
    } else if (strcmp(argv[1], "find") == 0) {
        keep_finding(&thread, argv[2]);
    } else if (strcmp(argv[1], "fill") == 0) {
        fill(strtoul(argv[2], NULL, 10));
    } else if (strcmp(argv[1], "handle") == 0) {
        uint32_t found = 0;
        return find(&thread, argv[2], &found) < 0 || printf("found as handle %u\n", found) < 0;
    } else if (strcmp(argv[1], "notify") == 0) {
        RawParcel parcel = request_about(argv[2]);
        add_object(&parcel, NOTIFICATION);
        require(&thread, REGISTER_FOR_NOTIFICATIONS, &parcel);
        puts("waiting");
    } else {
        serve(&thread, argv + 2, strcmp(argv[1], "lazy") == 0);
    }
    return pthread_join(looper, NULL);
}
