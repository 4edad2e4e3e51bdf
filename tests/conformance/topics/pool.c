/* When the driver asks for another thread. */
#include "conformance/suite.h"

typedef struct Pool {
    Actor *manager;
    Actor *client;
} Pool;

static Pool new_pool(uint32_t max_threads) {
    const Pool pool = {new_manager(), new_process("client")};
    assert_int_equal(control(pool.manager, BINDER_SET_MAX_THREADS, SHARE(uint32_t, max_threads)),
                     0);
    return pool;
}

/* The thread takes a call, in a read that begins with `first_word`. */
static void serve(Pool pool, Actor *thread, uint32_t first_word) {
    post(pool.client, 0, 1, NULL);
    EXPECT_READ(thread, first_word, BR_TRANSACTION);
    if (first_word != BR_NOOP)
        expect(thread, first_word);
    take_call(thread, 1);
}

static Actor *register_thread(Pool pool) {
    Actor *thread = actor_add_thread(pool.manager, "spawned");
    put(thread, BC_REGISTER_LOOPER, NULL);
    return thread;
}

TEST(no_thread_is_asked_for_by_default) {
    const Pool pool = {new_manager(), new_process("client")};
    serve(pool, pool.manager, BR_NOOP);
}

TEST(one_request_is_outstanding_at_a_time) {
    const Pool pool = new_pool(8);
    serve(pool, pool.manager, BR_SPAWN_LOOPER);
    serve(pool, pool.manager, BR_NOOP);
    serve(pool, register_thread(pool), BR_SPAWN_LOOPER);
}

TEST(entering_the_loop_does_not_answer_a_request) {
    const Pool pool = new_pool(8);
    serve(pool, pool.manager, BR_SPAWN_LOOPER);
    serve(pool, new_looper(pool.manager, "volunteer"), BR_NOOP);
}

TEST(requests_end_at_the_maximum_even_after_threads_leave) {
    const Pool pool = new_pool(2);
    for (int i = 0; i < 2; i++) {
        serve(pool, pool.manager, BR_SPAWN_LOOPER);
        Actor *thread = register_thread(pool);
        put(thread, BC_EXIT_LOOPER, NULL);
        assert_int_equal(control(thread, BINDER_THREAD_EXIT, NULL), 0);
    }
    serve(pool, pool.manager, BR_NOOP);

    assert_int_equal(control(pool.manager, BINDER_SET_MAX_THREADS, SHARE(uint32_t, 3)), 0);
    serve(pool, pool.manager, BR_SPAWN_LOOPER);
}

TEST(an_unrequested_registration_does_not_count) {
    const Pool pool = new_pool(1);
    register_thread(pool);
    serve(pool, pool.manager, BR_SPAWN_LOOPER);
}

TEST(no_request_comes_while_another_thread_waits) {
    const Pool pool = new_pool(8);
    Actor *spare = new_looper(pool.manager, "spare");
    begin_waiting(spare);
    begin_waiting(pool.manager);
    serve(pool, pool.manager, BR_NOOP);
    serve(pool, spare, BR_SPAWN_LOOPER);
}

TEST(any_read_of_a_looper_can_carry_the_request_and_no_other) {
    const Pool pool = new_pool(8);
    Actor *plain = actor_add_thread(pool.manager, "plain");
    send_call(plain, 99, 0, 0, NULL);
    EXPECT_READ(plain, BR_NOOP, BR_FAILED_REPLY);
    expect_nothing(pool.manager);
    send_call(pool.manager, 99, 0, 0, NULL);
    EXPECT_READ(pool.manager, BR_SPAWN_LOOPER, BR_FAILED_REPLY);
}

TEST(looper_commands_succeed_in_any_order) {
    const Pool pool = {new_manager(), new_process("client")};
    const uint32_t commands[] = {BC_EXIT_LOOPER,  BC_REGISTER_LOOPER, BC_ENTER_LOOPER,
                                 BC_ENTER_LOOPER, BC_REGISTER_LOOPER, BC_EXIT_LOOPER};
    for (size_t i = 0; i < ARRAY_SIZE(commands); i++)
        put(pool.manager, commands[i], NULL);
    serve(pool, pool.manager, BR_NOOP);
}
