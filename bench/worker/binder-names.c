#include "binder.h"

#include <stdio.h>

/* Of a fixed width, so that a look-up is as long among many names as among few. */
#define NAME_FORMAT "bench.%07u"

typedef enum Method {
    METHOD_CHECK = 4,
    METHOD_ADD = 5,
    METHOD_LIST = 6,
    METHOD_REGISTER_FOR_NOTIFICATIONS = 7,
} Method;

enum {
    SYSTEM_MARKER = 0x53595354,
    SYSTEM_STABILITY = 12,
    PRIORITY_NORMAL = 4, /* which the node's own names lack, so a census leaves them out */
    WATCHER_POINTER = 1,
    FIRST_NAME_POINTER = 2,
    LOOKUP_STRIDE = 7919, /* a prime: each name has its turn, and not next to its neighbours */
    RETRY_US = 10000,
};

static uint32_t watched;

static void request_begin(RawParcel *request) {
    request->size = request->n_objects = 0;
    raw_add_u32(request, UINT32_C(1) << 31); /* strict-mode policy */
    raw_add_u32(request, UINT32_MAX);        /* no work source */
    raw_add_u32(request, SYSTEM_MARKER);
    raw_add_string16(request, "android.os.IServiceManager");
}

static void request_begin_with_name(RawParcel *request, uint32_t number) {
    char name[32];
    snprintf(name, sizeof(name), NAME_FORMAT, number);
    request_begin(request);
    raw_add_string16(request, name);
}

static void request_add_object(RawParcel *request, binder_uintptr_t pointer) {
    raw_add_binder(request, pointer, pointer, FLAT_BINDER_FLAG_ACCEPTS_FDS);
    raw_add_u32(request, SYSTEM_STABILITY);
}

static int32_t reply_word(const RawTransaction *reply, size_t index) {
    int32_t word;
    if (reply->data_size < (index + 1) * sizeof(word))
        die("the servicemanager's reply is too short");
    memcpy(&word, raw_data(reply) + index * sizeof(word), sizeof(word));
    return word;
}

static RawTransaction ask(Method method, const RawParcel *request) {
    const RawTransaction call = raw_transaction(0, method, TF_ACCEPT_FDS, request);
    const RawTransaction reply = binder_call(&call);
    if (reply_word(&reply, 0) != 0)
        die("the servicemanager answered call %d with exception %d", method, reply_word(&reply, 0));
    return reply;
}

static void tell(Method method, const RawParcel *request) {
    const RawTransaction reply = ask(method, request);
    binder_free(&reply);
}

/* As libbinder does, it holds the handle before it frees the reply. 0: not found. */
static uint32_t check(uint32_t number) {
    RawParcel request;
    request_begin_with_name(&request, number);
    const RawTransaction reply = ask(METHOD_CHECK, &request);
    const uint32_t handle = binder_handle_in(&reply);
    if (handle)
        must(raw_put(binder_thread(), BC_ACQUIRE, &handle), "acquire a handle");
    binder_free(&reply);
    return handle;
}

uint32_t names_get(uint32_t number) {
    uint32_t handle;
    while (!(handle = check(number)))
        usleep(RETRY_US);
    return handle;
}

void names_look_up(const Order *order, const Message *message) {
    const uint32_t number = (uint32_t)(message->number * LOOKUP_STRIDE % order->count);
    const uint32_t handle = check(number);
    if (!handle)
        die(NAME_FORMAT " was not found", number);
    must(raw_put(binder_thread(), BC_RELEASE, &handle), "release a handle");
}

void names_publish(const Order *order, UNUSED Outcome *outcome) {
    binder_start_pool(order->threads);
    for (uint32_t number = order->first; number < order->first + order->count; number++) {
        RawParcel request;
        request_begin_with_name(&request, number);
        request_add_object(&request, FIRST_NAME_POINTER + number);
        raw_add_u32(&request, 0); /* not for isolated callers */
        raw_add_u32(&request, PRIORITY_NORMAL);
        tell(METHOD_ADD, &request);
    }
    must(raw_flush(binder_thread()), "write to the driver");
}

void names_watch(const Order *order, UNUSED Outcome *outcome) {
    RawParcel request;
    binder_start_pool(0);
    request_begin_with_name(&request, order->first);
    request_add_object(&request, WATCHER_POINTER);
    tell(METHOD_REGISTER_FOR_NOTIFICATIONS, &request);
    watched++;
}

void names_await(UNUSED const Order *order, UNUSED Outcome *outcome) {
    for (; watched > 0; watched--)
        binder_await_notification();
}

void names_census(const Order *order, UNUSED Outcome *outcome) {
    RawParcel request;
    request_begin(&request);
    raw_add_u32(&request, PRIORITY_NORMAL);
    for (;; usleep(RETRY_US)) {
        const RawTransaction reply = ask(METHOD_LIST, &request);
        const uint32_t count = (uint32_t)reply_word(&reply, 1);
        binder_free(&reply);
        if (count > order->count)
            die("the servicemanager lists %u names of %u", count, order->count);
        if (count == order->count)
            break;
    }
    must(raw_flush(binder_thread()), "write to the driver");
}
