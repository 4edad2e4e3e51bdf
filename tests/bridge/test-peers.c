/* What an admitted peer can and cannot do, and what it is told. */
#include "bridge/impatience.h"
#include "bridge/sources.h"
#include "bridge/stage.h"
#include "lib/testing.h"
#include <fcntl.h>
#include <sys/resource.h>

typedef struct Request {
    uint64_t slot;
    uint64_t chain;
    uint64_t hops;
    uint64_t attached;
    StabilityForm form;
    const void *bytes;
    size_t data_size;
    size_t size; /* 0 for `data_size` */
    binder_size_t offsets[2];
    size_t n_offsets;
} Request;

static Stage *stage;
static Session *first;
static Session *second;
static WireWriter writer;

static int set_up(UNUSED void **state) {
    stage = stage_new();
    first = &stage->sessions[0];
    second = &stage->sessions[1];
    return 0;
}

static int tear_down(UNUSED void **state) {
    stage_free(stage);
    wire_writer_deinit(&writer);
    return 0;
}

static void begin(const uint64_t *numbers, size_t count, size_t n_more) {
    wire_writer_reset(&writer);
    wire_put_array(&writer, count + n_more);
    for (size_t i = 0; i < count; i++)
        wire_put_uint(&writer, numbers[i]);
}

/* Starts a message with these numbers, after which `n_more` fields are to be written. */
#define BEGIN(n_more, ...)                                                                         \
    begin((const uint64_t[]){__VA_ARGS__},                                                         \
          sizeof((const uint64_t[]){__VA_ARGS__}) / sizeof(uint64_t), n_more)

static void say(Session *session) {
    stage_deliver(session, wire_writer_bytes(&writer));
    stage_poll(stage);
}

#define SAY(session, ...) (BEGIN(0, __VA_ARGS__), say(session))

static void say_parcel(Session *session, MessageType type, Request request) {
    BEGIN(2, type, 1, request.slot, request.chain, request.hops, 0, 1, 0, request.form,
          request.attached, request.data_size);
    wire_put_array(&writer, request.n_offsets);
    for (size_t i = 0; i < request.n_offsets; i++)
        wire_put_uint(&writer, request.offsets[i]);
    wire_put_bin(&writer, request.bytes, request.size ? request.size : request.data_size);
    say(session);
}

static void say_name(Session *session, const char *name, Reference reference) {
    BEGIN(5, MESSAGE_NAME);
    wire_put_string(&writer, name);
    reference_write(&writer, &reference);
    wire_put_uint(&writer, STABILITY_SYSTEM);
    wire_put_uint(&writer, DUMP_PRIORITY_DEFAULT);
    wire_put_bool(&writer, false);
    say(session);
}

static Reference own_object(uint64_t slot) {
    return (Reference){REFERENCE_GRANTED, slot, true, .number = slot};
}

/* Opens the latest message of that type, after the type. */
static void open_last(WireReader *reader, const Session *session, MessageType type) {
    wire_open(reader, (WireBytes){session->last[type].data, session->last[type].size});
    assert_int_equal(wire_get_u64(reader), type);
}

static Reference last_named(const Session *session) {
    WireReader reader;
    char name[SERVICE_NAME_SIZE];
    Reference reference;
    open_last(&reader, session, MESSAGE_NAME);
    wire_get_string(&reader, name, sizeof name);
    reference_read(&reader, &reference);
    return reference;
}

static void assert_call_fails(Session *session, Request request, const char *reason) {
    const size_t n_calls = stage->n_calls;
    const size_t n_failures = session->counts[MESSAGE_FAIL];
    say_parcel(session, MESSAGE_CALL, request);
    const Buffer *failure = &session->last[MESSAGE_FAIL];
    assert_int_equal(stage->n_calls, n_calls);
    assert_int_equal(session->counts[MESSAGE_FAIL], n_failures + 1);
    assert_non_null(memmem(failure->data, failure->size, reason, strlen(reason)));
    assert_string_equal(session->failure, "");
}

static void assert_session_fails(Session *session, const char *reason) {
    if (!strstr(session->failure, reason))
        fail_msg("'%s' is not in '%s'", reason, session->failure);
    stage_reconnect(session);
}

static bool claim(Session *session, uint64_t number, uint64_t ticket) {
    BEGIN(1, MESSAGE_CLAIM, number, ticket);
    wire_put_bool(&writer, true);
    say(session);
    WireReader reader;
    Reference reference;
    open_last(&reader, session, MESSAGE_CLAIMED);
    assert_int_equal(wire_get_u64(&reader), number);
    reference_read(&reader, &reference);
    return reference.kind == REFERENCE_GRANTED;
}

/* The type of what a local object is given, when the first peer passes it this reference. */
static uint32_t pass(Reference reference) {
    const struct flat_binder_object forged = fake_handle_object(SECRET_HANDLE, true);
    BEGIN(1, MESSAGE_ATTACH_OBJECT, 9);
    reference_write(&writer, &reference);
    say(first);
    say_parcel(
        first, MESSAGE_ONEWAY,
        (Request){OPEN_SLOT, .attached = 9, .bytes = &forged, sizeof forged, .n_offsets = 1});
    struct flat_binder_object given;
    memcpy(&given, stage->last_call.data, sizeof given);
    if (given.hdr.type == BINDER_TYPE_BINDER)
        assert_true(fake_proxy(&stage->driver, given.binder)->is_retired);
    return given.hdr.type;
}

static void a_peer_calls_only_what_it_was_given(UNUSED void **state) {
    const Reference secret = last_named(second);
    assert_int_equal(first->counts[MESSAGE_NAME], 1);
    assert_call_fails(first, (Request){.slot = secret.slot}, "never given");
    assert_call_fails(first, (Request){.slot = 0}, "never given");
    say_parcel(first, MESSAGE_ONEWAY, (Request){.slot = secret.slot});
    assert_int_equal(stage->n_calls, 0);

    BEGIN(1, MESSAGE_NAME_ASK);
    wire_put_string(&writer, "secret");
    say(first);
    assert_int_equal(first->counts[MESSAGE_NAME], 1);

    say_parcel(first, MESSAGE_CALL, (Request){.slot = OPEN_SLOT});
    say_parcel(second, MESSAGE_CALL, (Request){.slot = secret.slot});
    assert_int_equal(stage->n_calls, 2);
}

static void a_peer_passes_only_what_it_was_given(UNUSED void **state) {
    const Reference secret = last_named(second);
    assert_int_equal(pass((Reference){REFERENCE_RETURNED, OPEN_SLOT, true, .home = ""}),
                     BINDER_TYPE_HANDLE);
    assert_int_equal(pass((Reference){REFERENCE_RETURNED, secret.slot, true, .home = ""}),
                     BINDER_TYPE_BINDER);
    Reference round_trip = {REFERENCE_GRANTED, 5, true, secret.number, secret.ticket + 2, "HERE"};
    assert_int_equal(pass(round_trip), BINDER_TYPE_BINDER);
    round_trip.ticket = secret.ticket;
    assert_int_equal(pass(round_trip), BINDER_TYPE_HANDLE);
}

static void a_weak_or_released_grant_cannot_be_called(UNUSED void **state) {
    SAY(first, MESSAGE_RELEASE, OPEN_SLOT, 0, 1);
    assert_call_fails(first, (Request){.slot = OPEN_SLOT}, "never given");
    assert_int_equal(stage->core.alive[TALLY_CALLS], 0);
    SAY(second, MESSAGE_RELEASE, OPEN_SLOT, 1, 1);
    assert_call_fails(second, (Request){.slot = OPEN_SLOT}, "never given");
}

static void a_claim_needs_a_ticket_that_is_not_revoked(UNUSED void **state) {
    const Reference secret = last_named(second);
    assert_false(claim(first, secret.number, last_named(first).ticket));
    assert_false(claim(first, secret.number + 2, secret.ticket));
    assert_true(claim(first, secret.number, secret.ticket));

    PeerConfig peers[] = {stage->peers[0], stage->peers[1]};
    Config narrower = stage->config;
    narrower.peers = peers;
    peers[1].exports = peers[0].exports;
    core_reload(&stage->core, &narrower);
    assert_int_equal(first->counts[MESSAGE_DEAD], 1);
    assert_int_equal(second->counts[MESSAGE_DEAD], 1);
    assert_int_equal(second->counts[MESSAGE_NAME_GONE], 1);
    assert_false(claim(first, secret.number, secret.ticket));
    assert_false(claim(second, secret.number, secret.ticket));
    assert_call_fails(second, (Request){.slot = secret.slot}, "revoked");
    core_reload(&stage->core, &stage->config);
}

static void calls_in_flight_are_limited_for_each_object(UNUSED void **state) {
    for (int i = 0; i < MAX_GRANT_CALLS; i++)
        say_parcel(second, MESSAGE_CALL, (Request){.slot = OPEN_SLOT});
    assert_call_fails(second, (Request){.slot = OPEN_SLOT}, "too many calls to the object");
    say_parcel(second, MESSAGE_CALL, (Request){.slot = last_named(second).slot});
    say_parcel(first, MESSAGE_CALL, (Request){.slot = OPEN_SLOT});
    assert_int_equal(stage->n_calls, MAX_GRANT_CALLS + 2);
    assert_call_fails(first, (Request){.slot = OPEN_SLOT, .hops = MAX_HOPS + 1}, "relays");
}

/* A proxy for an object of the first peer, as a look-up would give it. */
static uint64_t import_proxy(void) {
    NameChange change;
    struct flat_binder_object flat;
    say_name(first, "theirs", own_object(1));
    assert_true(directory_take_change(&stage->core, &change));
    assert_int_equal(object_to_flat(change.service.object, true, &flat), 0);
    object_drop(change.service.object, true);
    return flat.binder;
}

static void nesting_is_limited(UNUSED void **state) {
    const struct binder_transaction_data back = {.target.ptr = import_proxy()};
    for (int depth = 0; depth < MAX_NESTING; depth += 2) {
        say_parcel(first, MESSAGE_CALL, (Request){.slot = OPEN_SLOT, .chain = 7});
        assert_int_equal(stage->last_thread->depth, depth + 1);
        fake_call(&stage->driver, stage->last_thread, &back, stage);
        stage_poll(stage);
    }
    assert_call_fails(first, (Request){.slot = OPEN_SLOT, .chain = 7}, "nested too deeply");
}

static void names_objects_and_attachments_are_limited(UNUSED void **state) {
    char name[16];
    for (int i = 0; i <= MAX_PEER_NAMES; i++) {
        assert_string_equal(first->failure, "");
        snprintf(name, sizeof name, "%d", i);
        say_name(first, name, own_object(1));
    }
    assert_session_fails(first, "too many names");

    for (int i = 0; i <= MAX_PARCEL_ITEMS; i++)
        SAY(first, MESSAGE_ATTACH_FILE, 1, 0, 0);
    assert_session_fails(first, "too many attachments");

    for (uint64_t i = 0; i <= MAX_PEER_OBJECTS; i++) {
        const Reference reference = own_object(i);
        assert_string_equal(first->failure, "");
        BEGIN(1, MESSAGE_ATTACH_OBJECT, i / MAX_PARCEL_ITEMS);
        reference_write(&writer, &reference);
        say(first);
    }
    assert_session_fails(first, "too many objects");
    assert_int_equal(stage->core.alive[TALLY_OBJECTS], 2);
}

static void oneway_calls_cannot_overrun_their_window(UNUSED void **state) {
    static uint8_t bytes[1 << 20];
    stage->has_no_room = true;
    size_t sent = 0;
    for (; !first->failure[0] && sent < 2 * (size_t)ONEWAY_PEER_WINDOW; sent += sizeof bytes)
        say_parcel(first, MESSAGE_ONEWAY, (Request){OPEN_SLOT, .bytes = bytes, sizeof bytes});
    assert_true(sent > ONEWAY_PEER_WINDOW);
    assert_session_fails(first, "overrun their window");
    assert_int_equal(stage->core.alive[TALLY_ONEWAY_CALLS], 0);
}

static void a_large_call_waits_for_room_and_a_small_one_does_not(UNUSED void **state) {
    static uint8_t bytes[100000];
    struct binder_transaction_data call = {.target.ptr = import_proxy(),
                                           .data_size = sizeof bytes,
                                           .data.ptr.buffer = (uintptr_t)bytes};
    first->is_congested = true;
    fake_call(&stage->driver, NULL, &call, stage);
    call.data_size = 64;
    fake_call(&stage->driver, NULL, &call, stage);
    stage_poll(stage);
    assert_int_equal(first->counts[MESSAGE_CALL], 1);
    first->is_congested = false;
    stage->core.handler.drained(&stage->core.handler, first);
    assert_int_equal(first->counts[MESSAGE_CALL], 2);
    assert_true(first->last[MESSAGE_CALL].size > sizeof bytes);
}

static void no_pointer_handle_or_descriptor_number_crosses(UNUSED void **state) {
    typedef struct Sent {
        struct flat_binder_object handle;
        struct binder_fd_object fd;
        struct binder_buffer_object root;
        struct binder_buffer_object child;
        struct binder_fd_array_object array;
    } Sent;
    AUTO_CLOSE int in_array = open("/dev/null", O_WRONLY);
    const uint64_t leaf = 0;
    const uint64_t root[] = {(uintptr_t)&leaf, (uint64_t)in_array};
    const Sent blank = {
        {.hdr.type = BINDER_TYPE_BINDER},
        {.hdr.type = BINDER_TYPE_FD},
        {{BINDER_TYPE_PTR}, .length = sizeof root},
        {{BINDER_TYPE_PTR}, BINDER_BUFFER_FLAG_HAS_PARENT, .length = sizeof leaf, .parent = 2},
        {{BINDER_TYPE_FDA}, .num_fds = 1, .parent = 2, .parent_offset = 8}};
    Sent sent = blank;
    sent.handle = fake_handle_object(OPEN_HANDLE, true);
    sent.fd.fd = (uint32_t)dup(in_array);
    sent.fd.cookie = (uintptr_t)&sent;
    sent.root.buffer = (uintptr_t)root;
    sent.child.buffer = (uintptr_t)&leaf;
    const binder_size_t offsets[] = {0, offsetof(Sent, fd), offsetof(Sent, root),
                                     offsetof(Sent, child), offsetof(Sent, array)};
    const struct binder_transaction_data call = {
        .target.ptr = import_proxy(),
        .data_size = sizeof sent,
        .offsets_size = sizeof offsets,
        .data.ptr = {(uintptr_t)&sent, (uintptr_t)offsets}};
    fake_call(&stage->driver, NULL, &call, stage);
    stage_poll(stage);

    uint8_t expected[sizeof blank + sizeof root + sizeof leaf] = {0};
    memcpy(expected, &blank, sizeof blank);
    const Buffer *message = &first->last[MESSAGE_CALL];
    assert_true(message->size > sizeof expected);
    assert_memory_equal(message->data + message->size - sizeof expected, expected, sizeof expected);
    assert_int_equal(first->counts[MESSAGE_ATTACH_STREAM], 2);
}

static void the_word_after_a_null_binder_is_converted_too(UNUSED void **state) {
    uint32_t words[] = {1, BINDER_TYPE_BINDER, 0x17f, 0, 0, 0, 0, 1, 1};
    say_parcel(first, MESSAGE_ONEWAY,
               (Request){OPEN_SLOT, .form = STABILITY_FORM_VERSIONED, words, sizeof words});
    words[7] = 0;
    assert_memory_equal(stage->last_call.data, words, sizeof words);
}

static void malformed_parcels_end_the_session(UNUSED void **state) {
    static const struct flat_binder_object binders[2] = {{.hdr.type = BINDER_TYPE_BINDER}};
    static const struct binder_buffer_object long_buffer = {{BINDER_TYPE_PTR}, .length = -8ULL};
    static const struct binder_buffer_object orphan = {{BINDER_TYPE_PTR},
                                                       .flags = BINDER_BUFFER_FLAG_HAS_PARENT};
    static const struct binder_fd_array_object array = {{BINDER_TYPE_FDA}, .num_fds = 1};
    static const struct {
        const char *reason;
        Request request;
    } cases[] = {
        {"smaller than its data", {.bytes = binders, 48, 24}},
        {"not that of its parts", {.bytes = binders, 24, 48}},
        {"misaligned", {.bytes = binders, 48, .offsets = {2}, 1}},
        {"out of order", {.bytes = binders, 48, .offsets = {0, 20}, 2}},
        {"outside the data", {.bytes = binders, 48, .offsets = {48}, 1}},
        {"no known type", {.bytes = binders, 48, .offsets = {24}, 1}},
        {"cut short", {.bytes = binders, 20, .n_offsets = 1}},
        {"lacks its attachment", {.bytes = binders, 24, .n_offsets = 1}},
        {"outside its parcel", {.bytes = &long_buffer, sizeof long_buffer, .n_offsets = 1}},
        {"address lies outside", {.bytes = &orphan, sizeof orphan, .n_offsets = 1}},
        {"descriptors lies outside", {.bytes = &array, sizeof array, .n_offsets = 1}},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        Request request = cases[i].request;
        request.slot = OPEN_SLOT;
        say_parcel(first, MESSAGE_CALL, request);
        assert_session_fails(first, cases[i].reason);
    }
    assert_int_equal(stage->n_calls, 0);
    assert_string_equal(second->failure, "");
}

static void malformed_messages_end_the_session(UNUSED void **state) {
    SAY(first, MESSAGE_RELEASE, OPEN_SLOT);
    assert_session_fails(first, "a malformed RELEASE message");
    SAY(first, MESSAGE_RELEASE, OPEN_SLOT, 2, 0);
    assert_session_fails(first, "more references than it was given");
    SAY(first, MESSAGE_TAKEN, 1, 64);
    assert_session_fails(first, "were not sent");
    say_parcel(first, MESSAGE_REPLY, (Request){.bytes = ""});
    assert_session_fails(first, "a call that was not made");
    SAY(first, MESSAGE_ATTACH_STREAM, 1, 2, 0);
    assert_session_fails(first, "no known direction");
    say_name(first, "manager", own_object(1));
    assert_session_fails(first, "reserved");
    say_name(first, "\xff", own_object(1));
    assert_session_fails(first, "not UTF-8");
    say_name(first, "one", own_object(1));
    say_name(first, "two", (Reference){REFERENCE_GRANTED, 1, true, .number = 2});
    assert_session_fails(first, "one slot for two objects");

    static uint8_t bytes[STREAM_WINDOW];
    SAY(first, MESSAGE_ATTACH_STREAM, 1, 2, STREAM_READABLE);
    for (int i = 0; i < 2; i++) {
        BEGIN(1, MESSAGE_STREAM_DATA, 2);
        wire_put_bin(&writer, bytes, sizeof bytes);
        say(first);
    }
    assert_session_fails(first, "past its end or its window");
}

static void a_stale_release_does_not_end_a_newer_hold(UNUSED void **state) {
    const uint64_t proxy = import_proxy();
    const uint32_t notices[] = {BR_ACQUIRE, BR_ACQUIRE, BR_RELEASE};
    for (size_t i = 0; i < ARRAY_SIZE(notices); i++)
        objects_on_notice(&stage->core, &(DriverReturn){notices[i], .node.ptr = proxy});
    say_name(first, "theirs", (Reference){.strong = true});
    assert_non_null(object_find_proxy(&stage->core, proxy));
}

static void finished_streams_cannot_pile_up_descriptors(UNUSED void **state) {
    struct rlimit limit;
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &limit), 0);
    limit.rlim_cur = limit.rlim_max;
    if (limit.rlim_max < 2 * (rlim_t)MAX_WAITING_FDS || setrlimit(RLIMIT_NOFILE, &limit) < 0) {
        print_message("the limit on descriptors is too low to reach the bridge's\n");
        skip();
    }
    for (uint64_t i = 1; i <= MAX_WAITING_FDS + 3; i++) {
        SAY(first, MESSAGE_ATTACH_STREAM, i, 2 * i, STREAM_READABLE);
        BEGIN(1, MESSAGE_STREAM_END, 2 * i);
        wire_put_bool(&writer, false);
        say(first);
    }
    assert_int_equal(first->counts[MESSAGE_STREAM_STOP], 3);
}

static void a_sender_that_ignores_the_refusal_fills_no_more_than_the_cap(UNUSED void **state) {
    static uint8_t bytes[1 << 20];
    const struct binder_transaction_data call = {.target.ptr = import_proxy(),
                                                 .flags = TF_ONE_WAY,
                                                 .data_size = sizeof bytes,
                                                 .data.ptr.buffer = (uintptr_t)bytes};
    for (size_t i = 0; i < ONEWAY_QUEUE_MAX / sizeof bytes + 4; i++) {
        fake_call(&stage->driver, NULL, &call, NULL);
        stage_poll(stage);
    }
    assert_true(fake_proxy(&stage->driver, call.target.ptr)->refuses_oneway);
    assert_in_range(stage->core.oneway.queued_cost, ONEWAY_QUEUE_MAX,
                    ONEWAY_QUEUE_MAX + sizeof bytes);
}

static void a_blocking_descriptor_does_not_hold_the_bridge(UNUSED void **state) {
    int ends[2];
    char byte;
    assert_int_equal(pipe(ends), 0);
    impatience_begin();
    const ssize_t n = read(ends[0], &byte, 1);
    impatience_end();
    assert_true(n < 0 && errno == EINTR);
    impatient_close(&ends[0]);
    impatient_close(&ends[1]);
}

static void unknown_messages_and_fields_are_ignored(UNUSED void **state) {
    SAY(first, 1000, 1, 2);
    SAY(first, MESSAGE_RELEASE, OPEN_SLOT, 1, 1, 99);
    assert_string_equal(first->failure, "");
    assert_null(grant_find(first->owner, OPEN_SLOT));
}

#define STAGED(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(void) {
    const struct CMUnitTest tests[] = {
        STAGED(a_peer_calls_only_what_it_was_given),
        STAGED(a_peer_passes_only_what_it_was_given),
        STAGED(a_weak_or_released_grant_cannot_be_called),
        STAGED(a_claim_needs_a_ticket_that_is_not_revoked),
        STAGED(calls_in_flight_are_limited_for_each_object),
        STAGED(nesting_is_limited),
        STAGED(names_objects_and_attachments_are_limited),
        STAGED(oneway_calls_cannot_overrun_their_window),
        STAGED(a_large_call_waits_for_room_and_a_small_one_does_not),
        STAGED(no_pointer_handle_or_descriptor_number_crosses),
        STAGED(the_word_after_a_null_binder_is_converted_too),
        STAGED(malformed_parcels_end_the_session),
        STAGED(malformed_messages_end_the_session),
        STAGED(a_stale_release_does_not_end_a_newer_hold),
        STAGED(finished_streams_cannot_pile_up_descriptors),
        STAGED(a_sender_that_ignores_the_refusal_fills_no_more_than_the_cap),
        STAGED(a_blocking_descriptor_does_not_hold_the_bridge),
        STAGED(unknown_messages_and_fields_are_ignored),
    };
    alarm(300);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
