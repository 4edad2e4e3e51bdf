/* What a broker makes of the snapshots of earlier and later releases. */
#include "driver/broker/daemon/snapshot-records.h"
#include "driver/broker/daemon/snapshot.h"
#include "lib/testing.h"
#include <errno.h>

enum {
    LATER_MEMBER_SIZE = 8
};

static Broker broker;

static int set_up(UNUSED void **state) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
        return -1;
    close(ends[1]);
    return broker_init(&broker, ends[0], NULL);
}

static int tear_down(UNUSED void **state) {
    return broker_deinit(&broker) ? 0 : -1;
}

/* Restores one record of `size` bytes, of which the last `missing` have not arrived. */
static int restore(uint32_t kind, const void *record, uint32_t size, size_t missing) {
    const SavedHeader header = {.kind = kind, .size = size};
    CLEANUP(snapshot_deinit) Snapshot snapshot = {0};
    assert_int_equal(buffer_append(&snapshot.records, &header, sizeof header), 0);
    assert_int_equal(buffer_append(&snapshot.records, record, size - missing), 0);
    return snapshot_restore(&broker, &snapshot);
}

static void members_that_an_earlier_release_lacks_are_zero(UNUSED void **state) {
    const SavedFailure failure = {.number = 0, .stamp = 7, .pid = 8, .uid = 9};
    assert_int_equal(restore(SAVED_FAILURE, &failure, offsetof(SavedFailure, uid), 0), 0);
    assert_int_equal(broker.failures[0].pid, 8);
    assert_int_equal(broker.failures[0].uid, 0);
}

static void what_a_later_release_adds_is_refused_unless_unused(UNUSED void **state) {
    uint8_t record[sizeof(SavedFailure) + LATER_MEMBER_SIZE] = {0};
    assert_int_equal(restore(SAVED_FAILURE, record, sizeof record, 0), 0);
    record[sizeof record - 1] = 1;
    assert_int_equal(restore(SAVED_FAILURE, record, sizeof record, 0), -EPROTO);
    assert_int_equal(restore(SAVED_KIND_COUNT, record, sizeof record, 0), -EPROTO);
}

static void a_damaged_snapshot_is_refused(UNUSED void **state) {
    const SavedPair pair = {.asker = 1, .owner = 2};
    assert_int_equal(restore(SAVED_PAIR, &pair, sizeof pair, 1), -EBADMSG);
    assert_int_equal(restore(SAVED_PAIR, &pair, sizeof pair, 0), -EBADMSG);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(members_that_an_earlier_release_lacks_are_zero),
        cmocka_unit_test(what_a_later_release_adds_is_refused_unless_unused),
        cmocka_unit_test(a_damaged_snapshot_is_refused),
    };
    return cmocka_run_group_tests(tests, set_up, tear_down);
}
