/* Notices that the owner of a node was frozen or thawed. */
#include "conformance/suite.h"

static long try_watch(Held held, uint32_t command, uint32_t handle, binder_uintptr_t cookie) {
    return try_put(held.manager, command, &(struct binder_handle_cookie){handle, cookie});
}

static void request(Held held) {
    require_feature(try_watch(held, BC_REQUEST_FREEZE_NOTIFICATION, held.handle, WATCH) == 0,
                    "this driver has no freeze notifications");
}

static void expect_state(Actor *holder, bool frozen) {
    const Message notice = expect(holder, BR_FROZEN_BINDER);
    assert_int_equal(notice.cookie, WATCH);
    assert_int_equal(notice.is_frozen, frozen);
}

static void acknowledge(Held held) {
    put_cookie(held.manager, BC_FREEZE_NOTIFICATION_DONE, WATCH);
}

static void clear(Held held) {
    put_watch(held.manager, BC_CLEAR_FREEZE_NOTIFICATION, held.handle, WATCH);
}

/* The first notice has been read, and not acknowledged. */
static Held new_notified(void) {
    const Held held = new_held();
    request(held);
    expect_state(held.manager, false);
    return held;
}

TEST(the_present_state_comes_at_once_to_any_looper) {
    const Held held = new_held();
    freeze(held.manager, held.owner, true);
    request(held);
    post(new_process("client"), 0, 0, NULL);
    Actor *looper = new_looper(held.manager, "looper");
    EXPECT_READ(looper, BR_NOOP, BR_FROZEN_BINDER);
    expect_state(looper, true);
}

TEST(each_change_wakes_the_holder) {
    const Held held = new_notified();
    for (int change = 1; change <= 4; change++) {
        acknowledge(held);
        begin_waiting(held.manager);
        freeze(held.owner, held.owner, change % 2);
        expect_state(held.manager, change % 2);
    }
}

TEST(every_freeze_ioctl_that_succeeds_is_reported) {
    const Held held = new_notified();
    acknowledge(held);
    freeze(held.manager, held.owner, false);
    expect_state(held.manager, false);
    acknowledge(held);
    post(held.manager, held.handle, 0, NULL);
    assert_int_equal(control(held.manager, BINDER_FREEZE, freeze_request(held.owner, true, 0)),
                     -EAGAIN);
    expect_nothing(held.manager);
}

TEST(changes_before_the_acknowledgement_merge) {
    const Held held = new_notified();
    for (int change = 1; change <= 3; change++)
        freeze(held.manager, held.owner, change % 2);
    expect_nothing(held.manager);
    acknowledge(held);
    expect_state(held.manager, true);
    acknowledge(held);
    expect_nothing(held.manager);
}

TEST(an_unread_notice_shows_the_latest_state) {
    const Held held = new_held();
    request(held);
    freeze(held.manager, held.owner, true);
    expect_state(held.manager, true);
    acknowledge(held);
    expect_nothing(held.manager);
}

TEST(a_dead_node_has_no_state) {
    const Held held = new_held();
    end_process(held.owner);
    request(held);
    expect_nothing(held.manager);
    clear(held);
    expect_cookie(held.manager, BR_CLEAR_FREEZE_NOTIFICATION_DONE, WATCH);
}

TEST(a_clear_is_confirmed_to_the_process_and_ends_the_notices) {
    const Held held = new_notified();
    acknowledge(held);
    clear(held);
    expect_cookie(new_looper(held.manager, "looper"), BR_CLEAR_FREEZE_NOTIFICATION_DONE, WATCH);
    freeze(held.manager, held.owner, true);
    expect_nothing(held.manager);
}

TEST(a_clear_replaces_an_unread_notice) {
    const Held held = new_held();
    request(held);
    clear(held);
    expect_cookie(held.manager, BR_CLEAR_FREEZE_NOTIFICATION_DONE, WATCH);
    expect_nothing(held.manager);
}

TEST(a_clear_of_a_read_notice_is_confirmed_after_the_acknowledgement) {
    const Held held = new_notified();
    clear(held);
    expect_nothing(held.manager);
    acknowledge(held);
    expect_cookie(held.manager, BR_CLEAR_FREEZE_NOTIFICATION_DONE, WATCH);
}

TEST(deleting_the_handle_drops_the_request) {
    const Held held = new_held();
    request(held);
    put_handle(held.manager, BC_RELEASE, held.handle);
    expect_nothing(held.manager);
}

TEST(misuse_of_the_commands_is_invalid) {
    const Held held = new_notified();
    assert_int_equal(try_watch(held, BC_REQUEST_FREEZE_NOTIFICATION, held.handle, 1), -EINVAL);
    assert_int_equal(try_watch(held, BC_REQUEST_FREEZE_NOTIFICATION, 99, WATCH), -EINVAL);
    assert_int_equal(try_watch(held, BC_CLEAR_FREEZE_NOTIFICATION, held.handle, 1), -EINVAL);
    assert_int_equal(try_watch(held, BC_CLEAR_FREEZE_NOTIFICATION, 99, WATCH), -EINVAL);
    acknowledge(held);
    assert_int_equal(try_put(held.manager, BC_FREEZE_NOTIFICATION_DONE, &(binder_uintptr_t){WATCH}),
                     -EINVAL);
    clear(held);
    assert_int_equal(try_watch(held, BC_CLEAR_FREEZE_NOTIFICATION, held.handle, WATCH), -EINVAL);
}
