#include "bridge/lib/script.h"

Stage *stage;
Session *first;
Session *second;
WireWriter writer;
pid_t calling_pid;
uid_t calling_uid;

int script_set_up(UNUSED void **state) {
    stage = stage_new();
    first = &stage->sessions[0];
    second = &stage->sessions[1];
    return 0;
}

int script_tear_down(UNUSED void **state) {
    stage_free(stage);
    wire_writer_deinit(&writer);
    return 0;
}

void begin(const uint64_t *numbers, size_t count, size_t n_more) {
    wire_writer_reset(&writer);
    wire_put_array(&writer, count + n_more);
    for (size_t i = 0; i < count; i++)
        wire_put_uint(&writer, numbers[i]);
}

void say(Session *session) {
    stage_deliver(session, wire_writer_bytes(&writer));
    stage_poll(stage);
}

void say_parcel(Session *session, MessageType type, Request request) {
    BEGIN(2, type, 1, request.slot, request.chain, request.hops, 0, 1, 0, request.form,
          request.attached, request.data_size);
    wire_put_array(&writer, request.n_offsets);
    for (size_t i = 0; i < request.n_offsets; i++)
        wire_put_uint(&writer, request.offsets[i]);
    wire_put_bin(&writer, request.bytes, request.size ? request.size : request.data_size);
    say(session);
}

void say_name(Session *session, const char *name, Reference reference) {
    BEGIN(5, MESSAGE_NAME);
    wire_put_string(&writer, name);
    reference_write(&writer, &reference);
    wire_put_uint(&writer, STABILITY_SYSTEM);
    wire_put_uint(&writer, DUMP_PRIORITY_DEFAULT);
    wire_put_bool(&writer, false);
    say(session);
}

Reference own_object(uint64_t slot) {
    return (Reference){REFERENCE_GRANTED, slot, true, .number = slot};
}

void open_last(WireReader *reader, const Session *session, MessageType type) {
    wire_open(reader, (WireBytes){session->last[type].data, session->last[type].size});
    assert_int_equal(wire_get_u64(reader), type);
}

Reference last_named(const Session *session) {
    WireReader reader;
    char name[SERVICE_NAME_SIZE];
    Reference reference;
    open_last(&reader, session, MESSAGE_NAME);
    wire_get_string(&reader, name, sizeof name);
    reference_read(&reader, &reference);
    return reference;
}

void assert_call_fails(Session *session, Request request, const char *reason) {
    const size_t n_calls = stage->n_calls;
    const size_t n_failures = session->counts[MESSAGE_FAIL];
    say_parcel(session, MESSAGE_CALL, request);
    const Buffer *failure = &session->last[MESSAGE_FAIL];
    assert_int_equal(stage->n_calls, n_calls);
    assert_int_equal(session->counts[MESSAGE_FAIL], n_failures + 1);
    assert_non_null(memmem(failure->data, failure->size, reason, strlen(reason)));
    assert_string_equal(session->failure, "");
}

void assert_session_fails(Session *session, const char *reason) {
    if (!strstr(session->failure, reason))
        fail_msg("'%s' is not in '%s'", reason, session->failure);
    stage_reconnect(session);
}

void assert_failure(const char *reason) {
    const FailureLog *failures = &stage->core.failures;
    assert_true(failures->count > 0);
    assert_string_equal(failures->records[(failures->count - 1) % KEPT_FAILURES].reason, reason);
}

uint64_t import_proxy(Session *session, Reference reference) {
    NameChange change;
    struct flat_binder_object flat;
    char name[32];
    snprintf(name, sizeof name, "theirs.%u", (unsigned)reference.slot);
    say_name(session, name, reference);
    do
        assert_true(directory_take_change(&stage->core.directory, &change));
    while (!change.service.object);
    assert_int_equal(object_to_flat(change.service.object, true, &flat), 0);
    object_drop(change.service.object, true);
    return flat.binder;
}

struct flat_binder_object pass(Session *session, Reference reference) {
    const struct flat_binder_object forged = fake_handle_object(SECRET_HANDLE, true);
    BEGIN(1, MESSAGE_ATTACH_OBJECT, 9);
    reference_write(&writer, &reference);
    say(session);
    say_parcel(
        session, MESSAGE_ONEWAY,
        (Request){OPEN_SLOT, .attached = 9, .bytes = &forged, sizeof forged, .n_offsets = 1});
    struct flat_binder_object given;
    memcpy(&given, stage->last_call.data, sizeof given);
    return given;
}

void call_with_bytes(uint64_t proxy, uint32_t flags, size_t size) {
    static uint8_t bytes[4 << 20];
    const struct binder_transaction_data call = {.target.ptr = proxy,
                                                 .flags = flags,
                                                 .sender_pid = calling_pid,
                                                 .data_size = size,
                                                 .data.ptr.buffer = (uintptr_t)bytes};
    fake_call(&stage->driver, NULL, &call, stage);
    stage_poll(stage);
}

void call_with_fd(uint64_t proxy, uint32_t flags, int fd) {
    static const binder_size_t offset = 0;
    assert_true(fd >= 0);
    const struct binder_fd_object object = {.hdr.type = BINDER_TYPE_FD, .fd = (uint32_t)fd};
    const struct binder_transaction_data call = {
        .target.ptr = proxy,
        .flags = flags,
        .sender_pid = calling_pid,
        .sender_euid = calling_uid,
        .data_size = sizeof object,
        .offsets_size = sizeof offset,
        .data.ptr = {(uintptr_t)&object, (uintptr_t)&offset}};
    fake_call(&stage->driver, NULL, &call, stage);
    stage_poll(stage);
}

void await_count(const Session *session, MessageType type, size_t count) {
    while (session->counts[type] < count) {
        usleep(1000);
        stage_run_loop(stage);
    }
}
