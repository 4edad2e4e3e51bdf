#include "bridge/lib/stage.h"
#include <stdarg.h>

const char *session_peer_name(const Session *session) {
    return session->name;
}

Abilities session_abilities(const Session *session) {
    return session->abilities;
}

void session_set_owner(Session *session, void *owner) {
    session->owner = owner;
}

void *session_owner(const Session *session) {
    return session->owner;
}

size_t session_window(UNUSED const Session *session) {
    return SESSION_MIN_WINDOW;
}

bool session_is_congested(const Session *session) {
    return session->is_congested;
}

void session_send(Session *session, uint64_t channel, const WireWriter *head, WireBytes tail) {
    const WireBytes start = wire_writer_bytes(head);
    const uint8_t type = start.data[1];
    /* Only vndbinder's types are too large for that one byte, which then announces two. */
    if (type >= MESSAGE_TYPE_END) {
        session->vendor_counts[start.data[3]]++;
        return;
    }
    Buffer *message = &session->last[type];
    message->size = 0;
    REQUIRE(buffer_append(message, start.data, start.size) == 0);
    REQUIRE(tail.size == 0 || buffer_append(message, tail.data, tail.size) == 0);
    session->counts[type]++;

    WireReader reader;
    wire_open(&reader, (WireBytes){message->data, message->size});
    REQUIRE(!wire_error(&reader));
    REQUIRE(message->size <= (channel == 0 ? SESSION_SMALL_SIZE : SESSION_MAX_MESSAGE_SIZE));
}

void session_fail(Session *session, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(session->failure, sizeof session->failure, format, arguments);
    va_end(arguments);
}

static void *on_call(FakeDriver *driver, FakeThread *thread, const FakeTransaction *call,
                     UNUSED uid_t uid) {
    Stage *stage = CONTAINER_OF(driver, Stage, driver);
    if (stage->has_no_room)
        return NULL;
    const struct binder_transaction_data *data = &call->transaction_data;
    stage->n_calls++;
    stage->last_thread = data->flags & TF_ONE_WAY ? NULL : thread;
    if (stage->keeps_fd)
        stage->kept_fd = dup((int)((const struct binder_fd_object *)data->data.ptr.buffer)->fd);
    stage->keeps_fd = false;
    stage->last_call.size = 0;
    REQUIRE(data->data_size == 0 ||
            buffer_append(&stage->last_call, (const void *)data->data.ptr.buffer,
                          data->data_size) == 0);
    return stage;
}

static void on_reply(UNUSED FakeDriver *driver, UNUSED void *tag,
                     UNUSED const FakeTransaction *reply) {
}

void stage_poll(Stage *stage) {
    stage->vendor_core.shared.now = stage->core.shared.now;
    while (core_poll(&stage->core) || core_poll(&stage->vendor_core))
        continue;
}

static void exit_loop(LoopTask *task) {
    loop_exit(task->loop, 0);
}

void stage_run_loop(Stage *stage) {
    LoopTask task;
    loop_task_init(&task, stage->loop, exit_loop);
    loop_task_schedule(&task);
    REQUIRE(loop_run(stage->loop) == 0);
    stage_poll(stage);
}

void stage_deliver(Session *session, WireBytes message) {
    SessionHandler *handler = &session->stage->core.handler;
    if (!session->failure[0])
        handler->message(handler, session, message);
}

static void session_begin(Stage *stage, size_t index) {
    Session *session = &stage->sessions[index];
    *session =
        (Session){.stage = stage, .name = stage->peers[index].name, .abilities = stage->abilities};
    if (!stage->peers_claim_names)
        session->abilities &= ~ABILITY_BIT(ABILITY_NAME_OFFERS);
    stage->core.handler.up(&stage->core.handler, session);
}

static void session_end(Session *session) {
    SessionHandler *handler = &session->stage->core.handler;
    handler->down(handler, session);
    for (size_t type = 0; type < MESSAGE_TYPE_END; type++)
        buffer_deinit(&session->last[type]);
}

void stage_disconnect(Session *session) {
    session_end(session);
    stage_poll(session->stage);
}

void stage_connect(Session *session) {
    session_begin(session->stage, (size_t)(session - session->stage->sessions));
}

void stage_reconnect(Session *session) {
    stage_disconnect(session);
    stage_connect(session);
}

static void add_name(Stage *stage, const char *name, uint32_t handle) {
    const struct flat_binder_object flat = fake_handle_object(handle, true);
    directory_set_local(&stage->core.directory, name,
                        &(Service){.object = object_from_flat(&stage->core.objects, &flat)});
}

Stage *stage_new(void) {
    static const char *patterns[] = {"open", "*", "vndbinder:*"};
    Stage *stage = memory_zeroed(sizeof *stage);
    for (size_t i = 0; i < STAGE_PEERS; i++)
        stage->peers[i] = (PeerConfig){.name = i == 0 ? "first" : "Second",
                                       .exports = {&patterns[i], 1},
                                       .imports = {&patterns[1], 2},
                                       .timeout_ns = 1};
    stage->config = (Config){.node = {"here", .android = RELEASE_DEFAULT},
                             .peers = stage->peers,
                             .n_peers = STAGE_PEERS};
    stage->abilities = ABILITIES_ALL;
    fake_driver_init(&stage->driver);
    stage->driver.on_call = on_call;
    stage->driver.on_reply = on_reply;
    REQUIRE(loop_new(&stage->loop) == 0);
    REQUIRE(core_init(&stage->core, &stage->driver.base, stage->loop, &stage->config) == 0);
    fake_driver_init(&stage->vendor_driver);
    stage->vendor_driver.on_reply = on_reply;
    REQUIRE(core_init_next(&stage->vendor_core, &stage->core, &stage->vendor_driver.base,
                           DOMAIN_VNDBINDER) == 0);
    add_name(stage, "open", OPEN_HANDLE);
    add_name(stage, "secret", SECRET_HANDLE);
    for (size_t i = 0; i < STAGE_PEERS; i++)
        session_begin(stage, i);
    stage_poll(stage);
    return stage;
}

void stage_free(Stage *stage) {
    stage_poll(stage);
    for (size_t i = 0; i < STAGE_PEERS; i++)
        session_end(&stage->sessions[i]);
    stage_poll(stage);
    REQUIRE(core_deinit(&stage->vendor_core) == 0);
    REQUIRE(fake_driver_is_clear(&stage->vendor_driver));
    fake_driver_deinit(&stage->vendor_driver);
    REQUIRE(core_deinit(&stage->core) == 0);
    REQUIRE(fake_driver_is_clear(&stage->driver));
    fake_driver_deinit(&stage->driver);
    loop_free(stage->loop);
    buffer_deinit(&stage->last_call);
    free(stage);
}
