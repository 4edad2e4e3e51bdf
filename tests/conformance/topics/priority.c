/* The nice value at which a call is served. Values are relative to the one that the test has. */
#include "conformance/suite.h"

#include <sys/resource.h>

static int own_nice(void) {
    return getpriority(PRIO_PROCESS, 0);
}

/* Tests use up to 3 steps either way, and a minimum priority cannot be negative. */
static void require_nice_range(void) {
    const int nice = own_nice();
    if (nice < 0 || nice > 16 || setpriority(PRIO_PROCESS, 0, nice - 3) < 0)
        skip_because("it needs the right to raise priorities, and a nice value from 0 to 16");
    assert_return_code(setpriority(PRIO_PROCESS, 0, nice), errno);
}

static long nice_task(Actor *self) {
    return or_errno(setpriority(PRIO_PROCESS, 0, (int)self->number));
}

static void set_nice(Actor *thread, int step) {
    assert_int_equal(actor_run(thread, nice_task, own_nice() + step, NULL), 0);
}

static void expect_nice(const Actor *thread, int step) {
    const int seen = getpriority(PRIO_PROCESS, (id_t)thread->tid) - own_nice();
    if (seen != step)
        fail_because("%s runs at %+d, not %+d", thread->name, seen, step);
}

/* A thread of a new process, which was at that step before it first used the driver. */
static Actor *new_client_at(int step) {
    Actor *client = actor_spawn("client");
    set_nice(client, step);
    open_device(client, BINDER_PATH, 0, RAW_MAP_SIZE);
    return client;
}

/* A manager that opened at `step`, with a node whose minimum priority is at `minimum`. */
static Actor *new_manager_at(int step, int minimum) {
    Actor *manager = new_client_at(step);
    manager->name = "manager";
    put(manager, BC_ENTER_LOOPER, NULL);
    become_manager(manager, (uint32_t)(own_nice() + minimum));
    return manager;
}

TEST(a_call_is_served_at_the_callers_priority_until_the_reply) {
    require_nice_range();
    Actor *manager = new_manager(), *bystander = new_looper(manager, "bystander");
    const int steps[] = {3, -3, 0};
    for (size_t i = 0; i < ARRAY_SIZE(steps); i++) {
        Actor *client = new_client_at(steps[i]);
        begin_call(client, manager, 0, NULL);
        expect_nice(manager, steps[i]);
        expect_nice(bystander, 0);
        end_call(manager, client, NULL);
        expect_nice(manager, 0);
    }
}

TEST(the_callers_priority_is_that_of_the_time_of_the_call) {
    require_nice_range();
    Actor *manager = new_manager(), *client = new_process("client");
    round_trip(client, manager, 0);
    set_nice(client, 2);
    begin_call(client, manager, 0, NULL);
    expect_nice(manager, 2);
}

TEST(a_node_is_served_at_its_minimum_priority_or_better) {
    require_nice_range();
    Actor *manager = new_manager_at(0, 1);
    const int steps[] = {3, -3}, served[] = {1, -3};
    for (size_t i = 0; i < ARRAY_SIZE(steps); i++) {
        Actor *client = new_client_at(steps[i]);
        begin_call(client, manager, 0, NULL);
        expect_nice(manager, served[i]);
        end_call(manager, client, NULL);
    }
}

TEST(a_oneway_call_passes_on_no_priority) {
    require_nice_range();
    Actor *manager = new_manager();
    deliver(new_client_at(-3), manager, 0, NULL);
    expect_nice(manager, 0);
}

TEST(a_oneway_call_gets_the_minimum_priority_until_the_next_wait) {
    require_nice_range();
    Actor *manager = new_manager_at(3, 1);
    deliver(new_client_at(0), manager, 0, NULL);
    expect_nice(manager, 1);
    expect_nothing(manager);
    expect_nice(manager, 3);
}

TEST(a_looper_waits_at_the_priority_that_the_opener_had) {
    require_nice_range();
    Actor *manager = new_manager();
    set_nice(manager, 2);
    begin_waiting(manager);
    expect_nice(manager, 0);
}

TEST(a_priority_is_passed_along_nested_calls) {
    require_nice_range();
    const Held held = new_held();
    begin_call(new_client_at(2), held.manager, 0, NULL);
    begin_call(held.manager, held.owner, held.handle, NULL);
    expect_nice(held.owner, 2);
}

TEST(a_server_without_the_right_keeps_its_priority) {
    require_root();
    require_nice_range();
    struct rlimit limit;
    assert_return_code(getrlimit(RLIMIT_NICE, &limit), errno);
    if (limit.rlim_cur != 0)
        skip_because("RLIMIT_NICE lets every process raise its priority here");
    Actor *manager = new_manager();
    set_euid(manager, OTHER_UID);
    for (int step = -3; step <= 3; step += 6) {
        Actor *client = new_client_at(step);
        begin_call(client, manager, 0, NULL);
        expect_nice(manager, 0);
        end_call(manager, client, NULL);
    }
}
