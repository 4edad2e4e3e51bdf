/* Death notices, and what a process takes with it. */
#include "conformance/suite.h"

static Held new_watched(void) {
    const Held held = new_held();
    put_watch(held.manager, BC_REQUEST_DEATH_NOTIFICATION, held.handle, WATCH);
    return held;
}

static void clear_watch(Actor *thread, Held held) {
    put_watch(thread, BC_CLEAR_DEATH_NOTIFICATION, held.handle, WATCH);
}

TEST(a_death_wakes_any_looper_of_the_holder_once) {
    const Held held = new_watched();
    Actor *looper = new_looper(held.manager, "looper");
    begin_waiting(looper);
    actor_kill(held.owner);
    expect_cookie(looper, BR_DEAD_BINDER, WATCH);
    put_cookie(looper, BC_DEAD_BINDER_DONE, WATCH);
    expect_nothing(looper);
    expect_nothing(held.manager);
}

TEST(every_holder_that_asked_is_told_even_a_weak_one) {
    const Held held = new_watched();
    Actor *weak = new_process("weak"), *silent = new_process("silent");
    const uint32_t handle = get_from_manager(weak, held.manager, held.handle);
    get_from_manager(silent, held.manager, held.handle);
    put_handle(weak, BC_INCREFS, handle);
    put_handle(weak, BC_RELEASE, handle);
    put_watch(weak, BC_REQUEST_DEATH_NOTIFICATION, handle, UINT64_MAX);
    end_process(held.owner);
    expect_cookie(held.manager, BR_DEAD_BINDER, WATCH);
    expect_cookie(weak, BR_DEAD_BINDER, UINT64_MAX);
    expect_nothing(silent);
}

TEST(a_request_on_a_dead_node_is_answered_at_once) {
    const Held held = new_held();
    end_process(held.owner);
    put_watch(held.manager, BC_REQUEST_DEATH_NOTIFICATION, held.handle, WATCH);
    expect_cookie(new_looper(held.manager, "looper"), BR_DEAD_BINDER, WATCH);
}

TEST(a_second_request_and_a_wrong_clear_are_ignored) {
    const Held held = new_watched();
    put_watch(held.manager, BC_REQUEST_DEATH_NOTIFICATION, held.handle, WATCH + 1);
    put_watch(held.manager, BC_CLEAR_DEATH_NOTIFICATION, held.handle, WATCH + 1);
    put_watch(held.manager, BC_REQUEST_DEATH_NOTIFICATION, 99, WATCH);
    put_watch(held.manager, BC_CLEAR_DEATH_NOTIFICATION, 99, WATCH);
    put_cookie(held.manager, BC_DEAD_BINDER_DONE, WATCH);
    expect_nothing(held.manager);
    end_process(held.owner);
    expect_cookie(held.manager, BR_DEAD_BINDER, WATCH);
    expect_nothing(held.manager);
}

TEST(a_dead_handle_keeps_its_number_and_can_be_passed_on) {
    const Held held = new_held();
    end_process(held.owner);
    Actor *third = new_process("third");
    assert_int_equal(give_to_manager(third, held.manager, NODE, NODE_FLAGS), held.handle + 1);
    send_call(held.manager, held.handle, 0, 0, NULL);
    expect_failure(held.manager, BR_DEAD_REPLY, EINVAL);

    const uint32_t handle = get_from_manager(third, held.manager, held.handle);
    send_call(third, handle, 0, TF_ONE_WAY, NULL);
    expect_failure(third, BR_DEAD_REPLY, EINVAL);
    put_watch(third, BC_REQUEST_DEATH_NOTIFICATION, handle, WATCH);
    expect_cookie(third, BR_DEAD_BINDER, WATCH);
}

TEST(a_loopers_clear_is_confirmed_to_that_thread) {
    const Held held = new_watched();
    clear_watch(held.manager, held);
    expect_nothing(new_looper(held.manager, "looper"));
    expect_cookie(held.manager, BR_CLEAR_DEATH_NOTIFICATION_DONE, WATCH);
    end_process(held.owner);
    expect_nothing(held.manager);
}

TEST(another_threads_clear_is_confirmed_to_the_process) {
    const Held held = new_watched();
    Actor *plain = actor_add_thread(held.manager, "plain");
    begin_waiting(held.manager);
    clear_watch(plain, held);
    expect_cookie(held.manager, BR_CLEAR_DEATH_NOTIFICATION_DONE, WATCH);
}

TEST(a_cleared_handle_takes_a_new_request_at_once) {
    const Held held = new_watched();
    clear_watch(held.manager, held);
    put_watch(held.manager, BC_REQUEST_DEATH_NOTIFICATION, held.handle, WATCH + 1);
    end_process(held.owner);
    expect_cookie(held.manager, BR_CLEAR_DEATH_NOTIFICATION_DONE, WATCH);
    expect_cookie(held.manager, BR_DEAD_BINDER, WATCH + 1);
}

TEST(a_clear_after_done_is_confirmed_at_once) {
    const Held held = new_watched();
    end_process(held.owner);
    expect_cookie(held.manager, BR_DEAD_BINDER, WATCH);
    put_cookie(held.manager, BC_DEAD_BINDER_DONE, WATCH);
    clear_watch(held.manager, held);
    expect_cookie(held.manager, BR_CLEAR_DEATH_NOTIFICATION_DONE, WATCH);
}

static void expect_confirmation_after_done(Actor *holder) {
    put_cookie(holder, BC_DEAD_BINDER_DONE, WATCH + 1);
    expect_nothing(holder);
    put_cookie(holder, BC_DEAD_BINDER_DONE, WATCH);
    expect_cookie(holder, BR_CLEAR_DEATH_NOTIFICATION_DONE, WATCH);
}

TEST(a_clear_does_not_cancel_an_unread_notice) {
    const Held held = new_watched();
    end_process(held.owner);
    clear_watch(held.manager, held);
    expect_cookie(held.manager, BR_DEAD_BINDER, WATCH);
    expect_confirmation_after_done(held.manager);
}

TEST(a_clear_before_done_is_confirmed_after_it_even_without_the_handle) {
    const Held held = new_watched();
    end_process(held.owner);
    expect_cookie(held.manager, BR_DEAD_BINDER, WATCH);
    clear_watch(held.manager, held);
    put_handle(held.manager, BC_RELEASE, held.handle);
    expect_confirmation_after_done(held.manager);
}

TEST(deleting_the_handle_drops_the_request) {
    const Held held = new_watched();
    put_handle(held.manager, BC_RELEASE, held.handle);
    expect_released(held.owner, NODE);
    assert_int_equal(give_to_manager(held.owner, held.manager, NODE, NODE_FLAGS), held.handle);
    end_process(held.owner);
    expect_nothing(held.manager);
}

TEST(deleting_the_handle_drops_an_unread_notice) {
    const Held held = new_watched();
    end_process(held.owner);
    put_handle(held.manager, BC_RELEASE, held.handle);
    expect_nothing(held.manager);
}

TEST(a_death_fails_calls_both_served_and_queued) {
    Actor *manager = new_manager();
    Actor *callers[] = {new_process("served"), new_process("queued")};
    begin_call(callers[0], manager, 0, NULL);
    send_call(callers[1], 0, 0, 0, NULL);
    actor_kill(manager);
    for (size_t i = 0; i < ARRAY_SIZE(callers); i++) {
        expect(callers[i], BR_TRANSACTION_COMPLETE);
        expect(callers[i], BR_DEAD_REPLY);
        expect_nothing(callers[i]);
    }
}

TEST(a_death_drops_the_handles_held_and_those_still_queued) {
    const Held held = new_held();
    post(held.owner, 0, 0, NULL);
    send_call(held.owner, 0, 0, TF_ONE_WAY, with_object(BINDER_TYPE_BINDER, OTHER_NODE));
    confirm_export(held.owner, OTHER_NODE);
    expect(held.owner, BR_TRANSACTION_COMPLETE);
    actor_kill(held.manager);
    expect_released(held.owner, NODE);
    expect_released(held.owner, OTHER_NODE);
    expect_nothing(held.owner);
}

TEST(what_was_sent_arrives_before_the_senders_death) {
    const Held held = new_watched();
    send_call(held.owner, 0, 1, TF_ONE_WAY, with_object(BINDER_TYPE_BINDER, OTHER_NODE));
    end_process(held.owner);
    const Message call = expect(held.manager, BR_TRANSACTION);
    expect_cookie(held.manager, BR_DEAD_BINDER, WATCH);
    send_call(held.manager, keep_handle(held.manager, &call), 0, 0, NULL);
    expect(held.manager, BR_DEAD_REPLY);
}

TEST(a_reply_survives_the_death_of_its_sender) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    send_reply(manager, with_u32(42));
    end_process(manager);
    expect(client, BR_TRANSACTION_COMPLETE);
    const Message reply = expect(client, BR_REPLY);
    assert_memory_equal(reply.parcel.data, &(uint32_t){42}, 4);
    expect_nothing(client);
}
