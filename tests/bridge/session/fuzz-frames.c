/*
 * Feeds a peer what an authenticated connection could, and checks our msgpack reader against
 * msgpack-c's. After a byte that picks the leader, the input is steps: an action, a size, bytes.
 */
#include "base/clock.h"
#include "bridge/session/peer-machine.h"
#include <msgpack.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

typedef enum Action {
    FEED_FRAME,
    FEED_BYTES,
    PASS_TIME,
    SEND,
    RECONNECT,
    GREET,
    ACTION_COUNT,
} Action;

typedef struct Target {
    LocalNode host;
    SessionHandler handler;
    PeerMachine peer;
    Connection connections[2];
    uint64_t n_connections;
    uint64_t now;
    int n_up;
    WireWriter out;
} Target;

static void require(bool condition) {
    if (!condition)
        abort();
}

/* Only what our reader has bounded is safe to give to the library. */
static void compare_with_library(WireBytes bytes) {
    WireReader reader;
    wire_open(&reader, bytes);
    if (wire_error(&reader))
        return;
    msgpack_unpacked unpacked;
    msgpack_unpacked_init(&unpacked);
    size_t used = 0;
    require(msgpack_unpack_next(&unpacked, (const char *)bytes.data, bytes.size, &used) > 0);
    require(used == bytes.size && unpacked.data.type == MSGPACK_OBJECT_ARRAY);
    const msgpack_object_array *array = &unpacked.data.via.array;
    require(array->size == wire_left(&reader));
    for (uint32_t i = 0; i < array->size && !wire_error(&reader); i++) {
        const msgpack_object *field = &array->ptr[i];
        WireReader inner;
        if (field->type == MSGPACK_OBJECT_POSITIVE_INTEGER) {
            require(wire_get_u64(&reader) == field->via.u64);
        } else if (field->type == MSGPACK_OBJECT_BIN) {
            require(wire_get_bin(&reader).size == field->via.bin.size);
        } else if (field->type == MSGPACK_OBJECT_BOOLEAN) {
            require(wire_get_bool(&reader) == field->via.boolean);
        } else if (field->type == MSGPACK_OBJECT_ARRAY) {
            wire_get_array(&reader, &inner, UINT32_MAX);
            require(wire_left(&inner) == field->via.array.size);
        } else {
            require(wire_get_u64(&reader) == 0 && wire_error(&reader));
        }
    }
    msgpack_unpacked_destroy(&unpacked);
}

static void on_wake(UNUSED LocalNode *host, UNUSED PeerMachine *peer) {
}

static void on_failed(UNUSED LocalNode *host, UNUSED PeerMachine *peer, const Fault *fault) {
    require(fault->cause != CAUSE_NONE);
}

static void on_changed(UNUSED LocalNode *host, PeerMachine *peer, PeerState before) {
    require(peer->state != before);
}

static void on_up(SessionHandler *handler, UNUSED Session *session) {
    require(++CONTAINER_OF(handler, Target, handler)->n_up == 1);
}

static void on_message(SessionHandler *handler, Session *session, WireBytes message) {
    require(CONTAINER_OF(handler, Target, handler)->n_up == 1);
    session_send(session, message.size % 3, &(WireWriter){0}, message);
}

static void on_drained(UNUSED SessionHandler *handler, Session *session) {
    require(!session_is_congested(session));
}

static void on_down(SessionHandler *handler, UNUSED Session *session) {
    require(--CONTAINER_OF(handler, Target, handler)->n_up == 0);
}

static void run(Target *target) {
    peer_machine_run(&target->peer, target->now);
    LIST_FOR_EACH (connection, &target->peer.connections, Connection, entry) {
        do
            connection_output(connection, &target->out, target->now);
        while (target->out.buffer.size > 0);
        if (connection->state == CONNECTION_CLOSING)
            connection_detach(connection, NULL, target->now);
    }
    peer_machine_take_dial(&target->peer, target->now);
    require(peer_machine_deadline(&target->peer) > target->now);
}

static void greet(Target *target, Connection *connection, uint8_t choice) {
    wire_writer_reset(&target->out);
    frame_put(&target->out, &(Frame){.kind = FRAME_HELLO, .hello = {1, 1, 1 + choice % 2, choice}});
    frame_put(&target->out,
              &(Frame){.kind = FRAME_OPEN, .open = {1 + choice / 2, connection->serial, false, 0}});
    connection_receive(connection, wire_writer_bytes(&target->out), target->now);
}

static void step(Target *target, uint8_t action, WireBytes bytes) {
    static uint8_t zeros[255 * 1024];
    Connection *connection = &target->connections[action & 1];
    const uint8_t number = bytes.size ? bytes.data[0] : 0;
    if (!connection->peer)
        connection_attach(connection, &target->peer, ++target->n_connections, target->now);
    switch (action / 2 % ACTION_COUNT) {
    case FEED_FRAME:
        compare_with_library(bytes);
        connection_receive(connection, (WireBytes){(uint8_t[]){0, 0, 0, (uint8_t)bytes.size}, 4},
                           target->now);
        __attribute__((fallthrough));
    case FEED_BYTES:
        connection_receive(connection, bytes, target->now);
        break;
    case PASS_TIME:
        target->now += number * (100 * NS_PER_MS);
        break;
    case SEND:
        session_send(&target->peer.session, bytes.size, &(WireWriter){0},
                     (WireBytes){zeros, number * (size_t)1024});
        break;
    case RECONNECT:
        connection_detach(connection, &(Fault){.cause = CAUSE_CONNECTION_LOST}, target->now);
        break;
    default:
        greet(target, connection, number);
    }
    run(target);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size == 0)
        return 0;
    Target target = {.handler = {on_up, on_message, on_drained, on_down}, .now = NS_PER_SECOND};
    target.host =
        (LocalNode){"b", 1, 0, &target.handler, on_wake, on_failed, .changed = on_changed};
    peer_machine_init(&target.peer, &target.host, data[0] & 1 ? "a" : "c",
                      (PeerSettings){NS_PER_SECOND, 10 * NS_PER_SECOND, true});
    for (size_t at = 1; at + 2 <= size; at += 2 + (size_t)data[at + 1])
        step(&target, data[at], (WireBytes){data + at + 2, MIN(data[at + 1], size - at - 2)});
    peer_machine_hang_up(&target.peer, &(Fault){.cause = CAUSE_STOPPED});
    run(&target);
    require(target.n_up == 0 && list_is_empty(&target.peer.connections));
    wire_writer_deinit(&target.out);
    return 0;
}
