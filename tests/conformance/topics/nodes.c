/* Objects in parcels, and the handles that they become. */
#include "conformance/suite.h"

static void assert_handle(struct flat_binder_object object, uint32_t type, uint32_t handle) {
    assert_int_equal(object.hdr.type, type);
    assert_int_equal(object.binder, handle);
    assert_int_equal(object.cookie, 0);
}

static void assert_local(struct flat_binder_object object, uint32_t type) {
    assert_int_equal(object.hdr.type, type);
    assert_int_equal(object.binder, NODE);
    assert_int_equal(object.cookie, COOKIE_OF(NODE));
}

TEST(a_binder_arrives_as_a_handle_with_the_data_around_it) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    RawParcel *parcel = with_u32(41);
    add_object(parcel, BINDER_TYPE_BINDER, NODE);
    add_object(parcel, BINDER_TYPE_WEAK_BINDER, OTHER_NODE);
    raw_add_u32(parcel, 42);
    const Message call = begin_call(owner, manager, 0, parcel);
    assert_int_equal(call.header.data_size, parcel->size);
    assert_int_equal(call.header.offsets_size, 16);
    assert_memory_equal(call.parcel.offsets, parcel->offsets, 16);
    assert_memory_equal(call.parcel.data, &(uint32_t){41}, 4);
    assert_memory_equal(call.parcel.data + parcel->size - 4, &(uint32_t){42}, 4);
    assert_handle(object_in(&call, 0), BINDER_TYPE_HANDLE, 1);
    assert_handle(object_in(&call, 1), BINDER_TYPE_WEAK_HANDLE, 2);
    assert_int_equal(object_in(&call, 0).flags, NODE_FLAGS);
}

TEST(an_object_that_is_not_listed_is_plain_data) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    RawParcel *parcel = with_object(BINDER_TYPE_BINDER, NODE);
    parcel->n_objects = 0;
    const Message call = deliver(owner, manager, 0, parcel);
    assert_memory_equal(call.parcel.data, parcel->data, parcel->size);
}

TEST(a_listed_null_binder_becomes_a_real_handle) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    const uint32_t handle = give_to_manager(owner, manager, 0, NODE_FLAGS);
    assert_int_equal(round_trip(manager, owner, handle).cookie, COOKIE_OF(0));
}

TEST(a_call_names_the_pointer_and_cookie_of_its_node) {
    Actor *manager = new_manager(), *owner = new_process("owner"), *holder = new_process("holder");
    const binder_uintptr_t pointer = UINT64_C(0xfedcba9876543211);
    const RawTransaction call =
        round_trip(holder, owner, introduce(owner, holder, manager, pointer));
    assert_int_equal(call.target.ptr, pointer);
    assert_int_equal(call.cookie, COOKIE_OF(pointer));
}

TEST(a_handle_comes_home_as_the_binder) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    const uint32_t handle = give_to_manager(owner, manager, NODE, NODE_FLAGS);
    RawParcel *parcel = with_object(BINDER_TYPE_HANDLE, handle);
    add_object(parcel, BINDER_TYPE_WEAK_HANDLE, handle);
    const Message call = deliver(manager, owner, handle, parcel);
    assert_local(object_in(&call, 0), BINDER_TYPE_BINDER);
    assert_local(object_in(&call, 1), BINDER_TYPE_WEAK_BINDER);
}

TEST(a_handle_passed_on_gets_the_receivers_number_and_no_cookie) {
    Actor *manager = new_manager(), *owner = new_process("owner"), *third = new_process("third");
    give_to_manager(owner, manager, OTHER_NODE, NODE_FLAGS);
    RawParcel parcel = {0};
    struct flat_binder_object object = {.hdr.type = BINDER_TYPE_HANDLE, .flags = 0x55, .cookie = 9};
    object.binder = UINT64_C(0xffffffff00000000) | give_to_manager(owner, manager, NODE, 0);
    raw_add_object(&parcel, &object, sizeof(object));
    begin_call(third, manager, 0, NULL);
    const Message reply = end_call(manager, third, &parcel);
    assert_handle(object_in(&reply, 0), BINDER_TYPE_HANDLE, 1);
    assert_int_equal(object_in(&reply, 0).flags, 0x55);
    assert_int_equal(round_trip(third, owner, 1).target.ptr, NODE);
}

TEST(another_cookie_for_a_known_pointer_fails_the_call) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    give_to_manager(owner, manager, NODE, NODE_FLAGS);
    RawParcel parcel = {0};
    raw_add_binder(&parcel, NODE, 1234, NODE_FLAGS);
    send_call(owner, 0, 0, 0, &parcel);
    expect_failure(owner, BR_FAILED_REPLY, EINVAL);
    expect_nothing(manager);
}

TEST(a_forgotten_pointer_can_take_another_cookie) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    put_handle(manager, BC_RELEASE, give_to_manager(owner, manager, NODE, NODE_FLAGS));
    expect_released(owner, NODE);
    RawParcel parcel = {0};
    raw_add_binder(&parcel, NODE, 1234, NODE_FLAGS);
    send_call(owner, 0, 0, TF_ONE_WAY, &parcel);
    expect_cookie(owner, BR_INCREFS, 1234);
}

TEST(the_flags_of_a_node_are_fixed_when_it_is_first_sent) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    const uint32_t handle = give_to_manager(owner, manager, NODE, ANY_PRIORITY);
    deliver(owner, manager, 0, with_object(BINDER_TYPE_BINDER, NODE));
    send_call(manager, handle, 0, 0, with_fd(STDERR_FILENO));
    expect_failure(manager, BR_FAILED_REPLY, EPERM);
}

TEST(a_process_has_one_handle_for_a_node) {
    Actor *manager = new_manager(), *owner = new_process("owner"), *third = new_process("third");
    const uint32_t handle = give_to_manager(owner, manager, NODE, NODE_FLAGS);
    const Message again = deliver(owner, manager, 0, with_object(BINDER_TYPE_WEAK_BINDER, NODE));
    assert_handle(object_in(&again, 0), BINDER_TYPE_WEAK_HANDLE, handle);
    free_buffer(manager, &again);

    const uint32_t thirds = get_from_manager(third, manager, handle);
    const Message back = deliver(third, manager, 0, with_object(BINDER_TYPE_HANDLE, thirds));
    assert_handle(object_in(&back, 0), BINDER_TYPE_HANDLE, handle);
}

TEST(the_same_pointer_in_two_processes_is_two_nodes) {
    Actor *manager = new_manager();
    Actor *owners[] = {new_process("first"), new_process("second")};
    for (uint32_t i = 0; i < 2; i++)
        assert_int_equal(give_to_manager(owners[i], manager, NODE, NODE_FLAGS), i + 1);
    for (uint32_t i = 0; i < 2; i++)
        round_trip(manager, owners[i], i + 1);
}

TEST(handles_take_the_lowest_free_number) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    for (uint32_t handle = 1; handle <= 4; handle++)
        assert_int_equal(give_to_manager(owner, manager, NODE + handle, NODE_FLAGS), handle);
    put_handle(manager, BC_INCREFS, 1);
    for (uint32_t handle = 3; handle >= 1; handle--)
        put_handle(manager, BC_RELEASE, handle);

    Actor *other = new_process("other");
    const uint32_t numbers[] = {2, 3, 5};
    for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
        assert_int_equal(give_to_manager(other, manager, NODE + i, NODE_FLAGS), numbers[i]);
    put_handle(manager, BC_DECREFS, 1);
    assert_int_equal(give_to_manager(other, manager, OTHER_NODE, NODE_FLAGS), 1);
}

TEST(a_handle_is_numbered_when_it_is_sent) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    const uint32_t first = give_to_manager(owner, manager, NODE, NODE_FLAGS);
    send_call(owner, 0, 0, 0, with_object(BINDER_TYPE_BINDER, OTHER_NODE));
    put_handle(manager, BC_RELEASE, first);
    const Message call = expect(manager, BR_TRANSACTION);
    assert_handle(object_in(&call, 0), BINDER_TYPE_HANDLE, first + 1);
}

TEST(a_weak_handle_cannot_be_called_or_sent_as_strong) {
    Actor *manager = new_manager(), *owner = new_process("owner"), *holder = new_process("holder");
    const uint32_t handle =
        get_from_manager(holder, manager, give_to_manager(owner, manager, NODE, NODE_FLAGS));
    put_handle(holder, BC_INCREFS, handle);
    put_handle(holder, BC_RELEASE, handle);
    send_call(holder, handle, 0, 0, NULL);
    expect_failure(holder, BR_FAILED_REPLY, EINVAL);
    send_call(holder, 0, 0, 0, with_object(BINDER_TYPE_HANDLE, handle));
    expect_failure(holder, BR_FAILED_REPLY, EINVAL);
    const Message call = deliver(holder, manager, 0, with_object(BINDER_TYPE_WEAK_HANDLE, handle));
    assert_handle(object_in(&call, 0), BINDER_TYPE_WEAK_HANDLE, 1);
}

TEST(a_handle_of_another_process_means_nothing) {
    Actor *manager = new_manager(), *owner = new_process("owner"), *other = new_process("other");
    const uint32_t handle = give_to_manager(owner, manager, NODE, NODE_FLAGS);
    const uint32_t commands[] = {BC_RELEASE, BC_DECREFS, BC_INCREFS, BC_ACQUIRE};
    for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
        put_handle(other, commands[i], handle);
    send_call(other, handle, 0, 0, NULL);
    expect_failure(other, BR_FAILED_REPLY, EINVAL);
    send_call(other, 0, 0, 0, with_object(BINDER_TYPE_WEAK_HANDLE, handle));
    expect_failure(other, BR_FAILED_REPLY, EINVAL);
    expect_nothing(owner);
}

TEST(a_count_does_not_go_below_zero) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    const uint32_t handle = give_to_manager(owner, manager, NODE, NODE_FLAGS);
    put_handle(manager, BC_DECREFS, handle);
    round_trip(manager, owner, handle);
    put_handle(manager, BC_INCREFS, handle);
    put_handle(manager, BC_RELEASE, handle);
    put_handle(manager, BC_RELEASE, handle);
    expect_node(owner, BR_RELEASE, NODE);
    expect_nothing(owner);
    put_handle(manager, BC_DECREFS, handle);
    expect_node(owner, BR_DECREFS, NODE);
}

TEST(a_parcel_can_carry_thousands_of_objects) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    const uint32_t count = 2000;
    struct flat_binder_object *objects = share(NULL, count * sizeof(*objects));
    for (uint32_t i = 0; i < count; i++)
        objects[i] =
            (struct flat_binder_object){.hdr.type = BINDER_TYPE_BINDER, .binder = NODE + i};
    const RawTransaction call = transaction_of_objects(objects, count);
    put(owner, BC_TRANSACTION, &call);
    objects = peek(manager, expect(manager, BR_TRANSACTION).header.data.ptr.buffer, call.data_size);
    for (uint32_t i = 0; i < count; i++)
        assert_handle(objects[i], BINDER_TYPE_HANDLE, i + 1);
}

static struct binder_node_debug_info node_after(Actor *owner, binder_uintptr_t pointer) {
    struct binder_node_debug_info *info = SHARE(struct binder_node_debug_info, pointer, 1, 1, 1);
    assert_int_equal(control(owner, BINDER_GET_NODE_DEBUG_INFO, info), 0);
    return *info;
}

TEST(debug_info_walks_the_nodes_by_pointer) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    give_to_manager(owner, manager, OTHER_NODE, NODE_FLAGS);
    send_call(owner, 0, 0, TF_ONE_WAY, with_object(BINDER_TYPE_WEAK_BINDER, NODE));
    expect_node(owner, BR_INCREFS, NODE);

    const struct binder_node_debug_info walk[] = {
        {NODE, COOKIE_OF(NODE), false, true}, {OTHER_NODE, COOKIE_OF(OTHER_NODE), true, true}, {0}};
    for (size_t i = 0; i < ARRAY_SIZE(walk); i++) {
        const struct binder_node_debug_info info = node_after(owner, i ? walk[i - 1].ptr : 0);
        assert_memory_equal(&info, &walk[i], sizeof(info));
    }
    assert_int_equal(node_after(manager, 0).ptr, 0);
}
