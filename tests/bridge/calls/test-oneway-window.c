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

int main(void) {
    const struct CMUnitTest tests[] = {
        STAGED(an_objects_window_follows_the_sessions),
        STAGED(stuck_receivers_on_a_long_path_leave_room_for_others),
    };
    alarm(300);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
