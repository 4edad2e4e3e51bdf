/* Each limit of one user holds, leaves other users alone, and is given back. */
#include "base/socket.h"
#include "driver/lib/rogue.h"
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>

enum {
    BROKER_FILES = 320, /* the quota of opens follows from it */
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

static void views_that_are_left_unread_count_as_opens(UNUSED void **state) {
    site_need_root();
    const Hello hello = {CONTROL_VERSION, HELLO_INSPECT, INSPECT_FAILED_TRANSACTION_LOG};
    int sockets[BROKER_FILES / 8];
    Rogue *rogue = NULL;
    for (size_t i = 0; i < ARRAY_SIZE(sockets); i++) {
        sockets[i] = rogue_dial();
        assert_int_equal(socket_send(sockets[i], &hello, sizeof hello, NULL, 0, 0), sizeof hello);
        AWAIT(link_has_hung_up(&(Link){.socket = sockets[i]}));
    }
    assert_int_equal(rogue_try_open(&rogue), -EMFILE);
    check_other_users();

    Welcome welcome;
    assert_int_equal(recv(sockets[0], &welcome, sizeof welcome, 0), sizeof welcome);
    AWAIT(quota("opens", "used") == ARRAY_SIZE(sockets) - 1);
    for (size_t i = 0; i < ARRAY_SIZE(sockets); i++)
        close(sockets[i]);
    AWAIT(quota("opens", "used") == 0);
}

/* Gives a node of a rogue that from now on takes no links. */
static NodeId meet_owner(Rogue *caller, Rogue *owner) {
    assert_int_equal(rogue_catch_up(owner), 0);
    rogue_connect(owner, owner->manager);
    rogue_deposit(owner, 1);
    assert_int_equal(rogue_catch_up(caller), 0);
    rogue_connect(caller, caller->manager);
    return rogue_fetch(caller, SERVICE_GIVE);
}

static int ask_for_link(Rogue *caller, NodeId node) {
    return rogue_ask(caller, REQUEST_CONNECT, (Request){.node = node, .a = UINT64_MAX}, NULL, 0);
}

static void links_not_taken_count_even_after_the_open_has_ended(UNUSED void **state) {
    site_need_root();
    Rogue *caller = rogue_open_as(0);
    Rogue *owner = rogue_open();
    const NodeId node = meet_owner(caller, owner);
    const int64_t limit = quota("handovers", "limit");
    for (int64_t i = 0; i < limit; i++)
        assert_int_equal(ask_for_link(caller, node), 0);
    assert_int_equal(ask_for_link(caller, node), -EAGAIN);

    rogue_write(&owner->broker, 0, "", 0);
    AWAIT(link_has_hung_up(&owner->broker));
    assert_int_equal(quota("handovers", "used"), limit);
    check_other_users();
    rogue_close(owner);
    AWAIT(quota("handovers", "used") == 0);
}

static void a_stopped_service_of_the_nodes_user_keeps_no_other_from_links(UNUSED void **state) {
    Rogue *caller = rogue_open();
    const NodeId node = meet_owner(caller, rogue_open_as(getuid()));
    for (int64_t i = quota("handovers", "limit"); i >= 0; i--)
        assert_int_equal(ask_for_link(caller, node), 0);
    bystander_check();
}

/* A further open of the stranger, to which `giver` has a link. */
static Rogue *open_taker(Rogue *giver) {
    Rogue *taker = rogue_open_linked();
    rogue_connect(giver, giver->manager);
    rogue_deposit(taker, 1);
    rogue_connect(giver, rogue_fetch(giver, SERVICE_GIVE));
    assert_int_equal(rogue_catch_up(taker), 0);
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

static void one_stranger_fills_only_a_share_of_a_users_references(UNUSED void **state) {
    site_need_root();
    site_need_speed();
    Rogue *giver = rogue_open();
    Rogue *takers[] = {rogue_open_as(site_stranger() + 1), rogue_open_as(site_stranger() + 1)};
    const int64_t half = quota("references", "limit") / 4 / 2;
    for (size_t i = 0; i < ARRAY_SIZE(takers); i++) {
        rogue_connect(giver, meet_owner(giver, takers[i]));
        give_many(giver, takers[i], half);
    }
    assert_int_equal(give(giver, takers[0], half + 1, 1), -ENOMEM);
    rogue_connect(takers[1], meet_owner(takers[1], takers[0]));
    assert_int_equal(give(takers[1], takers[0], 1, 1), 0);
}

static uint64_t next_answers_stamp(Rogue *rogue) {
    Record record = {0};
    while (record.type != EVENT_ANSWER) {
        AWAIT(ring_peek(&rogue->broker.in, &record) > 0);
        ring_consume(&rogue->broker.in, &record);
    }
    return record.stamp;
}

/* Each takes over a tenth of a share, and counts as no more, as a preempted one would. */
static void slow_requests_give_way_to_other_users_after_a_share(UNUSED void **state) {
    site_need_root();
    site_need_speed();
    static Object objects[MAX_OBJECTS];
    uint64_t stamps[14];
    Rogue *slow = rogue_open_linked();
    Rogue *other = rogue_open_as(0);
    for (size_t i = 0; i < ARRAY_SIZE(objects) - 1; i++) /* the last one undoes it all */
        objects[i].node = (NodeId){slow->id, 1 + i};
    actor_suspend(site.broker);
    for (size_t i = 0; i < ARRAY_SIZE(stamps); i++)
        rogue_tell(slow, REQUEST_TRANSLATE, (Request){.question = 1, .node = slow->manager},
                   objects, sizeof objects);
    rogue_tell(other, REQUEST_FIND_MANAGER, (Request){.question = 1}, NULL, 0);
    kill(site.broker, SIGCONT);
    for (size_t i = 0; i < ARRAY_SIZE(stamps); i++)
        stamps[i] = next_answers_stamp(slow);
    assert_in_range(next_answers_stamp(other), stamps[8], stamps[ARRAY_SIZE(stamps) - 1]);
}

/* The service's limit is 1,024 files. */
static void send_descriptors_until_refused(UNUSED uintptr_t argument) {
    AUTO_CLOSE int fd = open("/dev/null", O_RDONLY | O_CLOEXEC);
    RawThread thread = client_open();
    RawParcel parcel = {0};
    struct binder_extended_error error;
    for (int i = 0; i < RAW_PARCEL_OBJECTS; i++)
        raw_add_fd(&parcel, fd);
    const RawTransaction call = raw_transaction(0, SERVICE_HOLD, TF_ONE_WAY, &parcel);
    while (raw_call(&thread, &call, NULL) == 0)
        site.board->count++;
    assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_GET_EXTENDED_ERROR, &error), 0);
    assert_int_equal(error.param, -ENOSPC);
    client_echo_fd(&thread);
    client_close();
}

static void a_stuck_service_loses_no_oneway_call_with_descriptors(UNUSED void **state) {
    for (int i = 0; i < 3; i++)
        actor_run(send_descriptors_until_refused, 0);
    assert_in_range(site.board->count * RAW_PARCEL_OBJECTS, 400, 512);
    site.board->gate_is_open = true;
    AWAIT(site.board->held == site.board->count);
}

/* Has the broker queue three quarters of what one ring holds. False if the rogue was dropped. */
static bool leave_events_unread(Rogue *rogue) {
    const size_t answer = ALIGN_UP(sizeof(RecordHeader) + sizeof(Answer), RING_ALIGNMENT);
    const Request request = {.question = 1};
    for (size_t queued = 0; queued < LINK_BROKER_SEGMENT / 4 * 3; queued += answer)
        link_write(&rogue->broker, REQUEST_FIND_MANAGER, &request, sizeof request, NULL, 0);
    rogue_ring(&rogue->broker);
    AWAIT(ring_backlog(&rogue->broker.out) == 0 || link_has_hung_up(&rogue->broker));
    return !link_has_hung_up(&rogue->broker);
}

static void unread_events_are_limited(UNUSED void **state) {
    site_need_speed();
    Rogue *first = rogue_open();
    const int64_t limit = quota("queued_bytes", "limit");
    for (int64_t i = 0; i < limit / (LINK_BROKER_SEGMENT / 4 * 3); i++)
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
        TEST(opens_are_limited),
        TEST(connections_that_say_nothing_count_as_opens),
        TEST(nodes_are_limited),
        TEST(references_are_limited),
        TEST(unread_events_are_limited),
        TEST(a_stuck_service_loses_no_oneway_call_with_descriptors),
        TEST(views_that_are_left_unread_count_as_opens),
        TEST(links_not_taken_count_even_after_the_open_has_ended),
        TEST(a_stopped_service_of_the_nodes_user_keeps_no_other_from_links),
        TEST(one_stranger_fills_only_a_share_of_a_users_references),
        TEST(slow_requests_give_way_to_other_users_after_a_share),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
