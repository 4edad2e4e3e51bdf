/* What a probe's objects do. probe.h lists the codes. */
#include "cluster/probe.h"
#include <fcntl.h>
#include <pthread.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

enum {
    MAX_POOL_THREADS = 400,
    DUMP_SIZE = 300000,
    MAX_MADE_AT_ONCE = 3000,
};

typedef struct Answer {
    RawParcel parcel;
    const void *bytes; /* instead of the parcel */
    size_t size;
    uint32_t n_made; /* so many new objects instead */
    void *to_free;
    size_t buffers_size;
    int to_close;
} Answer;

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t unblocked = PTHREAD_COND_INITIALIZER;
/* Guarded by `lock`: */
static Counters counters;
static uint64_t last_object = MAIN_OBJECT;
static uint64_t n_unblocks;
static Flat kept[KEPT_SLOTS];

static void count(uint32_t *counter, int change) {
    pthread_mutex_lock(&lock);
    *counter += change;
    pthread_mutex_unlock(&lock);
}

Counters probe_counters(void) {
    pthread_mutex_lock(&lock);
    const Counters now = counters;
    pthread_mutex_unlock(&lock);
    return now;
}

static Flat local_object(uint64_t pointer) {
    return (Flat){
        .hdr.type = BINDER_TYPE_BINDER, .flags = FLAT_BINDER_FLAG_ACCEPTS_FDS, .binder = pointer};
}

Flat probe_make_object(void) {
    pthread_mutex_lock(&lock);
    const Flat object = local_object(++last_object);
    pthread_mutex_unlock(&lock);
    return object;
}

RawTransaction probe_make_many(uint32_t count) {
    static Flat objects[MAX_MADE_AT_ONCE];
    static binder_size_t offsets[MAX_MADE_AT_ONCE];
    CHECK(count <= MAX_MADE_AT_ONCE);
    for (size_t i = 0; i < count; i++) {
        objects[i] = probe_make_object();
        offsets[i] = i * sizeof *objects;
    }
    RawTransaction parcel = raw_plain_transaction(0, 0, 0, objects, count * sizeof *objects);
    parcel.offsets_size = count * sizeof *offsets;
    parcel.data.ptr.offsets = (uintptr_t)offsets;
    return parcel;
}

static Flat *slot_at(const RawTransaction *call, size_t offset) {
    CHECK(number_at(call, offset) < KEPT_SLOTS);
    return &kept[number_at(call, offset)];
}

static Flat read_slot(const RawTransaction *call) {
    pthread_mutex_lock(&lock);
    const Flat object = *slot_at(call, 0);
    pthread_mutex_unlock(&lock);
    return object;
}

static void write_slot(RawThread *thread, Flat *slot, Flat object) {
    probe_count_reference(&object, true);
    const struct binder_handle_cookie watch = {object.handle, object.handle};
    if (object.hdr.type == BINDER_TYPE_HANDLE)
        raw_put(thread, BC_REQUEST_DEATH_NOTIFICATION, &watch);
    pthread_mutex_lock(&lock);
    const Flat earlier = *slot;
    *slot = object;
    pthread_mutex_unlock(&lock);
    probe_count_reference(&earlier, false);
}

/* Adds the result of a call, and after 0 what it answered. */
static void add_result(Answer *answer, const RawTransaction *call) {
    RawTransaction reply;
    const int r = probe_try(call, &reply);
    raw_add_u32(&answer->parcel, (uint32_t)r);
    if (r == 0) {
        raw_add(&answer->parcel, raw_data(&reply), reply.data_size);
        probe_free(&reply);
    }
}

static void follow_chain(const RawTransaction *call, Answer *answer) {
    const size_t n_objects = call->offsets_size / sizeof(binder_size_t);
    if (n_objects > 0) {
        RawParcel rest = {0};
        for (size_t i = 1; i < n_objects; i++) {
            const Flat object = object_at(call, i);
            raw_add_object(&rest, &object, sizeof object);
        }
        const Flat next = object_at(call, 0);
        CHECK(next.hdr.type == BINDER_TYPE_HANDLE);
        const RawTransaction onward = raw_transaction(next.handle, CODE_CHAIN, 0, &rest);
        RawTransaction reply;
        if (probe_try(&onward, &reply) != 0)
            return;
        /* An empty answer says that the chain broke, here or further on. */
        const bool broke = reply.data_size == 0;
        raw_add(&answer->parcel, raw_data(&reply), reply.data_size);
        probe_free(&reply);
        if (broke)
            return;
    }
    const Who who = probe_who(call->target.ptr, call->sender_euid);
    raw_add(&answer->parcel, &who, sizeof who);
}

static void block(void) {
    pthread_mutex_lock(&lock);
    counters.blocked++;
    for (const uint64_t before = n_unblocks; n_unblocks == before;)
        pthread_cond_wait(&unblocked, &lock);
    counters.blocked--;
    pthread_mutex_unlock(&lock);
}

static void unblock(void) {
    pthread_mutex_lock(&lock);
    n_unblocks++;
    pthread_cond_broadcast(&unblocked);
    pthread_mutex_unlock(&lock);
}

static void count_in_order(uint32_t number) {
    pthread_mutex_lock(&lock);
    if (number == 0)
        counters.counted = 0;
    CHECK(number == counters.counted++);
    pthread_mutex_unlock(&lock);
}

static int fd_of(const RawTransaction *call, Answer *answer) {
    const Flat object = object_at(call, 0);
    CHECK(object.hdr.type == BINDER_TYPE_FD);
    return answer->to_close = (int)object.handle;
}

static void converse(int fd) {
    char chunk[4096];
    for (ssize_t n; (n = read(fd, chunk, sizeof chunk)) > 0;)
        CHECK(write(fd, chunk, (size_t)n) == n);
}

typedef struct Filling {
    int fd;
    size_t size;
} Filling;

static void *fill(void *argument) {
    Filling *filling = argument;
    pattern_write(filling->fd, filling->size);
    close(filling->fd);
    free(filling);
    return NULL;
}

static void open_pipe(size_t size, Answer *answer) {
    int ends[2];
    Filling *filling = malloc(sizeof *filling);
    CHECK(filling && pipe(ends) == 0);
    *filling = (Filling){ends[1], size};
    probe_start_thread(fill, filling);
    raw_add_fd(&answer->parcel, ends[0]);
    answer->to_close = ends[0];
}

static void gather(const RawTransaction *call, Answer *answer) {
    struct binder_buffer_object buffer;
    CHECK(raw_get_object(call, 0, &buffer, sizeof buffer) && buffer.length == sizeof(Root));
    const Root *root = (const Root *)buffer.buffer;
    for (size_t i = 0; i < COUNT_OF(root->fds); i++)
        CHECK(write(root->fds[i], (const char *)root->text + i, root->text_size - i) > 0);
    struct binder_fd_array_object array;
    answer->parcel = parcel_of_number(number_at(call, 0) + 1);
    for (size_t i = 0; i < 2; i++) {
        CHECK(raw_get_object(call, i, &buffer, sizeof buffer));
        raw_add_object(&answer->parcel, &buffer, sizeof buffer);
        answer->buffers_size += (buffer.length + 7) / 8 * 8;
    }
    CHECK(raw_get_object(call, 2, &array, sizeof array));
    raw_add_object(&answer->parcel, &array, sizeof array);
}

static void serve_descriptors(const RawTransaction *call, Answer *answer) {
    switch (call->code) {
    case CODE_WRITE:
        pattern_write(fd_of(call, answer), number_at(call, sizeof(Flat)));
        break;
    case CODE_DUMP:
        pattern_write(fd_of(call, answer), DUMP_SIZE);
        break;
    case CODE_READ:
        raw_add_u32(&answer->parcel,
                    (uint32_t)pattern_read(fd_of(call, answer), number_at(call, sizeof(Flat))));
        break;
    case CODE_COUNT_FD:
        count_in_order(number_at(call, sizeof(Flat)));
        CHECK(pattern_read(fd_of(call, answer), 0) == number_at(call, sizeof(Flat) + 4));
        break;
    case CODE_CONVERSE:
        converse(fd_of(call, answer));
        break;
    case CODE_OPEN:
        open_pipe(number_at(call, 0), answer);
        break;
    case CODE_OPEN_FILE:
        answer->to_close = pattern_file(number_at(call, 0));
        CHECK(fcntl(answer->to_close, F_ADD_SEALS, F_SEAL_WRITE) == 0);
        raw_add_fd(&answer->parcel, answer->to_close);
        break;
    case CODE_FILES:
        serve_files(call, &answer->parcel);
        break;
    case CODE_GATHER:
        gather(call, answer);
        break;
    default:
        raw_add_u32(&answer->parcel, 0);
    }
}

static void serve_objects(RawThread *thread, const RawTransaction *call, Answer *answer) {
    Flat object;
    RawTransaction onward;
    switch (call->code) {
    case CODE_MAKE:
    case CODE_FETCH:
        object = call->code == CODE_MAKE ? probe_make_object() : read_slot(call);
        raw_add_object(&answer->parcel, &object, sizeof object);
        break;
    case CODE_MAKE_MANY:
        answer->n_made = number_at(call, 0);
        break;
    case CODE_RETURN:
        object = object_at(call, 0);
        answer->parcel = parcel_of_object(&object, number_at(call, sizeof object));
        raw_add(&answer->parcel, raw_data(call), call->data_size);
        break;
    case CODE_KEEP:
        write_slot(thread, slot_at(call, sizeof object), object_at(call, 0));
        break;
    case CODE_DROP:
        write_slot(thread, slot_at(call, 0), (Flat){0});
        break;
    case CODE_ASK_KEPT:
        onward = raw_transaction(read_slot(call).handle, CODE_WHO, 0, NULL);
        add_result(answer, &onward);
        break;
    default:
        serve_descriptors(call, answer);
    }
}

static void serve(RawThread *thread, const RawTransaction *call, Answer *answer) {
    Who who;
    Counters now;
    switch (call->code) {
    case CODE_ECHO:
        answer->bytes = raw_data(call);
        answer->size = call->data_size;
        break;
    case CODE_PRODUCE:
        answer->size = number_at(call, 0);
        answer->bytes = answer->to_free = calloc(1, answer->size);
        break;
    case CODE_WHO:
        who = probe_who(call->target.ptr, call->sender_euid);
        raw_add(&answer->parcel, &who, sizeof who);
        break;
    case CODE_COUNTERS:
        now = probe_counters();
        raw_add(&answer->parcel, &now, sizeof now);
        break;
    case CODE_CHAIN:
        follow_chain(call, answer);
        break;
    case CODE_BLOCK:
        block();
        break;
    case CODE_UNBLOCK:
        unblock();
        break;
    case CODE_COUNT:
        count_in_order(number_at(call, 0));
        break;
    default:
        serve_objects(thread, call, answer);
    }
}

static void on_call(RawThread *thread, const RawTransaction *call) {
    Answer answer = {.to_close = -1};
    serve(thread, call, &answer);
    const RawTransaction reply = answer.n_made ? probe_make_many(answer.n_made)
                                 : answer.bytes
                                     ? raw_plain_transaction(0, 0, 0, answer.bytes, answer.size)
                                     : raw_transaction(0, 0, 0, &answer.parcel);
    if (answer.buffers_size > 0) {
        raw_put(thread, BC_REPLY_SG,
                &(struct binder_transaction_data_sg){reply, answer.buffers_size});
        raw_next(thread, &(RawReturn){0});
    } else if (!(call->flags & TF_ONE_WAY)) {
        raw_reply(thread, &reply);
    }
    probe_free(call);
    free(answer.to_free);
    if (answer.to_close >= 0)
        close(answer.to_close);
}

static void *loop(void *is_first) {
    raw_put(probe_thread(), is_first ? BC_ENTER_LOOPER : BC_REGISTER_LOOPER, NULL);
    while (raw_serve(probe_thread()) == 0)
        continue;
    /* The node has stopped. */
    _exit(0);
}

void probe_handle(RawThread *thread, const RawReturn *item) {
    const uint32_t command = item->command;
    const int change = command == BR_ACQUIRE || command == BR_INCREFS ? 1 : -1;
    if (command == BR_TRANSACTION)
        on_call(thread, &item->transaction);
    else if (command == BR_SPAWN_LOOPER)
        probe_start_thread(loop, NULL);
    else if (command == BR_DEAD_BINDER)
        count(&counters.deaths, 1);
    else if ((command == BR_ACQUIRE || command == BR_RELEASE) && item->node.ptr > MAIN_OBJECT)
        count(&counters.strong, change);
    else if ((command == BR_INCREFS || command == BR_DECREFS) && item->node.ptr > MAIN_OBJECT)
        count(&counters.weak, change);
}

void probe_start_pool(void) {
    static bool is_started;
    uint32_t limit = MAX_POOL_THREADS;
    CHECK(ioctl(probe_thread()->fd, BINDER_SET_MAX_THREADS, &limit) == 0);
    if (!is_started)
        probe_start_thread(loop, &is_started);
    is_started = true;
}

static void serve_names(const Flat *object, char **names) {
    probe_start_pool();
    for (char **name = names; *name; name++)
        probe_register(*name, object);
    puts("serving");
    for (;;)
        pause();
}

/* serve TAG NAME... */
void command_serve(char **words) {
    const Flat object = local_object(MAIN_OBJECT);
    serve_names(&object, words + 1);
}

/* serve-without-fds NAME... */
void command_serve_without_fds(char **words) {
    const Flat object = {.hdr.type = BINDER_TYPE_BINDER, .binder = MAIN_OBJECT};
    serve_names(&object, words);
}
