/* Oneway calls: their order, their allowance, and spam. */
#include "conformance/suite.h"

enum {
    MAP = 160 * KIB,
    ALLOWANCE = MAP / 2,
    TENTH = MAP / 10,
    FLOOD_CALL_SIZE = 256,
};

static void send_sized(Actor *client, size_t size) {
    const RawTransaction call = transaction_of_size(0, TF_ONE_WAY, size);
    put(client, BC_TRANSACTION, &call);
}

static void post_sized(Actor *client, size_t size, uint32_t outcome) {
    send_sized(client, size);
    expect(client, outcome);
}

static Actor *new_detecting_client(const char *name) {
    Actor *client = new_process(name);
    assert_int_equal(control(client, BINDER_ENABLE_ONEWAY_SPAM_DETECTION, SHARE(uint32_t, 1)), 0);
    return client;
}

TEST(freeing_one_call_releases_the_next_in_order) {
    Actor *manager = new_manager(), *sibling = new_looper(manager, "sibling");
    Actor *clients[] = {new_process("first"), new_process("second")};
    for (uint32_t code = 0; code < 6; code++)
        post(clients[code % 2], 0, code, NULL);
    for (uint32_t code = 0; code < 6; code++) {
        const Message call = expect(code % 2 ? sibling : manager, BR_TRANSACTION);
        assert_int_equal(call.header.code, code);
        assert_int_equal(call.header.flags, TF_ONE_WAY);
        expect_nothing(sibling);
        free_buffer(manager, &call);
    }
}

TEST(freeing_wakes_a_sleeping_thread_for_the_next) {
    Actor *manager = new_manager(), *client = new_process("client");
    Actor *sibling = new_looper(manager, "sibling");
    const Message first = deliver(client, manager, 0, NULL);
    post(client, 0, 2, NULL);
    begin_waiting(sibling);
    free_buffer(manager, &first);
    take_call(sibling, 2);
}

TEST(each_node_has_a_queue_of_its_own) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    const uint32_t first = give_to_manager(owner, manager, NODE, NODE_FLAGS);
    const uint32_t second = give_to_manager(owner, manager, OTHER_NODE, NODE_FLAGS);
    deliver(manager, owner, first, NULL);
    post(manager, first, 1, NULL);
    post(manager, second, 2, NULL);
    take_call(owner, 2);
    expect_nothing(owner);
}

TEST(a_two_way_call_overtakes_waiting_oneway_calls) {
    Actor *manager = new_manager(), *client = new_process("client");
    post(client, 0, 1, NULL);
    post(client, 0, 2, NULL);
    send_call(client, 0, 3, 0, NULL);
    take_call(manager, 1);
    take_call(manager, 3);
    end_call(manager, client, NULL);
    take_call(manager, 2);
}

TEST(oneway_calls_may_fill_half_of_the_mapping) {
    Actor *manager = new_manager_with_map(MAP), *client = new_process("client");
    send_sized(client, ALLOWANCE + 8);
    expect_failure(client, BR_FAILED_REPLY, ENOSPC);
    post_sized(client, ALLOWANCE - 8, BR_TRANSACTION_COMPLETE);
    post_sized(client, 0, BR_TRANSACTION_COMPLETE);
    send_sized(client, 0);
    expect_failure(client, BR_FAILED_REPLY, ENOSPC);

    const RawTransaction two_way = transaction_of_size(0, 0, MAP - ALLOWANCE);
    put(client, BC_TRANSACTION, &two_way);
    expect(manager, BR_TRANSACTION);
    assert_int_equal(expect(manager, BR_TRANSACTION).header.data_size, MAP - ALLOWANCE);
}

TEST(all_senders_share_the_allowance_and_freeing_restores_it) {
    Actor *manager = new_manager_with_map(MAP);
    Actor *first = new_process("first"), *second = new_process("second");
    for (int round = 0; round < 2; round++) {
        post_sized(first, ALLOWANCE - KIB, BR_TRANSACTION_COMPLETE);
        settle(manager);
        send_sized(second, 2 * KIB);
        expect_failure(second, BR_FAILED_REPLY, ENOSPC);
        take_call(manager, 0);
        post_sized(second, 2 * KIB, BR_TRANSACTION_COMPLETE);
        take_call(manager, 0);
    }
}

static long flood_task(Actor *self) {
    RawThread thread = {.fd = self->device.fd};
    static const uint8_t bytes[FLOOD_CALL_SIZE];
    RawTransaction call = raw_plain_transaction(0, 0, TF_ONE_WAY, bytes, sizeof(bytes));
    while (call.code <= self->number && raw_call(&thread, &call, NULL) == 0)
        call.code++;
    return call.code;
}

static long drain_task(Actor *self) {
    RawThread thread = {.fd = self->device.fd};
    for (long code = 0; code < self->number; code++) {
        RawReturn item;
        assert_int_equal(raw_next(&thread, &item), 0);
        assert_int_equal(item.command, BR_TRANSACTION);
        assert_int_equal(item.transaction.code, code);
        assert_int_equal(raw_free(&thread, &item.transaction), 0);
    }
    return raw_flush(&thread);
}

TEST(a_sender_never_waits_and_every_accepted_call_arrives) {
    Actor *manager = new_manager(), *client = new_process("client");
    const long count = RAW_MAP_SIZE / 2 / FLOOD_CALL_SIZE;
    assert_int_equal(actor_run(client, flood_task, count, NULL), count);
    assert_int_equal(take_error(client).param, -ENOSPC);
    end_process(client);
    assert_int_equal(actor_run(manager, drain_task, count, NULL), 0);
    expect_nothing(manager);
}

TEST(a_sender_of_many_bytes_is_flagged_once_when_room_is_short) {
    Actor *manager = new_manager_with_map(MAP), *client = new_detecting_client("client");
    for (int round = 0; round < 2; round++) {
        post_sized(client, ALLOWANCE - TENTH, BR_TRANSACTION_COMPLETE);
        post_sized(client, 8, BR_ONEWAY_SPAM_SUSPECT);
        post_sized(client, 8, BR_TRANSACTION_COMPLETE);
        for (int i = 0; i < 3; i++)
            take_call(manager, 0);
    }
}

TEST(a_sender_of_many_calls_is_flagged_and_a_modest_one_is_not) {
    Actor *manager = new_manager_with_map(MAP);
    for (int i = 0; i < 3; i++)
        post_sized(new_detecting_client("modest"), MAP / 7, BR_TRANSACTION_COMPLETE);
    settle(manager);
    Actor *client = new_detecting_client("client");
    for (int i = 0; i < 50; i++)
        post_sized(client, 8, BR_TRANSACTION_COMPLETE);

    /* Linux 6.1 counts the call that is being sent, and 6.12 does not. */
    Message outcome;
    send_sized(client, 8);
    assert_true(try_next(client, &outcome));
    if (outcome.command != BR_ONEWAY_SPAM_SUSPECT)
        post_sized(client, 8, BR_ONEWAY_SPAM_SUSPECT);
}

TEST(only_a_sender_that_asked_hears_of_spam) {
    Actor *manager = new_manager_with_map(MAP), *client = new_detecting_client("client");
    assert_int_equal(control(manager, BINDER_ENABLE_ONEWAY_SPAM_DETECTION, SHARE(uint32_t, 1)), 0);
    assert_int_equal(control(client, BINDER_ENABLE_ONEWAY_SPAM_DETECTION, SHARE(uint32_t, 0)), 0);
    post_sized(client, ALLOWANCE - TENTH, BR_TRANSACTION_COMPLETE);
    post_sized(client, 8, BR_TRANSACTION_COMPLETE);
}
