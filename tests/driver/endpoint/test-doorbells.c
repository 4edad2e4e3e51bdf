/*
 * A sender leaves out its doorbell when the receiver's presence says that it may. Here the test's
 * process is both sides, and takes their steps in the orders that threads would seldom hit.
 */
#include "driver/endpoint/endpoint-state.h"
#include "driver/endpoint/event-loop.h"
#include "driver/lib/rogue.h"
#include <errno.h>
#include <fcntl.h>
#include <poll.h>

enum {
    OBJECT = 0x7000
};

static Endpoint *endpoint;
static RawThread thread;
static Rogue *rogue;
static NodeId node;

static RawReturn read_until(uint32_t command) {
    RawReturn item = {0};
    AWAIT(raw_next(&thread, &item) == 0 && item.command == command);
    return item;
}

static int set_up(void **state) {
    RawParcel parcel = {0};
    service_set_up(state);
    thread = client_open_with(ENDPOINT_DRIVEN);
    endpoint = client_endpoint();
    raw_add_binder(&parcel, OBJECT, 0, FLAT_BINDER_FLAG_ACCEPTS_FDS);
    const RawTransaction call = raw_transaction(0, SERVICE_KEEP, 0, &parcel);
    raw_put(&thread, BC_TRANSACTION, &call);
    const RawReturn reply = read_until(BR_REPLY);
    raw_free(&thread, &reply.transaction);
    assert_int_equal(raw_flush(&thread), 0);

    rogue = rogue_open_linked();
    node = rogue_fetch(rogue, SERVICE_GIVE);
    rogue_connect(rogue, node);
    assert_int_equal(rogue_catch_up(rogue), 0);
    endpoint_notice(endpoint);
    return 0;
}

static int tear_down(void **state) {
    client_close();
    return rogue_tear_down(state);
}

static void send_letter(Letter letter, uint32_t flags) {
    letter.message.target = node.serial;
    letter.message.flags = flags;
    rogue_send(rogue, MESSAGE_CALL, &letter);
}

static void send_oneway(void) {
    send_letter(rogue_compose(rogue, 0, NULL, 0), TF_ONE_WAY);
}

static void fall_asleep(void) {
    uint64_t deadline = UINT64_MAX;
    assert_true(endpoint_sleep(endpoint, &deadline));
}

/* As a thread that was woken for something else, and so has not collected the doorbell. */
static void read_links_and_sleep_on(void) {
    endpoint_lock(endpoint);
    read_links(&endpoint->waits);
    wait_unlock_to_sleep(&endpoint->waits);
}

static bool is_woken(void) {
    return poll(&(struct pollfd){.fd = endpoint_fd(endpoint), .events = POLLIN}, 1, 0) == 1;
}

static void a_doorbell_that_went_with_descriptors_is_rung_again(UNUSED void **state) {
    const uint32_t count = 1;
    AUTO_CLOSE int fd = open("/dev/null", O_RDONLY | O_CLOEXEC);
    fall_asleep();
    send_oneway();
    assert_int_equal(link_send_fds(&rogue->link, &fd, count), 0);
    rogue_write(&rogue->link, MESSAGE_DISCARD_FDS, &count, sizeof count);
    read_links_and_sleep_on();
    assert_false(is_woken());
    send_oneway();
    assert_true(is_woken());
}

static void a_doorbell_that_went_with_a_new_link_is_rung_again(UNUSED void **state) {
    fall_asleep();
    const uint32_t rung_for = endpoint->waits.presence->state;
    rogue_connect(rogue, node);
    read_links_and_sleep_on();
    assert_int_not_equal(endpoint->waits.presence->state, rung_for);
}

static void free_now(const RawReturn *item) {
    raw_free(&thread, &item->transaction);
    assert_int_equal(raw_flush(&thread), 0);
}

/* With a two-way call. `used` bytes are taken already. */
static void fill_map(size_t used) {
    static uint8_t bytes[RAW_MAP_SIZE];
    Message call = rogue_compose(rogue, 0, NULL, 0).message;
    call.target = node.serial;
    call.data_size = (uint32_t)(sizeof bytes - used);
    assert_int_equal(
        link_write(&rogue->link, MESSAGE_CALL, &call, sizeof call, bytes, call.data_size), 0);
}

static void the_room_of_a_retired_nodes_calls_goes_to_those_on_the_heap(UNUSED void **state) {
    RawReturn item;
    assert_int_equal(endpoint_claim_bridge(endpoint, site.token), 0);
    actor_suspend(site.broker);
    fill_map(0);
    send_oneway();
    assert_null(endpoint_next_thread(endpoint));
    assert_int_not_equal(rogue->link.presence->oneway_bytes, 0);
    assert_int_equal(endpoint_retire_node(endpoint, OBJECT), 0);
    assert_int_equal(raw_next(&thread, &item), -EAGAIN);
    assert_int_equal(rogue->link.presence->oneway_bytes, 0);
}

/* Otherwise senders would count on a look at the links that is never to come. */
static void a_node_whose_next_oneway_call_is_bad_is_no_longer_being_served(UNUSED void **state) {

    send_oneway();
    const RawReturn first = read_until(BR_TRANSACTION);
    assert_int_equal(rogue->link.presence->serving_oneway, node.serial);

    /* With the map full, the bad one waits on the heap and is checked only when its turn comes. */
    fill_map(sizeof(uint64_t));
    send_letter(rogue_compose_object(rogue, 0, (struct flat_binder_object){0}), TF_ONE_WAY);
    const RawReturn second = read_until(BR_TRANSACTION);
    free_now(&second);
    free_now(&first);
    assert_int_equal(rogue->link.presence->oneway_bytes, 0);
    assert_int_equal(rogue->link.presence->serving_oneway, 0);
}

static void a_queued_call_is_read_with_the_news_that_its_caller_has_left(UNUSED void **state) {
    const Letter call = rogue_compose(rogue, 0, NULL, 0);
    const CallKey key = {.chain = call.message.chain, .id = call.message.id};
    endpoint_wake(endpoint);
    send_letter(call, 0);
    assert_null(endpoint_next_thread(endpoint));
    rogue_write(&rogue->link, MESSAGE_ABANDON, &key, sizeof key);
    assert_int_equal(read_until(BR_TRANSACTION).transaction.sender_pid, 0);
}

static void a_queued_call_is_read_with_the_news_that_its_caller_has_died(UNUSED void **state) {
    endpoint_wake(endpoint);
    send_letter(rogue_compose(rogue, 0, NULL, 0), 0);
    assert_null(endpoint_next_thread(endpoint));
    rogue_close(rogue);
    AWAIT(link_has_news(&endpoint->broker.link));
    assert_int_equal(read_until(BR_TRANSACTION).transaction.sender_pid, 0);
}

static void the_room_of_a_reply_that_a_thread_left_goes_to_calls_on_the_heap(UNUSED void **state) {
    static uint8_t bytes[RAW_MAP_SIZE];
    const RawTransaction call = {
        .code = SERVICE_ECHO, .data_size = sizeof bytes, .data.ptr.buffer = (uintptr_t)bytes};
    raw_put(&thread, BC_TRANSACTION, &call);
    assert_int_equal(raw_flush(&thread), 0);
    AWAIT((endpoint_notice(endpoint), endpoint_next_thread(endpoint),
           rogue->link.presence->room == 0));
    send_oneway();
    endpoint_next_thread(endpoint);
    assert_false(list_is_empty(&endpoint->calls.starved));
    assert_int_equal(endpoint_ioctl(endpoint, BINDER_THREAD_EXIT, NULL), 0);
    assert_true(list_is_empty(&endpoint->calls.starved));
}

static void chores_that_the_last_look_plans_are_in_the_deadline(UNUSED void **state) {
    uint64_t deadline = UINT64_MAX;
    rogue_write(&rogue->link, 0, "", 0);
    assert_true(endpoint_sleep(endpoint, &deadline));
    assert_true(link_has_hung_up(&rogue->link));
    assert_true(deadline < UINT64_MAX);
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(a_doorbell_that_went_with_descriptors_is_rung_again),
        TEST(a_doorbell_that_went_with_a_new_link_is_rung_again),
        TEST(a_node_whose_next_oneway_call_is_bad_is_no_longer_being_served),
        TEST(a_queued_call_is_read_with_the_news_that_its_caller_has_left),
        TEST(the_room_of_a_retired_nodes_calls_goes_to_those_on_the_heap),
        TEST(a_queued_call_is_read_with_the_news_that_its_caller_has_died),
        TEST(the_room_of_a_reply_that_a_thread_left_goes_to_calls_on_the_heap),
        TEST(chores_that_the_last_look_plans_are_in_the_deadline),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
