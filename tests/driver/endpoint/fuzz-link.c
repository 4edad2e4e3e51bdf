/*
 * A peer writes anything to an endpoint, while its program serves, frees and calls in any order.
 * This file plays the broker too, so nothing waits. The program sees only calls that the broker
 * allowed, under the peer's real identity, and in the end nothing is left.
 */
#include "base/socket.h"
#include "conformance/raw.h"
#include "driver/endpoint/endpoint-state.h"
#include "driver/endpoint/event-loop.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/lib/input.h"
#include "driver/link/hello.h"
#include "driver/link/memory.h"
#include <errno.h>
#include <fcntl.h>

enum {
    OWN_ID = 1,
    PEER_ID = 2,
    PEER_PID = 4000000,
    PEER_UID = 54321,
    MAP_SIZE = 4096,
    SMALL = 8,
};

/* Both the serials and the pointers of the endpoint's nodes. */
enum {
    OPEN_NODE = 1, /* takes descriptors and wants the label */
    PLAIN_NODE,
    WEAKLY_HELD_NODE,
    SECRET_NODE,
};

static Endpoint *endpoint;
static const uint8_t *map;
static Link broker; /* our ends */
static Link peer;
static int broker_fds[3]; /* for the endpoint's end */
static uint64_t link_id;
static VirtualThread *threads[2];
static binder_uintptr_t buffers[SMALL];
static Message latest_call; /* from the endpoint */

static int open_link(Link *ours, size_t segment, bool first, int fds[3]) {
    const Presence presence = {.state = READER_WATCHING, .map_size = MAP_SIZE, .room = MAP_SIZE};
    int ends[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    fds[0] = ends[0];
    fds[1] = memory_create("link", link_memory_size(segment));
    fds[2] = memory_create("presence", PRESENCE_SIZE);
    REQUIRE(write(fds[2], &presence, sizeof presence) == sizeof presence);
    return link_init(ours, ends[1], fds[1], fds[2], segment, first);
}

__typeof__(socket_connect) __wrap_socket_connect;
__typeof__(hello_send) __wrap_hello_send;
__typeof__(hello_receive) __wrap_hello_receive;

int __wrap_socket_connect(UNUSED const char *folder, UNUSED const char *name, UNUSED int type) {
    REQUIRE(open_link(&broker, LINK_BROKER_SEGMENT, true, broker_fds) == 0);
    return broker_fds[0];
}

int __wrap_hello_send(UNUSED int socket, UNUSED Hello hello, UNUSED int presence_fd) {
    return 0;
}

int __wrap_hello_receive(UNUSED int socket, Welcome *welcome, int *fds, size_t count) {
    *welcome = (Welcome){.proc = OWN_ID, .clock = clock_read()};
    memcpy(fds, broker_fds + 1, count * sizeof *fds);
    return 0;
}

static void send_event(EventType type, const void *body, size_t size) {
    REQUIRE(link_write(&broker, type, body, size, NULL, 0) == 0);
}

static void connect_peer(void) {
    const LinkEvent event = {
        .peer = {PEER_ID, PEER_PID, PEER_UID, 0, 0}, .link = ++link_id, .label = "label"};
    int fds[3];
    link_deinit(&peer);
    REQUIRE(open_link(&peer, LINK_PEER_SEGMENT, false, fds) == 0);
    REQUIRE(link_send_fds(&broker, fds, ARRAY_SIZE(fds)) == 0);
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++)
        close(fds[i]);
    send_event(EVENT_LINK, &event, sizeof event);
    endpoint_notice(endpoint);
}

static void deliver(Ticket ticket, size_t count) {
    const Object objects[] = {{.node = {PEER_ID, 1}, .flags = OBJECT_STRONG},
                              {.node = {OWN_ID, PLAIN_NODE}, .flags = OBJECT_STRONG},
                              {.node = {PEER_ID, 2}}};
    link_write(&broker, EVENT_DELIVERY, &ticket, sizeof ticket, objects,
               count % (ARRAY_SIZE(objects) + 1) * sizeof *objects);
}

static void add_node(uint64_t serial, uint32_t flags, uint64_t holder, Holding holding) {
    const struct flat_binder_object object = {.flags = flags, .binder = serial};
    BinderNode *node = NULL;
    REQUIRE(node_get(&endpoint->tables, &object, &node) == 0 && node->serial == serial);
    send_event(EVENT_HOLDER, &(HolderEvent){serial, holder, holding, 0}, sizeof(HolderEvent));
}

static void set_up(void) {
    const void *address = NULL;
    REQUIRE(endpoint_open(&endpoint, "/", DOMAIN_BINDER, ENDPOINT_DRIVEN) == 0);
    REQUIRE(endpoint_map(endpoint, MAP_SIZE, &address) == 0);
    map = address;
    add_node(OPEN_NODE, FLAT_BINDER_FLAG_ACCEPTS_FDS | FLAT_BINDER_FLAG_TXN_SECURITY_CTX, PEER_ID,
             HOLDING_STRONG);
    add_node(PLAIN_NODE, 0, PEER_ID, HOLDING_STRONG);
    add_node(WEAKLY_HELD_NODE, 0, PEER_ID, HOLDING_WEAK);
    add_node(SECRET_NODE, 0, PEER_ID + 1, HOLDING_STRONG);
    connect_peer();

    /* The program keeps handle 1. */
    deliver((Ticket){PEER_ID, UINT64_MAX}, 1);
    endpoint_notice(endpoint);
    REQUIRE(ref_find(&endpoint->tables, 1) && ref_increment(&endpoint->tables, 1, true) == 0);
    for (size_t i = 0; i < ARRAY_SIZE(threads); i++)
        threads[i] = virtual_thread_new(endpoint, NULL);
    memset(buffers, 0, sizeof buffers);
    latest_call = (Message){0};
}

static void put(VirtualThread *thread, uint32_t command, const void *argument) {
    RawThread queue = {0};
    raw_put(&queue, command, argument);
    struct binder_write_read exchange = {.write_size = queue.output_size,
                                         .write_buffer = (uintptr_t)queue.output};
    REQUIRE(virtual_thread_write_read(thread, &exchange) == 0);
}

static bool is_in_map(uint64_t address, uint64_t size) {
    const uint64_t offset = address - (uintptr_t)map;
    return size <= endpoint->calls.map.size && offset <= endpoint->calls.map.size - size;
}

static void check_objects(const RawTransaction *transaction) {
    for (size_t i = 0; i < transaction->offsets_size / sizeof(binder_size_t); i++) {
        struct flat_binder_object flat;
        struct binder_buffer_object buffer;
        REQUIRE(raw_get_object(transaction, i, &flat, sizeof flat));
        if (flat.hdr.type == BINDER_TYPE_PTR)
            REQUIRE(raw_get_object(transaction, i, &buffer, sizeof buffer) &&
                    is_in_map(buffer.buffer, buffer.length));
        else if (flat.hdr.type == BINDER_TYPE_FD)
            REQUIRE(flat.handle > STDERR_FILENO && close((int)flat.handle) == 0);
        else if (flat.hdr.type == BINDER_TYPE_HANDLE || flat.hdr.type == BINDER_TYPE_WEAK_HANDLE)
            REQUIRE(ref_find(&endpoint->tables, flat.handle));
        else
            REQUIRE(flat.hdr.type == BINDER_TYPE_FDA ||
                    (flat.hdr.type == BINDER_TYPE_BINDER && flat.binder == PLAIN_NODE));
    }
}

static void read_and_check(VirtualThread *thread, binder_uintptr_t *buffer) {
    uint8_t bytes[256];
    struct binder_write_read exchange = {.read_size = sizeof bytes,
                                         .read_buffer = (uintptr_t)bytes};
    const int r = virtual_thread_write_read(thread, &exchange);
    REQUIRE(r == 0 || r == -EAGAIN);
    RawReturn item;
    for (size_t at = 0; at < exchange.read_consumed;) {
        at += raw_decode(bytes + at, exchange.read_consumed - at, &item);
        const RawTransaction *transaction = &item.transaction;
        if (item.command == BR_TRANSACTION_SEC_CTX)
            REQUIRE(transaction->target.ptr == OPEN_NODE &&
                    strcmp((const char *)(uintptr_t)item.labelled.secctx, "label") == 0);
        else if (item.command == BR_TRANSACTION)
            REQUIRE(transaction->target.ptr == PLAIN_NODE);
        else if (item.command != BR_REPLY)
            continue;
        REQUIRE(transaction->sender_euid == PEER_UID);
        REQUIRE(transaction->sender_pid == PEER_PID || transaction->sender_pid == 0);
        REQUIRE(is_in_map(transaction->data.ptr.buffer, transaction->data_size));
        REQUIRE(is_in_map(transaction->data.ptr.offsets, transaction->offsets_size));
        check_objects(transaction);
        *buffer = transaction->data.ptr.buffer;
    }
}

/* Without a link the call would wait for the broker. */
static void call_peer(VirtualThread *thread, uint32_t flags) {
    const RawTransaction call = raw_transaction(1, 0, flags, NULL);
    Record record;
    if (!link_is_open(&ref_find(&endpoint->tables, 1)->owner->link))
        return;
    put(thread, BC_TRANSACTION, &call);
    for (; ring_peek(&peer.in, &record) > 0; ring_consume(&peer.in, &record))
        if (record.type == MESSAGE_CALL)
            memcpy(&latest_call, record.body, sizeof latest_call);
}

/* Mostly well-formed objects, since random bytes are all refused at the first look. */
static void draw_objects(RawParcel *parcel, Input *input) {
    static const uint32_t types[] = {BINDER_TYPE_BINDER, BINDER_TYPE_WEAK_HANDLE, BINDER_TYPE_FD,
                                     BINDER_TYPE_PTR, BINDER_TYPE_FDA};
    raw_add(parcel, (uint8_t[UINT8_MAX * 2]){0}, 2 * (size_t)input_byte(input));
    for (size_t count = input_byte(input) % SMALL; count > 0; count--) {
        uint64_t words[5] = {types[input_byte(input) % ARRAY_SIZE(types)]};
        words[0] |= input_number(input, 2) << 32;
        for (size_t i = 1; i < ARRAY_SIZE(words); i++)
            words[i] = input_number(input, 40);
        raw_add_object(parcel, words, sizeof words);
        parcel->offsets[parcel->n_objects - 1] += input_number(input, 1);
    }
}

static void send_message(Input *input, uint16_t type) {
    uint8_t bytes[2 * RAW_PARCEL_BYTES] = {0};
    RawParcel parcel = {0};
    Message message = {.target = input_number(input, SMALL)};
    message.chain = input_byte(input) % 2 ? latest_call.chain : 0;
    message.id = (uint32_t)input_number(input, SMALL);
    message.flags = (uint32_t)input_number(input, 128);
    message.uid = (uint32_t)input_number(input, 2);
    message.has_ticket = input_byte(input) % 2 != 0;
    message.ancestor_count = input_byte(input) % 2 != 0;
    message.fd_count = (uint16_t)input_number(input, 4);
    message.buffers_size = input_byte(input) % 32 * 8;
    draw_objects(&parcel, input);
    message.data_size = (uint32_t)parcel.size;
    message.offsets_size = (uint32_t)(parcel.n_objects * sizeof *parcel.offsets);
    memcpy(bytes, parcel.data, parcel.size);
    memcpy(bytes + pad8(parcel.size), parcel.offsets, message.offsets_size);

    const Ancestor ancestor = {input_number(input, SMALL), latest_call.chain};
    memcpy(bytes + message_size(&message), &ancestor, sizeof ancestor);

    const int fds[] = {STDERR_FILENO, STDERR_FILENO, STDERR_FILENO};
    if (message.fd_count > 0)
        link_send_fds(&peer, fds, MIN(message.fd_count, ARRAY_SIZE(fds)));
    link_write(&peer, type, &message, sizeof message, bytes,
               message_size(&message) + message.ancestor_count * sizeof ancestor);
}

static void send_record(Input *input) {
    uint8_t bytes[UINT8_MAX];
    const uint16_t type = (uint16_t)input_number(input, SMALL);
    const size_t size = input_byte(input);
    input_bytes(input, bytes, size);
    if (input_byte(input) % 2)
        memcpy(bytes, &latest_call.chain, sizeof latest_call.chain);
    link_write(&peer, type, bytes, size, NULL, 0);
}

static void act(Input *input) {
    const RawTransaction empty = raw_transaction(0, 0, 0, NULL);
    const uint8_t choice = input_byte(input);
    const uint8_t detail = input_byte(input);
    VirtualThread **thread = &threads[detail % ARRAY_SIZE(threads)];
    binder_uintptr_t *buffer = &buffers[detail / 2 % SMALL];
    switch (choice % 16) {
    case 0:
        input_bytes(input, ring_position(&peer.out), RING_ALIGNMENT);
        break;
    case 1:
        input_bytes(input, peer.mine, offsetof(LinkSide, fds_passed_on));
        break;
    case 2:
        send_record(input);
        break;
    case 3:
        deliver((Ticket){PEER_ID, detail % SMALL}, detail / SMALL);
        break;
    case 4:
        connect_peer();
        break;
    case 5:
        call_peer(*thread, detail / 2 & (TF_ONE_WAY | TF_ACCEPT_FDS));
        break;
    case 6:
        put(*thread, BC_REPLY, &empty);
        break;
    case 7:
        put(*thread, BC_FREE_BUFFER, buffer);
        break;
    case 8:
        virtual_thread_free(*thread);
        *thread = virtual_thread_new(endpoint, NULL);
        break;
    case 9:
        send_event(EVENT_PEER, &(PeerState){.proc = OWN_ID, .flags = detail & PEER_FREEZE_BEGUN},
                   sizeof(PeerState));
        break;
    case 10:
    case 11:
        read_and_check(*thread, buffer);
        break;
    default:
        send_message(input, detail % 4 ? MESSAGE_CALL : MESSAGE_REPLY);
    }
    do
        endpoint_notice(endpoint);
    while (inbox_is_pending(&endpoint->waits.inbox));
}

static void check_farewell(void) {
    Record record;
    while (ring_peek(&broker.in, &record) > 0 && record.type != REQUEST_FINAL_COUNTS)
        ring_consume(&broker.in, &record);
    REQUIRE(ring_peek(&broker.in, &record) > 0);
    const Row *rows = (const Row *)(record.body + sizeof(Request));
    for (size_t i = 0; i < (record.size - sizeof(Request)) / sizeof *rows; i++)
        REQUIRE(rows[i].values[1] == rows[i].values[2]);
}

static size_t count_descriptors(void) {
    size_t count = 0;
    for (int fd = 0; fd < 32; fd++)
        count += fcntl(fd, F_GETFD) >= 0;
    return count;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    Input input = {data, size};
    const size_t descriptors = count_descriptors();
    set_up();
    for (int steps = 0; input.size > 0 && steps < 100; steps++)
        act(&input);
    endpoint_close(endpoint);
    check_farewell();
    link_deinit(&peer);
    link_deinit(&broker);
    REQUIRE(count_descriptors() == descriptors);
    return 0;
}
