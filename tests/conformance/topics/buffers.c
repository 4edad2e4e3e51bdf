/* Where transactions land in the receiver's mapping, and for how long. */
#include "conformance/suite.h"

enum {
    SMALL_MAP = 64 * KIB
};

static size_t place_of(const Actor *receiver, const Message *message) {
    return message->header.data.ptr.buffer - (uintptr_t)receiver->device.map;
}

/* A two-way call of that size, answered, whose buffer stays in use. */
static Message occupy(Actor *client, Actor *server, size_t size, uint32_t flags) {
    const RawTransaction sent = transaction_of_size(0, flags, size);
    put(client, BC_TRANSACTION, &sent);
    const Message call = expect(server, BR_TRANSACTION);
    const Message reply = end_call(server, client, NULL);
    free_buffer(client, &reply);
    return call;
}

static void expect_no_room(Actor *client, size_t size) {
    const RawTransaction call = transaction_of_size(0, 0, size);
    put(client, BC_TRANSACTION, &call);
    expect_failure(client, BR_FAILED_REPLY, ENOSPC);
}

TEST(a_buffer_is_the_data_and_then_the_offsets_each_rounded_to_8) {
    Actor *manager = new_manager(), *client = new_process("client");
    RawParcel *parcel = with_fd(STDERR_FILENO);
    raw_add_u32(parcel, 1);
    const Message call = begin_call(client, manager, 0, parcel);
    end_call(manager, client, NULL);
    assert_int_equal(place_of(manager, &call), 0);
    assert_int_equal(call.header.data.ptr.offsets, call.header.data.ptr.buffer + 32);

    const size_t sizes[] = {0, 1, 9, 0}, places[] = {40, 48, 56, 72};
    for (size_t i = 0; i < ARRAY_SIZE(sizes); i++) {
        const Message next = occupy(client, manager, sizes[i], 0);
        assert_int_equal(place_of(manager, &next), places[i]);
    }
}

TEST(an_empty_reply_takes_8_bytes_until_it_is_freed) {
    Actor *manager = new_manager(), *client = new_process("client");
    for (size_t place = 0; place < 24; place += 8) {
        begin_call(client, manager, 0, NULL);
        const Message reply = end_call(manager, client, NULL);
        assert_int_equal(place_of(client, &reply), place);
    }
}

TEST(allocation_is_best_fit_and_free_neighbours_merge) {
    Actor *manager = new_manager(), *client = new_process("client");
    const size_t sizes[] = {512, 8, 128, 8, 256, 8};
    Message buffers[ARRAY_SIZE(sizes)];
    for (size_t i = 0; i < ARRAY_SIZE(sizes); i++)
        buffers[i] = occupy(client, manager, sizes[i], 0);
    for (size_t i = 0; i < ARRAY_SIZE(sizes); i += 2)
        free_buffer(manager, &buffers[i]);

    Message fitted = occupy(client, manager, 200, 0);
    assert_int_equal(place_of(manager, &fitted), place_of(manager, &buffers[4]));
    free_buffer(manager, &buffers[1]);
    fitted = occupy(client, manager, 512 + 8 + 128, 0);
    assert_int_equal(place_of(manager, &fitted), 0);
}

TEST(a_call_larger_than_the_mapping_is_refused) {
    Actor *manager = new_manager_with_map(SMALL_MAP), *client = new_process("client");
    expect_no_room(client, SMALL_MAP + 1);
    occupy(client, manager, SMALL_MAP, 0);
}

TEST(a_full_mapping_refuses_calls_until_a_buffer_is_freed) {
    Actor *manager = new_manager_with_map(SMALL_MAP), *client = new_process("client");
    const Message whole = occupy(client, manager, SMALL_MAP, 0);
    expect_no_room(client, 0);
    expect_nothing(manager);
    free_buffer(manager, &whole);
    occupy(client, manager, SMALL_MAP, 0);
}

TEST(a_fragmented_mapping_refuses_what_no_gap_holds) {
    Actor *manager = new_manager_with_map(SMALL_MAP), *client = new_process("client");
    const Message first = occupy(client, manager, SMALL_MAP / 2, 0);
    occupy(client, manager, 8, 0);
    free_buffer(manager, &first);
    expect_no_room(client, SMALL_MAP / 2 + 8);
    occupy(client, manager, SMALL_MAP / 2, 0);
}

TEST(a_call_that_is_not_yet_read_takes_room) {
    new_manager_with_map(SMALL_MAP);
    const RawTransaction whole = transaction_of_size(0, 0, SMALL_MAP);
    put(new_process("first"), BC_TRANSACTION, &whole);
    expect_no_room(new_process("second"), 8);
}

TEST(a_reply_that_does_not_fit_fails_for_the_caller) {
    Actor *manager = new_manager(), *client = new_process_on("client", BINDER_PATH, SMALL_MAP);
    begin_call(client, manager, 0, NULL);
    const RawTransaction reply = transaction_of_size(0, 0, SMALL_MAP + 1);
    put(manager, BC_REPLY, &reply);
    expect(manager, BR_TRANSACTION_COMPLETE);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect_failure(client, BR_FAILED_REPLY, ENOSPC);
    round_trip(client, manager, 0);
}

TEST(a_process_without_a_mapping_cannot_be_called) {
    new_manager_with_map(0);
    Actor *client = new_process("client");
    send_call(client, 0, 0, 0, NULL);
    expect_failure(client, BR_DEAD_REPLY, ESRCH);
}

TEST(a_process_without_a_mapping_can_call_but_gets_no_reply) {
    Actor *manager = new_manager(), *client = new_process_on("client", BINDER_PATH, 0);
    begin_call(client, manager, 0, NULL);
    send_reply(manager, NULL);
    expect(manager, BR_TRANSACTION_COMPLETE);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect_failure(client, BR_DEAD_REPLY, ESRCH);
}

TEST(any_thread_may_free_a_buffer_before_the_reply) {
    Actor *manager = new_manager(), *client = new_process("client");
    const Message call = begin_call(client, manager, 0, NULL);
    free_buffer(actor_add_thread(manager, "sibling"), &call);
    end_call(manager, client, NULL);
    assert_int_equal(round_trip(client, manager, 0).data.ptr.buffer, call.header.data.ptr.buffer);
}

TEST(freeing_a_wrong_address_is_ignored) {
    Actor *manager = new_manager(), *client = new_process("client");
    const Message kept = occupy(client, manager, 64, 0), freed = occupy(client, manager, 64, 0);
    free_buffer(manager, &freed);
    const binder_uintptr_t start = kept.header.data.ptr.buffer;
    const binder_uintptr_t wrong[] = {0, start + 8, start - 8, start + 64, UINT64_MAX};
    for (size_t i = 0; i < ARRAY_SIZE(wrong); i++)
        put_cookie(manager, BC_FREE_BUFFER, wrong[i]);
    free_buffer(client, &kept);
    assert_int_equal(round_trip(client, manager, 0).data.ptr.buffer, start + 64);
}

TEST(a_buffer_cannot_be_freed_before_it_is_delivered) {
    Actor *manager = new_manager(), *client = new_process("client");
    post(client, 0, 1, with_u32(41));
    post(client, 0, 2, NULL);
    for (size_t place = 0; place <= 8; place += 8)
        put_cookie(manager, BC_FREE_BUFFER, (uintptr_t)manager->device.map + place);
    const Message call = expect(manager, BR_TRANSACTION);
    assert_memory_equal(call.parcel.data, &(uint32_t){41}, 4);
    expect_nothing(manager);
}

TEST(clear_buf_zeroes_a_call_when_it_is_freed) {
    Actor *manager = new_manager(), *client = new_process("client");
    const size_t size = 10000;
    const Message secret = occupy(client, manager, size, TF_CLEAR_BUF);
    const Message neighbour = occupy(client, manager, 64, 0);
    assert_int_equal(secret.header.flags, TF_CLEAR_BUF);
    assert_int_not_equal(secret.parcel.data[0], 0);
    free_buffer(manager, &secret);
    assert_memory_equal(peek(manager, secret.header.data.ptr.buffer, size), share(NULL, size),
                        size);
    assert_memory_equal(peek(manager, neighbour.header.data.ptr.buffer, 64), neighbour.parcel.data,
                        64);
}

TEST(clear_buf_zeroes_a_reply_when_it_is_freed) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    const RawTransaction secret = transaction_of_size(0, TF_CLEAR_BUF, 64);
    put(manager, BC_REPLY, &secret);
    expect(client, BR_TRANSACTION_COMPLETE);
    const Message reply = expect(client, BR_REPLY);
    assert_memory_equal(reply.parcel.data, raw_data(&secret), 64);
    free_buffer(client, &reply);
    assert_memory_equal(peek(client, reply.header.data.ptr.buffer, 64), share(NULL, 64), 64);
}
