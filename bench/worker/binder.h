/*
 * The binder worker: an ordinary program on the raw ABI that does what Android's libbinder does,
 * and speaks to the servicemanager as Android 16. It does not know which driver it has.
 */
#pragma once

#include "conformance/raw.h"
#include "worker.h"

#define DEVICE_PATH "/dev/binder"

typedef enum Code {
    CODE_NOTIFY = 1, /* IServiceCallback.onRegistration */
    CODE_ECHO,
    CODE_KEEP, /* an echo that keeps the call's objects */
    CODE_DROP, /* lets go of all that was kept */
    CODE_ONEWAY,
    CODE_ARRIVED, /* how many oneway calls have */
    CODE_GATHER,
    CODE_READ,    /* brings the size of a message, and a pipe from which such messages arrive */
    CODE_AWAIT,   /* an echo that is answered once its number of messages have arrived */
    CODE_EXCERPT, /* brings an Excerpt, and maybe a file to keep in the place of the last */
    /* So that `bindermesh ping` can time calls meanwhile. */
    CODE_PING = B_PACK_CHARS('_', 'P', 'N', 'G'),
} Code;

/* Asks for these bytes of the file. */
typedef struct Excerpt {
    uint64_t position;
    uint32_t size;
    uint32_t is_last; /* the file is then closed */
} Excerpt;

/* binder-service.c: the device, and the threads that serve. */

/* The calling thread's side of the conversation. The first use opens the device. */
RawThread *binder_thread(void);
/* Starts one serving thread, unless there is one; the driver may ask for `threads` more. */
void binder_start_pool(uint32_t threads);
/* Each waits for one event that no earlier wait has taken. */
void binder_await_notification(void);
void binder_await_release(void);

/* binder-names.c: the servicemanager. */

/* A handle with a strong reference. Waits for the name. */
uint32_t names_get(uint32_t number);
void names_publish(const Order *order, Outcome *outcome);
void names_watch(const Order *order, Outcome *outcome);
void names_await(const Order *order, Outcome *outcome);
void names_census(const Order *order, Outcome *outcome);
void names_look_up(const Order *order, const Message *message);

/* A two-way call that must succeed. The caller frees the reply. */
static inline RawTransaction binder_call(const RawTransaction *call) {
    RawTransaction reply;
    must(raw_call(binder_thread(), call, &reply), "make a binder call");
    if (reply.flags & TF_STATUS_CODE)
        die("call %u to handle %u was refused", call->code, call->target.handle);
    return reply;
}

static inline void binder_free(const RawTransaction *received) {
    must(raw_free(binder_thread(), received), "free a buffer");
}

/* The handle that is the transaction's first object; 0 if there is none. */
static inline uint32_t binder_handle_in(const RawTransaction *transaction) {
    struct flat_binder_object object;
    const bool found = raw_get_object(transaction, 0, &object, sizeof(object));
    return found && object.hdr.type == BINDER_TYPE_HANDLE ? object.handle : 0;
}
