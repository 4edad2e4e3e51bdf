/* The open file: duplicates, closing, fork, exec, and several opens in one process. */
#include "conformance/suite.h"

#include <sys/mman.h>

/* The manager is watching the owner's node. */
static Held new_watched_owner(int open_flags) {
    Held held = {new_manager(), actor_spawn("owner"), 0};
    open_device(held.owner, BINDER_PATH, open_flags, RAW_MAP_SIZE);
    put(held.owner, BC_ENTER_LOOPER, NULL);
    held.handle = give_to_manager(held.owner, held.manager, NODE, NODE_FLAGS);
    put_watch(held.manager, BC_REQUEST_DEATH_NOTIFICATION, held.handle, WATCH);
    return held;
}

static void expect_alive(Held held) {
    assert_int_equal(census_opens(), 2);
    expect_nothing(held.manager);
}

static void expect_dead(Held held) {
    expect_cookie(held.manager, BR_DEAD_BINDER, WATCH);
}

TEST(unmapping_and_closing_releases_a_living_process) {
    const Held held = new_watched_owner(0);
    close_device(held.owner);
    expect_dead(held);
}

TEST(the_mapping_keeps_the_process_alive) {
    const Held held = new_watched_owner(0);
    assert_int_equal(close_fd(held.owner, held.owner->device.fd), 0);
    assert_int_equal(control(held.owner, BINDER_THREAD_EXIT, NULL), -EBADF);
    expect_alive(held);
    post(held.manager, held.handle, 0, NULL);
    unmap_device(held.owner);
    expect_dead(held);
}

TEST(after_unmapping_the_process_lives_but_cannot_be_called) {
    const Held held = new_watched_owner(0);
    unmap_device(held.owner);
    expect_alive(held);
    send_call(held.manager, held.handle, 0, 0, NULL);
    expect_failure(held.manager, BR_DEAD_REPLY, ESRCH);
    close_fd(held.owner, held.owner->device.fd);
    expect_dead(held);
}

typedef enum DupCall {
    BY_DUP,
    BY_DUP2,
    BY_DUP3,
    BY_DUPFD,
    BY_DUPFD_CLOEXEC,
    DUP_CALL_COUNT,
} DupCall;

static long dup_task(Actor *self) {
    const int fd = self->device.fd;
    switch ((DupCall)self->number) {
    case BY_DUP:
        return or_errno(dup(fd));
    case BY_DUP2:
        return or_errno(dup2(fd, 200));
    case BY_DUP3:
        return or_errno(dup3(fd, 201, O_CLOEXEC));
    case BY_DUPFD:
        return or_errno(fcntl(fd, F_DUPFD, 300));
    default:
        return or_errno(fcntl(fd, F_DUPFD_CLOEXEC, 900));
    }
}

TEST(every_kind_of_duplicate_is_the_same_process) {
    const Held held = new_watched_owner(0);
    for (DupCall way = 0; way < DUP_CALL_COUNT; way++) {
        const long duplicate = actor_run(held.owner, dup_task, way, NULL);
        assert_true(duplicate >= 0);
        assert_int_equal(close_fd(held.owner, held.owner->device.fd), 0);
        held.owner->device.fd = (int)duplicate;
        round_trip(held.manager, held.owner, held.handle);
    }
    close_device(held.owner);
    expect_dead(held);
}

TEST(duplicates_share_the_nonblocking_flag) {
    Actor *process = new_process("process");
    const int original = process->device.fd;
    process->device.fd = (int)duplicate_fd(process, original);
    assert_int_equal(control(process, FIONBIO, SHARE(int, 1)), 0);
    process->device.fd = original;
    assert_int_equal(control(process, BINDER_WRITE_READ, new_exchange(NULL, 256)), -EAGAIN);
}

static long replace_task(Actor *self) {
    return or_errno(dup2((int)self->number, self->device.fd));
}

TEST(dup2_onto_the_descriptor_closes_it) {
    const Held held = new_watched_owner(0);
    unmap_device(held.owner);
    assert_true(actor_run(held.owner, replace_task, open_pipe(held.owner).reading, NULL) >= 0);
    expect_dead(held);
    assert_int_equal(control(held.owner, BINDER_THREAD_EXIT, NULL), -ENOTTY);
}

static long close_range_task(Actor *self) {
    return or_errno(close_range(self->device.fd, self->device.fd, 0));
}

TEST(close_range_closes_it_too) {
    const Held held = new_watched_owner(0);
    unmap_device(held.owner);
    assert_int_equal(actor_run(held.owner, close_range_task, 0, NULL), 0);
    expect_dead(held);
}

TEST(closing_a_duplicate_ends_each_threads_current_or_next_read) {
    Actor *manager = new_manager(), *client = new_process("client");
    Actor *idle = new_looper(client, "idle"), *caller = new_looper(client, "caller");
    begin_call(caller, manager, 0, NULL);
    begin_waiting(caller);
    begin_waiting(idle);
    close_fd(client, (int)duplicate_fd(client, client->device.fd));
    EXPECT_READ(idle, BR_NOOP);
    EXPECT_READ(caller, BR_NOOP, BR_TRANSACTION_COMPLETE);
    EXPECT_READ(client, BR_NOOP);
    begin_waiting(client);
    begin_waiting(idle);
}

TEST(closing_the_last_descriptor_wakes_a_reader_safely) {
    const Held held = new_watched_owner(0);
    Actor *reader = new_looper(held.owner, "reader");
    begin_waiting(reader);
    close_device(held.owner);
    EXPECT_READ(reader, BR_NOOP);
    expect_dead(held);
}

TEST(two_opens_in_one_process_are_two_processes) {
    const Held held = new_watched_owner(0);
    Actor *twin = actor_add_thread(held.owner, "twin");
    open_device(twin, BINDER_PATH, 0, RAW_MAP_SIZE);
    const uint32_t handle = get_from_manager(twin, held.manager, held.handle);
    assert_int_equal(round_trip(twin, held.owner, handle).sender_pid, twin->pid);

    close_device(held.owner);
    expect_dead(held);
    round_trip(twin, held.manager, 0);
}

TEST(one_thread_has_a_call_stack_in_each_open) {
    Actor *manager = new_manager(), *client = new_process("client");
    Actor *servers[] = {manager, new_looper(manager, "second")};
    RawDevice opens[2] = {client->device};
    open_device(client, BINDER_PATH, 0, RAW_MAP_SIZE);
    opens[1] = client->device;
    for (size_t i = 0; i < 2; i++) {
        client->device = opens[i];
        begin_call(client, servers[i], 0, NULL);
    }
    for (size_t i = 0; i < 2; i++) {
        client->device = opens[i];
        const Message reply = end_call(servers[i], client, NULL);
        assert_int_equal(reply.header.data.ptr.buffer, (uintptr_t)opens[i].map);
    }
}

static long exit_task(UNUSED Actor *self) {
    exit(0);
}

TEST(exit_releases_a_process_whose_threads_are_waiting) {
    const Held held = new_watched_owner(0);
    begin_waiting(new_looper(held.owner, "looper"));
    assert_int_equal(actor_end(held.owner, exit_task, 0, NULL), 0);
    expect_dead(held);
}

static long residency_task(Actor *self) {
    unsigned char resident;
    return or_errno(mincore(self->device.map, 1, &resident));
}

TEST(a_child_does_not_inherit_the_mapping) {
    Actor *parent = new_process("parent");
    assert_int_equal(actor_run(parent, residency_task, 0, NULL), 0);
    assert_int_equal(actor_run(actor_fork(parent, "child"), residency_task, 0, NULL), -ENOMEM);
}

TEST(a_child_that_closes_its_copy_leaves_the_parent_working) {
    const Held held = new_watched_owner(0);
    round_trip(held.manager, held.owner, held.handle);
    Actor *child = actor_fork(held.owner, "child");
    assert_int_equal(close_fd(child, child->device.fd), 0);
    round_trip(held.manager, held.owner, held.handle);
    actor_kill(held.owner);
    expect_dead(held);
}

TEST(a_child_can_open_the_device_as_itself) {
    const Held held = new_watched_owner(0);
    Actor *child = actor_fork(held.owner, "child");
    open_device(child, BINDER_PATH, 0, RAW_MAP_SIZE);
    assert_int_equal(round_trip(child, held.manager, 0).sender_pid, child->pid);
    assert_int_equal(round_trip(held.owner, held.manager, 0).sender_pid, held.owner->pid);
}

TEST(a_childs_copy_keeps_the_parent_alive) {
    const Held held = new_watched_owner(0);
    Actor *child = actor_fork(held.owner, "child");
    actor_kill(held.owner);
    expect_alive(held);
    close_fd(child, child->device.fd);
    expect_dead(held);
}

TEST(a_childs_close_ends_the_parents_read) {
    require_kernel("our driver's state is in the parent, which does not see a child's close");
    Actor *parent = new_process("parent"), *child = actor_fork(parent, "child");
    begin_waiting(parent);
    close_fd(child, child->device.fd);
    EXPECT_READ(parent, BR_NOOP);
}

TEST(a_childs_ioctl_acts_as_the_parent) {
    require_kernel("our driver's state is in the parent, so a child's ioctls give EINVAL");
    Actor *manager = new_manager(), *parent = new_process("parent");
    send_call(actor_fork(parent, "child"), 0, 0, 0, NULL);
    assert_int_equal(expect(manager, BR_TRANSACTION).header.sender_pid, parent->pid);
}

TEST(exec_releases_a_close_on_exec_open) {
    const Held held = new_watched_owner(O_CLOEXEC);
    actor_exec(held.owner);
    expect_dead(held);
}

TEST(any_other_open_outlives_exec_without_its_mapping) {
    require_kernel("our driver's state is in the process, so exec always releases it");
    const Held held = new_watched_owner(0);
    actor_exec(held.owner);
    expect_alive(held);
    send_call(held.manager, held.handle, 0, 0, NULL);
    expect_failure(held.manager, BR_DEAD_REPLY, ESRCH);
    actor_kill(held.owner);
    expect_dead(held);
}

TEST(a_child_that_runs_a_program_leaves_the_parent_working) {
    const Held held = new_watched_owner(O_CLOEXEC);
    actor_exec(actor_fork(held.owner, "child"));
    round_trip(held.manager, held.owner, held.handle);
    actor_kill(held.owner);
    expect_dead(held);
}

static long flags_task(Actor *self) {
    return or_errno(fcntl(self->device.fd, (int)self->number));
}

TEST(the_descriptor_has_the_flags_that_it_was_opened_with) {
    Actor *process = actor_spawn("process");
    const int choices[] = {0, O_CLOEXEC, O_NONBLOCK};
    for (size_t i = 0; i < ARRAY_SIZE(choices); i++) {
        open_device(process, BINDER_PATH, choices[i], 0);
        assert_int_equal(actor_run(process, flags_task, F_GETFD, NULL),
                         choices[i] == O_CLOEXEC ? FD_CLOEXEC : 0);
        assert_int_equal(actor_run(process, flags_task, F_GETFL, NULL) & (O_ACCMODE | O_NONBLOCK),
                         O_RDWR | (choices[i] & O_NONBLOCK));
    }
}

TEST(open_gives_the_lowest_free_number) {
    Actor *process = actor_spawn("process");
    assert_int_equal(close_fd(process, STDIN_FILENO), 0);
    open_device(process, BINDER_PATH, 0, 0);
    assert_int_equal(process->device.fd, STDIN_FILENO);
}
