/* Threads that leave. */
#include "conformance/suite.h"

static void leave(Actor *thread) {
    note("%s leaves the driver", thread->name);
    assert_int_equal(control(thread, BINDER_THREAD_EXIT, NULL), 0);
}

TEST(the_call_that_a_thread_was_serving_fails) {
    Actor *manager = new_manager(), *client = new_process("client");
    const Message call = begin_call(client, manager, 0, with_u32(41));
    leave(manager);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect(client, BR_DEAD_REPLY);
    assert_memory_equal(peek(manager, call.header.data.ptr.buffer, 4), &(uint32_t){41}, 4);
    send_reply(manager, NULL);
    expect_failure(manager, BR_FAILED_REPLY, EPROTO);
    round_trip(client, new_looper(manager, "successor"), 0);
}

TEST(a_call_queued_to_the_thread_fails) {
    const Held held = new_held();
    begin_call(held.owner, held.manager, 0, NULL);
    send_call(held.manager, held.handle, 0, 0, NULL);
    leave(held.owner);
    expect(held.manager, BR_TRANSACTION_COMPLETE);
    expect(held.manager, BR_DEAD_REPLY);
    send_reply(held.manager, NULL);
    expect(held.manager, BR_TRANSACTION_COMPLETE);
    expect_nothing(new_looper(held.owner, "successor"));
}

TEST(a_call_queued_to_the_process_stays) {
    Actor *manager = new_manager(), *client = new_process("client");
    send_call(client, 0, 1, 0, NULL);
    leave(manager);
    Actor *successor = new_looper(manager, "successor");
    take_call(successor, 1);
    end_call(successor, client, NULL);
}

TEST(the_reply_to_its_own_call_is_discarded) {
    const Held held = new_held();
    Actor *client = new_process("client");
    begin_call(client, held.manager, 0, NULL);
    leave(client);
    send_reply(held.manager, with_object(BINDER_TYPE_HANDLE, held.handle));
    expect(held.manager, BR_TRANSACTION_COMPLETE);
    put(client, BC_ENTER_LOOPER, NULL);
    expect_nothing(client);
    put_handle(held.manager, BC_RELEASE, held.handle);
    expect_released(held.owner, NODE);
    round_trip(client, held.manager, 0);
}

TEST(a_discarded_reply_exports_nothing) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    leave(client);
    send_reply(manager, with_object(BINDER_TYPE_BINDER, NODE));
    expect(manager, BR_TRANSACTION_COMPLETE);
    expect_nothing(manager);
}

TEST(an_unread_notice_of_a_new_node_is_lost_with_the_thread) {
    require_kernel("our driver gives it to another thread, so that the owner keeps the object");
    Actor *manager = new_manager(), *owner = new_process("owner");
    begin_call(owner, manager, 0, with_object(BINDER_TYPE_BINDER, NODE));
    leave(owner);
    expect_nothing(new_looper(owner, "successor"));
}

TEST(an_unread_reply_keeps_its_room_after_the_thread_has_left) {
    require_kernel("our driver frees it, as nothing else ever could");
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    send_reply(manager, NULL);
    expect(manager, BR_TRANSACTION_COMPLETE);
    leave(client);
    begin_call(client, manager, 0, NULL);
    const Message reply = end_call(manager, client, NULL);
    assert_int_equal(reply.header.data.ptr.buffer, (uintptr_t)client->device.map + 8);
}

TEST(a_thread_that_has_left_starts_afresh) {
    Actor *process = new_process("process");
    send_call(process, 99, 0, 0, NULL);
    leave(process);
    EXPECT_READ(process, BR_NOOP);
    assert_int_equal(take_error(process).command, BR_OK);
    leave(process);
    leave(process);
}

TEST(a_thread_that_ends_without_a_word_goes_unnoticed) {
    Actor *manager = new_manager(), *client = new_process("client");
    Actor *thread = new_looper(manager, "thread");
    begin_call(client, thread, 0, NULL);
    actor_end_thread(thread);
    expect_nothing(client);
    actor_kill(manager);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect(client, BR_DEAD_REPLY);
}
