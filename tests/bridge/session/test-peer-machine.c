/* One peer's state machine against frames made by hand. We are "b", so peer "a" leads. */
#include "base/clock.h"
#include "bridge/session/peer-machine.h"
#include "lib/testing.h"

#define BYTES(text) ((WireBytes){(const uint8_t *)(text), sizeof(text) - 1})

static uint8_t zeros[SESSION_MAX_MESSAGE_SIZE + 1];

static struct {
    LocalNode host;
    SessionHandler handler;
    PeerMachine peer;
    Connection connection;
    uint64_t now;
    uint64_t n_connections;
    WireWriter out;
    Fault fault;
    unsigned n_messages;
    unsigned n_drains;
    bool rejects_messages;
} t;

static void on_wake(UNUSED LocalNode *host, UNUSED PeerMachine *peer) {
}

static void on_failed(UNUSED LocalNode *host, UNUSED PeerMachine *peer, const Fault *fault) {
    t.fault = *fault;
}

static void on_changed(UNUSED LocalNode *host, UNUSED PeerMachine *peer, UNUSED PeerState before) {
}

static void on_up_or_down(UNUSED SessionHandler *handler, UNUSED Session *session) {
}

static void on_message(UNUSED SessionHandler *handler, Session *session, UNUSED WireBytes message) {
    t.n_messages++;
    if (t.rejects_messages)
        session_fail(session, "no good");
}

static void on_drained(UNUSED SessionHandler *handler, UNUSED Session *session) {
    t.n_drains++;
}

static void feed_bytes(WireBytes bytes) {
    connection_receive(&t.connection, bytes, t.now);
    peer_machine_run(&t.peer, t.now);
}

static void feed(Frame frame) {
    CLEANUP(wire_writer_deinit) WireWriter writer = {0};
    frame_put(&writer, &frame);
    feed_bytes(wire_writer_bytes(&writer));
}

static void reconnect(void) {
    if (t.connection.peer)
        connection_detach(&t.connection, &(Fault){.cause = CAUSE_CONNECTION_LOST}, t.now);
    connection_attach(&t.connection, &t.peer, ++t.n_connections, t.now);
    connection_output(&t.connection, &t.out, t.now);
}

static void open_connection(bool resumed) {
    reconnect();
    feed((Frame){.kind = FRAME_HELLO, .hello = {1, 1, 7, 0}});
    feed((Frame){.kind = FRAME_OPEN, .open = {1, t.n_connections, resumed, 0}});
}

static int setup(UNUSED void **state) {
    memset(&t, 0, sizeof t);
    t.now = NS_PER_SECOND;
    t.handler = (SessionHandler){on_up_or_down, on_message, on_drained, on_up_or_down};
    t.host = (LocalNode){"b", 0x0102, 0, &t.handler, on_wake, on_failed, .changed = on_changed};
    peer_machine_init(&t.peer, &t.host, "a",
                      (PeerSettings){NS_PER_SECOND, 10 * NS_PER_SECOND, true});
    return 0;
}

static int teardown(UNUSED void **state) {
    peer_machine_hang_up(&t.peer, &(Fault){.cause = CAUSE_STOPPED});
    if (t.connection.peer)
        connection_detach(&t.connection, NULL, t.now);
    wire_writer_deinit(&t.out);
    return 0;
}

typedef struct Sent {
    unsigned count[FRAME_UNKNOWN + 1];
    size_t size;
    size_t size_before_message; /* before the last FRAME_MESSAGE */
    BeatFrame beat;
} Sent;

static Sent take_output(void) {
    Sent sent = {0};
    const Buffer *out = &t.out.buffer;
    while (connection_output(&t.connection, &t.out, t.now), out->size > 0) {
        for (size_t at = 0, size; at < out->size; at += size, sent.size += size) {
            Frame frame;
            size = frame_size(out->data + at);
            assert_null(frame_parse(&frame, (WireBytes){out->data + at + 4, size - 4}));
            sent.count[frame.kind]++;
            if (frame.kind == FRAME_MESSAGE)
                sent.size_before_message = sent.size;
            if (frame.kind == FRAME_BEAT)
                sent.beat = frame.beat;
        }
    }
    return sent;
}

static void send_zeros(uint64_t channel, size_t size) {
    session_send(&t.peer.session, channel, &(WireWriter){0}, (WireBytes){zeros, size});
}

static void expect_output(WireBytes bytes) {
    assert_int_equal(t.out.buffer.size, bytes.size);
    assert_memory_equal(t.out.buffer.data, bytes.data, bytes.size);
}

static void expect_ended(Cause cause, const char *text) {
    peer_machine_run(&t.peer, t.now);
    assert_false(t.peer.session.is_up);
    assert_int_equal(t.connection.state, CONNECTION_CLOSING);
    assert_int_equal(t.fault.cause, cause);
    if (!strstr(t.fault.message, text))
        fail_msg("no \"%s\" in \"%s\"", text, t.fault.message);
    assert_int_equal(take_output().count[FRAME_GOODBYE], 1);
}

/* The example in docs/protocol.md. */
static void test_bytes_on_the_wire(UNUSED void **state) {
    reconnect();
    expect_output(BYTES("\0\0\0\x08\x95\0\1\1\xcd\1\2\0"));
    feed_bytes(BYTES("\0\0\0\x05\x94\0\1\1\7"
                     "\0\0\0\x06\x95\1\1\1\xc2\0"));
    connection_output(&t.connection, &t.out, t.now);
    expect_output(BYTES("\0\0\0\x06\x95\1\1\1\xc2\0"
                        "\0\0\0\x0f\x96\3\xce\0\x0f\x42\x40\xce\0\x0f\x42\x40\0\0\xc3"));
    feed_bytes(BYTES("\0\0\0\x06\x92\5\xc4\2hi"));
    assert_int_equal(take_output().size, 0);
    send_zeros(0, 1);
    connection_output(&t.connection, &t.out, t.now);
    expect_output(BYTES("\0\0\0\x03\x92\4\1"
                        "\0\0\0\x05\x92\5\xc4\1\0"));
}

static void test_later_versions_are_understood(UNUSED void **state) {
    reconnect();
    const WireBytes bytes = BYTES("\0\0\0\x08\x96\0\x09\1\7\0\xa1x" /* version 9, and a new field */
                                  "\0\0\0\x03\x92\x63\xc0"          /* a new kind of frame */
                                  "\0\0\0\x06\x95\1\1\1\xc2\0"
                                  "\0\0\0\x07\x93\5\xc4\2hi\x80");
    for (size_t i = 0; i < bytes.size; i++)
        feed_bytes((WireBytes){bytes.data + i, 1});
    assert_int_equal(t.n_messages, 1);
    assert_int_equal(t.peer.session.received, 1);
    feed_bytes(BYTES("\0\0\0\x09\x94\2\1\xa3new\xc4\0"));
    assert_false(t.peer.session.is_up);
    assert_true(t.fault.cause == CAUSE_UNKNOWN && t.fault.remote);

    reconnect();
    feed((Frame){.kind = FRAME_HELLO, .hello = {9, 2, 7, 0}});
    expect_ended(CAUSE_PROTOCOL_VERSION, "a speaks protocol versions 2 to 9");
}

static void test_a_session_has_the_abilities_that_both_sides_list(UNUSED void **state) {
    t.host.abilities = 0x6;
    reconnect();
    expect_output(BYTES("\0\0\0\x08\x95\0\1\1\xcd\1\2\6"));
    feed((Frame){.kind = FRAME_HELLO, .hello = {1, 1, 8, UINT64_MAX - 0x4}});
    feed((Frame){.kind = FRAME_OPEN, .open = {1, 1, false, 0}});
    assert_true(t.peer.session.is_up);
    assert_int_equal(session_abilities(&t.peer.session), 0x2);

    /* The peer comes back as a release whose greeting has no such field. */
    reconnect();
    feed_bytes(BYTES("\0\0\0\x05\x94\0\1\1\7"));
    feed((Frame){.kind = FRAME_OPEN, .open = {1, 1, false, 0}});
    assert_true(t.peer.session.is_up);
    assert_int_equal(session_abilities(&t.peer.session), 0);
}

static void test_a_malformed_frame_ends_the_session(UNUSED void **state) {
    const struct {
        WireBytes bytes;
        const char *error;
    } cases[] = {
        {BYTES("\0\0\0\0"), "it is empty"},
        {BYTES("\0\2\0\1"), "longer than the limit"},
        {BYTES("\xff\xff\xff\xff"), "longer than the limit"},
        {BYTES("\0\0\0\5\xdd\x0f\xff\xff\xff"), "cut short"},
        {BYTES("\0\0\0\2\x91\5"), "a field is missing"},
        {BYTES("\0\0\0\5\x94\0\1\1\7"), "the greeting must come first, and once"},
        {BYTES("\0\0\0\6\x95\1\1\1\xc2\0"), "open already"},
        {BYTES("\0\0\0\3\x92\4\1"), "never sent"},
        {BYTES("\0\0\0\6\x94\6\4\xc3\xc4\0"), "slot does not exist"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        open_connection(false);
        assert_int_equal(t.peer.state, PEER_CONNECTED);
        feed_bytes(cases[i].bytes);
        expect_ended(CAUSE_PROTOCOL_ERROR, cases[i].error);
    }
    reconnect();
    feed((Frame){.kind = FRAME_HELLO, .hello = {1, 1, 7, 0}});
    feed((Frame){.kind = FRAME_MESSAGE});
    expect_ended(CAUSE_PROTOCOL_ERROR, "no session is open");
    assert_int_equal(t.n_messages, 0);
}

static void test_a_rejected_message_is_the_last_and_is_not_replayed(UNUSED void **state) {
    t.rejects_messages = true;
    open_connection(false);
    feed_bytes(BYTES("\0\0\0\4\x92\5\xc4\0"
                     "\0\0\0\4\x92\5\xc4\0"));
    expect_ended(CAUSE_PROTOCOL_ERROR, "no good");
    open_connection(true);
    feed((Frame){.kind = FRAME_MESSAGE});
    assert_int_equal(t.connection.state, CONNECTION_CLOSING);
    assert_int_equal(t.n_messages, 1);
}

static void test_a_peer_that_always_fails_is_dialled_ever_more_rarely(UNUSED void **state) {
    unsigned n_dials = 0;
    while (t.now < 60 * NS_PER_SECOND) {
        t.now = MAX(t.now, peer_machine_deadline(&t.peer));
        assert_true(peer_machine_take_dial(&t.peer, t.now));
        n_dials++;
        open_connection(false);
        feed((Frame){.kind = FRAME_BEAT, .beat = {.interval = 1000000, .time = 1}});
        feed_bytes(BYTES("\0\0\0\0"));
        connection_detach(&t.connection, NULL, t.now);
    }
    assert_in_range(n_dials, 15, 30);
}

static void test_a_slow_handshake_gets_its_time_and_no_rival(UNUSED void **state) {
    assert_true(peer_machine_take_dial(&t.peer, t.now));
    peer_machine_await_handshake(&t.peer, t.now);
    t.now += HANDSHAKE_SECONDS * NS_PER_SECOND;
    assert_false(peer_machine_take_dial(&t.peer, t.now));
    reconnect();
    t.now += HANDSHAKE_SECONDS * NS_PER_SECOND;
    assert_false(peer_machine_take_dial(&t.peer, t.now));
    expect_ended(CAUSE_HANDSHAKE_TIMEOUT, "no session opened");
}

static void test_a_busy_follower_lets_the_leader_dial_for_a_limited_time(UNUSED void **state) {
    t.host.n_handshakes = BUSY_HANDSHAKES;
    const uint64_t start = t.now;
    while (!peer_machine_take_dial(&t.peer, t.now) && t.now < 60 * NS_PER_SECOND)
        t.now = peer_machine_deadline(&t.peer);
    assert_int_equal(t.now - start, HANDSHAKE_SECONDS * NS_PER_SECOND);

    peer_machine_configure(&t.peer, t.peer.settings, t.now);
    assert_false(peer_machine_take_dial(&t.peer, t.now));
    t.host.n_handshakes--;
    assert_true(peer_machine_take_dial(&t.peer, t.now = peer_machine_deadline(&t.peer)));

    t.host.n_handshakes++;
    peer_machine_probe(&t.peer);
    assert_true(peer_machine_take_dial(&t.peer, t.now));

    /* A leader dials more, but not without limit. */
    t.now += NS_PER_SECOND;
    unsigned n_dials = 0;
    for (unsigned i = 0; i < 3 * BUSY_HANDSHAKES; i++) {
        PeerMachine follower;
        peer_machine_init(&follower, &t.host, "c", t.peer.settings);
        n_dials += peer_machine_take_dial(&follower, t.now);
    }
    assert_int_equal(n_dials, BUSY_HANDSHAKES);
}

static void test_idle_connections_give_way_but_the_chosen_one_stays(UNUSED void **state) {
    open_connection(false);
    Connection idle[PEER_MAX_CONNECTIONS];
    for (size_t i = 0; i < ARRAY_SIZE(idle); i++)
        connection_attach(&idle[i], &t.peer, ++t.n_connections, t.now);
    for (size_t i = 0; i < ARRAY_SIZE(idle); i++) {
        assert_int_equal(idle[i].state, i == 0 ? CONNECTION_CLOSING : CONNECTION_NEW);
        connection_detach(&idle[i], &(Fault){.cause = CAUSE_CONNECTION_LOST}, t.now);
    }
    assert_true(t.peer.state == PEER_CONNECTED && t.fault.cause == CAUSE_NONE);
}

static void test_large_messages_hold_up_no_others(UNUSED void **state) {
    open_connection(false);
    take_output();
    send_zeros(1, SESSION_MAX_MESSAGE_SIZE);
    send_zeros(1, 10);
    Sent sent = take_output();
    uint64_t n_frames = sent.count[FRAME_PART];
    assert_in_range(sent.size, SEND_WINDOW_FIRST_SIZE - OUTBOX_SMALLEST_CHUNK_SIZE,
                    SEND_WINDOW_FIRST_SIZE + OUTBOX_SMALLEST_CHUNK_SIZE);
    assert_int_equal(sent.count[FRAME_MESSAGE], 0);

    send_zeros(2, SESSION_SMALL_SIZE);
    t.now += NS_PER_SECOND;
    sent = take_output();
    assert_true(sent.count[FRAME_MESSAGE] == 1 && sent.count[FRAME_BEAT] >= 1);
    assert_int_equal(sent.count[FRAME_PART], 0);

    send_zeros(3, OUTBOX_SMALLEST_CHUNK_SIZE);
    feed((Frame){.kind = FRAME_ACK, .ack = ++n_frames});
    sent = take_output();
    assert_true(sent.count[FRAME_MESSAGE] == 1 && sent.size_before_message < FRAME_MAX_SIZE);

    assert_true(session_is_congested(&t.peer.session));
    while (sent.size > 0) {
        n_frames += sent.count[FRAME_PART] + sent.count[FRAME_MESSAGE];
        feed((Frame){.kind = FRAME_ACK, .ack = n_frames});
        sent = take_output();
    }
    assert_int_equal(outbox_size(&t.peer.session.outbox), 0);
    assert_true(t.n_drains == 1 && !session_is_congested(&t.peer.session));
}

static void test_limits(UNUSED void **state) {
    open_connection(false);
    send_zeros(0, SESSION_MAX_MESSAGE_SIZE + 1);
    expect_ended(CAUSE_LIMIT, "too large");

    open_connection(false);
    for (size_t size = 0; size <= SESSION_MAX_MESSAGE_SIZE; size += OUTBOX_CHUNK_SIZE)
        feed((Frame){.kind = FRAME_PART, .part = {3, false, {zeros, OUTBOX_CHUNK_SIZE}}});
    expect_ended(CAUSE_LIMIT, "larger than the limit");

    open_connection(false);
    for (size_t size = 0; size <= SESSION_MAX_QUEUED_SIZE; size += SESSION_MAX_MESSAGE_SIZE)
        send_zeros(0, SESSION_MAX_MESSAGE_SIZE);
    assert_true(outbox_size(&t.peer.session.outbox) <= SESSION_MAX_QUEUED_SIZE);
    expect_ended(CAUSE_LIMIT, "too much waits");
}

static void test_heartbeats_measure_and_follow_the_shorter_interval(UNUSED void **state) {
    open_connection(false);
    const BeatFrame ours = take_output().beat;
    assert_false(peer_machine_has_answered(&t.peer));
    t.now += 700 * NS_PER_US;
    feed((Frame){.kind = FRAME_BEAT, .beat = {100000, 55, ours.time, 400, true}});
    assert_true(peer_machine_has_answered(&t.peer));
    assert_int_equal(t.peer.round_trip, 300 * NS_PER_US);
    t.now += 20 * NS_PER_US;
    const BeatFrame answer = take_output().beat;
    assert_true(answer.echo == 55 && answer.held == 20 && !answer.wants_answer);
    assert_int_equal(peer_machine_deadline(&t.peer), 1100 * NS_PER_MS);
}

#define PEER_TEST(function) cmocka_unit_test_setup_teardown(function, setup, teardown)

int main(void) {
    alarm(300);
    const struct CMUnitTest tests[] = {
        PEER_TEST(test_bytes_on_the_wire),
        PEER_TEST(test_later_versions_are_understood),
        PEER_TEST(test_a_session_has_the_abilities_that_both_sides_list),
        PEER_TEST(test_a_malformed_frame_ends_the_session),
        PEER_TEST(test_a_rejected_message_is_the_last_and_is_not_replayed),
        PEER_TEST(test_a_peer_that_always_fails_is_dialled_ever_more_rarely),
        PEER_TEST(test_a_slow_handshake_gets_its_time_and_no_rival),
        PEER_TEST(test_a_busy_follower_lets_the_leader_dial_for_a_limited_time),
        PEER_TEST(test_large_messages_hold_up_no_others),
        PEER_TEST(test_idle_connections_give_way_but_the_chosen_one_stays),
        PEER_TEST(test_limits),
        PEER_TEST(test_heartbeats_measure_and_follow_the_shorter_interval),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
