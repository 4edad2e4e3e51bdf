/* A program closes every descriptor that it does not know, and uses the numbers for its own files.
 */
#include "conformance/suite.h"

#include "lib/descriptors.h"
#include "lib/takeover.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

/* Each actor's process has its own. */
static Takeover takeover;

static long take_task(Actor *self) {
    takeover_begin(&takeover, (TakeoverWay)(self->number % TAKE_WAY_COUNT),
                   (TakeoverKind)(self->number / TAKE_WAY_COUNT), self->device.fd);
    return 0;
}

static void take_over(Actor *actor, TakeoverWay way, TakeoverKind kind) {
    note("%s takes over all numbers in way %d, for kind %d", actor->name, way, kind);
    actor_run(actor, take_task, (long)kind * TAKE_WAY_COUNT + way, NULL);
}

static long check_task(UNUSED Actor *self) {
    takeover_check(&takeover);
    return 0;
}

static void expect_untouched(Actor *actor) {
    actor_run(actor, check_task, 0, NULL);
}

static int fd_in(const Message *message) {
    return (int)object_in(message, 0).handle;
}

/* Each side is asleep when its message comes, and a descriptor travels both ways. */
static void sleepy_round_trip(Actor *client, Actor *server, uint32_t handle) {
    const int fd = open_pipe(client).writing;
    begin_waiting(server);
    const Message call = begin_call(client, server, handle, with_fd(fd));
    assert_int_equal(inode_of(server, fd_in(&call)), inode_of(client, fd));
    begin_waiting(client);
    const Message reply = end_call(server, client, with_fd(fd_in(&call)));
    assert_int_equal(inode_of(client, fd_in(&reply)), inode_of(client, fd));
    free_buffer(server, &call);
    free_buffer(client, &reply);
}

static void try_every_way(Actor *manager, bool has_link) {
    for (TakeoverWay way = 0; way < TAKE_WAY_COUNT; way++) {
        for (TakeoverKind kind = 0; kind < TAKE_KIND_COUNT; kind++) {
            Actor *client = new_process("client");
            if (has_link)
                sleepy_round_trip(client, manager, 0);
            take_over(client, way, kind);
            sleepy_round_trip(client, manager, 0);
            expect_untouched(client);
            close_device(client);
            expect_untouched(client);
        }
    }
}

TEST(a_client_makes_its_first_call_afterwards) {
    require_private_table();
    try_every_way(new_manager(), false);
}

TEST(a_client_goes_on_calling) {
    require_private_table();
    try_every_way(new_manager(), true);
}

TEST(a_service_serves_old_and_new_clients) {
    require_private_table();
    Actor *manager = new_manager(), *old = new_process("old");
    for (TakeoverWay way = 0; way < TAKE_WAY_COUNT; way++) {
        Actor *service = new_process("service"), *fresh = new_process("fresh");
        const uint32_t held = give_to_manager(service, manager, NODE, NODE_FLAGS);
        const uint32_t handle = get_from_manager(old, manager, held);
        sleepy_round_trip(old, service, handle);
        take_over(service, way, (TakeoverKind)(way % TAKE_KIND_COUNT));
        sleepy_round_trip(old, service, handle);
        sleepy_round_trip(fresh, service, get_from_manager(fresh, manager, held));
        expect_untouched(service);
    }
}

TEST(threads_that_were_waiting_get_their_work) {
    require_private_table();
    Actor *manager = new_manager();
    for (TakeoverKind kind = 0; kind < TAKE_KIND_COUNT; kind++) {
        Actor *process = new_process("process");
        const uint32_t handle = give_to_manager(process, manager, NODE, NODE_FLAGS);
        Actor *looper = new_looper(process, "looper"), *caller = new_looper(process, "caller");
        begin_call(caller, manager, 0, NULL);
        begin_waiting(caller);
        begin_waiting(looper);
        take_over(process, TAKE_BY_CLOSE_RANGE, kind);
        end_call(manager, caller, NULL);
        round_trip(manager, looper, handle);

        begin_waiting(looper);
        close_fd(process, (int)duplicate_fd(process, process->device.fd));
        EXPECT_READ(looper, BR_NOOP);
        expect_untouched(process);
    }
}

TEST(deaths_are_still_heard_and_told) {
    require_private_table();
    const Held held = new_held();
    put_watch(held.manager, BC_REQUEST_DEATH_NOTIFICATION, held.handle, WATCH);
    take_over(held.owner, TAKE_BY_CLOSEFROM, TAKE_FOR_FILE);
    take_over(held.manager, TAKE_BY_DUP2, TAKE_FOR_SOCKET);
    expect_nothing(held.manager);
    begin_waiting(held.manager);
    actor_kill(held.owner);
    expect_cookie(held.manager, BR_DEAD_BINDER, WATCH);
    expect_untouched(held.manager);
}

static long poll_task(Actor *self) {
    return or_errno(poll(&(struct pollfd){self->device.fd, POLLIN, 0}, 1, (int)self->number));
}

TEST(the_device_can_still_be_polled) {
    require_private_table();
    Actor *manager = new_manager(), *client = new_process("client");
    Actor *other = actor_add_thread(manager, "other");
    for (TakeoverKind kind = 0; kind < TAKE_KIND_COUNT; kind++) {
        actor_begin(manager, poll_task, -1, NULL);
        actor_await_sleep(manager);
        take_over(other, TAKE_BY_SYSTEM_CALL, kind);
        post(client, 0, 1, NULL);
        assert_int_equal(actor_finish(manager, "readiness"), 1);
        take_call(manager, 1);
        assert_int_equal(actor_run(manager, poll_task, 0, NULL), 0);
        expect_untouched(manager);
    }
}

TEST(the_descriptor_of_an_unread_call_survives) {
    require_private_table();
    Actor *manager = new_manager(), *client = new_process("client");
    const int fd = open_pipe(client).writing;
    /* The second waits behind the first, which the manager's own thread has found. */
    post(client, 0, 0, NULL);
    const Message first = expect(manager, BR_TRANSACTION);
    post(client, 0, 0, with_fd(fd));
    expect_nothing(manager);
    take_over(manager, TAKE_BY_CLOSE, TAKE_FOR_FILE);
    free_buffer(manager, &first);
    const Message second = expect(manager, BR_TRANSACTION);
    assert_int_equal(inode_of(manager, fd_in(&second)), inode_of(client, fd));

    post(client, 0, 0, with_fd(fd));
    expect_nothing(manager);
    take_over(manager, TAKE_BY_DUP3, TAKE_FOR_FILE);
    close_device(manager);
    expect_untouched(manager);
}

TEST(a_child_keeps_the_files_that_its_parent_had_put_there) {
    require_private_table();
    Actor *manager = new_manager(), *parent = new_process("parent");
    sleepy_round_trip(parent, manager, 0);
    take_over(parent, TAKE_BY_DUP2, TAKE_FOR_EPOLL);
    Actor *child = actor_fork(parent, "child");
    assert_int_equal(close_fd(child, child->device.fd), 0);
    expect_untouched(child);
}

TEST(a_child_takes_over_before_it_runs_a_program) {
    require_private_table();
    Actor *manager = new_manager(), *parent = new_process("parent");
    sleepy_round_trip(parent, manager, 0);
    Actor *child = actor_fork(parent, "child");
    take_over(child, TAKE_BY_SYSTEM_CALL, TAKE_FOR_SOCKET);
    assert_int_equal(close_fd(child, child->device.fd), 0);
    expect_untouched(child);
    actor_exec(child);
    expect_nothing(parent);
    sleepy_round_trip(parent, manager, 0);
}

static void plain_sleepy_round_trip(Actor *client, Actor *manager) {
    begin_waiting(manager);
    const Message call = begin_call(client, manager, 0, NULL);
    begin_waiting(client);
    const Message reply = end_call(manager, client, NULL);
    free_buffer(manager, &call);
    free_buffer(client, &reply);
}

TEST(calls_go_on_once_the_driver_has_made_new_descriptors) {
    require_private_table();
    Actor *manager = new_manager(), *client = new_process("client");
    plain_sleepy_round_trip(client, manager);
    take_over(client, TAKE_BY_DUP2, TAKE_FOR_SOCKET);
    const size_t before = descriptors_count(client->pid);
    while (!driver_is_kernel() && descriptors_count(client->pid) == before) {
        plain_sleepy_round_trip(client, manager);
        poll(NULL, 0, 50);
        check_time(client->name, "new descriptors");
    }
    plain_sleepy_round_trip(client, manager);
    expect_untouched(client);
}

static long repeat_task(Actor *self) {
    const atomic_bool *stop = self->pointer;
    for (long round = 0; round == 0 || !*stop; round++) {
        takeover_begin(&takeover, (TakeoverWay)(round % TAKE_WAY_COUNT), TAKE_FOR_FILE,
                       self->device.fd);
        takeover_check(&takeover);
    }
    return 0;
}

TEST(calls_go_on_while_another_thread_takes_over_again_and_again) {
    require_private_table();
    Actor *manager = new_manager(), *client = new_process("client");
    Actor *other = actor_add_thread(client, "other");
    atomic_bool *stop = share(NULL, sizeof *stop);
    round_trip(client, manager, 0);
    actor_begin(other, repeat_task, 0, stop);
    for (int i = 0; i < 50; i++)
        plain_sleepy_round_trip(client, manager);
    *stop = true;
    actor_finish(other, "its last round");
    expect_untouched(client);
}

static long forbid_task(Actor *self) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, (uint32_t)self->number, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOSYS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    assert_return_code(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), errno);
    return or_errno(
        prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){ARRAY_SIZE(steps), steps}));
}

static void forbid(Actor *actor, long system_call) {
    assert_int_equal(actor_run(actor, forbid_task, system_call, NULL), 0);
}

/* Linux before 5.9 lacks the first, and containers often forbid the second. */
static const long table_calls[] = {SYS_close_range, SYS_unshare};

TEST(it_works_without_close_range_or_without_unshare) {
    require_private_table();
    Actor *manager = new_manager();
    for (size_t i = 0; i < ARRAY_SIZE(table_calls); i++) {
        Actor *client = actor_spawn("client");
        const Pipe pipe = open_pipe(client);
        forbid(client, table_calls[i]);
        open_device(client, BINDER_PATH, 0, RAW_MAP_SIZE);
        put(client, BC_ENTER_LOOPER, NULL);
        expect_last_writer(client, pipe);
        take_over(client, TAKE_BY_CLOSE, TAKE_FOR_FILE);
        sleepy_round_trip(client, manager, 0);
        expect_untouched(client);
    }
}

TEST(ordinary_calls_work_without_both) {
    Actor *manager = new_manager(), *client = actor_spawn("client");
    for (size_t i = 0; i < ARRAY_SIZE(table_calls); i++)
        forbid(client, table_calls[i]);
    open_device(client, BINDER_PATH, 0, RAW_MAP_SIZE);
    put(client, BC_ENTER_LOOPER, NULL);
    sleepy_round_trip(client, manager, 0);
    close_device(client);
}
