/* Two peers' machines on a simulated path, which has a bandwidth and a delay. */
#include "base/clock.h"
#include "bridge/session/peer-machine.h"
#include "lib/testing.h"

#define STEP (200 * NS_PER_US)

enum {
    BULK_SIZE = 256 << 10,
    SMALL_SIZE = 64,
    MEGABYTE = 1000 * 1000,
};

typedef struct Packet {
    List entry;
    uint64_t arrives_at;
    size_t size;
    uint8_t bytes[];
} Packet;

typedef struct Host {
    LocalNode node;
    SessionHandler handler;
    PeerMachine peer;
    Connection connection;
    List packets;        /* that it has sent */
    uint64_t busy_until; /* its line */
} Host;

static struct {
    Host sender, receiver;
    uint64_t now;
    uint64_t round_trip;
    uint64_t bytes_per_second;
    uint64_t n_bulk_bytes; /* that have arrived */
    uint64_t called_at;    /* 0 once the small call is answered */
    uint64_t slowest_call;
} path;

static void send_zeros(Host *host, uint64_t channel, size_t size) {
    static const uint8_t zeros[BULK_SIZE];
    session_send(&host->peer.session, channel, &(WireWriter){0}, (WireBytes){zeros, size});
}

static void on_message(SessionHandler *handler, UNUSED Session *session, WireBytes message) {
    if (message.size != SMALL_SIZE) {
        path.n_bulk_bytes += message.size;
    } else if (handler == &path.receiver.handler) {
        send_zeros(&path.receiver, 2, SMALL_SIZE);
    } else {
        path.slowest_call = MAX(path.slowest_call, path.now - path.called_at);
        path.called_at = 0;
    }
}

static void on_session(UNUSED SessionHandler *handler, UNUSED Session *session) {
}

static void on_wake(UNUSED LocalNode *node, UNUSED PeerMachine *peer) {
}

static void on_failed(UNUSED LocalNode *node, UNUSED PeerMachine *peer, const Fault *fault) {
    assert_int_equal(fault->cause, CAUSE_STOPPED);
}

static void on_changed(UNUSED LocalNode *node, UNUSED PeerMachine *peer, UNUSED PeerState before) {
}

static void host_init(Host *host, const char *name, const char *other) {
    *host = (Host){.node = {name, 1, 0, &host->handler, on_wake, on_failed, on_changed, 0},
                   .handler = {on_session, on_message, on_session, on_session}};
    list_init(&host->packets);
    peer_machine_init(&host->peer, &host->node, other,
                      (PeerSettings){NS_PER_SECOND, 10 * NS_PER_SECOND, false});
    connection_attach(&host->connection, &host->peer, 1, path.now);
}

static void host_deinit(Host *host) {
    static const Fault stopped = {.cause = CAUSE_STOPPED};
    peer_machine_hang_up(&host->peer, &stopped);
    connection_detach(&host->connection, &stopped, path.now);
    for (Packet *packet; (packet = LIST_POP(&host->packets, Packet, entry));)
        free(packet);
}

static void host_step(Host *host, Host *other) {
    LIST_FOR_EACH (packet, &other->packets, Packet, entry) {
        if (packet->arrives_at > path.now)
            break;
        connection_receive(&host->connection, (WireBytes){packet->bytes, packet->size}, path.now);
        list_unlink(&packet->entry);
        free(packet);
    }
    peer_machine_run(&host->peer, path.now);
    CLEANUP(wire_writer_deinit) WireWriter out = {0};
    while (connection_output(&host->connection, &out, path.now), out.buffer.size > 0) {
        /* In the size of TLS records, which are read one by one. */
        for (size_t done = 0, size; done < out.buffer.size; done += size) {
            size = MIN(out.buffer.size - done, 16 << 10);
            Packet *packet = malloc(sizeof *packet + size);
            assert_non_null(packet);
            host->busy_until =
                MAX(host->busy_until, path.now) + size * NS_PER_SECOND / path.bytes_per_second;
            packet->arrives_at = host->busy_until + path.round_trip / 2;
            packet->size = size;
            memcpy(packet->bytes, out.buffer.data + done, size);
            list_append(&host->packets, &packet->entry);
        }
    }
}

/* With `is_busy`, the sender always has bulk messages waiting, and a small call open. */
static void run(uint64_t ms, bool is_busy) {
    path.n_bulk_bytes = path.slowest_call = 0;
    for (const uint64_t end = path.now + ms * NS_PER_MS; path.now < end; path.now += STEP) {
        while (is_busy && !session_is_congested(&path.sender.peer.session))
            send_zeros(&path.sender, 1, BULK_SIZE);
        if (is_busy && path.called_at == 0) {
            path.called_at = path.now;
            send_zeros(&path.sender, 2, SMALL_SIZE);
        }
        host_step(&path.sender, &path.receiver);
        host_step(&path.receiver, &path.sender);
    }
}

static void path_init(uint64_t megabytes_per_second, uint64_t round_trip_ms) {
    path.now = NS_PER_SECOND;
    path.called_at = 0;
    path.bytes_per_second = megabytes_per_second * MEGABYTE;
    path.round_trip = round_trip_ms * NS_PER_MS;
    host_init(&path.sender, "a", "b");
    host_init(&path.receiver, "b", "a");
    run(4 * round_trip_ms, false);
}

static int teardown(UNUSED void **state) {
    host_deinit(&path.sender);
    host_deinit(&path.receiver);
    return 0;
}

static void expect_full_and_prompt(uint64_t ms) {
    run(ms, true);
    const uint64_t percent = 100 * path.n_bulk_bytes / (path.bytes_per_second * ms / 1000);
    print_message("%d%% of the bandwidth; the slowest call took %.2f round trips\n", (int)percent,
                  (double)path.slowest_call / (double)path.round_trip);
    assert_true(percent >= 88);
    assert_in_range(path.slowest_call, path.round_trip, 2 * path.round_trip);
}

static void test_any_path_is_filled_and_small_calls_pass(void **state) {
    static const uint64_t paths[][3] = {
        {44, 20, 1000}, {2, 20, 3000}, {100, 4, 200}, {10, 200, 3000}};
    for (size_t i = 0; i < ARRAY_SIZE(paths); i++) {
        if (i > 0)
            teardown(state);
        path_init(paths[i][0], paths[i][1]);
        run(20 * paths[i][1], true);
        expect_full_and_prompt(paths[i][2]);
    }
}

static void test_the_window_follows_a_path_that_changes(UNUSED void **state) {
    path_init(8, 20);
    run(500, true);
    path.bytes_per_second /= 4;
    run(1000, true);
    /* Long enough for the delay to be measured again, which must not let a queue count as delay. */
    expect_full_and_prompt(22000);
    path.round_trip *= 4;
    run(12000, true);
    expect_full_and_prompt(3000);
}

static void test_a_transfer_after_a_pause_holds_up_no_call(UNUSED void **state) {
    path_init(44, 20);
    run(500, true);
    run(500, false);
    expect_full_and_prompt(500);
}

static void test_a_first_transfer_soon_fills_the_path_and_holds_up_no_call(UNUSED void **state) {
    path_init(44, 20);
    run(6 * 20, true);
    assert_in_range(path.slowest_call, path.round_trip, 2 * path.round_trip);
    expect_full_and_prompt(200);
}

static void test_the_window_has_a_limit(UNUSED void **state) {
    path_init(1000, 100);
    run(1700, true);
    assert_int_equal(session_window(&path.sender.peer.session), SESSION_MAX_WINDOW);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_teardown(test_any_path_is_filled_and_small_calls_pass, teardown),
        cmocka_unit_test_teardown(test_the_window_follows_a_path_that_changes, teardown),
        cmocka_unit_test_teardown(test_a_transfer_after_a_pause_holds_up_no_call, teardown),
        cmocka_unit_test_teardown(test_a_first_transfer_soon_fills_the_path_and_holds_up_no_call,
                                  teardown),
        cmocka_unit_test_teardown(test_the_window_has_a_limit, teardown),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
