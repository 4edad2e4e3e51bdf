/*
 * Threads that run freely, as real programs do: replies and frees share an ioctl with the next
 * read. Everywhere else one actor moves at a time.
 */
#include "conformance/suite.h"

enum {
    SERVERS = 3,
    CLIENTS = 3,
    THREADS_PER_CLIENT = 2,
    ROUNDS = 150,
};

typedef enum Code {
    CODE_ECHO = 1,
    CODE_CALL_BACK, /* brings an object, which is called with CODE_THREAD_ID before the reply */
    CODE_THREAD_ID,
    CODE_COUNT, /* oneway: a sender's number, and how many it has sent before */
} Code;

/* What a test shares with all the threads. */
typedef struct Tally {
    atomic_uint counted[CLIENTS * THREADS_PER_CLIENT];
    atomic_int live_nodes;
} Tally;

static void reply_with(RawThread *thread, const void *bytes, size_t size) {
    const RawTransaction reply = raw_plain_transaction(0, 0, 0, bytes, size);
    assert_int_equal(raw_reply(thread, &reply), 0);
}

static void call_back(RawThread *thread, const RawTransaction *call) {
    struct flat_binder_object object;
    assert_true(raw_get_object(call, 0, &object, sizeof(object)));
    const RawTransaction nested = raw_transaction(object.handle, CODE_THREAD_ID, 0, NULL);
    RawTransaction answer;
    assert_int_equal(raw_call(thread, &nested, &answer), 0);
    reply_with(thread, raw_data(&answer), answer.data_size);
    assert_int_equal(raw_free(thread, &answer), 0);
}

static void handle(RawThread *thread, const RawReturn *item) {
    Tally *tally = thread->owner;
    tally->live_nodes += (item->command == BR_ACQUIRE) - (item->command == BR_RELEASE);
    if (item->command != BR_TRANSACTION)
        return;
    const RawTransaction *call = &item->transaction;
    const uint32_t *words = (const uint32_t *)raw_data(call);
    switch ((Code)call->code) {
    case CODE_ECHO:
        reply_with(thread, words, call->data_size);
        break;
    case CODE_CALL_BACK:
        call_back(thread, call);
        break;
    case CODE_THREAD_ID:
        reply_with(thread, &(pid_t){gettid()}, sizeof(pid_t));
        break;
    case CODE_COUNT:
        assert_int_equal(tally->counted[words[0]]++, words[1]);
        break;
    }
    assert_int_equal(raw_free(thread, call), 0);
}

static long serve_task(Actor *self) {
    RawThread thread = {.fd = self->device.fd, .handler = handle, .owner = self->pointer};
    int error;
    while (!(error = raw_serve(&thread)))
        continue;
    fail_because("%s cannot serve: %s", self->name, strerror(-error));
}

static void expect_reply(RawThread *thread, RawTransaction call, const void *bytes, size_t size) {
    RawTransaction reply;
    assert_int_equal(raw_call(thread, &call, &reply), 0);
    assert_int_equal(reply.data_size, size);
    assert_true(memcmp(raw_data(&reply), bytes, size) == 0);
    assert_int_equal(raw_free(thread, &reply), 0);
}

static long call_task(Actor *self) {
    RawThread thread = {.fd = self->device.fd, .handler = handle, .owner = self->pointer};
    const uint32_t sender = (uint32_t)self->number;
    uint8_t bytes[20000];
    for (uint32_t round = 0; round < ROUNDS; round++) {
        const size_t size = (round * 7919 + sender) % sizeof(bytes) >> round % 8;
        memset(bytes, (int)(round + sender), size);
        expect_reply(&thread, raw_plain_transaction(0, CODE_ECHO, 0, bytes, size), bytes, size);

        const uint32_t count[] = {sender, round};
        const RawTransaction oneway =
            raw_plain_transaction(0, CODE_COUNT, TF_ONE_WAY, count, sizeof(count));
        assert_int_equal(raw_call(&thread, &oneway, NULL), 0);

        RawParcel parcel = {0};
        add_object(&parcel, BINDER_TYPE_BINDER, NODE + round % 4);
        expect_reply(&thread, raw_transaction(0, CODE_CALL_BACK, 0, &parcel), &self->tid,
                     sizeof(pid_t));
    }
    return raw_flush(&thread);
}

TEST(a_pool_serves_many_callers_with_nothing_lost_or_mixed_up) {
    Tally *tally = share(NULL, sizeof(*tally));
    Actor *manager = new_manager(), *callers[ARRAY_SIZE(tally->counted)];
    for (int i = 0; i < SERVERS; i++)
        actor_begin(new_looper(manager, "server"), serve_task, 0, tally);
    for (size_t i = 0; i < ARRAY_SIZE(callers); i += THREADS_PER_CLIENT) {
        Actor *client = new_process("client");
        actor_begin(new_looper(client, "looper"), serve_task, 0, tally);
        for (size_t j = 0; j < THREADS_PER_CLIENT; j++)
            callers[i + j] = actor_add_thread(client, "caller");
    }

    for (size_t i = 0; i < ARRAY_SIZE(callers); i++)
        actor_begin(callers[i], call_task, (long)i, tally);
    for (size_t i = 0; i < ARRAY_SIZE(callers); i++) {
        assert_int_equal(actor_finish(callers[i], "its calls"), 0);
        while (tally->counted[i] != ROUNDS)
            check_again_soon("the test", "the last oneway calls");
    }
    while (tally->live_nodes != 0)
        check_again_soon("the test", "the last nodes to be released");
}
