/* What keeps a node alive, and what its owner is told. */
#include "conformance/suite.h"

static void expect_counts(Held held, uint32_t strong, uint32_t weak) {
    struct binder_node_info_for_ref *info =
        SHARE(struct binder_node_info_for_ref, .handle = held.handle);
    assert_int_equal(control(held.manager, BINDER_GET_NODE_INFO_FOR_REF, info), 0);
    if (info->strong_count != strong || info->weak_count != weak)
        fail_because("the node counts %u strong and %u weak, not %u and %u", info->strong_count,
                     info->weak_count, strong, weak);
}

TEST(the_sending_thread_hears_of_a_new_node_before_complete) {
    new_manager();
    Actor *owner = new_process("owner"), *idle = new_looper(owner, "idle");
    begin_waiting(idle);
    send_call(owner, 0, 0, TF_ONE_WAY, with_object(BINDER_TYPE_BINDER, NODE));
    EXPECT_READ(owner, BR_NOOP, BR_INCREFS, BR_ACQUIRE, BR_TRANSACTION_COMPLETE);
    confirm_export(owner, NODE);
    assert_true(actor_is_running(idle));
}

TEST(in_a_two_way_call_it_hears_of_it_with_the_reply) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    begin_call(owner, manager, 0, with_object(BINDER_TYPE_BINDER, NODE));
    expect_nothing(owner);
    send_reply(manager, NULL);
    EXPECT_READ(owner, BR_NOOP, BR_INCREFS, BR_ACQUIRE, BR_TRANSACTION_COMPLETE, BR_REPLY);
}

TEST(nodes_are_announced_in_the_order_of_their_first_mention) {
    new_manager();
    Actor *owner = new_process("owner");
    RawParcel *parcel = with_object(BINDER_TYPE_BINDER, NODE);
    add_object(parcel, BINDER_TYPE_BINDER, OTHER_NODE);
    add_object(parcel, BINDER_TYPE_BINDER, NODE);
    send_call(owner, 0, 0, TF_ONE_WAY, parcel);
    confirm_export(owner, NODE);
    confirm_export(owner, OTHER_NODE);
}

TEST(a_second_sender_takes_over_the_notice_only_for_a_new_strong_holder) {
    const Held held = new_held();
    Actor *second = new_looper(held.manager, "second"), *other = new_process("other");
    const uint32_t to_other = give_to_manager(other, held.manager, NODE, NODE_FLAGS);
    send_call(held.manager, held.handle, 0, 0, with_object(BINDER_TYPE_BINDER, NODE));
    post(second, held.handle, 0, with_object(BINDER_TYPE_BINDER, NODE));
    post(second, to_other, 0, with_object(BINDER_TYPE_WEAK_BINDER, NODE));
    send_call(second, to_other, 0, TF_ONE_WAY, with_object(BINDER_TYPE_BINDER, NODE));
    confirm_export(second, NODE);
}

TEST(a_call_that_fails_part_way_takes_over_the_notice_too) {
    require_kernel("our driver checks a whole call before it acts on any object");
    const Held held = new_held();
    Actor *second = new_looper(held.manager, "second"), *other = new_process("other");
    const uint32_t to_other = give_to_manager(other, held.manager, NODE, NODE_FLAGS);
    RawParcel *parcel = with_object(BINDER_TYPE_BINDER, NODE);
    send_call(held.manager, held.handle, 0, 0, parcel);
    raw_add_handle(parcel, 99);
    send_call(second, to_other, 0, 0, parcel);
    confirm_export(second, NODE);
    expect(second, BR_FAILED_REPLY);
}

TEST(a_reply_can_export_a_node) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    send_reply(manager, with_object(BINDER_TYPE_BINDER, NODE));
    confirm_export(manager, NODE);
    expect(manager, BR_TRANSACTION_COMPLETE);
    expect(client, BR_TRANSACTION_COMPLETE);
    const Message reply = expect(client, BR_REPLY);
    assert_int_equal(round_trip(client, manager, keep_handle(client, &reply)).target.ptr, NODE);
}

TEST(a_weak_export_brings_no_acquire_until_a_strong_one) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    send_call(owner, 0, 0, TF_ONE_WAY, with_object(BINDER_TYPE_WEAK_BINDER, NODE));
    expect_node(owner, BR_INCREFS, NODE);
    expect(owner, BR_TRANSACTION_COMPLETE);
    put_node(owner, BC_INCREFS_DONE, NODE);
    send_call(owner, 0, 0, TF_ONE_WAY, with_object(BINDER_TYPE_BINDER, NODE));
    expect_node(owner, BR_ACQUIRE, NODE);
    expect(owner, BR_TRANSACTION_COMPLETE);
    put_node(owner, BC_ACQUIRE_DONE, NODE);

    take_call(manager, 0);
    expect_nothing(owner);
    take_call(manager, 0);
    expect_released(owner, NODE);
}

TEST(a_node_is_held_until_its_notices_are_acknowledged) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    send_call(owner, 0, 0, TF_ONE_WAY, with_object(BINDER_TYPE_BINDER, NODE));
    expect(owner, BR_INCREFS);
    expect(owner, BR_ACQUIRE);
    expect(owner, BR_TRANSACTION_COMPLETE);
    take_call(manager, 0);
    put(owner, BC_ACQUIRE_DONE, &(struct binder_ptr_cookie){NODE, 1234});
    put_node(owner, BC_ACQUIRE_DONE, OTHER_NODE);
    expect_nothing(owner);

    put_node(owner, BC_ACQUIRE_DONE, NODE);
    expect_node(owner, BR_RELEASE, NODE);
    put(owner, BC_INCREFS_DONE, &(struct binder_ptr_cookie){NODE, 1234});
    expect_nothing(owner);
    put_node(owner, BC_INCREFS_DONE, NODE);
    expect_node(owner, BR_DECREFS, NODE);
}

TEST(a_second_acknowledgement_is_ignored) {
    const Held held = new_held();
    put_node(held.owner, BC_ACQUIRE_DONE, NODE);
    put_node(held.owner, BC_INCREFS_DONE, NODE);
    expect_nothing(held.owner);
    expect_counts(held, 1, 0);
}

TEST(a_node_dropped_before_its_owner_reads_is_never_announced) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    send_call(owner, 0, 0, 0, with_object(BINDER_TYPE_BINDER, NODE));
    take_call(manager, 0);
    settle(owner);
    end_call(manager, owner, NULL);
    expect_nothing(owner);
}

TEST(release_goes_to_any_looper_once_the_last_holder_lets_go) {
    const Held held = new_held();
    Actor *second = new_process("second"), *looper = new_looper(held.owner, "looper");
    const uint32_t handle = get_from_manager(second, held.manager, held.handle);
    put_handle(second, BC_ACQUIRE, handle);
    put_handle(held.manager, BC_RELEASE, held.handle);
    put_handle(second, BC_RELEASE, handle);
    expect_nothing(looper);
    begin_waiting(looper);
    put_handle(second, BC_RELEASE, handle);
    EXPECT_READ(looper, BR_NOOP, BR_RELEASE, BR_DECREFS);
    expect_released(looper, NODE);
}

TEST(a_drop_and_regain_between_reads_is_not_reported) {
    const Held held = new_held();
    put_handle(held.manager, BC_RELEASE, held.handle);
    deliver(held.owner, held.manager, 0, with_object(BINDER_TYPE_BINDER, NODE));
    expect_nothing(held.owner);
}

TEST(a_weak_handle_is_not_promoted_even_while_another_holds_the_node) {
    const Held held = new_held();
    Actor *holder = new_process("holder");
    const uint32_t handle = get_from_manager(holder, held.manager, held.handle);
    put_handle(holder, BC_INCREFS, handle);
    put_handle(holder, BC_RELEASE, handle);
    put_handle(holder, BC_ACQUIRE, handle);
    send_call(holder, handle, 0, 0, NULL);
    expect_failure(holder, BR_FAILED_REPLY, EINVAL);

    assert_int_equal(get_from_manager(holder, held.manager, held.handle), handle);
    round_trip(holder, held.owner, handle);
}

TEST(a_buffer_holds_the_handles_in_it) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    send_call(owner, 0, 0, TF_ONE_WAY, with_object(BINDER_TYPE_BINDER, NODE));
    confirm_export(owner, NODE);
    expect(owner, BR_TRANSACTION_COMPLETE);
    const Message call = expect(manager, BR_TRANSACTION);
    const uint32_t handle = object_in(&call, 0).handle;
    round_trip(manager, owner, handle);
    free_buffer(manager, &call);
    expect_released(owner, NODE);
    send_call(manager, handle, 0, 0, NULL);
    expect_failure(manager, BR_FAILED_REPLY, EINVAL);
}

TEST(a_buffer_holds_the_node_that_it_calls) {
    const Held held = new_held();
    post(held.manager, held.handle, 1, NULL);
    post(held.manager, held.handle, 2, NULL);
    put_handle(held.manager, BC_RELEASE, held.handle);
    take_call(held.owner, 1);
    const Message call = expect(held.owner, BR_TRANSACTION);
    expect_nothing(held.owner);
    free_buffer(held.owner, &call);
    expect_released(held.owner, NODE);
}

TEST(a_release_keeps_the_place_in_the_queue_that_the_last_holder_gave_it) {
    const Held held = new_held();
    const uint32_t other = give_to_manager(held.owner, held.manager, OTHER_NODE, NODE_FLAGS);
    const Message call = deliver(held.manager, held.owner, held.handle, NULL);
    put_handle(held.manager, BC_RELEASE, held.handle);
    settle(held.manager);
    post(held.manager, other, 1, NULL);
    free_buffer(held.owner, &call);
    expect_released(held.owner, NODE);
    take_call(held.owner, 1);
}

TEST(freeing_a_buffer_queues_the_next_oneway_call_before_any_release) {
    const Held held = new_held();
    const uint32_t other = give_to_manager(held.owner, held.manager, OTHER_NODE, NODE_FLAGS);
    const Message call =
        deliver(held.manager, held.owner, other, with_object(BINDER_TYPE_HANDLE, held.handle));
    post(held.manager, other, 1, NULL);
    put_handle(held.manager, BC_RELEASE, held.handle);
    expect_nothing(held.owner);
    free_buffer(held.owner, &call);
    take_call(held.owner, 1);
    expect_released(held.owner, NODE);
}

TEST(a_buffer_holds_a_node_that_it_brings_home) {
    const Held held = new_held();
    begin_call(held.owner, held.manager, 0, NULL);
    const Message reply =
        end_call(held.manager, held.owner, with_object(BINDER_TYPE_HANDLE, held.handle));
    put_handle(held.manager, BC_RELEASE, held.handle);
    expect_nothing(held.owner);
    free_buffer(held.owner, &reply);
    expect_released(held.owner, NODE);
}

TEST(a_handle_in_flight_outlives_its_sender) {
    const Held held = new_held();
    Actor *holder = new_process("holder");
    begin_call(holder, held.manager, 0, NULL);
    send_reply(held.manager, with_object(BINDER_TYPE_HANDLE, held.handle));
    end_process(held.manager);
    expect_nothing(held.owner);
    expect(holder, BR_TRANSACTION_COMPLETE);
    const Message reply = expect(holder, BR_REPLY);
    round_trip(holder, held.owner, keep_handle(holder, &reply));
}

TEST(node_info_counts_each_strong_holder_once) {
    const Held held = new_held();
    expect_counts(held, 1, 0);
    put_handle(held.manager, BC_ACQUIRE, held.handle);
    put_handle(held.manager, BC_INCREFS, held.handle);
    Actor *holder = new_process("holder");
    const uint32_t handle = get_from_manager(holder, held.manager, held.handle);
    expect_counts(held, 2, 0);
    deliver(holder, held.manager, 0, with_object(BINDER_TYPE_HANDLE, handle));
    expect_counts(held, 2, 0);
    put_handle(holder, BC_INCREFS, handle);
    put_handle(holder, BC_RELEASE, handle);
    expect_counts(held, 1, 0);
}

TEST(node_info_counts_unfreed_calls) {
    const Held held = new_held();
    post(held.manager, held.handle, 1, NULL);
    post(held.manager, held.handle, 2, NULL);
    expect_counts(held, 3, 0);
    take_call(held.owner, 1);
    expect_counts(held, 2, 0);
}

TEST(node_info_counts_buffers_that_bring_the_node_home) {
    const Held held = new_held();
    RawParcel *parcel = with_object(BINDER_TYPE_HANDLE, held.handle);
    add_object(parcel, BINDER_TYPE_WEAK_HANDLE, held.handle);
    begin_call(held.owner, held.manager, 0, NULL);
    const Message reply = end_call(held.manager, held.owner, parcel);
    expect_counts(held, 2, 1);
    free_buffer(held.owner, &reply);
    expect_counts(held, 1, 0);
}

TEST(node_info_counts_unacknowledged_notices) {
    Held held = {new_manager(), new_process("owner"), 0};
    send_call(held.owner, 0, 0, TF_ONE_WAY, with_object(BINDER_TYPE_BINDER, NODE));
    held.handle = 1;
    expect(held.manager, BR_TRANSACTION);
    expect_counts(held, 1, 0);
    expect(held.owner, BR_INCREFS);
    expect_counts(held, 2, 1);
    put_node(held.owner, BC_ACQUIRE_DONE, NODE);
    expect_counts(held, 1, 1);
    put_node(held.owner, BC_INCREFS_DONE, NODE);
    expect_counts(held, 1, 0);
}

TEST(node_info_is_for_the_manager_and_its_strong_handles) {
    const Held held = new_held();
    const struct binder_node_info_for_ref invalid[] = {
        {held.handle, .strong_count = 1}, {held.handle, .weak_count = 1},
        {held.handle, .reserved1 = 1},    {held.handle, .reserved2 = 1},
        {held.handle, .reserved3 = 1},    {.handle = 99},
    };
    for (size_t i = 0; i < ARRAY_SIZE(invalid); i++) {
        void *info = share(&invalid[i], sizeof(invalid[i]));
        assert_int_equal(control(held.manager, BINDER_GET_NODE_INFO_FOR_REF, info), -EINVAL);
    }

    Actor *holder = new_process("holder");
    struct binder_node_info_for_ref *info = SHARE(struct binder_node_info_for_ref, 0);
    info->handle = get_from_manager(holder, held.manager, held.handle);
    assert_int_equal(control(holder, BINDER_GET_NODE_INFO_FOR_REF, info), -EPERM);

    put_handle(held.manager, BC_INCREFS, held.handle);
    put_handle(held.manager, BC_RELEASE, held.handle);
    info->handle = held.handle;
    assert_int_equal(control(held.manager, BINDER_GET_NODE_INFO_FOR_REF, info), -EINVAL);
}
