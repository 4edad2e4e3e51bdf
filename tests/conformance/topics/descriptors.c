/* File descriptors in parcels. */
#include "conformance/suite.h"

#include "lib/takeover.h"
#include <sys/resource.h>

static int fd_in(const Message *message, size_t index) {
    const struct flat_binder_object object = object_in(message, index);
    assert_int_equal(object.hdr.type, BINDER_TYPE_FD);
    return (int)object.handle;
}

static long fd_flags_task(Actor *self) {
    return or_errno(fcntl((int)self->number, F_GETFD));
}

TEST(a_descriptor_arrives_close_on_exec_with_its_cookie_and_flags) {
    Actor *manager = new_manager(), *client = new_process("client");
    const int fd = (int)duplicate_fd(client, open_pipe(client).writing);
    RawParcel parcel = {0};
    struct binder_fd_object object = {.hdr.type = BINDER_TYPE_FD, .pad_flags = 0x17f, .cookie = 9};
    object.pad_binder = UINT64_C(0xffffffff00000000) | fd;
    raw_add_object(&parcel, &object, sizeof(object));

    const Message call = begin_call(client, manager, 0, &parcel);
    assert_int_equal(object_in(&call, 0).flags, 0x17f);
    assert_int_equal(object_in(&call, 0).cookie, 9);
    assert_int_equal(object_in(&call, 0).binder >> 32, 0);
    assert_int_equal(inode_of(manager, fd_in(&call, 0)), inode_of(client, fd));
    assert_int_equal(actor_run(manager, fd_flags_task, fd_in(&call, 0), NULL), FD_CLOEXEC);
}

TEST(a_node_must_accept_descriptors) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    const uint32_t handle = give_to_manager(owner, manager, NODE, ANY_PRIORITY);
    send_call(manager, handle, 0, TF_ACCEPT_FDS, with_fd(STDERR_FILENO));
    expect_failure(manager, BR_FAILED_REPLY, EPERM);
    expect_nothing(owner);
}

TEST(a_reply_carries_descriptors_only_if_the_call_accepts_them) {
    Actor *manager = new_manager(), *client = new_process("client");
    const int fd = open_pipe(manager).writing;
    begin_call(client, manager, 0, NULL);
    const Message reply = end_call(manager, client, with_fd(fd));
    assert_int_equal(inode_of(client, fd_in(&reply, 0)), inode_of(manager, fd));

    send_call(client, 0, 1, 0, NULL);
    take_call(manager, 1);
    send_reply(manager, with_fd(fd));
    expect(manager, BR_TRANSACTION_COMPLETE);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect_failure(client, BR_FAILED_REPLY, EPERM);
}

TEST(a_closed_descriptor_fails_the_call) {
    Actor *manager = new_manager(), *client = new_process("client");
    /* This first call to the manager must not take the number for a purpose of its own either. */
    const int closed = open_pipe(client).writing;
    close_fd(client, closed);
    const int fds[] = {closed, -1, 1 << 30};
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++) {
        send_call(client, 0, 0, 0, with_fd(fds[i]));
        expect_failure(client, BR_FAILED_REPLY, EBADF);
    }
    expect_nothing(manager);
}

TEST(the_file_is_captured_on_sending) {
    Actor *manager = new_manager(), *client = new_process("client");
    const int fd = open_pipe(client).writing;
    const long inode = inode_of(client, fd);
    post(client, 0, 0, with_fd(fd));
    close_fd(client, fd);
    end_process(client);
    const Message call = expect(manager, BR_TRANSACTION);
    assert_int_equal(inode_of(manager, fd_in(&call, 0)), inode);
}

TEST(the_driver_takes_no_descriptor_numbers_for_itself) {
    require_private_table();
    Actor *manager = new_manager(), *client = new_process("client");
    const int lowest_free = (int)duplicate_fd(client, STDERR_FILENO);
    assert_int_equal(lowest_free, client->device.fd + 1);
    close_fd(client, lowest_free);
    round_trip(client, manager, 0);
    assert_int_equal(duplicate_fd(client, STDERR_FILENO), lowest_free);
}

TEST(a_descriptor_gets_its_number_when_the_call_is_read) {
    require_private_table();
    Actor *manager = new_manager();
    const int earlier = (int)duplicate_fd(manager, STDERR_FILENO);
    post(new_process("client"), 0, 0, with_fd(STDERR_FILENO));
    close_fd(manager, earlier);
    const Message call = expect(manager, BR_TRANSACTION);
    assert_int_equal(fd_in(&call, 0), earlier);
}

TEST(the_device_itself_can_be_sent) {
    require_kernel("our driver's state is in the opening process, and does not go with the file");
    Actor *manager = new_manager(), *client = new_process("client");
    const Message call = deliver(client, manager, 0, with_fd(client->device.fd));
    manager->device.fd = fd_in(&call, 0);
    assert_int_equal(control(manager, BINDER_VERSION, SHARE(struct binder_version, 0)), 0);
}

TEST(the_receiver_closes_a_descriptor_itself) {
    Actor *manager = new_manager(), *client = new_process("client");
    const Pipe pipe = open_pipe(client);
    const Message call = deliver(client, manager, 0, with_fd(pipe.writing));
    free_buffer(manager, &call);
    assert_int_equal(inode_of(manager, fd_in(&call, 0)), inode_of(client, pipe.writing));
    assert_int_equal(close_fd(manager, fd_in(&call, 0)), 0);
    expect_last_writer(client, pipe);
}

TEST(descriptors_that_are_never_read_are_closed_with_the_receiver) {
    Actor *manager = new_manager(), *client = new_process("client");
    const Pipe pipe = open_pipe(client);
    post(client, 0, 0, with_fd(pipe.writing));
    post(client, 0, 0, with_fd(pipe.writing));
    end_process(manager);
    expect_last_writer(client, pipe);
}

TEST(descriptors_stay_with_their_own_calls) {
    Actor *manager = new_manager(), *client = new_process("client");
    int fds[3];
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++) {
        fds[i] = open_pipe(client).writing;
        send_call(client, 0, 0, i < 2 ? TF_ONE_WAY : 0, with_fd(fds[i]));
    }
    const size_t arrivals[] = {0, 2};
    for (size_t i = 0; i < ARRAY_SIZE(arrivals); i++) {
        const Message call = expect(manager, BR_TRANSACTION);
        assert_int_equal(inode_of(manager, fd_in(&call, 0)), inode_of(client, fds[arrivals[i]]));
    }
}

TEST(a_call_can_carry_hundreds_of_descriptors) {
    Actor *manager = new_manager(), *client = new_process("client");
    const size_t count = 300;
    const int fds[] = {open_pipe(client).writing, open_pipe(client).writing};
    struct binder_fd_object *objects = share(NULL, count * sizeof(*objects));
    for (size_t i = 0; i < count; i++)
        objects[i] = (struct binder_fd_object){.hdr.type = BINDER_TYPE_FD, .fd = fds[i % 2]};
    const RawTransaction call = transaction_of_objects(objects, count);
    put(client, BC_TRANSACTION, &call);
    objects = peek(manager, expect(manager, BR_TRANSACTION).header.data.ptr.buffer, call.data_size);
    for (size_t i = 0; i < count; i += 23)
        assert_int_equal(inode_of(manager, (int)objects[i].fd), inode_of(client, fds[i % 2]));
}

/* Leaves no number free, without lowering the limit below what poll needs. */
static long use_up_descriptors_task(UNUSED Actor *self) {
    struct rlimit limit;
    assert_return_code(getrlimit(RLIMIT_NOFILE, &limit), errno);
    limit.rlim_cur = 64;
    assert_return_code(setrlimit(RLIMIT_NOFILE, &limit), errno);
    long last = -1;
    for (int fd; (fd = dup(STDERR_FILENO)) >= 0;)
        last = fd;
    return last;
}

TEST(a_call_is_dropped_if_the_receiver_has_no_number_free) {
    Actor *manager = new_manager(), *client = new_process("client");
    round_trip(client, manager, 0);
    const Pipe pipe = open_pipe(client);
    const int spare = (int)actor_run(manager, use_up_descriptors_task, 0, NULL);
    post(client, 0, 0, with_fd(pipe.writing));
    send_call(client, 0, 0, 0, with_fd(pipe.writing));
    expect_nothing(manager);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect(client, BR_FAILED_REPLY);
    expect_last_writer(client, pipe);

    close_fd(manager, spare);
    const Message call = deliver(client, manager, 0, with_fd(pipe.reading));
    assert_int_equal(fd_in(&call, 0), spare);
}

TEST(a_reply_fails_if_the_caller_has_no_number_free) {
    Actor *manager = new_manager(), *client = new_process("client");
    round_trip(client, manager, 0);
    actor_run(client, use_up_descriptors_task, 0, NULL);
    begin_call(client, manager, 0, NULL);
    send_reply(manager, with_fd(STDERR_FILENO));
    expect(manager, BR_TRANSACTION_COMPLETE);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect(client, BR_FAILED_REPLY);
    round_trip(client, manager, 0);
}
