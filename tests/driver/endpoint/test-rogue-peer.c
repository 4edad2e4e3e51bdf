/* What a process of another uid can do on its link to a service: harm that link, and no more. */
#include "base/socket.h"
#include "driver/lib/rogue.h"
#include "lib/descriptors.h"
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>

enum {
    GUESSES = 64 /* more than the service has used of serials */
};

/* The link ends without a call being served, and a new one is as good as the first. */
static void assert_cut_off(Rogue *rogue, uint32_t calls_before) {
    assert_int_equal(rogue_await(rogue, NULL), -ECONNRESET);
    assert_int_equal(site.board->calls, calls_before);
    rogue_connect(rogue, rogue->manager);
    assert_int_equal(rogue_ask_who(rogue).uid, site_stranger());
}

static void impossible_headers_end_the_link(UNUSED void **state) {
    static const struct {
        uint32_t size;
        uint16_t type;
    } headers[] = {
        {1, MESSAGE_CALL},
        {sizeof(RecordHeader) - 1, MESSAGE_CALL},
        {LINK_PEER_SEGMENT, MESSAGE_CALL},
        {UINT32_MAX, MESSAGE_CALL},
        {sizeof(RecordHeader), RECORD_JUMP},
        {sizeof(RecordHeader), 0},
        {sizeof(RecordHeader), 999},
        {sizeof(RecordHeader), MESSAGE_CALL},
        {sizeof(RecordHeader), MESSAGE_FAILURE},
        {sizeof(RecordHeader), MESSAGE_ABANDON},
        {sizeof(RecordHeader), MESSAGE_DISCARD_FDS},
    };
    Rogue *rogue = rogue_open_linked();
    for (size_t i = 0; i < ARRAY_SIZE(headers); i++) {
        const uint32_t calls = site.board->calls;
        rogue_connect(rogue, rogue->manager);
        RecordHeader *header = (RecordHeader *)rogue->link.out.windows[0].start;
        header->type = headers[i].type;
        header->size = headers[i].size;
        rogue_ring(&rogue->link);
        assert_cut_off(rogue, calls);
    }
    bystander_check();
}

static void impossible_messages_end_the_link(UNUSED void **state) {
    static const struct {
        Message message;
        size_t size;
    } cases[] = {
        {{.data_size = 64}, 8},
        {{.data_size = 8}, 64},
        {{.data_size = UINT32_MAX}, 0},
        {{.data_size = UINT32_MAX - 7, .buffers_size = 16}, 8},
        {{.offsets_size = 4}, 8},
        {{.buffers_size = 4}, 8},
        {{.fd_count = 1}, 0},
        {{.ancestor_count = 1}, 0},
        {{.fd_count = MAX_QUEUED_FDS + 1}, 0},
    };
    Rogue *rogue = rogue_open_linked();
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        const uint32_t calls = site.board->calls;
        Letter letter = {.message = cases[i].message};
        letter.message.target = rogue->manager.serial;
        rogue_write(&rogue->link, MESSAGE_CALL, &letter, sizeof(Message) + cases[i].size);
        assert_cut_off(rogue, calls);
    }
    bystander_check();
}

static void noise_in_all_shared_memory_harms_nobody_else(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    for (uint32_t seed = 0, round = 0; round < 20; round++) {
        Link *link = &rogue->link;
        const Letter call = rogue_compose(rogue, SERVICE_HOLD, NULL, 0);
        uint8_t noise[200];
        site.board->gate_is_open = false;
        rogue_send(rogue, MESSAGE_CALL, &call);
        AWAIT(site.board->held == round + 1);

        /* The reply is then written into a ring, and by counters, that hold nonsense. */
        site_fill(link->memory, 2 * sizeof(LinkSide), &seed);
        site_fill(link->in.windows[0].start, 8192, &seed);
        site_fill(link->in.windows[0].start + LINK_PEER_SEGMENT, 8192, &seed);
        site_fill(rogue->presence, PRESENCE_SIZE, &seed);
        site_fill(noise, sizeof noise, &seed);
        send(link->socket, noise, sizeof noise, MSG_NOSIGNAL);
        const uint32_t rounds = site.board->bystander_rounds;
        site.board->gate_is_open = true;
        sem_post(&site.board->bystander_doorbell);
        AWAIT(site.board->bystander_rounds > rounds);

        site_fill(link->out.windows[0].start, 8192, &seed);
        send(link->socket, noise, 1, MSG_NOSIGNAL);
        AWAIT(link_has_hung_up(link));
        rogue_close(rogue);
        rogue = rogue_open_linked();
    }
    bystander_check();
}

static void a_node_that_was_never_given_cannot_be_called(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    const uint32_t calls = site.board->calls;
    for (uint64_t serial = 0; serial < GUESSES; serial++) {
        if (serial == rogue->manager.serial)
            continue;
        Letter call = rogue_compose(rogue, SERVICE_ECHO, NULL, 0);
        call.message.target = serial;
        call.message.flags = TF_ONE_WAY;
        rogue_send(rogue, MESSAGE_CALL, &call);
        call.message.flags = 0;
        assert_int_equal(rogue_call(rogue, &call, NULL), -EINVAL);
    }
    assert_int_equal(site.board->calls, calls);
    bystander_check();
}

static void a_node_that_was_given_back_cannot_be_called(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    const NodeId node = rogue_fetch(rogue, SERVICE_PRIVATE);
    Letter call = rogue_compose(rogue, SERVICE_ECHO, NULL, 0);
    call.message.target = node.serial;
    assert_in_range(node.serial, 0, GUESSES - 1);
    assert_int_equal(rogue_call(rogue, &call, NULL), 0);
    assert_int_equal(atomic_exchange(&site.board->private_calls, 0), 1);

    /* First only a weak grant is left, then none. */
    assert_int_equal(rogue_ask(rogue, REQUEST_RELEASE, (Request){.node = node, .b = 1}, NULL, 0),
                     0);
    assert_int_equal(rogue_call(rogue, &call, NULL), -EINVAL);
    assert_int_equal(rogue_ask(rogue, REQUEST_RELEASE, (Request){.node = node, .a = 1}, NULL, 0),
                     0);
    assert_int_equal(rogue_call(rogue, &call, NULL), -EINVAL);
    bystander_check();
}

static void objects_in_the_bytes_alone_fail_the_call(UNUSED void **state) {
    static const uint32_t types[] = {
        BINDER_TYPE_BINDER, BINDER_TYPE_WEAK_BINDER, BINDER_TYPE_HANDLE, BINDER_TYPE_WEAK_HANDLE,
        BINDER_TYPE_FD,     BINDER_TYPE_PTR,         BINDER_TYPE_FDA,    0,
    };
    Rogue *rogue = rogue_open_linked();
    const uint32_t calls = site.board->calls;
    for (size_t i = 0; i < 2 * ARRAY_SIZE(types); i++) {
        const struct flat_binder_object object = {.hdr.type = types[i / 2], .binder = 1};
        Letter call = rogue_compose_object(rogue, SERVICE_ECHO, object);
        call.message.has_ticket = i % 2;
        assert_int_equal(rogue_call(rogue, &call, NULL), -EINVAL);
    }
    assert_int_equal(site.board->calls, calls);
    bystander_check();
}

static void a_ticket_serves_only_its_owner_and_only_once(UNUSED void **state) {
    const struct flat_binder_object object = {.hdr.type = BINDER_TYPE_BINDER,
                                              .binder = PRIVATE_OBJECT};
    Rogue *owner = rogue_open_linked();
    Rogue *thief = rogue_open_linked();
    rogue_tell_nodes(owner, owner->manager.proc, 7, 1);
    assert_int_equal(rogue_catch_up(owner), 0);
    Letter call = rogue_compose_object(owner, SERVICE_KEEP, object);
    call.message.id = owner->last_id - 1;
    call.message.has_ticket = true;
    assert_int_equal(rogue_call(thief, &call, NULL), -EINVAL);
    assert_int_equal(rogue_call(owner, &call, NULL), 0);
    assert_int_equal(rogue_call(owner, &call, NULL), -EINVAL);

    /* The service got what the broker said, and not the pointer in the bytes. */
    const NodeId kept = rogue_fetch(thief, SERVICE_GIVE);
    assert_int_equal(kept.proc, owner->id);
    assert_int_equal(kept.serial, 7);
    bystander_check();
}

static void a_claimed_uid_or_priority_counts_for_nothing(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    Letter letter = rogue_compose(rogue, SERVICE_WHO, NULL, 0);
    Witness witness;
    letter.message.uid = site_stranger() + 1;
    letter.message.nice = -20;
    assert_int_equal(rogue_call(rogue, &letter, &letter), 0);
    memcpy(&witness, letter.bytes, sizeof witness);
    assert_int_equal(witness.uid, site_stranger());
    assert_int_equal(witness.pid, getpid());
    assert_true(witness.nice >= MIN(getpriority(PRIO_PROCESS, 0), 0));
}

/* A thread of the service waits for the callee, on behalf of the caller. */
typedef struct Relay {
    Rogue *caller;
    Rogue *callee;
    Letter outer;
    Letter inner;
} Relay;

static Relay start_relay(void) {
    Relay relay = {.caller = rogue_open_linked(), .callee = rogue_open_linked()};
    rogue_deposit(relay.callee, 1);
    relay.outer = rogue_compose(relay.caller, SERVICE_RELAY, NULL, 0);
    rogue_send(relay.caller, MESSAGE_CALL, &relay.outer);
    assert_int_equal(rogue_await(relay.callee, &relay.inner), 0);
    return relay;
}

static Letter reply_to(const Letter *call) {
    return (Letter){.message = {.target = call->message.id, .chain = call->message.chain}};
}

static void assert_relay_ends_well(const Relay *relay) {
    Letter reply = reply_to(&relay->inner);
    int result = -1;
    rogue_send(relay->callee, MESSAGE_REPLY, &reply);
    assert_int_equal(rogue_await(relay->caller, &reply), 0);
    memcpy(&result, reply.bytes, sizeof result);
    assert_int_equal(reply.message.target, relay->outer.message.id);
    assert_int_equal(result, 0);
    bystander_check();
}

static void a_call_to_somebody_else_cannot_be_answered(UNUSED void **state) {
    const Relay relay = start_relay();
    const Message *call = &relay.inner.message;
    const Failure failure = {.call = {.chain = call->chain, .id = call->id}, .error = EIO};
    const Letter reply = reply_to(&relay.inner);
    rogue_write(&relay.caller->link, MESSAGE_FAILURE, &failure, sizeof failure);
    rogue_send(relay.caller, MESSAGE_REPLY, &reply);
    assert_int_not_equal(rogue_ask_who(relay.caller).thread, site.board->relaying_thread);
    assert_relay_ends_well(&relay);
}

static bool reaches_waiting_thread(Rogue *rogue, uint64_t chain) {
    const Ancestor ancestor = {rogue->manager.proc, chain};
    Letter letter = rogue_compose(rogue, SERVICE_WHO, NULL, 0);
    Witness witness;
    letter.message.chain = chain;
    letter.message.ancestor_count = 1;
    memcpy(letter.bytes, &ancestor, sizeof ancestor);
    assert_int_equal(rogue_call(rogue, &letter, &letter), 0);
    memcpy(&witness, letter.bytes, sizeof witness);
    return witness.thread == site.board->relaying_thread;
}

static void only_the_real_chain_reaches_a_waiting_thread(UNUSED void **state) {
    const Relay relay = start_relay();
    const uint64_t real = relay.inner.message.chain;
    for (uint64_t bit = 0; bit < 64; bit += 3)
        assert_false(reaches_waiting_thread(relay.caller, real ^ UINT64_C(1) << bit));
    assert_true(reaches_waiting_thread(relay.callee, real));
    assert_relay_ends_well(&relay);
}

static void a_caller_cannot_reenter_the_thread_that_serves_it(UNUSED void **state) {
    const Relay relay = start_relay();
    assert_false(reaches_waiting_thread(relay.caller, relay.outer.message.chain));
    assert_relay_ends_well(&relay);
}

static void a_delivered_buffer_cannot_be_rewritten(UNUSED void **state) {
    static const char text[] = "pay 10 to bob";
    Rogue *rogue = rogue_open_linked();
    Letter letter = rogue_compose(rogue, SERVICE_HOLD, text, sizeof text);
    rogue_send(rogue, MESSAGE_CALL, &letter);
    AWAIT(site.board->held == 1);
    memset(rogue->link.out.windows[0].start, '9', rogue->link.out.at);
    site.board->gate_is_open = true;
    assert_int_equal(rogue_await(rogue, &letter), 0);
    assert_int_equal(letter.message.data_size, sizeof text);
    assert_memory_equal(letter.bytes, text, sizeof text);
    bystander_check();
}

/* Whichever version the service sees, it must have checked that one. */
static void rewriting_during_delivery_gets_nothing_past_the_checks(UNUSED void **state) {
    const struct binder_buffer_object object = {.hdr.type = BINDER_TYPE_PTR, .length = 8};
    Rogue *rogue = rogue_open_linked();
    for (int round = 0; round < 200; round++) {
        Letter call = rogue_compose(rogue, SERVICE_WHO, &object, sizeof object);
        call.message.offsets_size = call.message.buffers_size = 8;
        const size_t size = sizeof(Message) + sizeof object + 16;
        volatile Letter *shared = (Letter *)ring_reserve(&rogue->link.out, size, 0);
        rogue_send(rogue, MESSAGE_CALL, &call);
        for (uint32_t i = 0; i < 20000 && *ring_head(&rogue->link.in) == 0; i++) {
            const uint8_t wild = i % 2 ? 0 : 0x7f;
            shared->bytes[offsetof(struct binder_buffer_object, length) + 3] = wild;
            shared->bytes[sizeof object + 3] = wild;
            shared->message.data_size = (uint32_t)sizeof object | (round % 2 ? wild : 0) << 16;
        }
        const int r = rogue_await(rogue, NULL);
        assert_true(r == 0 || r == -EINVAL || r == -ECONNRESET);
        if (r == -ECONNRESET)
            rogue_connect(rogue, rogue->manager);
    }
    bystander_check();
}

static void assert_fixed_size(int fd, int error) {
    const off_t size = lseek(fd, 0, SEEK_END);
    assert_true(size > 0);
    assert_true(ftruncate(fd, 0) < 0 && errno == error);
    assert_true(ftruncate(fd, 2 * size) < 0 && errno == error);
    assert_true(fcntl(fd, F_ADD_SEALS, F_SEAL_FUTURE_WRITE) < 0 && errno == EPERM);
}

/* What is not sealed is open only for reading. */
static void assert_read_only(int fd, const Presence *mapped, bool is_sealed) {
    assert_fixed_size(fd, is_sealed ? EPERM : EINVAL);
    assert_true(pwrite(fd, "x", 1, 0) < 0 && errno == (is_sealed ? EPERM : EBADF));
    assert_true(mmap(NULL, PRESENCE_SIZE, PROT_WRITE, MAP_SHARED, fd, 0) == MAP_FAILED);
    assert_true(mprotect((void *)mapped, PRESENCE_SIZE, PROT_READ | PROT_WRITE) < 0);
    assert_true(fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 0, PRESENCE_SIZE) < 0);
}

static void shared_memory_cannot_be_pulled_away(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    assert_fixed_size(rogue->link_memory, EPERM);
    assert_fixed_size(rogue->broker_memory, EPERM);
    assert_read_only(rogue->link_presence, rogue->link.presence, true);
    assert_read_only(rogue->broker_presence, rogue->broker.presence, false);

    rogue_ask_who(rogue);
    const int hole = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    assert_int_equal(fallocate(rogue->link_memory, hole, 0, link_memory_size(LINK_PEER_SEGMENT)),
                     0);
    assert_int_equal(rogue_ask_who(rogue).pid, getpid());
    bystander_check();
}

static void a_caller_that_never_reads_holds_up_nobody(UNUSED void **state) {
    static uint8_t bytes[256 << 10];
    Rogue *rogue = rogue_open_linked();
    const uint32_t before = site.board->calls;
    for (uint32_t i = 1; i <= 3 * (LINK_PEER_SEGMENT / sizeof bytes); i++) {
        Message message = rogue_compose(rogue, SERVICE_ECHO, NULL, 0).message;
        message.data_size = sizeof bytes;
        assert_int_equal(
            link_write(&rogue->link, MESSAGE_CALL, &message, sizeof message, bytes, sizeof bytes),
            0);
        rogue_ring(&rogue->link);
        AWAIT(site.board->calls == before + i);
    }
    bystander_check();
}

static void never_free(UNUSED uintptr_t argument) {
    static uint8_t bytes[64 << 10];
    RawThread thread = client_open();
    const RawTransaction call = raw_plain_transaction(0, SERVICE_ECHO, 0, bytes, sizeof bytes);
    RawTransaction reply;
    for (size_t i = 0; i < RAW_MAP_SIZE / sizeof bytes; i++)
        assert_int_equal(raw_call(&thread, &call, &reply), 0);
    assert_int_equal(raw_call(&thread, &call, &reply), -ECOMM);
    site.board->ready++;
    pause();
}

static void a_caller_that_never_frees_fails_alone(UNUSED void **state) {
    actor_start_as(site_stranger(), never_free, 0);
    AWAIT(site.board->ready == 1);
    bystander_check();
}

static void ignoring_the_oneway_allowance_ends_the_link(UNUSED void **state) {
    static uint8_t bytes[64 << 10];
    Rogue *rogue = rogue_open_linked();
    Message message = rogue_compose(rogue, SERVICE_HOLD, NULL, 0).message;
    message.flags = TF_ONE_WAY;
    message.data_size = sizeof bytes;
    for (size_t i = 0; i <= RAW_MAP_SIZE / 2 / sizeof bytes; i++)
        link_write(&rogue->link, MESSAGE_CALL, &message, sizeof message, bytes, sizeof bytes);
    rogue_ring(&rogue->link);
    assert_int_equal(rogue_await(rogue, NULL), -ECONNRESET);
    bystander_check();
}

static void unwanted_descriptors_are_not_kept(UNUSED void **state) {
    AUTO_CLOSE int fd = open("/dev/null", O_RDONLY | O_CLOEXEC);
    int fds[100];
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++)
        fds[i] = fd;
    const size_t before = descriptors_count_all(site.service);
    Rogue *rogue = rogue_open_linked();
    for (int round = 0; round < 20; round++) {
        Letter call = rogue_compose(rogue, SERVICE_ECHO, NULL, 0);
        call.message.fd_count = ARRAY_SIZE(fds);
        assert_int_equal(link_send_fds(&rogue->link, fds, ARRAY_SIZE(fds)), 0);
        assert_int_equal(rogue_call(rogue, &call, NULL), -EINVAL);
    }
    /* These ride on a doorbell, and no record announces them. */
    assert_int_equal(socket_send(rogue->link.socket, "", 1, fds, ARRAY_SIZE(fds), 0), 1);
    rogue_close(rogue);
    AWAIT(descriptors_count_all(site.service) <= before);
    bystander_check();
}

static void keep_busy(uintptr_t seed) {
    RawThread thread = client_open();
    for (uint32_t state = (uint32_t)seed;; site.board->count++) {
        const uint32_t choice = site_random(&state);
        client_echo(&thread, 0, choice % 3 ? choice % 256 : choice % 100000);
        client_echo_object(&thread, 0x1000 + choice % 4);
        client_echo_fd(&thread);
        client_deposit(&thread, 0x2000);
        assert_int_equal(client_call(&thread, 0, SERVICE_RELAY, NULL), 0);
        assert_int_equal(client_notify(&thread, 0, SERVICE_ECHO, &choice, sizeof choice), 0);
    }
}

static void a_process_may_be_killed_at_any_moment(UNUSED void **state) {
    const size_t before = descriptors_count_all(site.service);
    for (uint32_t seed = 1, round = 0; round < 40; round++) {
        site.board->count = 0;
        const pid_t pid = actor_start_as(site_stranger(), keep_busy, round);
        /* Every fourth is hit while it is still opening; the delay only varies the moment. */
        AWAIT(round % 4 == 0 || site.board->count > 0);
        usleep(site_random(&seed) % 1500);
        actor_kill(pid);
    }
    /* The service drops its copies of dead links' doorbells with its next call. */
    AWAIT((bystander_check(), descriptors_count_all(site.service) <= before));
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, rogue_set_up, rogue_tear_down)
    const struct CMUnitTest tests[] = {
        TEST(impossible_headers_end_the_link),
        TEST(impossible_messages_end_the_link),
        TEST(noise_in_all_shared_memory_harms_nobody_else),
        TEST(a_node_that_was_never_given_cannot_be_called),
        TEST(a_node_that_was_given_back_cannot_be_called),
        TEST(objects_in_the_bytes_alone_fail_the_call),
        TEST(a_ticket_serves_only_its_owner_and_only_once),
        TEST(a_claimed_uid_or_priority_counts_for_nothing),
        TEST(a_call_to_somebody_else_cannot_be_answered),
        TEST(only_the_real_chain_reaches_a_waiting_thread),
        TEST(a_caller_cannot_reenter_the_thread_that_serves_it),
        TEST(a_delivered_buffer_cannot_be_rewritten),
        TEST(rewriting_during_delivery_gets_nothing_past_the_checks),
        TEST(shared_memory_cannot_be_pulled_away),
        TEST(a_caller_that_never_reads_holds_up_nobody),
        TEST(a_caller_that_never_frees_fails_alone),
        TEST(ignoring_the_oneway_allowance_ends_the_link),
        TEST(unwanted_descriptors_are_not_kept),
        TEST(a_process_may_be_killed_at_any_moment),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
