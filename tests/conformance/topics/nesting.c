/* Calls made while serving a call. */
#include "conformance/suite.h"

/* The client has called the manager, which holds a node of the client's. */
typedef struct Nest {
    Actor *manager;
    Actor *client;
    uint32_t callback;
} Nest;

static Nest new_nest(void) {
    Nest nest = {new_manager(), new_process("client"), 0};
    nest.callback = give_to_manager(nest.client, nest.manager, NODE, NODE_FLAGS);
    begin_call(nest.client, nest.manager, 0, NULL);
    return nest;
}

/* A waiting thread reads the COMPLETE of its own call with the call that wakes it. */
static void call_waiter(Actor *caller, Actor *waiter, uint32_t handle) {
    send_call(caller, handle, 5, 0, NULL);
    expect(waiter, BR_TRANSACTION_COMPLETE);
    take_call(waiter, 5);
}

/* A reply to a thread that has already read its COMPLETE. */
static void resume(Actor *server, Actor *waiter) {
    send_reply(server, NULL);
    expect(server, BR_TRANSACTION_COMPLETE);
    expect(waiter, BR_REPLY);
}

TEST(a_call_back_goes_to_the_waiting_thread_not_an_idle_one) {
    const Nest nest = new_nest();
    Actor *idle = new_looper(nest.client, "idle");
    begin_waiting(idle);
    call_waiter(nest.manager, nest.client, nest.callback);
    end_call(nest.client, nest.manager, NULL);
    resume(nest.manager, nest.client);
    assert_true(actor_is_running(idle));
}

TEST(the_waiting_thread_need_not_be_a_looper) {
    Actor *manager = new_manager(), *client = new_process("client");
    const uint32_t callback = give_to_manager(client, manager, NODE, NODE_FLAGS);
    Actor *plain = actor_add_thread(client, "plain");
    begin_call(plain, manager, 0, NULL);
    call_waiter(manager, plain, callback);
}

TEST(two_threads_can_call_each_other_deeply) {
    const Nest nest = new_nest();
    Actor *const sides[] = {nest.manager, nest.client};
    const uint32_t handles[] = {nest.callback, 0};
    const int depth = 40;
    for (int level = 0; level < depth; level++)
        call_waiter(sides[level % 2], sides[(level + 1) % 2], handles[level % 2]);
    end_call(sides[depth % 2], sides[(depth + 1) % 2], NULL);
    for (int level = depth - 1; level >= 0; level--)
        resume(sides[level % 2], sides[(level + 1) % 2]);
}

TEST(a_call_back_finds_its_thread_through_a_third_process) {
    Actor *manager = new_manager(), *client = new_process("client"), *third = new_process("third");
    const uint32_t to_client = introduce(client, third, manager, NODE);
    const uint32_t to_third = give_to_manager(third, manager, NODE, NODE_FLAGS);
    begin_call(client, manager, 0, NULL);
    begin_call(manager, third, to_third, NULL);
    call_waiter(third, client, to_client);

    /* The manager is further out in the chain, and still in it. */
    call_waiter(client, manager, 0);
    end_call(manager, client, NULL);
    end_call(client, third, NULL);
    resume(third, manager);
    resume(manager, client);
}

TEST(a_call_from_outside_the_chain_goes_to_the_pool) {
    const Nest nest = new_nest();
    send_call(new_looper(nest.manager, "bystander"), nest.callback, 1, 0, NULL);
    expect_nothing(nest.client);
    take_call(new_looper(nest.client, "idle"), 1);
}

TEST(a_oneway_call_back_goes_to_the_pool) {
    const Nest nest = new_nest();
    post(nest.manager, nest.callback, 1, NULL);
    expect_nothing(nest.client);
    take_call(new_looper(nest.client, "idle"), 1);
}

TEST(serving_a_oneway_call_starts_no_chain) {
    const Nest nest = new_nest();
    Actor *second = new_looper(nest.manager, "second");
    deliver(nest.client, second, 0, NULL);
    expect(nest.client, BR_TRANSACTION_COMPLETE);
    send_call(second, nest.callback, 1, 0, NULL);
    expect_nothing(nest.client);
    take_call(new_looper(nest.client, "idle"), 1);
}

TEST(the_chain_ends_with_the_reply) {
    const Nest nest = new_nest();
    end_call(nest.manager, nest.client, NULL);
    Actor *second = new_looper(nest.manager, "second");
    begin_call(nest.client, second, 0, NULL);
    send_call(nest.manager, nest.callback, 1, 0, NULL);
    expect_nothing(nest.client);
    take_call(new_looper(nest.client, "idle"), 1);
}

TEST(a_call_back_to_a_caller_that_left_goes_to_the_pool) {
    const Nest nest = new_nest();
    assert_int_equal(control(nest.client, BINDER_THREAD_EXIT, NULL), 0);
    send_call(nest.manager, nest.callback, 1, 0, NULL);
    take_call(new_looper(nest.client, "idle"), 1);
}

TEST(a_death_in_the_middle_reaches_the_caller_when_it_unwinds) {
    const Nest nest = new_nest();
    call_waiter(nest.manager, nest.client, nest.callback);
    end_process(nest.manager);
    expect_nothing(nest.client);
    send_reply(nest.client, NULL);
    expect(nest.client, BR_TRANSACTION_COMPLETE);
    expect(nest.client, BR_DEAD_REPLY);
    expect_released(nest.client, NODE);
}

/* The client has called the manager, which has called a third process, and then dies. */
static Nest break_chain(Actor **third) {
    Nest nest = {new_manager(), new_process("client"), 0};
    *third = new_process("third");
    const uint32_t handle = give_to_manager(*third, nest.manager, NODE, NODE_FLAGS);
    begin_call(nest.client, nest.manager, 0, NULL);
    begin_call(nest.manager, *third, handle, NULL);
    end_process(nest.manager);
    return nest;
}

TEST(a_death_in_the_middle_of_three_fails_the_outer_call) {
    Actor *third;
    const Nest nest = break_chain(&third);
    send_reply(third, NULL);
    expect(third, BR_TRANSACTION_COMPLETE);
    expect(nest.client, BR_TRANSACTION_COMPLETE);
    expect(nest.client, BR_DEAD_REPLY);
}

TEST(a_death_in_the_middle_of_three_is_held_back_until_the_far_end_replies) {
    require_kernel("our driver fails the outer call at once: no process sees the whole chain");
    Actor *third;
    expect_nothing(break_chain(&third).client);
}

TEST(a_death_at_the_far_end_fails_only_the_inner_call) {
    const Nest nest = new_nest();
    Actor *second = new_looper(nest.manager, "second"), *third = new_process("third");
    begin_call(nest.manager, third, give_to_manager(third, second, NODE, NODE_FLAGS), NULL);
    actor_kill(third);
    expect(nest.manager, BR_TRANSACTION_COMPLETE);
    expect(nest.manager, BR_DEAD_REPLY);
    end_call(nest.manager, nest.client, NULL);
}
