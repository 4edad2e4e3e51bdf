/* A sender's pid and uid, as a receiver in other name spaces sees them. */
#include "conformance/suite.h"

#include <sched.h>
#include <stdio.h>

#define UID_OUTSIDE ((uid_t)-1)

enum {
    FIRST_UID = 200000 /* the host's uid for a container's root */
};

static long unshare_task(Actor *self) {
    return or_errno(unshare((int)self->number));
}

static Actor *unshared(Actor *actor, int flags) {
    require_root();
#ifdef __SANITIZE_THREAD__
    if (flags & CLONE_NEWUSER)
        skip_because("ThreadSanitizer starts a thread, and then there is no new user name space");
#endif
    if (actor_run(actor, unshare_task, flags, NULL) < 0)
        skip_because("name spaces cannot be made here");
    return actor;
}

static long getpid_task(UNUSED Actor *self) {
    return getpid();
}

static Actor *opened(Actor *actor) {
    open_device(actor, BINDER_PATH, 0, RAW_MAP_SIZE);
    put(actor, BC_ENTER_LOOPER, NULL);
    return actor;
}

static Actor *as_manager(Actor *actor) {
    become_manager(opened(actor), NODE_FLAGS);
    return actor;
}

/* The first process of a new pid name space, which forks the others. */
static Actor *new_init(Actor *parent) {
    return actor_fork(unshared(parent, CLONE_NEWPID), "init");
}

TEST(a_receiver_sees_the_pids_of_its_own_name_space) {
    Actor *init = new_init(actor_spawn("runtime"));
    Actor *manager = as_manager(actor_fork(init, "manager"));
    Actor *neighbour = opened(actor_fork(init, "neighbour"));
    const long pid = actor_run(neighbour, getpid_task, 0, NULL);
    assert_int_not_equal(pid, neighbour->pid);
    assert_int_equal(round_trip(neighbour, manager, 0).sender_pid, pid);

    /* A name space has the processes of those below it. */
    Actor *nested = opened(new_init(actor_fork(init, "inner runtime")));
    const pid_t seen = round_trip(nested, manager, 0).sender_pid;
    assert_int_equal(actor_run(nested, getpid_task, 0, NULL), 1);
    assert_in_range(seen, pid + 2, pid + 16);
}

TEST(a_sender_outside_the_receivers_name_space_has_pid_0) {
    Actor *manager = as_manager(new_init(actor_spawn("runtime")));
    assert_int_equal(round_trip(new_process("host"), manager, 0).sender_pid, 0);
    Actor *other = opened(new_init(actor_spawn("other runtime")));
    assert_int_equal(round_trip(other, manager, 0).sender_pid, 0);
}

TEST(the_host_sees_its_own_pid_for_a_sender_in_a_container) {
    Actor *manager = new_manager(), *client = opened(new_init(actor_spawn("runtime")));
    assert_int_equal(round_trip(client, manager, 0).sender_pid, client->pid);
}

static void write_map(const Actor *actor, const char *file, const char *map) {
    char path[32];
    snprintf(path, sizeof(path), "/proc/%d/%s", actor->pid, file);
    AUTO_CLOSE int fd = open(path, O_WRONLY | O_CLOEXEC);
    assert_int_equal(write(fd, map, strlen(map)), strlen(map));
}

static Actor *with_uid_map(Actor *actor, const char *map) {
    write_map(unshared(actor, CLONE_NEWUSER), "uid_map", map);
    write_map(actor, "gid_map", map);
    return actor;
}

static Actor *new_process_of(uid_t uid) {
    Actor *actor = new_process("client");
    set_euid(actor, uid);
    return actor;
}

TEST(a_receiver_sees_the_uids_of_its_own_name_space) {
    Actor *manager = as_manager(with_uid_map(actor_spawn("manager"), "0 0 1\n1000 200000 10\n"));
    const uid_t uids[][2] = {
        {0, 0},
        {FIRST_UID, 1000},
        {FIRST_UID + 9, 1009},
        {FIRST_UID + 10, UID_OUTSIDE},
        {FIRST_UID - 1, UID_OUTSIDE},
        {1000, UID_OUTSIDE},
    };
    for (size_t i = 0; i < ARRAY_SIZE(uids); i++) {
        note("the host's uid %u", uids[i][0]);
        Actor *client = new_process_of(uids[i][0]);
        assert_int_equal(round_trip(client, manager, 0).sender_euid, uids[i][1]);
        const Message call = deliver(client, manager, 0, NULL);
        assert_int_equal(call.header.sender_euid, uids[i][1]);
        free_buffer(manager, &call);
    }
}

static long become_root_task(UNUSED Actor *self) {
    return or_errno(setuid(0));
}

TEST(a_containers_root_and_the_hosts_are_strangers) {
    Actor *manager = new_manager();
    Actor *client = with_uid_map(actor_spawn("client"), "0 200000 65536\n");
    assert_int_equal(actor_run(client, become_root_task, 0, NULL), 0);
    assert_int_equal(begin_call(opened(client), manager, 0, NULL).header.sender_euid, FIRST_UID);
    assert_int_equal(end_call(manager, client, NULL).header.sender_euid, UID_OUTSIDE);
}

TEST(the_hosts_root_can_have_another_uid_in_a_name_space) {
    Actor *manager = as_manager(with_uid_map(actor_spawn("manager"), "1000 0 1\n"));
    assert_int_equal(round_trip(new_process("root"), manager, 0).sender_euid, 1000);
}

/* Unlike the numbers in a call, this one is not translated. */
TEST(freezing_goes_by_the_hosts_pids) {
    Actor *init = new_init(actor_spawn("runtime"));
    Actor *manager = as_manager(actor_fork(init, "manager"));
    Actor *freezer = opened(actor_fork(init, "freezer"));
    freeze(freezer, manager, true);
    send_call(freezer, 0, 0, 0, NULL);
    expect(freezer, BR_FROZEN_REPLY);
}
