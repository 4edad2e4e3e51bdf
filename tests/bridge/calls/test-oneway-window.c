/* How many oneway calls the bridge sends ahead, on paths of different lengths. */
#include "bridge/lib/script.h"

enum {
    CALL_COST = 128 << 10,
    CALL_SIZE = CALL_COST - 64,
};

static size_t window;

/* The linker puts this in place of the stage's. */
// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)
size_t __wrap_session_window(const Session *session);

size_t __wrap_session_window(UNUSED const Session *session) {
    return window;
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

/* Calls a new object whose receiver takes nothing, until a call is held back. */
static size_t cost_sent_ahead(uint64_t slot) {
    static uint8_t bytes[CALL_SIZE];
    const struct binder_transaction_data call = {.target.ptr =
                                                     import_proxy(first, own_object(slot)),
                                                 .flags = TF_ONE_WAY,
                                                 .data_size = sizeof bytes,
                                                 .data.ptr.buffer = (uintptr_t)bytes};
    for (size_t cost = 0;; cost += CALL_COST) {
        const size_t before = first->counts[MESSAGE_ONEWAY];
        fake_call(&stage->driver, NULL, &call, stage);
        stage_poll(stage);
        if (first->counts[MESSAGE_ONEWAY] == before)
            return cost;
    }
}

static void an_objects_window_follows_the_sessions(UNUSED void **state) {
    window = SESSION_MIN_WINDOW;
    assert_int_equal(cost_sent_ahead(1), ONEWAY_OBJECT_WINDOW);
    window = 2 << 20;
    assert_int_equal(cost_sent_ahead(2), window + window / 8);
}

static void stuck_receivers_on_a_long_path_leave_room_for_others(UNUSED void **state) {
    window = SESSION_MAX_WINDOW;
    assert_int_equal(cost_sent_ahead(1) + cost_sent_ahead(2), ONEWAY_PEER_WINDOW / 2);
    for (uint64_t slot = 3; slot < 10; slot++)
        assert_int_equal(cost_sent_ahead(slot), ONEWAY_OBJECT_WINDOW);
}

/* Returns the proxy of a new object of vndbinder. */
static uint64_t import_vendor_proxy(void) {
    NameChange change;
    struct flat_binder_object flat;
    const Reference reference = own_object(1);
    BEGIN(5, MESSAGE_TYPES_PER_CONTEXT * DOMAIN_VNDBINDER + MESSAGE_NAME);
    wire_put_string(&writer, "vendor");
    reference_write(&writer, &reference);
    wire_put_uint(&writer, STABILITY_VENDOR);
    wire_put_uint(&writer, DUMP_PRIORITY_DEFAULT);
    wire_put_bool(&writer, false);
    say(first);
    assert_true(directory_take_change(&stage->vendor_core.directory, &change));
    assert_int_equal(object_to_flat(change.service.object, true, &flat), 0);
    object_drop(change.service.object, true);
    return flat.binder;
}

static void contexts_share_the_peers_window(UNUSED void **state) {
    window = SESSION_MAX_WINDOW;
    for (uint64_t slot = 1; cost_sent_ahead(slot) > 0; slot++)
        continue;
    const struct binder_transaction_data call = {.target.ptr = import_vendor_proxy(),
                                                 .flags = TF_ONE_WAY};
    fake_call(&stage->vendor_driver, NULL, &call, NULL);
    stage_poll(stage);
    assert_int_equal(first->vendor_counts[MESSAGE_ONEWAY], 0);
    SAY(first, MESSAGE_TAKEN, 1, CALL_COST);
    assert_int_equal(first->vendor_counts[MESSAGE_ONEWAY], 1);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        STAGED(an_objects_window_follows_the_sessions),
        STAGED(stuck_receivers_on_a_long_path_leave_room_for_others),
        STAGED(contexts_share_the_peers_window),
    };
    alarm(300);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
