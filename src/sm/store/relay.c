#include "sm/store/relay.h"
#include "base/clock.h"
#include "base/thread.h"
#include "client/format/hidl.h"
#include "client/ipc/object.h"
#include "client/ipc/parcel.h"
#include "sm/store/protocol.h"
#include <string.h>

#define SUCCESSOR_TIMEOUT (10 * NS_PER_SECOND)

enum {
    /* The largest request of a program to a manager, with its name and its label, is smaller. */
    USUAL_CALL_SIZE = 1024
};

void relay_init(Relay *relay, bm_object *context_object) {
    *relay = (Relay){.context_object = context_object, .lock = PTHREAD_MUTEX_INITIALIZER};
    condition_init_monotonic(&relay->replaced);
}

static void target_deinit(RelayTarget *target) {
    bm_object_unref(target->receiver);
    bm_object_unref(target->self);
}

static void target_assign(RelayTarget *target, RelayTarget other) {
    RelayTarget old = *target;
    *target = (RelayTarget){bm_object_ref(other.receiver), bm_object_ref(other.self)};
    target_deinit(&old);
}

void relay_set_target(Relay *relay, RelayTarget target) {
    pthread_mutex_lock(&relay->lock);
    target_assign(&relay->target, target);
    pthread_cond_broadcast(&relay->replaced);
    pthread_mutex_unlock(&relay->lock);
}

/* Replaces `target`, which may be empty, with a later one. False if none comes in time. */
static bool await_successor(Relay *relay, RelayTarget *target, uint64_t deadline) {
    const struct timespec limit = timespec_of(deadline);
    pthread_mutex_lock(&relay->lock);
    while (relay->target.receiver == target->receiver &&
           pthread_cond_timedwait(&relay->replaced, &relay->lock, &limit) == 0)
        continue;
    const bool has_come = relay->target.receiver != target->receiver;
    target_assign(target, relay->target);
    pthread_mutex_unlock(&relay->lock);
    return has_come && clock_now() < deadline;
}

/* Makes `parcel` send `data` with the objects of `source`, which stay that parcel's. */
static void view_with_data(bm_parcel *parcel, const bm_parcel *source, const uint8_t *data,
                           size_t size) {
    parcel->kind = PARCEL_VIEW;
    parcel->reader = parcel_content(source);
    parcel->reader.data = data;
    parcel->reader.size = size;
}

static void write_with_caller(FlatWriter *writer, const bm_parcel *request) {
    const char *label = bm_caller_label(request);
    const RelayTrailer trailer = {.data_size = (uint32_t)bm_parcel_size(request),
                                  .label_size = label ? (uint32_t)strlen(label) + 1 : 0,
                                  .pid = bm_caller_pid(request),
                                  .uid = bm_caller_uid(request)};
    flat_write_raw(writer, bm_parcel_data(request), trailer.data_size);
    flat_write_raw(writer, label ?: "", trailer.label_size);
    flat_write_raw(writer, &trailer, sizeof trailer);
}

static void free_answer(void *memory) {
    bm_parcel_free(*(bm_parcel **)memory);
}

/* Takes `answer`, which must hold its objects until the reply has been sent. */
static int pass_back(const Relay *relay, const RelayTarget *target, bm_parcel *answer,
                     bm_parcel *reply) {
    const FlatReader content = parcel_content(answer);
    uint8_t *data = parcel_allocate(reply, content.size);
    bm_parcel **kept = data ? parcel_allocate_with(reply, sizeof(bm_parcel *), free_answer) : NULL;
    if (!kept) {
        bm_parcel_free(answer);
        return -ENOMEM;
    }
    *kept = answer;
    memcpy(data, content.data, content.size);
    const struct flat_binder_object context = object_flatten(relay->context_object);
    for (size_t i = 0; i < content.n_offsets; i++) {
        struct flat_binder_object object;
        memcpy(&object, data + content.offsets[i], sizeof object);
        if (object.hdr.type == BINDER_TYPE_HANDLE && object.handle == object_handle(target->self))
            memcpy(data + content.offsets[i], &context, sizeof context);
    }
    view_with_data(reply, answer, data, content.size);
    return 0;
}

/* It never fails with BM_DEAD_OBJECT, after which libbinder would not call handle 0 again. */
static int transact(Relay *relay, uint32_t code, const bm_parcel *request, bm_parcel *reply) {
    CLEANUP(target_deinit) RelayTarget target = {0};
    uint64_t deadline = clock_now() + SUCCESSOR_TIMEOUT;
    for (bool is_first = true; await_successor(relay, &target, deadline); is_first = false) {
        bm_parcel *answer = NULL;
        const int r = bm_transact(target.receiver, code, request, &answer, 0);
        if (r != BM_DEAD_OBJECT)
            return r ?: pass_back(relay, &target, answer, reply);
        /* Only once, since it may be this call that ends each manager. */
        if (is_first)
            deadline = clock_now() + SUCCESSOR_TIMEOUT;
    }
    return BM_FAILED_TRANSACTION;
}

static size_t size_in_map(const bm_parcel *request) {
    struct binder_transaction_data call = {0};
    parcel_attach(request, &call);
    return call.data_size + call.offsets_size + hidl_buffers_size(&call);
}

/*
 * A call keeps its place in the receive map until it is answered. Room must be left for a new
 * manager's calls, since the others may be waiting for it, and large calls must leave some too.
 */
static bool is_admitted(Relay *relay, size_t size) {
    const unsigned n_calls = ++relay->n_calls;
    const size_t n_bytes = atomic_fetch_add(&relay->n_bytes, size) + size;
    return n_calls <= RELAY_MAX_CALLS &&
           n_bytes <= (size > USUAL_CALL_SIZE ? DEVICE_MAP_SIZE / 4 : DEVICE_MAP_SIZE / 4 * 3);
}

static int relay_with_caller(Relay *relay, uint32_t code, const bm_parcel *request,
                             bm_parcel *reply) {
    CLEANUP(flat_writer_deinit) FlatWriter writer = {0};
    write_with_caller(&writer, request);
    bm_parcel relayed;
    parcel_init(&relayed, request->connection, request->form);
    view_with_data(&relayed, request, writer.data.data, writer.data.size);
    return writer.error ?: transact(relay, code, &relayed, reply);
}

int relay_call(Relay *relay, uint32_t code, const bm_parcel *request, bm_parcel *reply) {
    const size_t size = size_in_map(request);
    const int r = is_admitted(relay, size) ? relay_with_caller(relay, code, request, reply)
                                           : BM_FAILED_TRANSACTION;
    relay->n_calls--;
    relay->n_bytes -= size;
    return r;
}
