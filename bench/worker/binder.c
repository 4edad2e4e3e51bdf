/* The binder worker's calls. */
#include "binder.h"
#include "file.h"

#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

enum {
    FIRST_OBJECT_POINTER = 1 << 30, /* above those of names */
    ARRIVAL_POLL_US = 100,
};

static uint32_t service;

static void connect_service(UNUSED const Order *order, UNUSED Outcome *outcome) {
    service = names_get(0);
    must(raw_flush(binder_thread()), "write to the driver");
}

static void expect_echo(const RawTransaction *call, const Message *message) {
    const RawTransaction reply = binder_call(call);
    message_check_reply(message, raw_data(&reply), reply.data_size);
    binder_free(&reply);
}

static void call_plain(Code code, const Message *message) {
    const RawTransaction call =
        raw_plain_transaction(service, code, TF_ACCEPT_FDS, message->bytes, message->size);
    expect_echo(&call, message);
}

static void call_with_object(Code code, const Message *message, binder_uintptr_t pointer) {
    RawParcel parcel;
    /* Someone must read the notices that nobody holds the object any more. */
    binder_start_pool(0);
    parcel.size = parcel.n_objects = 0;
    raw_add(&parcel, message->bytes, message->size);
    raw_add_binder(&parcel, pointer, pointer, 0);
    const RawTransaction call = raw_transaction(service, code, TF_ACCEPT_FDS, &parcel);
    expect_echo(&call, message);
}

static void step_echo(UNUSED const Order *order, const Message *message) {
    call_plain(CODE_ECHO, message);
}

static void step_lend(UNUSED const Order *order, const Message *message) {
    call_with_object(CODE_ECHO, message, FIRST_OBJECT_POINTER);
}

static void step_give(UNUSED const Order *order, const Message *message) {
    call_with_object(CODE_KEEP, message, FIRST_OBJECT_POINTER + message->number);
}

static void drop_objects(uint64_t count, uint64_t sent) {
    call_plain(CODE_DROP, &(Message){.bytes = (const uint8_t *)&sent, .size = sizeof(sent)});
    must(raw_flush(binder_thread()), "write to the driver");
    for (uint64_t i = 0; i < count; i++)
        binder_await_release();
}

static void settle_give(const Outcome *outcome, uint64_t sent) {
    drop_objects(outcome->calls, sent);
}

static void step_give_many(UNUSED const Order *order, const Message *message) {
    static struct flat_binder_object objects[MANY_BINDERS];
    static binder_size_t offsets[MANY_BINDERS];
    binder_start_pool(0);
    for (size_t i = 0; i < MANY_BINDERS; i++) {
        objects[i] = (struct flat_binder_object){.hdr.type = BINDER_TYPE_BINDER,
                                                 .binder = FIRST_OBJECT_POINTER +
                                                           message->number * MANY_BINDERS + i};
        offsets[i] = i * sizeof(*objects);
    }
    RawTransaction call = raw_plain_transaction(service, CODE_KEEP, 0, objects, sizeof(objects));
    call.offsets_size = sizeof(offsets);
    call.data.ptr.offsets = (uintptr_t)offsets;
    expect_echo(&call, &(Message){.bytes = message->bytes, .number = message->number});
}

static void settle_give_many(const Outcome *outcome, uint64_t sent) {
    drop_objects(outcome->calls * MANY_BINDERS, sent);
}

/* Binder never blocks a sender: it refuses the call while the receiver's allowance is spent. */
static void step_oneway(UNUSED const Order *order, const Message *message) {
    const RawTransaction call = raw_plain_transaction(
        service, CODE_ONEWAY, TF_ONE_WAY | TF_ACCEPT_FDS, message->bytes, message->size);
    int error;
    while ((error = raw_call(binder_thread(), &call, NULL)) == -ECOMM)
        sched_yield();
    must(error, "make a oneway call");
}

/* A two-way call overtakes oneway ones, so it takes polling. */
static void settle_oneway(UNUSED const Outcome *outcome, uint64_t expected) {
    const RawTransaction call = raw_transaction(service, CODE_ARRIVED, TF_ACCEPT_FDS, NULL);
    for (;; usleep(ARRIVAL_POLL_US)) {
        const RawTransaction reply = binder_call(&call);
        const bool reached = reply.data_size == sizeof(expected) &&
                             memcmp(raw_data(&reply), &expected, sizeof(expected)) == 0;
        binder_free(&reply);
        if (reached)
            return;
    }
}

/* Returns the end to write to. */
static int send_pipe(uint64_t message_size) {
    int ends[2];
    must_libc(pipe2(ends, O_CLOEXEC), "make a pipe");
    RawParcel parcel = {0};
    raw_add(&parcel, &message_size, sizeof(message_size));
    raw_add_fd(&parcel, ends[0]);
    const RawTransaction call = raw_transaction(service, CODE_READ, TF_ACCEPT_FDS, &parcel);
    const RawTransaction reply = binder_call(&call);
    binder_free(&reply);
    close(ends[0]);
    return ends[1];
}

static void step_stream(UNUSED const Order *order, const Message *message) {
    static int pipe = -1;
    if (pipe < 0)
        pipe = send_pipe(message->size);
    for (size_t done = 0; done < message->size;)
        done += (size_t)must_libc((int)write(pipe, message->bytes + done, message->size - done),
                                  "write to the pipe");
}

static void settle_stream(UNUSED const Outcome *outcome, uint64_t sent) {
    call_plain(CODE_AWAIT, &(Message){.bytes = (const uint8_t *)&sent, .size = sizeof(sent)});
}

static void expect_excerpt(Excerpt excerpt, int fd, const Message *message) {
    RawParcel parcel;
    parcel.size = parcel.n_objects = 0;
    raw_add(&parcel, &excerpt, sizeof(excerpt));
    if (fd >= 0)
        raw_add_fd(&parcel, fd);
    const RawTransaction call = raw_transaction(service, CODE_EXCERPT, TF_ACCEPT_FDS, &parcel);
    expect_echo(&call, message);
}

static void step_file(const Order *order, const Message *message) {
    AUTO_CLOSE int file = file_open_with(order, message);
    expect_excerpt((Excerpt){order->file_size - order->size, order->size, true}, file, message);
}

static void step_heap(const Order *order, const Message *message) {
    static uint8_t *heap;
    AUTO_CLOSE int fd = -1;
    if (!heap) {
        fd = must_libc(memfd_create("heap", MFD_CLOEXEC | MFD_ALLOW_SEALING), "make a heap");
        must_libc(ftruncate(fd, (off_t)order->file_size), "size the heap");
        heap = mmap(NULL, order->file_size, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
        if (heap == MAP_FAILED)
            die("cannot map the heap");
        memset(heap, 1, order->file_size);
        must_libc(fcntl(fd, F_ADD_SEALS, F_SEAL_GROW | F_SEAL_SHRINK | F_SEAL_FUTURE_WRITE),
                  "seal the heap");
    }
    const uint64_t position = message->number * order->size % order->file_size;
    memcpy(heap + position, message->bytes, message->size);
    expect_excerpt((Excerpt){position, order->size, false}, fd, message);
}

static void *gather_one(void *count) {
    call_plain(CODE_GATHER, &(Message){.bytes = count, .size = sizeof(uint32_t)});
    must(raw_flush(binder_thread()), "write to the driver");
    must_libc(ioctl(binder_thread()->fd, BINDER_THREAD_EXIT, NULL), "end a thread");
    return NULL;
}

static void step_gather(const Order *order, UNUSED const Message *message) {
    uint32_t count = order->count;
    AUTO_FREE pthread_t *threads = must_allocate(count, sizeof(*threads));
    for (size_t i = 0; i < count; i++)
        must(-pthread_create(&threads[i], NULL, gather_one, &count), "start a thread");
    for (size_t i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
}

static void step_open(UNUSED const Order *order, UNUSED const Message *message) {
    close(must_libc(open("/etc/passwd", O_RDONLY | O_CLOEXEC), "open a file"));
}

const Action transport[OP_COUNT] = {
    [OP_SERVE] = {.once = names_publish},
    [OP_CONNECT] = {.once = connect_service},
    [OP_WATCH] = {.once = names_watch},
    [OP_AWAIT] = {.once = names_await},
    [OP_CENSUS] = {.once = names_census},
    [OP_ECHO] = {.step = step_echo},
    [OP_ONEWAY] = {.step = step_oneway, .settle = settle_oneway},
    [OP_STREAM] = {.step = step_stream, .settle = settle_stream},
    [OP_FILE] = {.step = step_file},
    [OP_HEAP] = {.step = step_heap},
    [OP_LEND] = {.step = step_lend},
    [OP_GIVE] = {.step = step_give, .settle = settle_give},
    [OP_GIVE_MANY] = {.step = step_give_many, .settle = settle_give_many},
    [OP_LOOKUP] = {.step = names_look_up},
    [OP_OPEN] = {.step = step_open},
    [OP_GATHER] = {.step = step_gather},
};
