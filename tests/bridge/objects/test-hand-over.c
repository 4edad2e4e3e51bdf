/* The races of an object's way to a third host, each brought about on purpose. */
#include "base/clock.h"
#include "bridge/lib/world.h"
#include "lib/testing.h"

#define TIMEOUT_NS (NETWORK_TIMEOUT_MS * NS_PER_MS)

static World *world;
static Host *home;
static Host *introducer;
static Host *claimant;
static Holding gift;

static Errand *call_and_answer(Host *host, Holding target, const Load *request, const Load *reply) {
    Errand *errand = host_call(host, NULL, target, request);
    for (int step = 0; step < 1000 && !errand->has_ended; step++) {
        world_run(world, NS_PER_MS);
        if (errand_can_go_on(errand))
            errand_answer(errand, reply);
    }
    assert_true(errand->has_ended);
    return errand;
}

static bool can_call(Host *host, uint32_t thing) {
    return !call_and_answer(host, host_find(host, thing), &(Load){0}, &(Load){0})->has_failed;
}

/* The introducer gets a thing from the home, which keeps it for the introducer's sake alone. */
static void begin(bool are_peers) {
    world = world_new(1, 3);
    home = &world->hosts[0];
    introducer = &world->hosts[1];
    claimant = &world->hosts[2];
    if (!are_peers)
        world_separate(world, 0, 2);
    for (unsigned i = 0; i < 3; i++) {
        host_start(&world->hosts[i]);
        host_set_name(&world->hosts[i], 0, host_make_thing(&world->hosts[i]));
    }
    world_settle(world);
    gift = host_make_thing(home);
    call_and_answer(introducer, host_look_up(introducer, 0, 0), &(Load){0}, &(Load){{gift}, 1, 0});
}

static void hand_over(void) {
    const Load load = {{host_find(introducer, gift.thing)}, 1, 0};
    assert_false(
        call_and_answer(introducer, host_look_up(introducer, 2, 0), &load, &(Load){0})->has_failed);
}

static int end(UNUSED void **state) {
    world_finish(world);
    return 0;
}

static uint64_t calls_through_introducer(void) {
    return peer_find(&introducer->core.shared, network_node_name(claimant->index))
        ->n_calls_received;
}

static void it_is_called_directly(UNUSED void **state) {
    begin(true);
    hand_over();
    assert_true(can_call(claimant, gift.thing));
    assert_int_equal(calls_through_introducer(), 0);
}

static void it_is_relayed_between_strangers(UNUSED void **state) {
    begin(false);
    hand_over();
    assert_true(can_call(claimant, gift.thing));
    assert_int_equal(calls_through_introducer(), 1);
    host_stop(introducer, true);
    world_settle(world);
    assert_true(holding_is_dead(claimant, host_find(claimant, gift.thing)));
    assert_false(thing_is_held(world, gift.thing, false));
}

static void it_outlives_an_introducer_that_stops_before_the_claim(UNUSED void **state) {
    begin(true);
    network_silence(world->network, home->index, claimant->index, TIMEOUT_NS / 2);
    hand_over();
    host_stop(introducer, true);
    world_run(world, TIMEOUT_NS / 10);
    assert_null(peer_find(&home->core.shared, network_node_name(introducer->index)));
    assert_true(can_call(claimant, gift.thing));
}

static void it_is_let_go_if_no_claim_comes(UNUSED void **state) {
    begin(true);
    /* A shorter silence would end with the delivery of what the claimant sent before it died. */
    network_silence(world->network, home->index, claimant->index, 3 * TIMEOUT_NS);
    hand_over();
    host_stop(introducer, true);
    host_stop(claimant, false);
    world_run(world, TIMEOUT_NS / 10);
    assert_true(thing_is_held(world, gift.thing, true));
    world_run(world, TIMEOUT_NS);
    assert_false(thing_is_held(world, gift.thing, false));
}

static void oneway_calls_keep_their_order_when_the_way_shortens(UNUSED void **state) {
    begin(true);
    network_silence(world->network, home->index, claimant->index, 2 * TIMEOUT_NS);
    for (int i = 0; i < 15; i++)
        world_run(world, TIMEOUT_NS / 10);
    hand_over();
    const Holding target = host_find(claimant, gift.thing);
    world->things[gift.thing].is_stalled = true;
    assert_true(host_call_oneway(claimant, target, &(Load){0}));
    world_settle(world);
    assert_int_equal(calls_through_introducer(), 1);

    /* The direct way is open now, but the first call has not been taken. */
    assert_true(host_call_oneway(claimant, target, &(Load){0}));
    world_run(world, 50 * NS_PER_MS);
    assert_int_equal(home->core.shared.alive[COUNTER_ONEWAY_CALLS], 1);
    world->things[gift.thing].is_stalled = false;
    world_settle(world);
    assert_int_equal(world->streams[1].received, 2);
    assert_int_equal(calls_through_introducer(), 1);
}

static void push_back_reaches_the_sender_through_a_relay(UNUSED void **state) {
    begin(false);
    hand_over();
    const Holding target = host_find(claimant, gift.thing);
    const Load load = {.padding = 10000};
    world->things[gift.thing].is_stalled = true;
    while (host_call_oneway(claimant, target, &load)) {
        world_run(world, NS_PER_MS);
        assert_true(world->streams[1].sent * load.padding <
                    ONEWAY_QUEUE_HIGH + 2 * ONEWAY_OBJECT_WINDOW);
    }
    assert_true(host_call_oneway(claimant, host_look_up(claimant, 1, 0), &load));
    world_settle(world);
    assert_int_equal(world->streams[2].received, 1);

    world->things[gift.thing].is_stalled = false;
    world_settle(world);
    assert_int_equal(world->streams[1].received, world->streams[1].sent);
    assert_true(host_call_oneway(claimant, target, &load));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(it_is_called_directly, end),
        cmocka_unit_test_teardown(it_is_relayed_between_strangers, end),
        cmocka_unit_test_teardown(it_outlives_an_introducer_that_stops_before_the_claim, end),
        cmocka_unit_test_teardown(it_is_let_go_if_no_claim_comes, end),
        cmocka_unit_test_teardown(oneway_calls_keep_their_order_when_the_way_shortens, end),
        cmocka_unit_test_teardown(push_back_reaches_the_sender_through_a_relay, end),
    };
    alarm(300);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
