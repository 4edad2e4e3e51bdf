/* BINDER_FREEZE, and calls to a frozen process. */
#include "conformance/suite.h"

enum {
    CAME = 1,
    PENDING = 2,
    LONG_WAIT_MS = 600 * 1000,
};

typedef struct Frozen {
    Actor *manager;
    Actor *client;
} Frozen;

static Frozen new_frozen(void) {
    const Frozen cast = {new_manager(), new_process("client")};
    freeze(cast.client, cast.manager, true);
    return cast;
}

/* Older kernels say COMPLETE where newer ones say that the call is pending. */
static uint32_t post_to_frozen(Actor *client, uint32_t code, uint32_t flags, uint32_t value) {
    send_call(client, 0, code, TF_ONE_WAY | flags, with_u32(value));
    Message outcome;
    assert_true(try_next(client, &outcome));
    if (outcome.command != BR_TRANSACTION_COMPLETE)
        assert_int_equal(outcome.command, BR_TRANSACTION_PENDING_FROZEN);
    return outcome.command;
}

static void expect_marks(Actor *asker, const Actor *target, uint32_t two_way, uint32_t oneway) {
    struct binder_frozen_status_info *info =
        SHARE(struct binder_frozen_status_info, (uint32_t)target->pid, 9, 9);
    assert_int_equal(control(asker, BINDER_GET_FROZEN_INFO, info), 0);
    if (info->sync_recv != two_way || info->async_recv != oneway)
        fail_because("sync_recv is %u and async_recv %u, not %u and %u", info->sync_recv,
                     info->async_recv, two_way, oneway);
}

static void expect_values(Actor *server, const uint32_t *values, size_t count) {
    for (size_t i = 0; i < count; i++) {
        const Message call = expect(server, BR_TRANSACTION);
        assert_memory_equal(call.parcel.data, &values[i], sizeof(values[i]));
        free_buffer(server, &call);
    }
    expect_nothing(server);
}

TEST(a_two_way_call_is_refused_until_the_thaw) {
    const Frozen cast = new_frozen();
    send_call(cast.client, 0, 0, 0, NULL);
    expect_failure(cast.client, BR_FROZEN_REPLY, 0);
    expect_nothing(cast.manager);
    freeze(cast.client, cast.manager, false);
    round_trip(cast.client, cast.manager, 0);
}

TEST(a_oneway_call_is_reported_as_pending) {
    const Frozen cast = new_frozen();
    require_feature(post_to_frozen(cast.client, 0, 0, 0) == BR_TRANSACTION_PENDING_FROZEN,
                    "this driver has no BR_TRANSACTION_PENDING_FROZEN");
    expect_nothing(cast.client);
    freeze(cast.client, cast.manager, false);
    post(cast.client, 0, 0, NULL);
}

TEST(freezing_stops_no_thread) {
    const Frozen cast = new_frozen();
    post_to_frozen(cast.client, 1, 0, 0);
    take_call(cast.manager, 1);
}

TEST(a_frozen_process_can_call_and_get_its_reply) {
    Actor *manager = new_manager(), *client = new_process("client");
    freeze(client, client, true);
    round_trip(client, manager, 0);
}

TEST(freezing_acts_on_every_open_of_the_pid) {
    Actor *manager = new_manager(), *twin = actor_add_thread(manager, "twin");
    open_device(twin, "/dev/hwbinder", 0, RAW_MAP_SIZE);
    become_manager(twin, NODE_FLAGS);
    Actor *clients[] = {new_process("client"),
                        new_process_on("hardware client", "/dev/hwbinder", RAW_MAP_SIZE)};
    freeze(new_process_on("freezer", "/dev/vndbinder", 0), manager, true);
    for (size_t i = 0; i < ARRAY_SIZE(clients); i++) {
        send_call(clients[i], 0, 0, 0, NULL);
        expect(clients[i], BR_FROZEN_REPLY);
    }
}

TEST(any_user_may_freeze_any_process) {
    require_kernel(
        "our driver lets only root, the broker's user and the same user freeze a process");
    require_root();
    Actor *manager = new_manager(), *client = new_process("client");
    set_euid(client, OTHER_UID);
    freeze(client, manager, true);
}

TEST(a_pid_without_an_open_is_invalid) {
    Actor *freezer = new_process("freezer"), *stranger = actor_spawn("stranger");
    assert_int_equal(control(freezer, BINDER_FREEZE, freeze_request(stranger, true, 0)), -EINVAL);
    assert_int_equal(control(freezer, BINDER_FREEZE, freeze_request(stranger, false, 0)), -EINVAL);
    assert_int_equal(control(freezer, BINDER_GET_FROZEN_INFO,
                             SHARE(struct binder_frozen_status_info, .pid = stranger->pid)),
                     -EINVAL);
}

static void expect_busy(Actor *freezer, const Actor *target, uint32_t timeout_ms) {
    assert_int_equal(control(freezer, BINDER_FREEZE, freeze_request(target, true, timeout_ms)),
                     -EAGAIN);
}

TEST(an_undelivered_call_prevents_freezing) {
    Actor *manager = new_manager(), *client = new_process("client");
    post(client, 0, 0, NULL);
    expect_busy(client, manager, 0);
    expect_busy(client, manager, 10);
    expect(manager, BR_TRANSACTION);
    round_trip(client, manager, 0);
    freeze(client, manager, true);
}

TEST(a_call_in_progress_prevents_freezing_either_side) {
    Actor *manager = new_manager(), *client = new_process("client");
    Actor *freezer = new_process("freezer");
    begin_call(client, manager, 0, NULL);
    expect_busy(freezer, manager, 0);
    expect_busy(freezer, client, 0);
    send_reply(manager, NULL);
    freeze(freezer, manager, true);
    expect_busy(freezer, client, 0);
    expect(client, BR_TRANSACTION_COMPLETE);
    expect(client, BR_REPLY);
    freeze(freezer, client, true);
}

static long freeze_task(Actor *self) {
    return or_errno(ioctl(self->device.fd, BINDER_FREEZE, self->pointer));
}

TEST(freezing_waits_for_a_call_to_end) {
    Actor *manager = new_manager(), *client = new_process("client");
    Actor *freezer = new_process("freezer");
    begin_call(client, manager, 0, NULL);
    actor_begin(freezer, freeze_task, 0, freeze_request(manager, true, LONG_WAIT_MS));
    actor_await_sleep(freezer);
    end_call(manager, client, NULL);
    assert_int_equal(actor_finish(freezer, "the freeze"), 0);
    send_call(client, 0, 0, 0, NULL);
    expect(client, BR_FROZEN_REPLY);
}

TEST(frozen_info_tells_what_came_since_the_last_freeze_ioctl) {
    const Frozen cast = new_frozen();
    expect_marks(cast.client, cast.manager, 0, 0);
    send_call(cast.client, 0, 0, 0, NULL);
    expect(cast.client, BR_FROZEN_REPLY);
    expect_marks(cast.client, cast.manager, CAME, 0);
    post_to_frozen(cast.client, 0, 0, 0);
    expect_marks(cast.client, cast.manager, CAME | PENDING, CAME);
    take_call(cast.manager, 0);
    expect_marks(cast.client, cast.manager, CAME, CAME);
    freeze(cast.client, cast.manager, true);
    expect_marks(cast.client, cast.manager, 0, 0);

    post_to_frozen(cast.client, 0, 0, 0);
    freeze(cast.client, cast.manager, false);
    expect_marks(cast.client, cast.manager, PENDING, 0);
}

TEST(an_update_replaces_the_first_like_call_that_waits) {
    const Frozen cast = new_frozen();
    post_to_frozen(cast.client, 1, TF_UPDATE_TXN, 10);
    post_to_frozen(cast.client, 1, TF_UPDATE_TXN, 11);
    post_to_frozen(cast.client, 2, TF_UPDATE_TXN, 20);
    post_to_frozen(cast.client, 1, TF_UPDATE_TXN, 12);
    freeze(cast.client, cast.manager, false);
    expect_values(cast.manager, (uint32_t[]){10, 20, 12}, 3);
}

TEST(an_update_spares_calls_with_other_flags_or_another_sender) {
    const Frozen cast = new_frozen();
    post_to_frozen(cast.client, 1, 0, 10);
    post_to_frozen(cast.client, 1, 0, 11);
    post_to_frozen(cast.client, 1, TF_UPDATE_TXN | TF_ACCEPT_FDS, 12);
    post_to_frozen(new_process("other"), 1, TF_UPDATE_TXN, 13);
    post_to_frozen(cast.client, 1, TF_UPDATE_TXN, 14);
    expect_values(cast.manager, (uint32_t[]){10, 11, 12, 13, 14}, 5);
}

TEST(an_update_replaces_only_while_the_target_is_frozen) {
    const Frozen cast = new_frozen();
    post_to_frozen(cast.client, 1, TF_UPDATE_TXN, 10);
    post_to_frozen(cast.client, 1, TF_UPDATE_TXN, 11);
    freeze(cast.client, cast.manager, false);
    send_call(cast.client, 0, 1, TF_ONE_WAY | TF_UPDATE_TXN, with_u32(12));
    expect_values(cast.manager, (uint32_t[]){10, 11, 12}, 3);
}

TEST(a_replaced_call_lets_go_of_its_objects) {
    Actor *manager = new_manager(), *owner = new_process("owner"), *client = new_process("client");
    const uint32_t handle = introduce(owner, client, manager, NODE);
    freeze(client, manager, true);
    post_to_frozen(client, 1, 0, 10);
    send_call(client, 0, 1, TF_ONE_WAY | TF_UPDATE_TXN, with_object(BINDER_TYPE_HANDLE, handle));
    put_handle(client, BC_RELEASE, handle);
    expect_nothing(owner);
    send_call(client, 0, 1, TF_ONE_WAY | TF_UPDATE_TXN, with_u32(11));
    expect_values(manager, (uint32_t[]){10, 11}, 2);
    expect_released(owner, NODE);
}
