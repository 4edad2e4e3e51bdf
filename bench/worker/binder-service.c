#include "binder.h"

#include "base/buffer.h"
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <sys/ioctl.h>

enum {
    USUAL_THREADS = 15, /* libbinder's */
    ARRIVAL_POLL_US = 200,
};

static RawDevice device;
static sem_t notifications;
static sem_t releases;
static _Atomic uint64_t arrived;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER; /* guards all below */
static pthread_cond_t all_gathered = PTHREAD_COND_INITIALIZER;
static uint32_t gathered;
static uint64_t gatherings; /* that are over */
static Buffer kept;         /* of uint32_t handles */

/* The reply is only queued, so its bytes must last until this thread's next call. */
static void answer(RawThread *thread, const void *bytes, size_t size) {
    const RawTransaction reply = raw_plain_transaction(0, 0, 0, bytes, size);
    must(raw_put(thread, BC_REPLY, &reply), "reply");
}

/* Objects come last, and are not sent back. */
static void echo(RawThread *thread, const RawTransaction *call) {
    const size_t object_size =
        call->offsets_size / sizeof(binder_size_t) * sizeof(struct flat_binder_object);
    if (object_size && !binder_handle_in(call))
        die("an object did not arrive as a handle");
    answer(thread, raw_data(call), call->data_size - object_size);
}

static void keep(RawThread *thread, const RawTransaction *call) {
    struct flat_binder_object object;
    pthread_mutex_lock(&lock);
    for (size_t i = 0; raw_get_object(call, i, &object, sizeof(object)); i++) {
        must(raw_put(thread, BC_ACQUIRE, &object.handle), "acquire a handle");
        must(buffer_append(&kept, &object.handle, sizeof(object.handle)), "keep a handle");
    }
    pthread_mutex_unlock(&lock);
}

static void drop_all(RawThread *thread) {
    pthread_mutex_lock(&lock);
    for (size_t at = 0; at < kept.size; at += sizeof(uint32_t))
        must(raw_put(thread, BC_RELEASE, kept.data + at), "release a handle");
    kept.size = 0;
    pthread_mutex_unlock(&lock);
}

static void gather(const RawTransaction *call) {
    uint32_t count;
    memcpy(&count, raw_data(call), sizeof(count));
    pthread_mutex_lock(&lock);
    const uint64_t gathering = gatherings;
    if (++gathered == count) {
        gathered = 0;
        gatherings++;
        pthread_cond_broadcast(&all_gathered);
    }
    while (gatherings == gathering)
        pthread_cond_wait(&all_gathered, &lock);
    pthread_mutex_unlock(&lock);
}

typedef struct Pipe {
    int fd;
    uint64_t message_size;
    uint8_t message[MESSAGE_MAX];
} Pipe;

static void *read_pipe(void *argument) {
    AUTO_FREE Pipe *pipe = argument;
    size_t filled = 0;
    for (ssize_t n;
         (n = read(pipe->fd, pipe->message + filled, pipe->message_size - filled)) > 0;) {
        filled = (filled + (size_t)n) % pipe->message_size;
        if (filled == 0)
            arrived = message_count_arrival(pipe->message, arrived);
    }
    close(pipe->fd);
    return NULL;
}

static void start_reading(const RawTransaction *call) {
    struct binder_fd_object object;
    if (!raw_get_object(call, 0, &object, sizeof(object)) || object.hdr.type != BINDER_TYPE_FD)
        die("a pipe did not arrive");
    Pipe *pipe = must_allocate(1, sizeof(*pipe));
    pipe->fd = (int)object.fd;
    memcpy(&pipe->message_size, raw_data(call), sizeof(pipe->message_size));
    thread_run_detached(read_pipe, pipe);
}

static void send_excerpt(RawThread *thread, const RawTransaction *call) {
    static uint8_t bytes[MESSAGE_MAX];
    static int file = -1;
    struct binder_fd_object object;
    Excerpt excerpt;
    memcpy(&excerpt, raw_data(call), sizeof(excerpt));
    if (raw_get_object(call, 0, &object, sizeof(object)))
        file = (int)object.fd;
    const ssize_t n = pread(file, bytes, excerpt.size, (off_t)excerpt.position);
    answer(thread, bytes, (size_t)must_libc((int)n, "read a file"));
    if (excerpt.is_last)
        fd_close(&file);
}

static void serve_call(RawThread *thread, const RawTransaction *call) {
    static _Thread_local uint64_t count;
    switch (call->code) {
    case CODE_NOTIFY:
        sem_post(&notifications);
        break;
    case CODE_PING:
    case CODE_ECHO:
        echo(thread, call);
        break;
    case CODE_KEEP:
        keep(thread, call);
        echo(thread, call);
        break;
    case CODE_DROP:
        drop_all(thread);
        echo(thread, call);
        break;
    case CODE_ONEWAY:
        /* The driver delivers one at a time. */
        count = message_count_arrival(raw_data(call), arrived);
        atomic_store_explicit(&arrived, count, memory_order_release);
        break;
    case CODE_ARRIVED:
        count = arrived;
        answer(thread, &count, sizeof(count));
        break;
    case CODE_GATHER:
        gather(call);
        echo(thread, call);
        break;
    case CODE_READ:
        start_reading(call);
        answer(thread, NULL, 0);
        break;
    case CODE_EXCERPT:
        send_excerpt(thread, call);
        break;
    case CODE_AWAIT:
        memcpy(&count, raw_data(call), sizeof(count));
        while (arrived < count)
            usleep(ARRIVAL_POLL_US);
        echo(thread, call);
        break;
    default:
        die("unknown call %#x", call->code);
    }
    must(raw_free(thread, call), "free a buffer");
}

static _Noreturn void loop(uint32_t greeting) {
    RawThread *thread = binder_thread();
    must(raw_put(thread, greeting, NULL), "join the thread pool");
    for (;;)
        must(raw_serve(thread), "serve");
}

static void *first_looper(UNUSED void *nothing) {
    loop(BC_ENTER_LOOPER);
}

static void *requested_looper(UNUSED void *nothing) {
    loop(BC_REGISTER_LOOPER);
}

static void handle_return(RawThread *thread, const RawReturn *item) {
    if (item->command == BR_TRANSACTION)
        serve_call(thread, &item->transaction);
    else if (item->command == BR_SPAWN_LOOPER)
        thread_run_detached(requested_looper, NULL);
    else if (item->command == BR_RELEASE)
        sem_post(&releases);
}

static void open_device(void) {
    sem_init(&notifications, 0, 0);
    sem_init(&releases, 0, 0);
    must(raw_open(&device, DEVICE_PATH, RAW_MAP_SIZE), "open " DEVICE_PATH);
}

RawThread *binder_thread(void) {
    static pthread_once_t opened = PTHREAD_ONCE_INIT;
    static _Thread_local RawThread thread;
    if (!thread.handler) {
        pthread_once(&opened, open_device);
        thread = (RawThread){.fd = device.fd, .handler = handle_return};
    }
    return &thread;
}

void binder_start_pool(uint32_t threads) {
    static bool started;
    if (started)
        return;
    started = true;
    const uint32_t most = threads ? threads : USUAL_THREADS;
    must_libc(ioctl(binder_thread()->fd, BINDER_SET_MAX_THREADS, &most), "size the thread pool");
    thread_run_detached(first_looper, NULL);
}

void binder_await_notification(void) {
    must_libc(sem_wait(&notifications), "wait for a name");
}

void binder_await_release(void) {
    must_libc(sem_wait(&releases), "wait for a release");
}
