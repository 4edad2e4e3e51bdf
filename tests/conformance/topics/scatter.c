/* Scatter-gather buffers, and arrays of descriptors inside them. */
#include "conformance/suite.h"

enum {
    NO_PARENT = -1
};

/* A parcel, and the room that its buffers need. */
typedef struct Gather {
    RawParcel parcel;
    size_t room;
} Gather;

/* Starts with a word of data, because a buffer at offset 0 cannot be a parent. */
static Gather new_gather(void) {
    return (Gather){*with_u32(0), 0};
}

static void add_buffer(Gather *gather, const void *bytes, size_t size, int parent, size_t offset) {
    const struct binder_buffer_object object = {
        .hdr.type = BINDER_TYPE_PTR,
        .flags = parent == NO_PARENT ? 0 : BINDER_BUFFER_FLAG_HAS_PARENT,
        .buffer = (uintptr_t)(bytes == forbidden_address() ? bytes : share(bytes, size)),
        .length = size,
        .parent = parent == NO_PARENT ? 0 : (binder_size_t)parent,
        .parent_offset = offset,
    };
    raw_add_object(&gather->parcel, &object, sizeof(object));
    gather->room += ALIGN_UP(size, 8);
}

static void add_fd_array(Gather *gather, size_t count, size_t parent, size_t offset) {
    const struct binder_fd_array_object object = {
        .hdr.type = BINDER_TYPE_FDA, .num_fds = count, .parent = parent, .parent_offset = offset};
    raw_add_object(&gather->parcel, &object, sizeof(object));
}

static void send_gather(Actor *sender, uint32_t command, const Gather *gather) {
    const struct binder_transaction_data_sg call = {
        transaction_of(0, 0, TF_ACCEPT_FDS, &gather->parcel), gather->room};
    put(sender, command, &call);
}

static binder_uintptr_t buffer_in(const Message *message, size_t index) {
    const RawTransaction copy = raw_transaction(0, 0, 0, &message->parcel);
    struct binder_buffer_object object;
    assert_true(raw_get_object(&copy, index, &object, sizeof(object)));
    assert_int_equal(object.hdr.type, BINDER_TYPE_PTR);
    return object.buffer;
}

static binder_uintptr_t pointer_at(Actor *actor, binder_uintptr_t address) {
    return *(binder_uintptr_t *)peek(actor, address, sizeof(binder_uintptr_t));
}

static void expect_refused(const Gather *gather, int error) {
    Actor *manager = new_manager(), *client = new_process("client");
    send_gather(client, BC_TRANSACTION_SG, gather);
    expect_failure(client, BR_FAILED_REPLY, error);
    assert_int_equal(round_trip(client, manager, 0).data_size, 0);
}

/* Starts with a parent of 32 bytes. */
static Gather with_parent(void) {
    Gather gather = new_gather();
    add_buffer(&gather, NULL, 32, NO_PARENT, 0);
    return gather;
}

TEST(buffers_follow_the_offsets_each_aligned_to_8) {
    Actor *manager = new_manager(), *client = new_process("client");
    Gather gather = new_gather();
    add_buffer(&gather, "first", 6, NO_PARENT, 0);
    add_buffer(&gather, NULL, 0, NO_PARENT, 0);
    add_buffer(&gather, "the third", 10, NO_PARENT, 0);
    send_gather(client, BC_TRANSACTION_SG, &gather);
    const Message call = expect(manager, BR_TRANSACTION);
    const binder_uintptr_t area = call.header.data.ptr.offsets + call.header.offsets_size;
    assert_int_equal(buffer_in(&call, 0), area);
    assert_int_equal(buffer_in(&call, 1), area + 8);
    assert_int_equal(buffer_in(&call, 2), area + 8);
    assert_string_equal(peek(manager, area, 6), "first");
    assert_string_equal(peek(manager, area + 8, 10), "the third");

    end_call(manager, client, NULL);
    assert_int_equal(round_trip(client, manager, 0).data.ptr.buffer, area + gather.room);
}

TEST(a_reply_can_carry_buffers_beside_other_objects) {
    Actor *manager = new_manager(), *client = new_process("client");
    const RawTransaction large = transaction_of_size(0, 0, 200 * KIB);
    begin_call(client, manager, 0, NULL);
    Gather gather = new_gather();
    add_object(&gather.parcel, BINDER_TYPE_BINDER, NODE);
    add_buffer(&gather, raw_data(&large), large.data_size, NO_PARENT, 0);
    send_gather(manager, BC_REPLY_SG, &gather);
    expect(client, BR_TRANSACTION_COMPLETE);
    const Message reply = expect(client, BR_REPLY);
    assert_int_equal(object_in(&reply, 0).hdr.type, BINDER_TYPE_HANDLE);
    const void *copy = peek(client, buffer_in(&reply, 1), large.data_size);
    assert_true(memcmp(copy, raw_data(&large), large.data_size) == 0);
}

TEST(parents_get_the_new_addresses_of_their_children) {
    Actor *manager = new_manager(), *client = new_process("client");
    Gather gather = new_gather();
    const uint64_t root[] = {41, 0, 42, 0};
    add_buffer(&gather, root, sizeof(root), NO_PARENT, 0);
    add_buffer(&gather, NULL, 12, 0, 8);
    add_buffer(&gather, "grandchild", 11, 1, 4);
    add_buffer(&gather, "second child", 13, 0, 24);
    send_gather(client, BC_TRANSACTION_SG, &gather);
    const Message call = expect(manager, BR_TRANSACTION);
    const uint64_t patched[] = {41, buffer_in(&call, 1), 42, buffer_in(&call, 3)};
    assert_memory_equal(peek(manager, buffer_in(&call, 0), sizeof(root)), patched, sizeof(root));
    assert_string_equal(peek(manager, pointer_at(manager, patched[1] + 4), 11), "grandchild");
    assert_string_equal(peek(manager, patched[3], 13), "second child");
}

TEST(the_room_must_be_a_multiple_of_8) {
    Gather gather = with_parent();
    gather.room += 4;
    expect_refused(&gather, EINVAL);
}

TEST(buffers_must_fit_the_room) {
    Gather gather = with_parent();
    add_buffer(&gather, NULL, 9, NO_PARENT, 0);
    gather.room -= 8;
    expect_refused(&gather, EINVAL);
}

TEST(a_plain_call_has_no_room_for_buffers) {
    new_manager();
    Actor *client = new_process("client");
    const Gather gather = with_parent();
    send_call(client, 0, 0, 0, &gather.parcel);
    expect_failure(client, BR_FAILED_REPLY, EINVAL);
}

TEST(an_unreadable_buffer_fails_the_call) {
    Gather gather = new_gather();
    add_buffer(&gather, forbidden_address(), 8, NO_PARENT, 0);
    expect_refused(&gather, EINVAL);
}

TEST(a_buffer_at_the_very_start_of_the_data_cannot_be_a_parent) {
    Gather gather = {0};
    add_buffer(&gather, NULL, 32, NO_PARENT, 0);
    add_buffer(&gather, NULL, 8, 0, 0);
    expect_refused(&gather, EINVAL);
}

TEST(a_parent_must_come_earlier) {
    Gather gather = with_parent();
    add_buffer(&gather, NULL, 8, 2, 0);
    add_buffer(&gather, NULL, 32, NO_PARENT, 0);
    expect_refused(&gather, EINVAL);
}

TEST(a_parent_must_be_a_buffer) {
    Gather gather = with_parent();
    raw_add_fd(&gather.parcel, STDERR_FILENO);
    add_buffer(&gather, NULL, 8, 1, 0);
    expect_refused(&gather, EINVAL);
}

TEST(an_address_must_fit_in_the_parent) {
    Gather gather = with_parent();
    add_buffer(&gather, NULL, 8, 0, 28);
    expect_refused(&gather, EINVAL);
}

TEST(patches_in_one_parent_must_move_forward) {
    Gather gather = with_parent();
    add_buffer(&gather, NULL, 8, 0, 16);
    add_buffer(&gather, NULL, 8, 0, 8);
    expect_refused(&gather, EINVAL);
}

TEST(patches_in_one_parent_must_not_overlap) {
    Gather gather = with_parent();
    add_buffer(&gather, NULL, 8, 0, 8);
    add_buffer(&gather, NULL, 8, 0, 12);
    expect_refused(&gather, EINVAL);
}

TEST(a_parent_must_be_the_last_buffer_or_its_ancestor) {
    Gather gather = with_parent();
    add_buffer(&gather, NULL, 16, 0, 0);
    add_buffer(&gather, NULL, 16, 0, 8);
    add_buffer(&gather, NULL, 8, 1, 0);
    expect_refused(&gather, EINVAL);
}

TEST(an_array_of_descriptors_arrives_and_is_closed_with_the_buffer) {
    Actor *manager = new_manager(), *client = new_process("client");
    const Pipe pipes[] = {open_pipe(client), open_pipe(client)};
    const int sent[] = {41, pipes[0].writing, pipes[1].writing, 42};
    Gather gather = new_gather();
    add_buffer(&gather, sent, sizeof(sent), NO_PARENT, 0);
    add_fd_array(&gather, 2, 0, 4);
    send_gather(client, BC_TRANSACTION_SG, &gather);

    const Message call = expect(manager, BR_TRANSACTION);
    const int *received = peek(manager, buffer_in(&call, 0), sizeof(sent));
    assert_int_equal(received[0], 41);
    assert_int_equal(received[3], 42);
    for (size_t i = 0; i < 2; i++)
        assert_int_equal(inode_of(manager, received[i + 1]), inode_of(client, pipes[i].writing));
    free_buffer(manager, &call);
    for (size_t i = 0; i < 2; i++)
        expect_last_writer(client, pipes[i]);
}

TEST(an_array_of_descriptors_may_be_empty) {
    Actor *manager = new_manager();
    Gather gather = with_parent();
    add_fd_array(&gather, 0, 0, 32);
    send_gather(new_process("client"), BC_TRANSACTION_SG, &gather);
    assert_int_equal(expect(manager, BR_TRANSACTION).parcel.n_objects, 2);
}

TEST(an_array_of_descriptors_must_fit_in_its_parent) {
    Gather gather = with_parent();
    add_fd_array(&gather, 2, 0, 28);
    expect_refused(&gather, EINVAL);
}

TEST(an_array_of_descriptors_must_have_a_sane_count) {
    Gather gather = with_parent();
    add_fd_array(&gather, (UINT64_C(1) << 62) + 1, 0, 0);
    expect_refused(&gather, EINVAL);
}

TEST(an_array_of_descriptors_must_be_aligned_to_4) {
    Gather gather = with_parent();
    add_fd_array(&gather, 1, 0, 2);
    expect_refused(&gather, EINVAL);
}

TEST(an_array_of_descriptors_needs_a_parent) {
    Gather gather = new_gather();
    add_fd_array(&gather, 1, 0, 0);
    expect_refused(&gather, EINVAL);
}

TEST(an_array_of_descriptors_counts_as_a_patch) {
    Gather gather = new_gather();
    add_buffer(&gather, (int[4]){STDERR_FILENO, STDERR_FILENO, STDERR_FILENO}, 16, NO_PARENT, 0);
    add_fd_array(&gather, 3, 0, 0);
    add_buffer(&gather, NULL, 8, 0, 8);
    expect_refused(&gather, EINVAL);
}

TEST(a_closed_descriptor_in_an_array_fails_the_call) {
    Gather gather = new_gather();
    add_buffer(&gather, (int[]){STDERR_FILENO, -1}, 8, NO_PARENT, 0);
    add_fd_array(&gather, 2, 0, 0);
    expect_refused(&gather, EBADF);
}

TEST(an_array_of_descriptors_needs_a_node_that_accepts_them) {
    become_manager(new_process("manager"), ANY_PRIORITY);
    Actor *client = new_process("client");
    Gather gather = new_gather();
    add_buffer(&gather, &(int){STDERR_FILENO}, 4, NO_PARENT, 0);
    add_fd_array(&gather, 1, 0, 0);
    send_gather(client, BC_TRANSACTION_SG, &gather);
    expect_failure(client, BR_FAILED_REPLY, EPERM);
}
