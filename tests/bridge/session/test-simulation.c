/*
 * Sessions under seeded schedules of messages, cuts, silences and restarts.
 * SIMULATION_SEED=N runs one schedule of each test; SIMULATION_SCHEDULES=N sets how many run.
 */
#include "base/clock.h"
#include "bridge/session/network.h"
#include "bridge/session/peer-machine.h"
#include "lib/testing.h"
#include <inttypes.h>

enum {
    N_NODES = 3,
    N_CHANNELS = 7, /* more than there are slots for parts */
    N_STEPS = 40,
    LARGEST = 300 << 10,
    LONGEST_BURST = 8,
};

#define TIMEOUT (NETWORK_TIMEOUT_MS * NS_PER_MS)
#define CHECK(condition)                                                                           \
    do {                                                                                           \
        if (!(condition))                                                                          \
            fail_msg("seed %" PRIu64 ": %s", world.seed, #condition);                              \
    } while (0)

/* One side of one session. */
typedef struct Side {
    Session *session;
    uint64_t id;      /* unique in the run */
    uint64_t partner; /* the id in the first message received */
    uint64_t sent[N_CHANNELS];
    uint64_t received[N_CHANNELS];
} Side;

typedef struct Actor {
    SessionHandler handler;
    bool runs;
    uint64_t incarnation;
    Side sides[N_NODES];
} Actor;

static struct {
    uint64_t seed;
    Network *network;
    Actor actors[N_NODES];
    uint64_t n_ids;
    uint64_t partners[1024]; /* by a sender's id, who has heard from it */
    unsigned n_downs;
    WireWriter writer;
} world;

static uint8_t pattern[LARGEST + 256];
static uint64_t n_delivered;

static uint64_t pick(uint64_t bound) {
    return network_random(world.network, bound);
}

/* Channel 0 carries only small messages, so each message can say how many of those went before. */
static void send_one(Side *side, unsigned channel, size_t size) {
    const uint64_t number = side->sent[channel];
    wire_writer_reset(&world.writer);
    wire_put_array(&world.writer, 5);
    wire_put_uint(&world.writer, side->id);
    wire_put_uint(&world.writer, channel);
    wire_put_uint(&world.writer, number);
    wire_put_uint(&world.writer, side->sent[0]);
    wire_put_bin_header(&world.writer, size);
    session_send(side->session, channel, &world.writer, (WireBytes){pattern + number % 256, size});
    side->sent[channel]++;
}

static void on_up(SessionHandler *handler, Session *session) {
    Actor *actor = CONTAINER_OF(handler, Actor, handler);
    Side *side = &actor->sides[session_peer_name(session)[1] - '0'];
    CHECK(!side->session && !session_owner(session));
    *side = (Side){.session = session, .id = ++world.n_ids};
    CHECK(side->id < ARRAY_SIZE(world.partners));
    session_set_owner(session, side);
    send_one(side, 0, 0);
}

static void on_message(UNUSED SessionHandler *handler, Session *session, WireBytes message) {
    Side *side = session_owner(session);
    WireReader reader;
    wire_open(&reader, message);
    const uint64_t sender = wire_get_u64(&reader);
    const uint32_t channel = wire_get_u32(&reader);
    const uint64_t number = wire_get_u64(&reader);
    const uint64_t small_before = wire_get_u64(&reader);
    const WireBytes body = wire_get_bin(&reader);
    CHECK(side && !wire_error(&reader) && channel < N_CHANNELS && sender <= world.n_ids);
    if (side->partner == 0) {
        CHECK(world.partners[sender] == 0);
        world.partners[sender] = side->id;
        side->partner = sender;
    }
    CHECK(sender == side->partner);
    CHECK(number == side->received[channel]);
    CHECK(small_before <= side->received[0]);
    CHECK(memcmp(body.data, pattern + number % 256, body.size) == 0);
    side->received[channel]++;
    n_delivered++;
    if (pick(4) == 0)
        send_one(side, channel, pick(100));
}

static void on_drained(UNUSED SessionHandler *handler, Session *session) {
    CHECK(!session_is_congested(session));
}

static void on_down(UNUSED SessionHandler *handler, Session *session) {
    Side *side = session_owner(session);
    CHECK(side && side->session == session);
    send_one(side, 0, 0); /* must reach nobody */
    side->session = NULL;
    world.n_downs++;
}

static void start(unsigned node) {
    Actor *actor = &world.actors[node];
    *actor = (Actor){.handler = {on_up, on_message, on_drained, on_down},
                     .runs = true,
                     .incarnation = 1 + pick(UINT64_MAX)};
    network_start(world.network, node, actor->incarnation, &actor->handler);
}

static void stop(unsigned node, bool clean) {
    network_stop(world.network, node, clean);
    world.actors[node].runs = false;
    for (unsigned other = 0; other < N_NODES; other++)
        CHECK(!world.actors[node].sides[other].session);
}

static void send_burst(unsigned from, unsigned to) {
    Side *side = &world.actors[from].sides[to];
    const bool is_heavy = pick(100) == 0;
    for (uint64_t n = 1 + pick(LONGEST_BURST); side->session && n > 0; n--) {
        const unsigned channel = (unsigned)pick(N_CHANNELS);
        const size_t medium = pick(16) == 0 ? 3 * SESSION_SMALL_SIZE : 200;
        send_one(side, channel, pick(channel == 0 ? 200 : is_heavy ? LARGEST : medium));
    }
}

/* Once calm returns, all are in session, and each has exactly what the other sent. */
static void check_settled(void) {
    for (unsigned node = 0; node < N_NODES; node++)
        if (!world.actors[node].runs)
            start(node);
    CHECK(network_settle(world.network));
    for (unsigned a = 0; a < N_NODES; a++) {
        for (unsigned b = 0; b < N_NODES; b++) {
            const Side *here = &world.actors[a].sides[b];
            const Side *there = &world.actors[b].sides[a];
            if (a == b)
                continue;
            CHECK(here->session && here->partner == there->id);
            CHECK(CONTAINER_OF(here->session, PeerMachine, session)->incarnation ==
                  world.actors[b].incarnation);
            CHECK(memcmp(here->sent, there->received, sizeof here->sent) == 0);
        }
    }
}

typedef void Schedule(void);

static void run_schedules(Schedule *schedule, uint64_t count) {
    const char *only = getenv("SIMULATION_SEED");
    const char *wanted = getenv("SIMULATION_SCHEDULES");
    const uint64_t first = only ? strtoull(only, NULL, 10) : 1;
    count = only ? 1 : wanted ? strtoull(wanted, NULL, 10) : count;
    for (uint64_t seed = first; seed < first + count; seed++) {
        memset(&world, 0, sizeof world);
        world.seed = seed;
        world.network = network_new(seed, N_NODES);
        for (unsigned node = 0; node < N_NODES; node++)
            start(node);
        schedule();
        check_settled();
        network_free(world.network);
        CHECK(world.n_downs == world.n_ids);
        wire_writer_deinit(&world.writer);
    }
    print_message("%" PRIu64 " schedules; %" PRIu64 " messages so far\n", count, n_delivered);
}

static void do_anything(void) {
    for (unsigned step = 0; step < N_STEPS; step++) {
        const unsigned a = (unsigned)pick(N_NODES);
        const unsigned b = (a + 1 + (unsigned)pick(N_NODES - 1)) % N_NODES;
        const uint64_t action = pick(20);
        if (!world.actors[a].runs)
            start(a);
        else if (action < 3)
            network_cut(world.network, a, b);
        else if (action < 5)
            network_silence(world.network, a, b, pick(pick(2) ? 2 * TIMEOUT : TIMEOUT / 4));
        else if (action < 6)
            stop(a, pick(2));
        else if (action < 7 && world.actors[a].sides[b].session)
            session_fail(world.actors[a].sides[b].session, "as a test");
        else
            send_burst(a, b);
        network_run(world.network, pick(pick(4) ? 3 * NS_PER_MS : TIMEOUT / 4));
    }
}

static void test_any_schedule_keeps_order_and_delivers_at_most_once(UNUSED void **state) {
    run_schedules(do_anything, 2000);
}

static void disturb_briefly(void) {
    check_settled();
    for (unsigned round = 0; round < 3; round++) {
        for (unsigned step = 0; step < 6; step++) {
            send_burst(step % 2, 1 - step % 2);
            network_run(world.network, pick(3 * NS_PER_MS));
            if (pick(4) == 0)
                network_cut(world.network, 0, 1);
        }
        check_settled();
        network_run(world.network, pick(NETWORK_HEARTBEAT_MS * NS_PER_MS));
        send_burst(0, 1);
        if (pick(2))
            network_cut(world.network, 0, 1);
        /* Less the time that setting up a connection takes. */
        network_silence(world.network, 0, 1, TIMEOUT - 15 * NS_PER_MS - pick(TIMEOUT / 8));
        send_burst(1, 0);
        check_settled();
    }
    CHECK(world.n_downs == 0 && world.n_ids == N_NODES * (N_NODES - 1));
}

static void test_crossings_cuts_and_short_silences_are_invisible(UNUSED void **state) {
    run_schedules(disturb_briefly, 500);
}

static void fall_silent(void) {
    check_settled();
    network_silence(world.network, 0, 1, 2 * TIMEOUT);
    network_run(world.network, TIMEOUT);
    CHECK(world.n_downs == 0);
    network_run(world.network, TIMEOUT / 5);
    CHECK(world.n_downs == 2 && !world.actors[0].sides[1].session);
    check_settled();
    CHECK(world.n_downs == 2);
}

static void test_long_silence_ends_that_session_once_on_both_sides(UNUSED void **state) {
    run_schedules(fall_silent, 100);
}

static void stop_and_restart(void) {
    check_settled();
    const unsigned node = (unsigned)pick(N_NODES);
    const Side *watcher = &world.actors[(node + 1) % N_NODES].sides[node];
    stop(node, true);
    network_run(world.network, 5 * NS_PER_MS);
    CHECK(!watcher->session);

    check_settled();
    const uint64_t id = watcher->id;
    stop(node, false);
    start(node);
    network_run(world.network, TIMEOUT / 3);
    CHECK(watcher->session && watcher->id != id);
}

static void test_stop_and_restart_are_noticed_long_before_the_timeout(UNUSED void **state) {
    run_schedules(stop_and_restart, 200);
}

int main(void) {
    alarm(600);
    for (size_t i = 0; i < sizeof pattern; i++)
        pattern[i] = (uint8_t)(i * 7 + i / 251);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_any_schedule_keeps_order_and_delivers_at_most_once),
        cmocka_unit_test(test_crossings_cuts_and_short_silences_are_invisible),
        cmocka_unit_test(test_long_silence_ends_that_session_once_on_both_sides),
        cmocka_unit_test(test_stop_and_restart_are_noticed_long_before_the_timeout),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
