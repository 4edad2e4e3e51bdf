/* What a process of another uid can get from the broker: nothing that it was not given. */
#include "base/socket.h"
#include "driver/lib/rogue.h"
#include "driver/link/identity.h"
#include "driver/link/memory.h"
#include <errno.h>
#include <fcntl.h>
#include <sys/mman.h>

enum {
    GUESSES = 24 /* more than there are process ids or serials */
};

static int greet(const void *hello, size_t size, const int *fds, size_t count) {
    AUTO_CLOSE int socket = rogue_dial();
    Welcome welcome;
    assert_int_equal(socket_send(socket, hello, size, fds, count, 0), size);
    assert_int_equal(recv(socket, &welcome, sizeof welcome, 0), sizeof welcome);
    return welcome.error;
}

static void a_wrong_greeting_is_refused(UNUSED void **state) {
    static const Hello wrong[] = {
        {CONTROL_VERSION + 1, HELLO_OPEN, 0},
        {CONTROL_VERSION, HELLO_KIND_COUNT, 0},
        {CONTROL_VERSION, HELLO_DEVICE, DEVICE_ACTION_COUNT},
        {CONTROL_VERSION, HELLO_DEVICE, DEVICE_ADD}, /* without its request */
        {CONTROL_VERSION, HELLO_PROCESS_LOG, 0},
        {CONTROL_VERSION, HELLO_INSPECT, INSPECT_VIEW_COUNT},
    };
    const Hello right = {CONTROL_VERSION, HELLO_OPEN, 0};
    AUTO_CLOSE int presence = memory_create("presence", PRESENCE_SIZE);
    AUTO_CLOSE int silent = rogue_dial();
    uint8_t noise[1000];
    uint32_t seed = 1;
    site_fill(noise, sizeof noise, &seed);
    for (size_t i = 0; i < ARRAY_SIZE(wrong); i++)
        assert_int_equal(greet(&wrong[i], sizeof wrong[i], &presence, wrong[i].kind == HELLO_OPEN),
                         -EPROTO);
    assert_int_equal(greet(noise, sizeof noise, NULL, 0), -EPROTO);
    assert_int_equal(greet(&right, sizeof right - 1, &presence, 1), -EPROTO);
    assert_true(greet(&right, sizeof right, (int[]){presence, presence, presence}, 3) < 0);
    assert_int_equal(greet(&right, sizeof right, &presence, 1), 0);
    bystander_check();
}

static void memory_that_could_fault_is_refused(UNUSED void **state) {
    const Hello hello = {CONTROL_VERSION, HELLO_OPEN, 0};
    const int fds[] = {
        memfd_create("unsealed", MFD_CLOEXEC | MFD_ALLOW_SEALING),
        memory_create("empty", 0),
        memory_create("large", 2 * PRESENCE_SIZE),
        open("/dev/zero", O_RDWR | O_CLOEXEC),
    };
    assert_int_equal(ftruncate(fds[0], PRESENCE_SIZE), 0);
    assert_int_equal(greet(&hello, sizeof hello, NULL, 0), -EPROTO);
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++) {
        assert_int_equal(greet(&hello, sizeof hello, &fds[i], 1), -EINVAL);
        close(fds[i]);
    }
    bystander_check();
}

static void a_malformed_request_drops_its_sender(UNUSED void **state) {
    static const uint8_t zeros[sizeof(Request) + (MAX_OBJECTS + 1) * sizeof(Object)];
    static const struct {
        uint16_t type;
        size_t size;
    } cases[] = {
        {0, sizeof(Request)},
        {REQUEST_TYPE_END, sizeof(Request)},
        {RECORD_JUMP, 0},
        {REQUEST_FIND_MANAGER, sizeof(Request) - 1},
        {REQUEST_FIND_MANAGER, sizeof(Request) + 1},
        {REQUEST_TRANSLATE, sizeof(Request) + sizeof(Object) - 1},
        {REQUEST_TRANSLATE, sizeof zeros},
        {REQUEST_RELEASE, sizeof(Request)},
        {REQUEST_IDENTITY, sizeof(Request)},
        {REQUEST_LOG_FAILURE, sizeof(Request)},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        Rogue *rogue = rogue_open();
        rogue_write(&rogue->broker, cases[i].type, zeros, cases[i].size);
        assert_int_equal(rogue_catch_up(rogue), -ECONNRESET);
        rogue_close(rogue);
    }
    bystander_check();
}

static void noise_on_the_ring_and_socket_drops_its_sender(UNUSED void **state) {
    for (uint32_t seed = 1, round = 0; round < 10; round++) {
        Rogue *rogue = rogue_open_linked();
        uint8_t noise[4000];
        site_fill(noise, sizeof noise, &seed);
        site_fill(rogue->presence, PRESENCE_SIZE, &seed);
        site_fill(rogue->broker.memory, 2 * sizeof(LinkSide), &seed);
        site_fill(rogue->broker.in.windows[0].start, 8192, &seed);
        send(rogue->broker.socket, noise, sizeof noise, MSG_NOSIGNAL);
        site_fill(rogue->broker.out.windows[0].start, 8192, &seed);
        send(rogue->broker.socket, noise, 1, MSG_NOSIGNAL);
        AWAIT(link_has_hung_up(&rogue->broker) && link_has_hung_up(&rogue->link));
        rogue_close(rogue);
    }
    bystander_check();
}

static void invented_nodes_are_not_granted(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    Rogue *friend = rogue_open_linked();
    rogue_deposit(friend, 1);
    rogue_connect(rogue, rogue_fetch(rogue, SERVICE_GIVE));
    const int64_t made = site_field(site_view(INSPECT_STATS), "kind=ref", "made");
    assert_in_range(friend->id, 0, GUESSES - 1);

    for (uint64_t guess = 0; guess < GUESSES * GUESSES; guess++) {
        const NodeId node = {guess / GUESSES, guess % GUESSES};
        const Object object = {.node = node, .flags = guess % 2 ? UINT32_MAX : 0};
        if (node.proc == rogue->id || (node.proc == friend->id && node.serial == 1))
            continue;
        assert_int_equal(rogue_ask(rogue, REQUEST_TRANSLATE, (Request){.node.proc = friend->id},
                                   &object, sizeof object),
                         -EINVAL);
        assert_int_equal(rogue_ask(rogue, REQUEST_NODE_INFO, (Request){.node = node}, NULL, 0),
                         -EINVAL);
        if (node.proc != rogue->manager.proc)
            assert_true(rogue_ask(rogue, REQUEST_CONNECT, (Request){.node = node}, NULL, 0) < 0);
    }
    assert_int_equal(site_field(site_view(INSPECT_STATS), "kind=ref", "made"), made);
    bystander_check();
}

static void nothing_can_be_pushed_on_a_process_without_a_link(UNUSED void **state) {
    Rogue *rogue = rogue_open();
    const Object own = {.node = {rogue->id, 1}, .flags = OBJECT_STRONG};
    for (uint64_t proc = 0; proc < GUESSES; proc++)
        assert_true(rogue_ask(rogue, REQUEST_TRANSLATE, (Request){.node.proc = proc}, &own,
                              sizeof own) < 0);
    bystander_check();
}

static void a_grant_cannot_be_made_more_than_it_is(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    const NodeId node = rogue_fetch(rogue, SERVICE_PRIVATE);
    Object object = {.node = node};
    const Request to_service = {.node = rogue->manager};
    assert_int_equal(rogue_ask(rogue, REQUEST_RELEASE, (Request){.node = node, .b = 1}, NULL, 0),
                     0);
    assert_int_equal(rogue_ask(rogue, REQUEST_TRANSLATE, to_service, &object, sizeof object), 0);
    object.flags = OBJECT_STRONG;
    assert_int_equal(rogue_ask(rogue, REQUEST_TRANSLATE, to_service, &object, sizeof object),
                     -EINVAL);

    /* Giving back the bystander's grant too must not make the service let the object go. */
    const uint32_t releases = site.board->releases;
    assert_int_equal(rogue_ask(rogue, REQUEST_RELEASE, (Request){.node = node, .a = 2}, NULL, 0),
                     -ECONNRESET);
    AWAIT(site_field(site_view(INSPECT_STATE), "ptr=0x5ec000", "holders") == 1);
    assert_int_equal(site.board->releases, releases);
    bystander_check();
}

static void a_node_cannot_pass_for_the_manager(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    Rogue *victim = rogue_open_linked();
    const Object own = {.node = {rogue->id, 1}, .flags = UINT32_MAX};
    assert_true(rogue_ask(rogue, REQUEST_SET_MANAGER, (Request){.node = own.node}, NULL, 0) < 0);
    rogue_deposit(victim, 1);
    rogue_connect(rogue, rogue_fetch(rogue, SERVICE_GIVE));
    assert_int_equal(
        rogue_ask(rogue, REQUEST_TRANSLATE, (Request){.node.proc = victim->id}, &own, sizeof own),
        0);
    assert_int_equal(rogue_catch_up(victim), 0);
    assert_int_equal(victim->granted.flags, OBJECT_STRONG | OBJECT_ACCEPTS_FDS | OBJECT_MAP_MASK);
    bystander_check();
}

static void handle_zero_stays_with_its_first_user(UNUSED void **state) {
    site_need_root();
    Rogue *rogue = rogue_open();
    actor_kill(site.service);
    site.service = 0;
    AWAIT(rogue_catch_up(rogue) == -ENOENT);
    assert_int_equal(rogue_ask(rogue, REQUEST_SET_MANAGER, (Request){.node.serial = 1}, NULL, 0),
                     -EPERM);
    service_start(2);
    bystander_check();
}

static void the_bridges_powers_need_the_token(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    const Request own = {.node = {rogue->id, 1}, .a = 1};
    rogue_deposit(rogue, 1);
    assert_int_equal(rogue_ask(rogue, REQUEST_CLAIM_BRIDGE, own, NULL, 0), -EPERM);
    for (size_t i = 0; i < BRIDGE_TOKEN_SIZE; i++) {
        uint8_t token[BRIDGE_TOKEN_SIZE];
        memcpy(token, site.token, sizeof token);
        token[i] ^= 1;
        assert_int_equal(rogue_ask(rogue, REQUEST_CLAIM_BRIDGE, own, token, sizeof token), -EPERM);
    }
    assert_int_equal(rogue_ask(rogue, REQUEST_RETIRE, own, NULL, 0), -EPERM);
    assert_int_equal(rogue_ask(rogue, REQUEST_REFUSE_ONEWAY, own, NULL, 0), -EPERM);

    /* Even with the token, they reach only the claimant's own nodes. */
    const NodeId others = rogue_fetch(rogue, SERVICE_PRIVATE);
    assert_int_equal(rogue_ask(rogue, REQUEST_CLAIM_BRIDGE, own, site.token, sizeof site.token), 0);
    assert_int_equal(rogue_ask(rogue, REQUEST_RETIRE, (Request){.node = others}, &others.serial,
                               sizeof others.serial),
                     0);
    assert_null(strstr(site_view(INSPECT_STATE), "dead=1"));
    bystander_check();
}

static void another_users_process_cannot_be_frozen(UNUSED void **state) {
    site_need_root();
    Rogue *rogue = rogue_open();
    for (Request request = {.a = site.service}; request.b <= FREEZE_CANCEL; request.b++)
        assert_int_equal(rogue_ask(rogue, REQUEST_FREEZE, request, NULL, 0), -EPERM);
    assert_int_equal(rogue_ask(rogue, REQUEST_FROZEN_INFO, (Request){.a = site.service}, NULL, 0),
                     -EPERM);
    bystander_check();
}

/* The test's real uid is root's, as is that of a set-uid program whose stderr is the socket. */
static void a_plain_write_proves_no_identity(UNUSED void **state) {
    site_need_root();
    Rogue *rogue = rogue_open_linked();
    assert_int_equal(write(rogue->broker.socket, "\1", 1), 1);
    assert_int_equal(rogue_ask(rogue, REQUEST_IDENTITY, (Request){0}, NULL, 0), -ECONNRESET);
    bystander_check();
}

/* It promises to report a change of uid, and does not. */
static void give_up_root_in_silence(uintptr_t asks_broker) {
    const uid_t stranger = site_stranger();
    struct binder_freeze_info thaw = {.pid = (uint32_t)site.service};
    RawThread thread = client_open_with(ENDPOINT_UID_REPORTED);
    assert_int_equal(service_ask_who(&thread, 0).uid, 0);
    assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_FREEZE, &thaw), 0);
    assert_int_equal(setresuid(stranger, stranger, stranger), 0);
    if (asks_broker)
        assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_FREEZE, &thaw), -EPERM);
    AWAIT(service_ask_who(&thread, 0).uid == stranger);
}

static void a_process_that_gave_up_root_is_found_out(UNUSED void **state) {
    site_need_root();
    actor_run(give_up_root_in_silence, false);
    actor_run(give_up_root_in_silence, true);
}

/* The credentials of its other end are the broker's. */
static void a_borrowed_socket_proves_no_identity(UNUSED void **state) {
    AUTO_CLOSE int borrowed = rogue_dial();
    Rogue *rogue = rogue_open_linked();
    assert_int_equal(link_send_fds(&rogue->broker, &borrowed, 1), 0);
    assert_int_equal(rogue_ask(rogue, REQUEST_IDENTITY, (Request){0}, NULL, 0), -ECONNRESET);
    bystander_check();
}

/* The test stands for a process of root's that passes on a descriptor which it was given. */
static void only_its_own_socket_pair_changes_an_agents_uid(UNUSED void **state) {
    site_need_root();
    Rogue *rogue = rogue_open_as_agent();
    assert_int_equal(identity_send_proof(&rogue->broker), 0);
    assert_int_equal(rogue_ask(rogue, REQUEST_IDENTITY, (Request){0}, NULL, 0), -ECONNRESET);

    int ends[2];
    assert_int_equal(seteuid(site_stranger()), 0);
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    assert_int_equal(seteuid(0), 0);
    rogue = rogue_open_as_agent();
    assert_int_equal(
        setsockopt(rogue->broker.socket, SOL_SOCKET, SO_PASSCRED, &(int){1}, sizeof(int)), 0);
    assert_int_equal(link_send_fds(&rogue->broker, ends, 1), 0);
    close(ends[0]);
    close(ends[1]);
    assert_int_equal(rogue_ask(rogue, REQUEST_IDENTITY, (Request){0}, NULL, 0), -ECONNRESET);

    rogue = rogue_open_as_agent();
    assert_int_equal(identity_send_own_pair(&rogue->broker), 0);
    assert_int_equal(rogue_ask(rogue, REQUEST_IDENTITY, (Request){0}, NULL, 0), 0);
    assert_int_equal(rogue_catch_up(rogue), 0);
    rogue_connect(rogue, rogue->manager);
    assert_int_equal(rogue_ask_who(rogue).uid, 0);
}

static void a_process_that_never_reads_its_events_is_dropped(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    for (size_t i = 0; i < 2 * LINK_BROKER_SEGMENT / sizeof(Answer); i++) {
        const Request request = {.question = 1};
        AWAIT(link_write(&rogue->broker, REQUEST_FIND_MANAGER, &request, sizeof request, NULL, 0) ==
                  0 ||
              link_has_hung_up(&rogue->broker));
        if (i % 4096 != 0)
            continue;
        rogue_ring(&rogue->broker);
        if (link_has_hung_up(&rogue->broker))
            break;
    }
    rogue_ring(&rogue->broker);
    AWAIT(link_has_hung_up(&rogue->broker));
    bystander_check();
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, rogue_set_up, rogue_tear_down)
    const struct CMUnitTest tests[] = {
        TEST(a_wrong_greeting_is_refused),
        TEST(memory_that_could_fault_is_refused),
        TEST(a_malformed_request_drops_its_sender),
        TEST(noise_on_the_ring_and_socket_drops_its_sender),
        TEST(invented_nodes_are_not_granted),
        TEST(nothing_can_be_pushed_on_a_process_without_a_link),
        TEST(a_grant_cannot_be_made_more_than_it_is),
        TEST(a_node_cannot_pass_for_the_manager),
        TEST(handle_zero_stays_with_its_first_user),
        TEST(the_bridges_powers_need_the_token),
        TEST(another_users_process_cannot_be_frozen),
        TEST(a_plain_write_proves_no_identity),
        TEST(a_process_that_gave_up_root_is_found_out),
        TEST(a_borrowed_socket_proves_no_identity),
        TEST(only_its_own_socket_pair_changes_an_agents_uid),
        TEST(a_process_that_never_reads_its_events_is_dropped),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
