/* The context manager and handle 0. */
#include "conformance/suite.h"

TEST(without_a_manager_handle_0_is_dead) {
    Actor *client = new_process("client");
    send_call(client, 0, 0, 0, NULL);
    expect_failure(client, BR_DEAD_REPLY, EINVAL);
    send_call(client, 0, 0, TF_ONE_WAY, NULL);
    expect_failure(client, BR_DEAD_REPLY, EINVAL);
    put_handle(client, BC_ACQUIRE, 0);
    round_trip(client, new_manager(), 0);
}

TEST(the_plain_ioctl_makes_a_node_of_zeros) {
    Actor *manager = new_process("manager"), *client = new_process("client");
    assert_int_equal(control(manager, BINDER_SET_CONTEXT_MGR, NULL), 0);
    const RawTransaction call = round_trip(client, manager, 0);
    assert_int_equal(call.target.ptr, 0);
    assert_int_equal(call.cookie, 0);
    send_call(client, 0, 0, 0, with_fd(STDERR_FILENO));
    expect_failure(client, BR_FAILED_REPLY, EPERM);
}

TEST(the_extended_ioctl_names_the_node_and_it_gets_no_notices) {
    Actor *manager = new_process("manager"), *client = new_process("client");
    RawParcel *node = with_object(BINDER_TYPE_BINDER, NODE);
    assert_int_equal(control(manager, BINDER_SET_CONTEXT_MGR_EXT, node->data), 0);
    put_handle(client, BC_ACQUIRE, 0);
    const RawTransaction call = round_trip(client, manager, 0);
    assert_int_equal(call.target.ptr, NODE);
    assert_int_equal(call.cookie, COOKIE_OF(NODE));
    put_handle(client, BC_RELEASE, 0);

    begin_call(client, manager, 0, NULL);
    const Message reply = end_call(manager, client, node);
    assert_int_equal(object_in(&reply, 0).hdr.type, BINDER_TYPE_HANDLE);
    assert_int_equal(object_in(&reply, 0).handle, 0);
    free_buffer(client, &reply);
    expect_nothing(manager);
}

TEST(there_is_one_manager_until_it_exits) {
    Actor *first = new_manager(), *second = new_process("second"), *client = new_process("client");
    round_trip(client, first, 0);
    assert_int_equal(control(first, BINDER_SET_CONTEXT_MGR, NULL), -EBUSY);
    assert_int_equal(control(second, BINDER_SET_CONTEXT_MGR, NULL), -EBUSY);
    end_process(first);
    send_call(client, 0, 0, 0, NULL);
    expect(client, BR_DEAD_REPLY);
    become_manager(second, NODE_FLAGS);
    round_trip(client, second, 0);
}

TEST(the_first_managers_euid_stays_bound_to_the_device) {
    require_root();
    end_process(new_manager());
    Actor *other = new_process("other");
    set_euid(other, OTHER_UID);
    assert_int_equal(control(other, BINDER_SET_CONTEXT_MGR, NULL), -EPERM);
    set_euid(other, 0);
    become_manager(other, NODE_FLAGS);
}

TEST(the_manager_cannot_take_a_count_on_handle_0) {
    Actor *manager = new_manager();
    assert_int_equal(try_put(manager, BC_ACQUIRE, &(uint32_t){0}), -EINVAL);
    assert_int_equal(try_put(manager, BC_INCREFS, &(uint32_t){0}), -EINVAL);
    put_handle(manager, BC_RELEASE, 0);
}

TEST(handle_0_needs_a_count_to_be_sent) {
    Actor *manager = new_manager(), *client = new_process("client");
    send_call(client, 0, 0, 0, with_object(BINDER_TYPE_HANDLE, 0));
    expect_failure(client, BR_FAILED_REPLY, EINVAL);
    put_handle(client, BC_INCREFS, 0);
    put_handle(client, BC_ACQUIRE, 0);
    const Message call = deliver(client, manager, 0, with_object(BINDER_TYPE_HANDLE, 0));
    assert_int_equal(object_in(&call, 0).hdr.type, BINDER_TYPE_BINDER);
}

TEST(handle_0_needs_a_count_to_be_watched) {
    Actor *manager = new_manager(), *casual = new_process("casual"),
          *holder = new_process("holder");
    round_trip(casual, manager, 0);
    put_watch(casual, BC_REQUEST_DEATH_NOTIFICATION, 0, WATCH);
    put_handle(holder, BC_INCREFS, 0);
    put_watch(holder, BC_REQUEST_DEATH_NOTIFICATION, 0, WATCH);
    end_process(manager);
    expect_cookie(holder, BR_DEAD_BINDER, WATCH);
    expect_nothing(casual);
}

TEST(a_new_manager_gets_another_number_while_the_old_one_is_held) {
    Actor *old = new_manager(), *client = new_process("client");
    put_handle(client, BC_ACQUIRE, 0);
    end_process(old);
    Actor *manager = new_manager();
    round_trip(client, manager, 0);

    put_handle(client, BC_ACQUIRE, 0);
    round_trip(client, manager, 1);
    put_watch(client, BC_REQUEST_DEATH_NOTIFICATION, 0, WATCH);
    expect_cookie(client, BR_DEAD_BINDER, WATCH);
}

TEST(another_open_of_the_managers_pid_cannot_call_handle_0) {
    Actor *twin = actor_add_thread(new_manager(), "twin");
    open_device(twin, BINDER_PATH, 0, RAW_MAP_SIZE);
    send_call(twin, 0, 0, 0, NULL);
    expect_failure(twin, BR_FAILED_REPLY, EINVAL);
}

TEST(the_three_devices_are_separate_contexts) {
    const char *const paths[] = {BINDER_PATH, "/dev/hwbinder", "/dev/vndbinder"};
    Actor *managers[ARRAY_SIZE(paths)], *clients[ARRAY_SIZE(paths)];
    for (uint32_t i = 0; i < ARRAY_SIZE(paths); i++) {
        clients[i] = i ? actor_add_thread(clients[0], paths[i]) : actor_spawn(paths[i]);
        open_device(clients[i], paths[i], 0, RAW_MAP_SIZE);
        send_call(clients[i], 0, 0, 0, NULL);
        expect(clients[i], BR_DEAD_REPLY);
        managers[i] = new_process_on("manager", paths[i], RAW_MAP_SIZE);
        become_manager(managers[i], NODE_FLAGS);
    }
    for (uint32_t i = 0; i < ARRAY_SIZE(paths); i++) {
        post(clients[i], 0, i, NULL);
        take_call(managers[i], i);
        assert_int_equal(give_to_manager(clients[i], managers[i], NODE, NODE_FLAGS), 1);
    }
    end_process(managers[1]);
    round_trip(clients[0], managers[0], 0);
    round_trip(clients[2], managers[2], 0);
}
