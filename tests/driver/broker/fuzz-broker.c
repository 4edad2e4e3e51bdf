/*
 * Two processes of another user say anything to a broker. Two silent ones stay as they were, the
 * node that they share reaches nobody else, and in the end nothing is left.
 */
#include "base/clock.h"
#include "base/socket.h"
#include "driver/broker/binder-node.h"
#include "driver/broker/context.h"
#include "driver/broker/query.h"
#include "driver/lib/input.h"
#include "driver/link/memory.h"
#include <sys/socket.h>

enum {
    MANAGER,
    CONFIDANT,
    FIRST_STRANGER,
    PARTIES = FIRST_STRANGER + 2,

    MANAGER_SERIAL = 1,
    SECRET_SERIAL = 2,
    STRANGER_UID = 54321,
    SMALL = 8,
};

typedef struct Party {
    uint64_t id;
    Link link;
} Party;

static Broker broker;
static Party parties[PARTIES];

static Proc *proc_of(const Party *party) {
    return proc_table_find(broker.procs, party->id);
}

static Proc *say_hello(Party *party, Hello hello, int *socket) {
    const Presence presence = {.state = READER_WATCHING, .links_per_user = SMALL};
    AUTO_CLOSE int presence_fd = memory_create("presence", PRESENCE_SIZE);
    int ends[2];
    REQUIRE(write(presence_fd, &presence, sizeof presence) == sizeof presence);
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends) == 0);
    REQUIRE(socket_send(ends[0], &hello, sizeof hello, &presence_fd, 1, 0) == sizeof hello);
    proc_accept(&broker, ends[1]);
    party->id = broker.last_id;
    *socket = ends[0];
    return proc_of(party);
}

static void change_user(Proc *proc, uid_t uid) {
    user_refund(proc->user, QUOTA_OPENS);
    list_unlink(&proc->in_user);
    proc->uid = uid;
    proc->user = user_get(&broker, uid);
    REQUIRE(user_charge(proc->user, QUOTA_OPENS));
    list_append(&proc->user->procs, &proc->in_user);
}

static void join(Party *party, uid_t uid) {
    int socket;
    Proc *proc = say_hello(party, (Hello){CONTROL_VERSION, HELLO_OPEN, DOMAIN_BINDER}, &socket);
    proc_read_hello(proc);
    if (uid != proc->uid)
        change_user(proc, uid);

    Welcome welcome;
    int fds[2];
    size_t count = ARRAY_SIZE(fds);
    REQUIRE(socket_receive(socket, &welcome, sizeof welcome, fds, &count, 0) == sizeof welcome);
    REQUIRE(count == 2 &&
            link_init(&party->link, socket, fds[0], fds[1], LINK_BROKER_SEGMENT, false) == 0);
    close(fds[0]);
    close(fds[1]);
}

static void tell(Party *party, uint16_t type, Request request, const void *tail, size_t size) {
    link_write(&party->link, type, &request, sizeof request, tail, size);
    broker_read_requests(&broker);
}

static void set_up(void) {
    static const uint8_t token[BRIDGE_TOKEN_SIZE] = "one that the fuzzer does not see";
    REQUIRE(broker_init(&broker, socket(AF_UNIX, SOCK_STREAM, 0), token) == 0);
    for (size_t i = 0; i < PARTIES; i++)
        join(&parties[i], i < FIRST_STRANGER ? geteuid() : STRANGER_UID);

    const NodeId manager = {parties[MANAGER].id, MANAGER_SERIAL};
    const Object secret = {.node = {manager.proc, SECRET_SERIAL}, .flags = OBJECT_STRONG};
    const Object shared = {.node = {parties[FIRST_STRANGER].id, 1}, .flags = OBJECT_STRONG};
    proc_of(&parties[MANAGER])->has_proved_root = true;
    tell(&parties[MANAGER], REQUEST_SET_MANAGER, (Request){.node = manager}, NULL, 0);
    for (size_t i = CONFIDANT; i < PARTIES; i++)
        tell(&parties[i], REQUEST_CONNECT, (Request){.node = manager}, NULL, 0);
    tell(&parties[MANAGER], REQUEST_TRANSLATE, (Request){.node.proc = parties[CONFIDANT].id},
         &secret, sizeof secret);
    tell(&parties[FIRST_STRANGER], REQUEST_TRANSLATE, (Request){.node = manager}, &shared,
         sizeof shared);
    tell(&parties[MANAGER], REQUEST_TRANSLATE, (Request){.node.proc = parties[PARTIES - 1].id},
         &shared, sizeof shared);
    for (size_t i = 0; i < PARTIES; i++)
        proc_of(&parties[i])->pid = (pid_t)parties[i].id;
}

static void send_request(Party *party, Input *input) {
    uint64_t words[4 * sizeof(Row) / sizeof(uint64_t)];
    const uint16_t type = (uint16_t)input_number(input, REQUEST_TYPE_END + 1);
    const size_t count = input_byte(input) % (ARRAY_SIZE(words) + 1);
    Request request = {.question = input_number(input, 2)};
    request.node.proc = input_number(input, SMALL);
    request.node.serial = input_number(input, SMALL);
    request.a = input_number(input, 2 * SMALL);
    request.b = input_number(input, SMALL);
    for (size_t i = 0; i < count; i++)
        words[i] = input_number(input, 2 * SMALL);
    tell(party, type, request, words, count * sizeof *words);
}

/* Root asks, so that whatever the strangers report is turned into text. */
static void ask_for_view(uint32_t view) {
    Party asker;
    int socket;
    proc_read_hello(say_hello(&asker, (Hello){CONTROL_VERSION, HELLO_INSPECT, view}, &socket));
    close(socket);
}

static void act(Input *input) {
    const uint8_t choice = input_byte(input);
    Party *party = &parties[FIRST_STRANGER + choice % 2];
    Proc *proc = proc_of(party);
    switch (choice / 2 % 16) {
    case 0:
        input_bytes(input, ring_position(&party->link.out), RING_ALIGNMENT);
        broker_read_requests(&broker);
        break;
    case 1:
        *party->link.in.progress = input_number(input, UINT8_MAX);
        break;
    case 2:
        if (proc)
            proc_exited(proc);
        break;
    case 3:
        if (proc)
            proc_drop(proc, NULL);
        break;
    case 4:
        ask_for_view(input_byte(input) % (INSPECT_VIEW_COUNT + 1));
        break;
    case 5:
        query_expire(&broker, UINT64_MAX);
        break;
    case 6: /* so that the bridge's requests are reached too */
        if (proc)
            proc->flags |= PEER_BRIDGE;
        break;
    default:
        send_request(party, input);
    }
    proc_reap(&broker);
}

static void check_silent_ones(void) {
    const BrokerNode *secret =
        node_table_find(broker.nodes, (NodeId){parties[MANAGER].id, SECRET_SERIAL});
    for (size_t i = 0; i < FIRST_STRANGER; i++)
        REQUIRE(proc_of(&parties[i]) && proc_of(&parties[i])->flags == 0);
    REQUIRE(proc_of(&parties[MANAGER])->context->manager.node->owner == proc_of(&parties[MANAGER]));
    REQUIRE(secret && secret->flags == 0 && secret->strong_holders == 1);
    LIST_FOR_EACH (ref, &secret->refs, BrokerRef, in_node)
        REQUIRE(ref->holder->id == parties[CONFIDANT].id && ref->grants == 1);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    Input input = {data, size};
    set_up();
    broker.log_limit = (LogLimit){clock_now(), UINT32_MAX / 2}; /* spent, for quiet */
    for (int steps = 0; input.size > 0 && steps < 100; steps++) {
        act(&input);
        check_silent_ones();
    }
    query_expire(&broker, UINT64_MAX);
    REQUIRE(broker_deinit(&broker));
    REQUIRE(!broker.nodes && !broker.users && list_is_empty(&broker.queries));
    for (size_t i = 0; i < PARTIES; i++)
        link_deinit(&parties[i].link);
    return 0;
}
