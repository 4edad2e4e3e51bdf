#include "driver/lib/rogue.h"
#include "base/paths.h"
#include "base/socket.h"
#include "driver/link/hello.h"
#include "driver/link/memory.h"
#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>

static Rogue rogues[64];

int rogue_set_up(void **state) {
    service_set_up(state);
    bystander_start();
    return 0;
}

int rogue_tear_down(void **state) {
    for (size_t i = 0; i < ARRAY_SIZE(rogues); i++)
        rogue_close(&rogues[i]);
    return site_stop(state);
}

int rogue_dial(void) {
    assert_int_equal(seteuid(site_stranger()), 0);
    const int socket = socket_connect(site.folder, RUNTIME_BROKER_SOCKET, SOCK_STREAM);
    assert_int_equal(seteuid(getuid()), 0);
    assert_true(socket >= 0);
    return socket;
}

/* As an agent does for its program, which is this process. */
static int introduce_self(int socket) {
    AUTO_CLOSE int memory = open("/proc/self/mem", O_ACCMODE | O_CLOEXEC);
    Welcome welcome;
    return hello_send(socket, (Hello){.kind = HELLO_PROGRAM, .subject = getpid()}, memory)
               ?: hello_receive(socket, &welcome, NULL, 0);
}

static int try_open_as(uid_t uid, bool is_agent, Rogue **result) {
    Rogue *rogue = rogues;
    while (rogue->presence)
        assert_true(++rogue < rogues + ARRAY_SIZE(rogues));
    void *presence = NULL;
    AUTO_CLOSE int presence_fd = memory_create_owned("rogue", PRESENCE_SIZE, &presence);
    assert_true(presence_fd >= 0);

    Welcome welcome;
    int fds[2];
    assert_int_equal(seteuid(uid), 0);
    AUTO_CLOSE int socket = socket_connect(site.folder, RUNTIME_BROKER_SOCKET, SOCK_STREAM);
    assert_int_equal(seteuid(getuid()), 0);
    int r = MIN(socket, 0);
    if (r == 0 && is_agent)
        r = introduce_self(socket);
    if (r == 0)
        r = hello_send(socket, (Hello){.kind = HELLO_OPEN}, presence_fd)
                ?: hello_receive(socket, &welcome, fds, 2);
    if (r != 0) {
        munmap(presence, PRESENCE_SIZE);
        return r;
    }
    *rogue = (Rogue){
        .id = welcome.proc,
        .presence = presence,
        .broker_memory = fds[0],
        .broker_presence = fds[1],
        .link_memory = -1,
        .link_presence = -1,
    };
    rogue->presence->state = READER_WATCHING;
    rogue->presence->map_size = rogue->presence->room = MAP_SIZE_LIMIT;
    rogue->presence->links_per_user = UINT32_MAX;
    assert_int_equal(
        link_init(&rogue->broker, fd_take(&socket), fds[0], fds[1], LINK_BROKER_SEGMENT, false), 0);
    *result = rogue;
    return 0;
}

int rogue_try_open(Rogue **result) {
    return try_open_as(site_stranger(), false, result);
}

Rogue *rogue_open_as(uid_t uid) {
    Rogue *rogue = rogues;
    assert_int_equal(try_open_as(uid, false, &rogue), 0);
    return rogue;
}

Rogue *rogue_open_as_agent(void) {
    Rogue *rogue = rogues;
    assert_int_equal(try_open_as(site_stranger(), true, &rogue), 0);
    return rogue;
}

Rogue *rogue_open(void) {
    return rogue_open_as(site_stranger());
}

Rogue *rogue_open_linked(void) {
    Rogue *rogue = rogue_open();
    assert_int_equal(rogue_catch_up(rogue), 0);
    rogue_connect(rogue, rogue->manager);
    return rogue;
}

static void close_link(Rogue *rogue) {
    link_deinit(&rogue->link);
    fd_close(&rogue->link_memory);
    fd_close(&rogue->link_presence);
}

void rogue_close(Rogue *rogue) {
    if (!rogue->presence)
        return;
    close_link(rogue);
    link_deinit(&rogue->broker);
    close(rogue->broker_memory);
    close(rogue->broker_presence);
    munmap(rogue->presence, PRESENCE_SIZE);
    *rogue = (Rogue){0};
}

void rogue_ring(Link *link) {
    link_ring(link, link_look(link));
}

void rogue_write(Link *link, uint16_t type, const void *body, size_t size) {
    assert_int_equal(link_write(link, type, body, size, NULL, 0), 0);
    rogue_ring(link);
}

void rogue_tell(Rogue *rogue, RequestType type, Request request, const void *tail, size_t size) {
    assert_int_equal(link_write(&rogue->broker, type, &request, sizeof request, tail, size), 0);
    rogue_ring(&rogue->broker);
}

/* False if the other side has hung up instead. */
static bool await_record(Link *link, Record *record) {
    AWAIT(ring_peek(&link->in, record) != 0 || link_has_hung_up(link));
    const int r = ring_peek(&link->in, record);
    assert_true(r >= 0);
    return r > 0;
}

static void take_link(Rogue *rogue, const LinkEvent *event) {
    int fds[3];
    close_link(rogue);
    assert_int_equal(link_receive_fds(&rogue->broker, fds, ARRAY_SIZE(fds)), 0);
    rogue->link_memory = fds[1];
    rogue->link_presence = fds[2];
    const bool first = rogue->id < event->peer.proc;
    assert_int_equal(link_init(&rogue->link, fds[0], fds[1], fds[2], LINK_PEER_SEGMENT, first), 0);
}

int rogue_ask(Rogue *rogue, RequestType type, Request request, const void *tail, size_t size) {
    Record record;
    request.question = UINT64_MAX;
    rogue_tell(rogue, type, request, tail, size);
    while (await_record(&rogue->broker, &record)) {
        Answer answer = {0};
        if (record.type == EVENT_LINK)
            take_link(rogue, (const LinkEvent *)record.body);
        else if (record.type == EVENT_DELIVERY && record.size > sizeof(Ticket))
            memcpy(&rogue->granted, record.body + sizeof(Ticket), sizeof rogue->granted);
        else if (record.type == EVENT_ANSWER)
            memcpy(&answer, record.body, sizeof answer);
        ring_consume(&rogue->broker.in, &record);
        if (answer.question != request.question)
            continue;
        if (type == REQUEST_FIND_MANAGER)
            rogue->manager = answer.node;
        return answer.error;
    }
    return -ECONNRESET;
}

int rogue_catch_up(Rogue *rogue) {
    return rogue_ask(rogue, REQUEST_FIND_MANAGER, (Request){0}, NULL, 0);
}

void rogue_connect(Rogue *rogue, NodeId node) {
    const Request request = {.node = node, .a = UINT64_MAX};
    int r = 0;
    AWAIT((r = rogue_ask(rogue, REQUEST_CONNECT, request, NULL, 0)) != -EAGAIN);
    assert_int_equal(r, 0);
}

Letter rogue_compose(Rogue *rogue, uint32_t code, const void *data, size_t size) {
    const uint32_t id = ++rogue->last_id;
    Letter letter = {.message = {.target = rogue->manager.serial,
                                 .chain = id,
                                 .id = id,
                                 .code = code,
                                 .data_size = (uint32_t)size,
                                 .uid = UID_UNMAPPED}};
    assert_true(size <= sizeof letter.bytes);
    if (size > 0)
        memcpy(letter.bytes, data, size);
    return letter;
}

Letter rogue_compose_object(Rogue *rogue, uint32_t code, struct flat_binder_object object) {
    Letter letter = rogue_compose(rogue, code, &object, sizeof object);
    letter.message.offsets_size = sizeof(binder_size_t);
    return letter;
}

void rogue_send(Rogue *rogue, MessageType type, const Letter *letter) {
    const Message *message = &letter->message;
    rogue_write(&rogue->link, type, letter,
                sizeof *message + message_size(message) +
                    message->ancestor_count * sizeof(Ancestor));
}

int rogue_await(Rogue *rogue, Letter *reply) {
    Record record;
    if (!await_record(&rogue->link, &record))
        return -ECONNRESET;
    int r = 0;
    if (record.type == MESSAGE_FAILURE) {
        r = -((const Failure *)record.body)->error ?: -EPIPE;
    } else {
        if (reply)
            memcpy(reply, record.body, MIN(record.size, sizeof *reply));
    }
    ring_consume(&rogue->link.in, &record);
    return r;
}

int rogue_call(Rogue *rogue, const Letter *call, Letter *reply) {
    rogue_send(rogue, MESSAGE_CALL, call);
    return rogue_await(rogue, reply);
}

Witness rogue_ask_who(Rogue *rogue) {
    Letter letter = rogue_compose(rogue, SERVICE_WHO, NULL, 0);
    Witness witness;
    assert_int_equal(rogue_call(rogue, &letter, &letter), 0);
    memcpy(&witness, letter.bytes, sizeof witness);
    return witness;
}

void rogue_deposit(Rogue *rogue, uint64_t serial) {
    Letter call = rogue_compose_object(rogue, SERVICE_KEEP,
                                       (struct flat_binder_object){.hdr.type = BINDER_TYPE_BINDER});
    const Object object = {.node = {rogue->id, serial}, .flags = OBJECT_STRONG};
    const Request request = {.node = rogue->manager, .a = call.message.id};
    assert_int_equal(rogue_ask(rogue, REQUEST_TRANSLATE, request, &object, sizeof object), 0);
    call.message.has_ticket = true;
    assert_int_equal(rogue_call(rogue, &call, NULL), 0);
}

NodeId rogue_fetch(Rogue *rogue, uint32_t code) {
    const Letter call = rogue_compose(rogue, code, NULL, 0);
    assert_int_equal(rogue_call(rogue, &call, NULL), 0);
    assert_int_equal(rogue_catch_up(rogue), 0);
    return rogue->granted.node;
}

void rogue_tell_nodes(Rogue *rogue, uint64_t receiver, uint64_t first, size_t count) {
    static Object objects[MAX_OBJECTS];
    for (size_t i = 0; i < count; i++)
        objects[i] = (Object){.node = {rogue->id, first + i}, .flags = OBJECT_STRONG};
    rogue_tell(rogue, REQUEST_TRANSLATE, (Request){.node.proc = receiver, .a = ++rogue->last_id},
               objects, count * sizeof *objects);
}
