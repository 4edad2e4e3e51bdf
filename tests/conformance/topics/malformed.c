/* Transactions that are wrong. Each fails for its sender alone, and leaves nothing behind. */
#include "conformance/suite.h"

static void expect_refused(RawTransaction call, int error) {
    Actor *manager = new_manager(), *client = new_process("client");
    const uint32_t flags[] = {0, TF_ONE_WAY};
    for (size_t i = 0; i < ARRAY_SIZE(flags); i++) {
        call.flags = flags[i];
        put(client, BC_TRANSACTION, &call);
        expect_failure(client, BR_FAILED_REPLY, error);
        expect_nothing(client);
        expect_nothing(manager);
    }
    assert_int_equal(round_trip(client, manager, 0).data.ptr.buffer,
                     (uintptr_t)manager->device.map);
    assert_int_equal(give_to_manager(client, manager, NODE, NODE_FLAGS), 1);
}

static RawParcel *two_binders(void) {
    RawParcel *parcel = with_object(BINDER_TYPE_BINDER, NODE);
    add_object(parcel, BINDER_TYPE_BINDER, OTHER_NODE);
    return parcel;
}

static RawTransaction call_with(const RawParcel *parcel) {
    return transaction_of(0, 0, 0, parcel);
}

TEST(the_size_of_the_offsets_must_be_a_multiple_of_8) {
    RawTransaction call = call_with(two_binders());
    call.offsets_size = 12;
    expect_refused(call, EINVAL);
}

TEST(an_object_must_be_aligned_to_4) {
    RawParcel *parcel = two_binders();
    raw_add_u32(parcel, 0);
    memmove(parcel->data + 26, parcel->data + 24, 24);
    parcel->offsets[1] = 26;
    expect_refused(call_with(parcel), EINVAL);
}

TEST(an_object_must_have_a_known_type) {
    RawParcel *parcel = two_binders();
    add_object(parcel, 0x12345678, 0);
    expect_refused(call_with(parcel), EINVAL);
}

TEST(an_object_must_end_inside_the_data) {
    RawParcel *parcel = two_binders();
    parcel->size -= 4;
    expect_refused(call_with(parcel), EINVAL);
}

TEST(an_object_must_start_inside_the_data) {
    RawParcel *parcel = two_binders();
    parcel->offsets[1] = parcel->size;
    expect_refused(call_with(parcel), EINVAL);
}

TEST(an_offset_far_outside_the_data_fails) {
    RawParcel *parcel = two_binders();
    parcel->offsets[1] = UINT64_MAX - 7;
    expect_refused(call_with(parcel), EFAULT);
}

TEST(objects_must_be_in_ascending_order) {
    RawParcel *parcel = two_binders();
    parcel->offsets[0] = 24;
    parcel->offsets[1] = 0;
    expect_refused(call_with(parcel), EFAULT);
}

TEST(an_object_cannot_be_listed_twice) {
    RawParcel *parcel = two_binders();
    parcel->offsets[1] = 0;
    expect_refused(call_with(parcel), EFAULT);
}

TEST(one_pointer_cannot_have_two_cookies) {
    RawParcel *parcel = two_binders();
    raw_add_binder(parcel, NODE, 1234, NODE_FLAGS);
    expect_refused(call_with(parcel), EINVAL);
}

TEST(sizes_that_overflow_fail) {
    RawTransaction call = call_with(two_binders());
    call.data_size = UINT64_MAX - 15;
    expect_refused(call, EINVAL);
}

TEST(an_absurd_size_finds_no_room) {
    RawTransaction call = call_with(with_u32(0));
    call.data_size = UINT64_C(1) << 40;
    expect_refused(call, ENOSPC);
}

TEST(null_data_fails_the_call_and_not_the_ioctl) {
    expect_refused(raw_plain_transaction(0, 0, 0, NULL, 64), EFAULT);
}

TEST(unreadable_data_fails_the_call_and_not_the_ioctl) {
    expect_refused(raw_plain_transaction(0, 0, 0, (uint8_t *)forbidden_address() - 32, 64), EFAULT);
}

TEST(unreadable_offsets_fail_the_call_and_not_the_ioctl) {
    RawTransaction call = call_with(two_binders());
    call.data.ptr.offsets = (uintptr_t)forbidden_address();
    expect_refused(call, EFAULT);
}

TEST(of_two_faults_the_first_is_reported) {
    require_kernel("our driver reports a fault in the layout ahead of any other");
    RawParcel *parcel = with_fd(-1);
    add_object(parcel, 0x12345678, 0);
    expect_refused(call_with(parcel), EBADF);
}

TEST(a_failed_call_keeps_no_handle_and_no_descriptor) {
    Actor *manager = new_manager(), *owner = new_process("owner"), *client = new_process("client");
    const uint32_t handle = introduce(owner, client, manager, NODE);
    const Pipe pipe = open_pipe(client);
    RawParcel *parcel = with_object(BINDER_TYPE_HANDLE, handle);
    raw_add_fd(parcel, pipe.writing);
    raw_add_handle(parcel, 99);
    send_call(client, 0, 0, 0, parcel);
    expect_failure(client, BR_FAILED_REPLY, EINVAL);
    expect_last_writer(client, pipe);
    put_handle(client, BC_RELEASE, handle);
    expect_released(owner, NODE);
}
