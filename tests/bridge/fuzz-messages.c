/*
 * Messages and parcels from two admitted peers. An input is a series of steps: one byte that says
 * who sends and what happens next, one byte of length, and the message.
 */
#include "base/clock.h"
#include "bridge/blocking/file-worker.h"
#include "bridge/lib/stage.h"
#include <fcntl.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

enum {
    STEP_SECOND_PEER = 1 << 0,
    STEP_NO_ROOM = 1 << 1,
    STEP_CONGESTED = 1 << 2,
    STEP_TIME_PASSES = 1 << 3,
    STEP_ANSWER = 1 << 4,
    STEP_CALL_NAMES = 1 << 5,
    STEP_RECONNECT = 1 << 6,
    STEP_ON_DEMAND = 1 << 7, /* from here on, as with our own servicemanager */
};

/* Calls each name that the peers have offered, with that very object as the argument. */
static void call_names(Stage *stage, Core *core, FakeDriver *driver) {
    static const binder_size_t offset = 0;
    NameChange change;
    while (directory_take_change(&core->directory, &change)) {
        struct flat_binder_object flat;
        Object *object = change.service.object;
        if (change.kind == NAME_REGISTERED && !object)
            directory_borrow(&core->directory, change.name, change.node);
        if (change.kind == NAME_DECLARED)
            directory_start(&core->directory, change.name, change.node);
        if (object && !object->is_local && object_to_flat(object, true, &flat) == 0) {
            struct binder_transaction_data call = {
                .target.ptr = flat.binder,
                .data_size = sizeof flat,
                .offsets_size = sizeof offset,
                .data.ptr = {(uintptr_t)&flat, (uintptr_t)&offset}};
            fake_call(driver, NULL, &call, stage);
            call.flags = TF_ONE_WAY;
            fake_call(driver, NULL, &call, NULL);
            stage_poll(stage);
        }
        object_drop(object, true);
    }
}

/* The servicemanager answers a demand, or else reports on the name that both peers may have. */
static void answer_demand(Stage *stage, bool is_registered) {
    const struct flat_binder_object flat = fake_handle_object(OPEN_HANDLE, true);
    Demand demand = {.name = "open"};
    directory_take_demand(&stage->core.directory, &demand);
    directory_set_local(
        &stage->core.directory, demand.name,
        &(Service){.object = is_registered ? object_from_flat(&stage->core.objects, &flat) : NULL});
}

/* Answers with one descriptor of each kind, so that the peer has ours to speak of. */
static void reply_with_descriptors(FakeThread *thread) {
    int ends[2];
    int sockets[2];
    REQUIRE(pipe(ends) == 0 && socketpair(AF_UNIX, SOCK_SEQPACKET, 0, sockets) == 0);
    REQUIRE(write(ends[1], "pipe", 4) == 4 && write(sockets[1], "packet", 6) == 6);
    fd_close(&sockets[1]);
    const int fds[] = {memfd_create("empty", 0), ends[0], ends[1], sockets[0], eventfd(1, 0)};
    struct binder_fd_object objects[ARRAY_SIZE(fds)];
    binder_size_t offsets[ARRAY_SIZE(fds)];
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++) {
        objects[i] = (struct binder_fd_object){{BINDER_TYPE_FD}, .fd = (uint32_t)fds[i]};
        offsets[i] = i * sizeof *objects;
    }
    fake_reply(thread, &(struct binder_transaction_data){
                           .data_size = sizeof objects,
                           .offsets_size = sizeof offsets,
                           .data.ptr = {(uintptr_t)objects, (uintptr_t)offsets}});
}

/* File workers are threads, and an input should have the same effect each time. */
static void finish_file_work(Stage *stage) {
    for (int turn = 0; turn < 2; turn++) {
        stage_run_loop(stage);
        while (file_workers_are_busy())
            usleep(20);
    }
}

static void take_step(Stage *stage, uint8_t step, WireBytes message) {
    Session *session = &stage->sessions[step & STEP_SECOND_PEER];
    const bool was_congested = session->is_congested;
    stage->has_no_room = step & STEP_NO_ROOM;
    stage->last_thread = NULL;
    session->is_congested = step & STEP_CONGESTED;
    if (was_congested && !session->is_congested)
        stage->core.handler.drained(&stage->core.handler, session);
    stage_deliver(session, message);
    if ((step & STEP_ANSWER) && (step & STEP_TIME_PASSES) && stage->last_thread)
        reply_with_descriptors(stage->last_thread);
    else if ((step & STEP_ANSWER) && stage->last_thread)
        fake_reply(stage->last_thread, &(struct binder_transaction_data){0});
    if (step & STEP_ON_DEMAND) {
        stage->core.directory.is_on_demand = stage->peers_claim_names = true;
        answer_demand(stage, !(step & STEP_NO_ROOM));
    }
    if (step & STEP_TIME_PASSES)
        stage->core.shared.now += 100 * NS_PER_MS;
    stage_poll(stage);
    if (step & STEP_TIME_PASSES)
        finish_file_work(stage);
    if (step & STEP_CALL_NAMES) {
        call_names(stage, &stage->core, &stage->driver);
        call_names(stage, &stage->vendor_core, &stage->vendor_driver);
    }
    if (session->failure[0] || (step & STEP_RECONNECT))
        stage_reconnect(session);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    signal(SIGPIPE, SIG_IGN);
    static const char *declared[] = {"open", "lazy"};
    static ServiceConfig provider = {.name = "provider", .provides = {declared, 2}};
    Stage *stage = stage_new();
    stage->config.services = &provider;
    stage->config.n_services = 1;
    stage->vendor_core.directory.is_on_demand = true;
    stage->vendor_core.failures.log_limit = (LogLimit){.count = UINT32_MAX / 2};
    stage->core.failures.log_limit = (LogLimit){.count = UINT32_MAX / 2};
    while (size >= 2) {
        /* A copy of its own lets the sanitizer see a read past the message. */
        const size_t length = MIN(data[1], size - 2);
        AUTO_FREE uint8_t *message = memory_resize(NULL, length);
        memcpy(message, data + 2, length);
        take_step(stage, data[0], (WireBytes){message, length});
        data += 2 + length;
        size -= 2 + length;
    }
    stage_free(stage);
    return 0;
}
