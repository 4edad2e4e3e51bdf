/* Two-way calls and their replies. */
#include "conformance/suite.h"

TEST(a_call_and_its_reply_arrive_as_sent) {
    Actor *manager = new_manager(), *client = new_process("client");
    const uint32_t flags = TF_ACCEPT_FDS | TF_ROOT_OBJECT | 0x10000000;
    send_call(client, 0, 0xfedcba98, flags, with_u32(41));
    const Message call = expect(manager, BR_TRANSACTION);
    assert_int_equal(call.header.code, 0xfedcba98);
    assert_int_equal(call.header.flags, flags);
    assert_int_equal(call.header.data_size, 4);
    assert_int_equal(call.header.offsets_size, 0);
    assert_memory_equal(call.parcel.data, &(uint32_t){41}, 4);

    RawTransaction answer = transaction_of(1234, 7, TF_STATUS_CODE, with_u32(42));
    answer.cookie = 5678;
    put(manager, BC_REPLY, &answer);
    expect(client, BR_TRANSACTION_COMPLETE);
    const Message reply = expect(client, BR_REPLY);
    assert_int_equal(reply.header.target.ptr, 0);
    assert_int_equal(reply.header.cookie, 0);
    assert_int_equal(reply.header.code, 7);
    assert_int_equal(reply.header.flags, TF_STATUS_CODE);
    assert_int_equal(reply.header.data_size, 4);
    assert_memory_equal(reply.parcel.data, &(uint32_t){42}, 4);
}

TEST(the_data_is_captured_on_sending) {
    Actor *manager = new_manager(), *client = new_process("client");
    const size_t size = 600 * KIB;
    const RawTransaction call = transaction_of_size(0, 0, size);
    const void *original = share(raw_data(&call), size);
    put(client, BC_TRANSACTION, &call);
    memset((void *)(uintptr_t)call.data.ptr.buffer, 0xee, size);
    const Message received = expect(manager, BR_TRANSACTION);
    assert_true(memcmp(peek(manager, received.header.data.ptr.buffer, size), original, size) == 0);
}

TEST(payloads_of_every_size_go_both_ways) {
    Actor *manager = new_manager(), *client = new_process("client");
    const size_t sizes[] = {1, 7, 63, 4095, 4097, 16 * KIB, 65537, 300001, RAW_MAP_SIZE};
    for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
        const RawTransaction sent = transaction_of_size(0, 0, sizes[i]);
        put(client, BC_TRANSACTION, &sent);
        const Message call = expect(manager, BR_TRANSACTION);
        put(manager, BC_REPLY, &call.header);
        free_buffer(manager, &call);
        expect(manager, BR_TRANSACTION_COMPLETE);
        expect(client, BR_TRANSACTION_COMPLETE);
        const Message reply = expect(client, BR_REPLY);
        assert_int_equal(reply.header.data_size, sizes[i]);
        const void *echo = peek(client, reply.header.data.ptr.buffer, sizes[i]);
        assert_true(memcmp(echo, raw_data(&sent), sizes[i]) == 0);
        free_buffer(client, &reply);
    }
}

TEST(the_caller_reads_complete_only_with_the_reply) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    expect_nothing(client);
    begin_waiting(client);
    send_reply(manager, NULL);
    EXPECT_READ(manager, BR_NOOP, BR_TRANSACTION_COMPLETE);
    EXPECT_READ(client, BR_NOOP, BR_TRANSACTION_COMPLETE, BR_REPLY);
}

TEST(a_refused_call_gives_the_error_alone) {
    Actor *client = new_process("client");
    send_call(client, 99, 0, 0, NULL);
    EXPECT_READ(client, BR_NOOP, BR_FAILED_REPLY);
    expect_failure(client, BR_FAILED_REPLY, EINVAL);
    expect_nothing(client);
}

TEST(a_lost_call_gives_complete_and_then_the_error) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    begin_waiting(client);
    actor_kill(manager);
    EXPECT_READ(client, BR_NOOP, BR_TRANSACTION_COMPLETE, BR_DEAD_REPLY);
}

TEST(a_bad_reply_fails_for_the_caller_and_not_the_replier) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    send_reply(manager, with_object(BINDER_TYPE_HANDLE, 99));
    expect(manager, BR_TRANSACTION_COMPLETE);
    expect_nothing(manager);
    assert_int_equal(take_error(manager).command, BR_OK);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect_failure(client, BR_FAILED_REPLY, EINVAL);
    round_trip(client, manager, 0);
}

TEST(a_reply_to_a_dead_caller_completes) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    end_process(client);
    send_reply(manager, NULL);
    expect(manager, BR_TRANSACTION_COMPLETE);
    round_trip(new_process("next"), manager, 0);
}

TEST(a_reply_needs_a_call_that_this_thread_serves) {
    Actor *manager = new_manager(), *client = new_process("client");
    send_reply(manager, NULL);
    expect_failure(manager, BR_FAILED_REPLY, EPROTO);

    deliver(client, manager, 0, NULL);
    send_reply(manager, NULL);
    expect_failure(manager, BR_FAILED_REPLY, EPROTO);

    begin_call(client, manager, 0, NULL);
    Actor *sibling = new_looper(manager, "sibling");
    send_reply(sibling, NULL);
    expect_failure(sibling, BR_FAILED_REPLY, EPROTO);
    end_call(manager, client, NULL);
}

static void misbehave_while_waiting(uint32_t command) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    put(client, command, &(RawTransaction){0});
    expect(client, BR_TRANSACTION_COMPLETE);
    expect_failure(client, BR_FAILED_REPLY, EPROTO);
    send_reply(manager, NULL);
    expect(client, BR_REPLY);
}

TEST(a_waiting_caller_cannot_reply) {
    misbehave_while_waiting(BC_REPLY);
}

TEST(a_waiting_caller_cannot_call_again) {
    misbehave_while_waiting(BC_TRANSACTION);
}

TEST(a_waiting_caller_can_send_oneway) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    post(client, 0, 1, NULL);
    take_call(new_looper(manager, "sibling"), 1);
    end_call(manager, client, NULL);
}

TEST(a_thread_with_a_reply_at_the_head_of_its_queue_cannot_call) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    post(client, 0, 1, NULL);
    expect(client, BR_TRANSACTION_COMPLETE);
    send_reply(manager, NULL);
    send_call(client, 0, 2, 0, NULL);
    expect(client, BR_REPLY);
    expect_failure(client, BR_FAILED_REPLY, EPROTO);
}

TEST(each_reply_finds_the_thread_that_called) {
    Actor *manager = new_manager(), *client = new_process("client");
    Actor *servers[] = {manager, new_looper(manager, "second server")};
    Actor *callers[] = {client, actor_add_thread(client, "second caller")};
    for (size_t i = 0; i < 2; i++)
        begin_call(callers[i], servers[i], 0, NULL);
    for (uint32_t i = 2; i-- > 0;) {
        const Message reply = end_call(servers[i], callers[i], with_u32(i));
        assert_memory_equal(reply.parcel.data, &i, sizeof(i));
    }
}

TEST(calls_from_many_processes_keep_their_order) {
    Actor *manager = new_manager();
    Actor *clients[] = {new_process("first"), new_process("second"), new_process("third")};
    const uint32_t order[] = {2, 0, 1};
    for (int round = 0; round < 2; round++) {
        for (size_t i = 0; i < ARRAY_SIZE(order); i++)
            send_call(clients[order[i]], 0, order[i], 0, NULL);
        for (size_t i = 0; i < ARRAY_SIZE(order); i++) {
            take_call(manager, order[i]);
            end_call(manager, clients[order[i]], NULL);
        }
    }
}

TEST(a_process_cannot_call_itself_through_handle_0) {
    Actor *manager = new_manager();
    send_call(manager, 0, 0, 0, NULL);
    expect_failure(manager, BR_FAILED_REPLY, EINVAL);
}
