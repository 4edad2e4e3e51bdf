/* What an admitted peer can and cannot do, and what it is told. */
#include "bridge/lib/script.h"
#include <fcntl.h>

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

static void assert_arrives_dead(Reference reference) {
    const struct flat_binder_object given = pass(first, reference);
    assert_int_equal(given.hdr.type, BINDER_TYPE_BINDER);
    assert_true(fake_proxy(&stage->driver, given.binder)->is_retired);
}

static void a_peer_passes_only_what_it_was_given(UNUSED void **state) {
    const Reference secret = last_named(second);
    const Reference returned = {REFERENCE_RETURNED, OPEN_SLOT, true, .home = ""};
    assert_int_equal(pass(first, returned).handle, OPEN_HANDLE);
    assert_arrives_dead((Reference){REFERENCE_RETURNED, secret.slot, true, .home = ""});
    Reference round_trip = {REFERENCE_GRANTED, 5,      true, secret.number, secret.key,
                            secret.ticket,     "HERE", 0};
    assert_int_equal(pass(first, round_trip).handle, SECRET_HANDLE);
    round_trip.ticket.proof[0]++;
    assert_arrives_dead(round_trip);
}

static void a_weak_or_released_grant_cannot_be_called(UNUSED void **state) {
    SAY(first, MESSAGE_RELEASE, OPEN_SLOT, 0, 1);
    assert_call_fails(first, (Request){.slot = OPEN_SLOT}, "never given");
    assert_int_equal(stage->core.shared.alive[COUNTER_CALLS], 0);
    SAY(second, MESSAGE_RELEASE, OPEN_SLOT, 1, 1);
    assert_call_fails(second, (Request){.slot = OPEN_SLOT}, "never given");
}

static void nesting_and_relaying_are_limited(UNUSED void **state) {
    const struct binder_transaction_data back = {.target.ptr = import_proxy(first, own_object(1))};
    for (int depth = 0; depth < MAX_NESTING; depth += 2) {
        say_parcel(first, MESSAGE_CALL, (Request){.slot = OPEN_SLOT, .chain = 7});
        assert_int_equal(stage->last_thread->depth, depth + 1);
        fake_call(&stage->driver, stage->last_thread, &back, stage);
        stage_poll(stage);
    }
    assert_call_fails(first, (Request){.slot = OPEN_SLOT, .chain = 7}, "nested too deeply");
    assert_call_fails(first, (Request){.slot = OPEN_SLOT, .hops = MAX_HOPS + 1}, "relays");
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
    assert_int_equal(stage->core.shared.alive[COUNTER_OBJECTS], 2);
}

static void oneway_calls_cannot_overrun_their_window(UNUSED void **state) {
    static uint8_t bytes[1 << 20];
    stage->has_no_room = true;
    size_t sent = 0;
    for (; !first->failure[0] && sent < 2 * (size_t)ONEWAY_PEER_WINDOW; sent += sizeof bytes)
        say_parcel(first, MESSAGE_ONEWAY, (Request){OPEN_SLOT, .bytes = bytes, sizeof bytes});
    assert_true(sent > ONEWAY_PEER_WINDOW);
    assert_session_fails(first, "overrun their window");
    assert_int_equal(stage->core.shared.alive[COUNTER_ONEWAY_CALLS], 0);
}

static void a_large_call_waits_for_room_and_a_small_one_does_not(UNUSED void **state) {
    static uint8_t bytes[100000];
    struct binder_transaction_data call = {.target.ptr = import_proxy(first, own_object(1)),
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
        .target.ptr = import_proxy(first, own_object(1)),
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
    assert_int_equal(first->counts[MESSAGE_ATTACH_NULL], 2);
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

static void a_name_that_dies_with_a_relay_is_asked_for_again(UNUSED void **state) {
    const Reference relayed = {REFERENCE_GRANTED, 1, true, .number = 1, .home = "second"};
    const struct binder_transaction_data call = {.target.ptr = import_proxy(first, relayed),
                                                 .flags = TF_ONE_WAY};
    stage_disconnect(second);
    fake_call(&stage->driver, NULL, &call, NULL);
    stage_poll(stage);
    assert_int_equal(first->counts[MESSAGE_ONEWAY], 1);
    stage_connect(second);
    say_name(second, "theirs", own_object(1));
    SAY(first, MESSAGE_DEAD, 1);
    assert_int_equal(second->counts[MESSAGE_NAME_ASK], 1);
}

static void a_stale_release_does_not_end_a_newer_hold(UNUSED void **state) {
    const uint64_t proxy = import_proxy(first, own_object(1));
    const uint32_t notices[] = {BR_ACQUIRE, BR_ACQUIRE, BR_RELEASE};
    for (size_t i = 0; i < ARRAY_SIZE(notices); i++)
        objects_on_notice(&stage->core.objects, &(DriverReturn){notices[i], .node.ptr = proxy});
    say_name(first, "theirs.1", (Reference){.strong = true});
    assert_non_null(object_find_proxy(&stage->core.objects, proxy));
}

static void a_sender_that_ignores_the_refusal_fills_no_more_than_the_cap(UNUSED void **state) {
    static uint8_t bytes[1 << 20];
    const struct binder_transaction_data call = {.target.ptr = import_proxy(first, own_object(1)),
                                                 .flags = TF_ONE_WAY,
                                                 .data_size = sizeof bytes,
                                                 .data.ptr.buffer = (uintptr_t)bytes};
    for (size_t i = 0; i < ONEWAY_QUEUE_MAX / sizeof bytes + 4; i++) {
        fake_call(&stage->driver, NULL, &call, NULL);
        stage_poll(stage);
    }
    assert_true(fake_proxy(&stage->driver, call.target.ptr)->refuses_oneway);
    assert_in_range(stage->core.shared.oneway_queued, ONEWAY_QUEUE_MAX,
                    ONEWAY_QUEUE_MAX + sizeof bytes);
}

static void unknown_messages_and_fields_are_ignored(UNUSED void **state) {
    SAY(first, 1000, 1, 2);
    SAY(first, MESSAGE_RELEASE, OPEN_SLOT, 1, 1, 99);
    assert_string_equal(first->failure, "");
    assert_null(grant_find(first->owner, OPEN_SLOT));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        STAGED(a_peer_calls_only_what_it_was_given),
        STAGED(a_peer_passes_only_what_it_was_given),
        STAGED(a_weak_or_released_grant_cannot_be_called),
        STAGED(nesting_and_relaying_are_limited),
        STAGED(names_objects_and_attachments_are_limited),
        STAGED(oneway_calls_cannot_overrun_their_window),
        STAGED(a_large_call_waits_for_room_and_a_small_one_does_not),
        STAGED(no_pointer_handle_or_descriptor_number_crosses),
        STAGED(the_word_after_a_null_binder_is_converted_too),
        STAGED(malformed_parcels_end_the_session),
        STAGED(malformed_messages_end_the_session),
        STAGED(a_name_that_dies_with_a_relay_is_asked_for_again),
        STAGED(a_stale_release_does_not_end_a_newer_hold),
        STAGED(a_sender_that_ignores_the_refusal_fills_no_more_than_the_cap),
        STAGED(unknown_messages_and_fields_are_ignored),
    };
    alarm(300);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
