/* BINDER_WRITE_READ: its two halves, what a read holds, and which thread gets what. */
#include "conformance/suite.h"

#include <signal.h>

static Commands one_call(uint32_t code, uint32_t flags) {
    Commands commands = {0};
    const RawTransaction call = transaction_of(0, code, flags, NULL);
    commands_add(&commands, BC_TRANSACTION, &call);
    return commands;
}

static uint32_t *words_read(const struct binder_write_read *exchange) {
    return (uint32_t *)(uintptr_t)exchange->read_buffer;
}

TEST(one_ioctl_writes_and_then_reads) {
    Actor *manager = new_manager(), *client = new_process("client");
    const Commands commands = one_call(1, TF_ONE_WAY);
    struct binder_write_read *exchange = new_exchange(&commands, 256);
    assert_int_equal(control(client, BINDER_WRITE_READ, exchange), 0);
    assert_int_equal(exchange->write_consumed, commands.size);
    assert_int_equal(exchange->read_consumed, 8);
    assert_int_equal(words_read(exchange)[0], BR_NOOP);
    assert_int_equal(words_read(exchange)[1], BR_TRANSACTION_COMPLETE);
    take_call(manager, 1);
}

TEST(an_empty_exchange_does_nothing) {
    struct binder_write_read *exchange = SHARE(struct binder_write_read, 0);
    assert_int_equal(control(new_process("process"), BINDER_WRITE_READ, exchange), 0);
    assert_memory_equal(exchange, &(struct binder_write_read){0}, sizeof(*exchange));
}

TEST(each_half_resumes_at_its_consumed_count) {
    Actor *manager = new_manager(), *client = new_process("client");
    Commands commands = one_call(1, TF_ONE_WAY);
    const size_t skipped = commands.size;
    const RawTransaction second = transaction_of(0, 2, TF_ONE_WAY, NULL);
    commands_add(&commands, BC_TRANSACTION, &second);
    struct binder_write_read *exchange = new_exchange(&commands, 256);
    exchange->write_consumed = skipped;
    exchange->read_consumed = 8;

    assert_int_equal(control(client, BINDER_WRITE_READ, exchange), 0);
    assert_int_equal(exchange->write_consumed, commands.size);
    assert_int_equal(exchange->read_consumed, 12);
    const uint32_t words[] = {0, 0, BR_TRANSACTION_COMPLETE};
    assert_memory_equal(words_read(exchange), words, sizeof(words));
    take_call(manager, 2);
    expect_nothing(manager);
}

TEST(a_read_sleeps_until_there_is_work) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_waiting(manager);
    post(client, 0, 1, NULL);
    EXPECT_READ(manager, BR_NOOP, BR_TRANSACTION);
}

static void interrupt_a_call(int signal_flags) {
    Actor *manager = new_manager(), *client = new_process("client");
    actor_catch_signals(client, signal_flags);
    const Commands commands = one_call(1, 0);
    struct binder_write_read *exchange = new_exchange(&commands, 256);
    actor_begin(client, write_read_task, 0, exchange);
    take_call(manager, 1);
    assert_int_equal(actor_interrupt(client), -EINTR);
    assert_int_equal(exchange->write_consumed, commands.size);
    assert_int_equal(exchange->read_consumed, 0);

    send_reply(manager, NULL);
    expect(manager, BR_TRANSACTION_COMPLETE);
    assert_int_equal(control(client, BINDER_WRITE_READ, exchange), 0);
    adopt_returns(client, exchange);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect(client, BR_REPLY);
    expect_nothing(manager);
}

TEST(a_signal_gives_eintr_and_the_same_struct_carries_on) {
    interrupt_a_call(0);
}

TEST(a_signal_gives_eintr_even_with_sa_restart) {
    interrupt_a_call(SA_RESTART);
}

TEST(a_signal_interrupts_each_idle_looper_and_loses_no_work) {
    Actor *manager = new_manager(), *client = new_process("client");
    Actor *loopers[] = {manager, new_looper(manager, "second"), new_looper(manager, "third")};
    actor_catch_signals(manager, SA_RESTART);
    for (size_t i = 0; i < ARRAY_SIZE(loopers); i++) {
        actor_begin(loopers[i], write_read_task, 0, new_exchange(NULL, 256));
        actor_await_sleep(loopers[i]);
    }
    assert_int_equal(actor_interrupt(loopers[2]), -EINTR);
    assert_int_equal(actor_interrupt(loopers[0]), -EINTR);
    post(client, 0, 1, NULL);
    assert_int_equal(actor_finish(loopers[1], "the call"), 0);
}

TEST(a_nonblocking_open_gives_eagain_after_doing_the_write) {
    Actor *manager = new_manager(), *client = actor_spawn("client");
    open_device(client, BINDER_PATH, O_NONBLOCK, RAW_MAP_SIZE);
    put(client, BC_ENTER_LOOPER, NULL);
    const Commands commands = one_call(1, 0);
    struct binder_write_read *exchange = new_exchange(&commands, 256);
    assert_int_equal(control(client, BINDER_WRITE_READ, exchange), -EAGAIN);
    assert_int_equal(exchange->write_consumed, commands.size);
    assert_int_equal(exchange->read_consumed, 0);
    take_call(manager, 1);
    end_call(manager, client, NULL);
}

TEST(fionbio_switches_blocking_off_and_on) {
    Actor *process = new_process("process");
    assert_int_equal(control(process, FIONBIO, SHARE(int, 1)), 0);
    assert_int_equal(control(process, BINDER_WRITE_READ, new_exchange(NULL, 256)), -EAGAIN);
    assert_int_equal(control(process, FIONBIO, SHARE(int, 0)), 0);
    begin_waiting(process);
}

TEST(work_needs_76_bytes_of_room) {
    Actor *manager = new_manager(), *client = new_process("client");
    post(client, 0, 1, NULL);
    struct binder_write_read *exchange = new_exchange(NULL, 4 + 75);
    assert_int_equal(control(manager, BINDER_WRITE_READ, exchange), 0);
    assert_int_equal(exchange->read_consumed, 4);

    exchange = new_exchange(NULL, 4 + 76);
    assert_int_equal(control(manager, BINDER_WRITE_READ, exchange), 0);
    assert_int_equal(exchange->read_consumed, 8 + sizeof(RawTransaction));
    assert_int_equal(words_read(exchange)[1], BR_TRANSACTION);
}

TEST(small_returns_share_a_read_while_76_bytes_remain) {
    new_manager();
    Actor *client = new_process("client");
    for (int i = 0; i < 5; i++)
        send_call(client, 0, 1, TF_ONE_WAY, NULL);
    struct binder_write_read *exchange = new_exchange(NULL, 4 + 4 + 76);
    assert_int_equal(control(client, BINDER_WRITE_READ, exchange), 0);
    assert_int_equal(exchange->read_consumed, 12);
    EXPECT_READ(client, BR_NOOP, BR_TRANSACTION_COMPLETE, BR_TRANSACTION_COMPLETE,
                BR_TRANSACTION_COMPLETE);
}

TEST(a_read_ends_after_one_call) {
    Actor *manager = new_manager();
    send_call(new_process("first"), 0, 1, TF_ONE_WAY, NULL);
    send_call(new_process("second"), 0, 2, 0, NULL);
    for (uint32_t code = 1; code <= 2; code++) {
        EXPECT_READ(manager, BR_NOOP, BR_TRANSACTION);
        take_call(manager, code);
    }
}

TEST(a_read_ends_after_a_reply) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    send_reply(manager, NULL);
    send_call(client, 0, 1, TF_ONE_WAY, NULL);
    EXPECT_READ(client, BR_NOOP, BR_TRANSACTION_COMPLETE, BR_REPLY);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect(client, BR_REPLY);
    EXPECT_READ(client, BR_NOOP, BR_TRANSACTION_COMPLETE);
}

TEST(a_read_ends_after_a_death_notice) {
    Actor *manager = new_manager(), *owner = new_process("owner");
    for (binder_uintptr_t node = NODE; node <= OTHER_NODE; node += OTHER_NODE - NODE)
        put_watch(manager, BC_REQUEST_DEATH_NOTIFICATION,
                  give_to_manager(owner, manager, node, NODE_FLAGS), node);
    end_process(owner);
    for (binder_uintptr_t node = NODE; node <= OTHER_NODE; node += OTHER_NODE - NODE) {
        EXPECT_READ(manager, BR_NOOP, BR_DEAD_BINDER);
        expect_cookie(manager, BR_DEAD_BINDER, node);
    }
}

TEST(a_thread_reads_its_own_queue_first_and_alone) {
    Actor *manager = new_manager(), *client = new_process("client");
    const uint32_t handle = give_to_manager(client, manager, NODE, NODE_FLAGS);
    post(client, 0, 1, NULL);
    send_call(manager, handle, 2, TF_ONE_WAY, NULL);
    EXPECT_READ(manager, BR_NOOP, BR_TRANSACTION_COMPLETE);
    expect(manager, BR_TRANSACTION_COMPLETE);
    take_call(manager, 1);
}

TEST(a_thread_in_a_call_takes_no_work_of_the_process) {
    Actor *manager = new_manager(), *client = new_process("client");
    const uint32_t handle = give_to_manager(client, manager, NODE, NODE_FLAGS);
    begin_call(client, manager, 0, NULL);
    post(new_process("other"), 0, 1, NULL);
    post(manager, handle, 2, NULL);
    expect_nothing(manager);
    expect_nothing(client);

    end_call(manager, client, NULL);
    take_call(manager, 1);
    take_call(client, 2);
}

TEST(a_thread_need_not_be_a_looper_to_take_work) {
    Actor *manager = new_manager(), *plain = actor_add_thread(manager, "plain");
    post(new_process("client"), 0, 1, NULL);
    Message call;
    require_feature(try_next(plain, &call), "this driver gives calls to loopers alone");
    assert_int_equal(call.header.code, 1);
}

TEST(the_thread_that_began_waiting_last_is_picked_first) {
    Actor *manager = new_manager();
    Actor *loopers[] = {manager, new_looper(manager, "second"), new_looper(manager, "third")};
    for (size_t i = 0; i < ARRAY_SIZE(loopers); i++)
        begin_waiting(loopers[i]);
    for (uint32_t i = ARRAY_SIZE(loopers); i-- > 0;) {
        send_call(new_process("client"), 0, i, 0, NULL);
        take_call(loopers[i], i);
    }
}

TEST(a_new_thread_does_not_sleep_in_its_first_ioctl) {
    Actor *process = actor_spawn("process");
    open_device(process, BINDER_PATH, 0, RAW_MAP_SIZE);
    EXPECT_READ(process, BR_NOOP);
    begin_waiting(process);
}

TEST(any_ioctl_makes_a_thread_known) {
    Actor *thread = actor_add_thread(new_process("process"), "thread");
    assert_int_equal(control(thread, BINDER_VERSION, SHARE(struct binder_version, 0)), 0);
    begin_waiting(thread);
}

TEST(a_failed_call_stops_writing_until_the_error_is_read) {
    Actor *manager = new_manager(), *client = new_process("client");
    Commands commands = one_call(1, TF_ONE_WAY);
    const RawTransaction bad = transaction_of(99, 2, TF_ONE_WAY, NULL);
    const RawTransaction last = transaction_of(0, 3, TF_ONE_WAY, NULL);
    commands_add(&commands, BC_TRANSACTION, &bad);
    const size_t up_to_failure = commands.size;
    commands_add(&commands, BC_TRANSACTION, &last);

    struct binder_write_read *exchange = new_exchange(&commands, 0);
    for (int attempt = 0; attempt < 2; attempt++) {
        assert_int_equal(control(client, BINDER_WRITE_READ, exchange), 0);
        assert_int_equal(exchange->write_consumed, up_to_failure);
    }
    take_call(manager, 1);
    expect_nothing(manager);

    expect(client, BR_TRANSACTION_COMPLETE);
    expect(client, BR_FAILED_REPLY);
    assert_int_equal(control(client, BINDER_WRITE_READ, exchange), 0);
    assert_int_equal(exchange->write_consumed, commands.size);
    take_call(manager, 3);
}

TEST(a_failed_reply_stops_writing_too) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    Commands commands = {0};
    const RawTransaction reply = transaction_of(0, 0, 0, with_object(BINDER_TYPE_HANDLE, 99));
    commands_add(&commands, BC_REPLY, &reply);
    const size_t up_to_failure = commands.size;
    commands_add(&commands, BC_ENTER_LOOPER, NULL);
    struct binder_write_read *exchange = new_exchange(&commands, 0);
    assert_int_equal(control(manager, BINDER_WRITE_READ, exchange), 0);
    assert_int_equal(exchange->write_consumed, up_to_failure);
    expect(manager, BR_TRANSACTION_COMPLETE);
    put(manager, BC_ENTER_LOOPER, NULL);
}
