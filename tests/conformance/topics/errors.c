/* Errors of the ioctl itself, and extended errors. */
#include "conformance/suite.h"

TEST(the_protocol_version_is_8) {
    struct binder_version *version = SHARE(struct binder_version, 0);
    assert_int_equal(control(new_process("process"), BINDER_VERSION, version), 0);
    assert_int_equal(version->protocol_version, 8);
}

TEST(only_the_low_32_bits_of_a_request_count) {
    const unsigned long sign_extended = (unsigned long)(long)(int)BINDER_WRITE_READ;
    assert_int_equal(control(new_process("process"), sign_extended, new_exchange(NULL, 0)), 0);
}

TEST(an_unknown_ioctl_is_invalid) {
    Actor *process = new_process("process");
    const unsigned long requests[] = {BINDER_SET_IDLE_TIMEOUT, BINDER_SET_IDLE_PRIORITY,
                                      _IOW('b', 99, uint32_t), _IOWR('b', 9, uint64_t), TCGETS};
    for (size_t i = 0; i < ARRAY_SIZE(requests); i++)
        assert_int_equal(control(process, requests[i], share(NULL, 128)), -EINVAL);
}

TEST(an_unknown_command_is_invalid_and_those_before_it_count) {
    Actor *manager = new_manager(), *client = new_process("client");
    const uint32_t unknown[] = {BC_ATTEMPT_ACQUIRE, BC_ACQUIRE_RESULT, _IO('c', 99), BR_NOOP, 0};
    for (uint32_t i = 0; i < ARRAY_SIZE(unknown); i++) {
        Commands commands = {0};
        const RawTransaction call = transaction_of(0, i, TF_ONE_WAY, NULL);
        commands_add(&commands, BC_TRANSACTION, &call);
        const size_t good = commands.size;
        commands_add(&commands, unknown[i], NULL);
        commands_add(&commands, BC_TRANSACTION, &call);
        struct binder_write_read *exchange = new_exchange(&commands, 256);
        exchange->read_consumed = 8;

        assert_int_equal(control(client, BINDER_WRITE_READ, exchange), -EINVAL);
        assert_int_equal(exchange->write_consumed, good);
        assert_int_equal(exchange->read_consumed, 0);
        expect(client, BR_TRANSACTION_COMPLETE);
        take_call(manager, i);
        expect_nothing(manager);
    }
}

static void pass_bad_argument(void *address) {
    static const struct {
        unsigned long request;
        int error;
    } cases[] = {
        {BINDER_VERSION, EINVAL},
        {BINDER_SET_MAX_THREADS, EINVAL},
        {BINDER_SET_CONTEXT_MGR_EXT, EINVAL},
        {BINDER_WRITE_READ, EFAULT},
        {BINDER_GET_NODE_DEBUG_INFO, EFAULT},
        {BINDER_GET_NODE_INFO_FOR_REF, EFAULT},
        {BINDER_FREEZE, EFAULT},
        {BINDER_GET_FROZEN_INFO, EFAULT},
        {BINDER_ENABLE_ONEWAY_SPAM_DETECTION, EFAULT},
        {BINDER_GET_EXTENDED_ERROR, EFAULT},
    };
    Actor *process = new_process("process");
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        const long result = control(process, cases[i].request, address);
        if (result != -cases[i].error)
            fail_because("ioctl number %lu gave %ld, not %d", _IOC_NR(cases[i].request), result,
                         -cases[i].error);
    }
    assert_int_equal(control(process, BINDER_SET_CONTEXT_MGR, address), 0);
    assert_int_equal(control(process, BINDER_THREAD_EXIT, address), 0);
}

TEST(a_null_argument_fails_the_ioctls_that_use_it) {
    pass_bad_argument(NULL);
}

TEST(an_unmapped_argument_fails_the_ioctls_that_use_it) {
    pass_bad_argument(forbidden_address());
}

static void pass_bad_buffers(void *address) {
    Actor *process = new_process("process");
    struct binder_write_read *exchange =
        SHARE(struct binder_write_read, .write_size = 4, .write_buffer = (uintptr_t)address);
    assert_int_equal(control(process, BINDER_WRITE_READ, exchange), -EFAULT);
    assert_int_equal(exchange->write_consumed, 0);
    exchange = SHARE(struct binder_write_read, .read_size = 256, .read_buffer = (uintptr_t)address);
    assert_int_equal(control(process, BINDER_WRITE_READ, exchange), -EFAULT);
    assert_int_equal(exchange->read_consumed, 0);
}

TEST(a_null_write_or_read_buffer_is_a_fault) {
    pass_bad_buffers(NULL);
}

TEST(an_unmapped_write_or_read_buffer_is_a_fault) {
    pass_bad_buffers(forbidden_address());
}

static void assert_no_error(struct binder_extended_error error) {
    assert_int_equal(error.command, BR_OK);
    assert_int_equal(error.param, 0);
}

TEST(reading_the_extended_error_resets_it) {
    Actor *client = new_process("client");
    assert_no_error(take_error(client));
    send_call(client, 99, 0, 0, NULL);
    const struct binder_extended_error error = take_error(client);
    assert_int_not_equal(error.id, 0);
    assert_int_equal(error.command, BR_FAILED_REPLY);
    assert_int_equal(error.param, -EINVAL);

    const struct binder_extended_error after = take_error(client);
    assert_no_error(after);
    assert_int_equal(after.id, 0);
}

TEST(each_transaction_and_reply_starts_a_new_extended_error) {
    Actor *manager = new_manager(), *client = new_process("client");
    send_call(client, 99, 0, 0, NULL);
    expect(client, BR_FAILED_REPLY);
    round_trip(client, manager, 0);
    const struct binder_extended_error first = take_error(client), reply = take_error(manager);
    assert_no_error(first);
    assert_no_error(reply);
    assert_int_not_equal(first.id, 0);
    assert_int_not_equal(reply.id, 0);
    post(client, 0, 0, NULL);
    assert_true(take_error(client).id > first.id);
}

TEST(a_failed_reply_does_not_replace_an_unread_extended_error) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    send_reply(client, NULL);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect(client, BR_FAILED_REPLY);
    send_reply(manager, with_fd(-1));
    expect_failure(client, BR_FAILED_REPLY, EPROTO);
}

TEST(each_thread_has_its_own_extended_error) {
    Actor *client = new_process("client"), *sibling = new_looper(client, "sibling");
    send_call(client, 99, 0, 0, NULL);
    assert_no_error(take_error(sibling));
    expect_failure(client, BR_FAILED_REPLY, EINVAL);
}

TEST(a_call_lost_to_a_death_sets_no_extended_error) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    actor_kill(manager);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect(client, BR_DEAD_REPLY);
    assert_no_error(take_error(client));
}
