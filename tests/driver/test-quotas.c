/* Each limit of one user holds, leaves other users alone, and is given back. */
#include "driver/rogue.h"
#include <errno.h>
#include <stdio.h>

enum {
    BROKER_FILES = 240, /* the quota of opens follows from it */
    BATCH = MAX_OBJECTS / 4,
};

static int set_up(UNUSED void **state) {
    site_start(BROKER_FILES);
    service_start(2);
    bystander_start();
    return 0;
}

static int64_t quota(const char *name, const char *key) {
    char user[32];
    char marker[64];
    snprintf(user, sizeof user, "user uid=%u\n", site_stranger());
    snprintf(marker, sizeof marker, "quota name=%s ", name);
    const char *section = strstr(site_view(INSPECT_STATS), user);
    return section ? site_field(section, marker, key) : 0;
}

static void check_other_users(void) {
    if (site_stranger() != getuid())
        bystander_check();
}

static void opens_are_limited(UNUSED void **state) {
    Rogue *last = rogue_open();
    Rogue *refused = NULL;
    const int64_t limit = quota("opens", "limit");
    int64_t count = 1;
    int r;
    while ((r = rogue_try_open(&last)) == 0)
        count++;
    assert_int_equal(r, -EMFILE);
    assert_int_equal(count, site_stranger() == getuid() ? limit - 2 : limit);
    check_other_users();

    rogue_close(last);
    AWAIT(rogue_try_open(&refused) == 0);
}

static void connections_that_say_nothing_count_as_opens(UNUSED void **state) {
    int sockets[2 * BROKER_FILES];
    Rogue *rogue = NULL;
    for (size_t i = 0; i < ARRAY_SIZE(sockets); i++)
        sockets[i] = rogue_dial();
    assert_int_equal(rogue_try_open(&rogue), -EMFILE);
    check_other_users();
    for (size_t i = 0; i < ARRAY_SIZE(sockets); i++)
        close(sockets[i]);
    AWAIT(rogue_try_open(&rogue) == 0);
}

/* A further open of the stranger, to which `giver` has a link. */
static Rogue *open_taker(Rogue *giver) {
    Rogue *taker = rogue_open_linked();
    rogue_connect(giver, giver->manager);
    rogue_deposit(taker, 1);
    rogue_connect(giver, rogue_fetch(giver, SERVICE_GIVE));
    return taker;
}

static int give(Rogue *giver, Rogue *taker, uint64_t first, size_t count) {
    static Object objects[BATCH];
    for (size_t i = 0; i < count; i++)
        objects[i] = (Object){.node = {giver->id, first + i}, .flags = OBJECT_STRONG};
    const int r = rogue_ask(giver, REQUEST_TRANSLATE, (Request){.node.proc = taker->id}, objects,
                            count * sizeof *objects);
    assert_int_equal(rogue_catch_up(taker), 0);
    return r;
}

static void give_many(Rogue *giver, Rogue *taker, int64_t count) {
    for (int64_t given = 0; given < count; given += BATCH)
        assert_int_equal(give(giver, taker, 1 + given, MIN(BATCH, count - given)), 0);
}

static void nodes_are_limited(UNUSED void **state) {
    site_need_speed();
    Rogue *giver = rogue_open_linked();
    Rogue *taker = open_taker(giver);
    const int64_t limit = quota("nodes", "limit");
    const int64_t room = limit - quota("nodes", "used");
    give_many(giver, taker, room - 1);

    /* What does not fit leaves nothing behind. */
    assert_int_equal(give(giver, taker, room, 2), -ENOMEM);
    assert_int_equal(quota("nodes", "used"), limit - 1);
    assert_int_equal(give(giver, taker, room, 1), 0);
    assert_int_equal(give(giver, taker, room + 1, 1), -ENOMEM);
    check_other_users();

    const Request release = {.node = {giver->id, 1}, .a = 1, .b = 1};
    assert_int_equal(rogue_ask(taker, REQUEST_RELEASE, release, NULL, 0), 0);
    assert_int_equal(give(giver, taker, room + 1, 1), 0);
}

static void references_are_limited(UNUSED void **state) {
    site_need_speed();
    Rogue *giver = rogue_open_linked();
    Rogue *takers[32];
    for (size_t i = 0; i < ARRAY_SIZE(takers); i++)
        takers[i] = open_taker(giver);
    const int64_t limit = quota("references", "limit");
    const int64_t share = limit / (int64_t)ARRAY_SIZE(takers);
    for (size_t i = 1; i < ARRAY_SIZE(takers); i++)
        give_many(giver, takers[i], share);
    give_many(giver, takers[0], limit - quota("references", "used"));

    assert_int_equal(quota("references", "used"), limit);
    assert_int_equal(give(giver, takers[0], share + 1, 1), -ENOMEM);
    assert_int_equal(give(giver, takers[0], 1, 1), 0);
    check_other_users();

    const Request release = {.node = {giver->id, 1}, .a = 1, .b = 1};
    assert_int_equal(rogue_ask(takers[1], REQUEST_RELEASE, release, NULL, 0), 0);
    assert_int_equal(give(giver, takers[0], share + 1, 1), 0);
}

/* Has the broker queue three quarters of what one ring holds. False if the rogue was dropped. */
static bool leave_events_unread(Rogue *rogue) {
    const size_t answer = ALIGN_UP(sizeof(RecordHeader) + sizeof(Answer), RING_ALIGNMENT);
    const Request request = {.question = 1};
    for (size_t queued = 0; queued < LINK_BROKER_LANE / 4 * 3; queued += answer)
        link_write(&rogue->broker, REQUEST_FIND_MANAGER, &request, sizeof request, NULL, 0);
    rogue_ring(&rogue->broker);
    AWAIT(ring_backlog(&rogue->broker.out) == 0 || link_has_hung_up(&rogue->broker));
    return !link_has_hung_up(&rogue->broker);
}

static void unread_events_are_limited(UNUSED void **state) {
    site_need_speed();
    Rogue *first = rogue_open();
    const int64_t limit = quota("queued_bytes", "limit");
    for (int64_t i = 0; i < limit / (LINK_BROKER_LANE / 4 * 3); i++)
        assert_true(leave_events_unread(i == 0 ? first : rogue_open()));
    assert_false(leave_events_unread(rogue_open()));
    assert_in_range(quota("queued_bytes", "used"), limit / 2, limit);
    check_other_users();

    assert_int_equal(rogue_catch_up(first), 0);
    assert_true(leave_events_unread(rogue_open()));
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, rogue_tear_down)
    const struct CMUnitTest tests[] = {
        TEST(opens_are_limited),         TEST(connections_that_say_nothing_count_as_opens),
        TEST(nodes_are_limited),         TEST(references_are_limited),
        TEST(unread_events_are_limited),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
