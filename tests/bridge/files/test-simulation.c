/*
 * Two bridges on the simulated network, with real descriptors. A client and a service write to a
 * file, a pipe, a socket and an eventfd at random while connections break, and each checks at every
 * call and reply that it sees all that the other did before. Every message for descriptors occurs.
 */
#include "base/clock.h"
#include "bridge/blocking/file-worker.h"
#include "bridge/lib/world.h"
#include "lib/testing.h"
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/socket.h>

enum {
    FILE_SIZE = 150000,
    ROUNDS = 25,
    N_FDS = 5,
    BULK_SIZE = 200000, /* enough for the stream to ask for a wider window */
};

/* The client owns the file's even bytes and the service the odd ones, so they share every page. */
typedef struct Side {
    size_t parity;
    int file;
    int pipe;
    int event;
    int socket;
} Side;

static World *world;
static Loop *loop;
static Side client = {.file = -1};
static Side service;
static uint8_t content[FILE_SIZE];
static uint8_t n_piped;   /* each byte in the pipe is the count of those before it */
static uint8_t n_unpiped; /* by either side */
static size_t n_received; /* from the socket, by either side */
static uint64_t n_events;
static FakeThread *serving;
static bool is_answered;
static unsigned n_schedules = 4;

static uint64_t below(uint64_t bound) {
    return network_random(world->network, bound);
}

static void require_writes_of(const Side *writer, const Side *reader) {
    static uint8_t seen[FILE_SIZE];
    REQUIRE(pread(reader->file, seen, FILE_SIZE, 0) == FILE_SIZE);
    for (size_t i = writer->parity; i < FILE_SIZE; i += 2)
        REQUIRE(seen[i] == content[i]);
}

static void *on_call(UNUSED FakeDriver *driver, FakeThread *thread, const FakeTransaction *call,
                     UNUSED uid_t uid) {
    const struct binder_transaction_data *data = &call->transaction_data;
    if (data->offsets_size == sizeof(binder_size_t))
        return serving = thread;
    if (data->offsets_size > 0) {
        struct binder_fd_object objects[N_FDS];
        memcpy(objects, (const void *)data->data.ptr.buffer, sizeof objects);
        service = (Side){1, dup((int)objects[0].fd), dup((int)objects[1].fd),
                         dup((int)objects[2].fd), dup((int)objects[3].fd)};
        REQUIRE(write((int)objects[4].fd, "null", 4) == 4);
    }
    require_writes_of(&client, &service);
    eventfd_t count = 0;
    REQUIRE((eventfd_read(service.event, &count) == 0) == (n_events > 0) && count == n_events);
    n_events = 0;
    return serving = thread;
}

static void on_reply(UNUSED FakeDriver *driver, UNUSED void *tag, const FakeTransaction *reply) {
    REQUIRE(reply && !(reply->transaction_data.flags & TF_STATUS_CODE) && !reply->buffers_size);
    if (client.file >= 0)
        require_writes_of(&service, &client);
    if (reply->transaction_data.offsets_size > 0) {
        const struct binder_fd_object *pipe = (const void *)reply->transaction_data.data.ptr.buffer;
        REQUIRE(file_cached_status((int)pipe->fd).stx_ino ==
                file_cached_status(client.pipe).stx_ino);
    }
    is_answered = true;
}

static void exit_loop(LoopTask *task) {
    loop_exit(task->loop, 0);
}

/* The loop's clock is far ahead of the network's, so every timer is due in every turn. */
static void take_turn(void) {
    LoopTask task;
    loop_task_init(&task, loop, exit_loop);
    loop_task_schedule(&task);
    REQUIRE(loop_run(loop) == 0);
    if (below(60) == 0)
        network_cut(world->network, 0, 1);
    world_run(world, below(2 * NS_PER_MS));
    if (below(20) == 0)
        REQUIRE(network_settle(world->network));
    sched_yield();
}

static void write_to_file(const Side *side) {
    const size_t start = below(FILE_SIZE / 2) * 2 + side->parity;
    const size_t stride = 2 + 2 * below(2) * below(2000);
    for (size_t i = start, n = 1 + below(8); i < FILE_SIZE && n > 0; i += stride, n--) {
        content[i] = (uint8_t)below(3);
        REQUIRE(pwrite(side->file, &content[i], 1, (off_t)i) == 1);
    }
}

static void read_from_pipe(const Side *side) {
    uint8_t bytes[40];
    const ssize_t n = read(side->pipe, bytes, below(sizeof bytes));
    for (ssize_t i = 0; i < n; i++)
        REQUIRE(bytes[i] == n_unpiped++);
}

static void write_to_pipe(int writer) {
    for (size_t n = below(40); n > 0; n--, n_piped++)
        REQUIRE(write(writer, &n_piped, 1) == 1);
}

/* Each byte in the socket is the count of those before it too. */
static void read_from_socket(const Side *side, size_t most) {
    static uint8_t bytes[BULK_SIZE];
    const ssize_t n = read(side->socket, bytes, most);
    for (ssize_t i = 0; i < n; i++)
        REQUIRE(bytes[i] == (uint8_t)n_received++);
}

static size_t fill_socket(int fd) {
    static uint8_t bytes[BULK_SIZE];
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = (uint8_t)i;
    const ssize_t n = write(fd, bytes, sizeof bytes);
    REQUIRE(n > 0);
    return (size_t)n;
}

static void reply_perhaps_with_pipe(void) {
    static const binder_size_t offset = 0;
    struct binder_fd_object object = {.hdr.type = BINDER_TYPE_FD};
    struct binder_transaction_data reply = {.sender_pid = getpid(),
                                            .data.ptr = {(uintptr_t)&object, (uintptr_t)&offset}};
    if (below(5) == 0) {
        object.fd = (uint32_t)dup(service.pipe);
        reply.data_size = sizeof object;
        reply.offsets_size = sizeof offset;
    }
    fake_reply(serving, &reply);
}

/* The side that waits goes on writing, so that changes cross on the way. */
static void run_round(struct binder_transaction_data *call, int writer) {
    write_to_file(&client);
    write_to_pipe(writer);
    read_from_pipe(&client);
    n_events = below(3);
    REQUIRE(n_events == 0 || eventfd_write(client.event, n_events) == 0);
    serving = NULL;
    is_answered = false;
    fake_call(&world->hosts[0].driver, NULL, call, world);
    for (; !serving; take_turn())
        if (call->offsets_size == 0 && below(4) == 0)
            write_to_file(&service);

    write_to_file(&service);
    read_from_pipe(&service);
    read_from_socket(&service, below(BULK_SIZE / ROUNDS));
    reply_perhaps_with_pipe();
    for (; !is_answered; take_turn())
        if (below(4) == 0)
            write_to_file(&client);
    call->data_size = call->offsets_size = 0;
}

static size_t count_shared(void) {
    size_t count = 0;
    for (unsigned i = 0; i < 2; i++) {
        const size_t *alive = world->hosts[i].core.shared.alive;
        count += alive[COUNTER_STREAMS] + alive[COUNTER_MIRRORS];
    }
    return count;
}

/* The search for holders skips this process, unless a parcel has named it as its sender. */
static void send_eventfd_that_nobody_keeps(uint64_t proxy) {
    static const binder_size_t offset = 0;
    const size_t *count = &world->hosts[0].core.shared.alive[COUNTER_EVENTFDS];
    const struct binder_fd_object object = {{BINDER_TYPE_FD}, .fd = (uint32_t)eventfd(0, 0)};
    serving = NULL;
    is_answered = false;
    fake_call(
        &world->hosts[0].driver, NULL,
        &(struct binder_transaction_data){.target.ptr = proxy,
                                          .sender_pid = getpid(),
                                          .data_size = sizeof object,
                                          .offsets_size = sizeof offset,
                                          .data.ptr = {(uintptr_t)&object, (uintptr_t)&offset}},
        world);
    while (!serving)
        take_turn();
    REQUIRE(*count == 1);
    fake_reply(serving, &(struct binder_transaction_data){.sender_pid = INT_MAX});
    while (!is_answered || *count == 1)
        take_turn();
}

static void close_side(Side *side) {
    fd_close(&side->file);
    fd_close(&side->pipe);
    fd_close(&side->event);
    fd_close(&side->socket);
}

static uint64_t start_hosts(uint64_t seed) {
    world = world_new(seed, 2);
    REQUIRE(loop_new(&loop) == 0 && file_workers_start(loop) == 0);
    for (unsigned i = 0; i < 2; i++) {
        host_start(&world->hosts[i]);
        world->hosts[i].core.shared.loop = loop;
        world->hosts[i].driver.on_call = on_call;
        world->hosts[i].driver.on_reply = on_reply;
    }
    host_set_name(&world->hosts[1], 0, host_make_thing(&world->hosts[1]));
    world_settle(world);
    return host_look_up(&world->hosts[0], 1, 0).proxy;
}

static void run_schedule(uint64_t seed) {
    binder_size_t offsets[N_FDS];
    const uint64_t proxy = start_hosts(seed);
    send_eventfd_that_nobody_keeps(proxy);
    FILE *file = tmpfile();
    int ends[2];
    REQUIRE(file && ftruncate(fileno(file), FILE_SIZE) == 0 && pipe2(ends, O_NONBLOCK) == 0);
    memset(content, 0, sizeof content);
    n_piped = n_unpiped = 0;
    n_received = 0;
    int sockets[2];
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, sockets) == 0);
    const size_t n_sent = fill_socket(sockets[1]);
    client = (Side){0, dup(fileno(file)), ends[0], eventfd(0, EFD_NONBLOCK), sockets[0]};
    AUTO_CLOSE int null = open("/dev/null", O_WRONLY);
    const int fds[N_FDS] = {client.file, client.pipe, client.event, client.socket, null};
    struct binder_fd_object objects[N_FDS];
    for (size_t i = 0; i < N_FDS; i++) {
        objects[i] = (struct binder_fd_object){{BINDER_TYPE_FD}, .fd = (uint32_t)dup(fds[i])};
        offsets[i] = i * sizeof *objects;
    }
    struct binder_transaction_data call = {.target.ptr = proxy,
                                           .sender_pid = getpid(),
                                           .data_size = sizeof objects,
                                           .offsets_size = sizeof offsets,
                                           .data.ptr = {(uintptr_t)objects, (uintptr_t)offsets}};
    for (int round = 0; round < ROUNDS; round++)
        run_round(&call, ends[1]);

    /* What the service writes last arrives without a call, and the rest of the pipe is left. */
    write_to_file(&service);
    close_side(&service);
    while (count_shared() > 0) {
        world_run(world, 20 * NS_PER_MS);
        take_turn();
    }
    read_from_socket(&client, BULK_SIZE);
    REQUIRE(n_received == n_sent && close(sockets[1]) == 0);
    require_writes_of(&service, &client);
    require_writes_of(&client, &client);
    while (n_unpiped != n_piped)
        read_from_pipe(&client);

    close_side(&client);
    fd_close(&ends[1]);
    REQUIRE(fclose(file) == 0);
    host_stop(&world->hosts[0], true);
    world_run(world, 2 * NETWORK_TIMEOUT_MS * NS_PER_MS);
    host_stop(&world->hosts[1], true);
    file_workers_stop();
    network_free(world->network);
    loop_free(loop);
    free(world);
}

static void each_side_sees_what_the_other_did_before(UNUSED void **state) {
    for (uint64_t seed = 1; seed <= n_schedules; seed++)
        run_schedule(seed);
}

int main(int argc, char **argv) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(each_side_sees_what_the_other_did_before)};
    if (argc == 2)
        n_schedules = (unsigned)strtoul(argv[1], NULL, 10);
    else
        alarm(300);
    signal(SIGIO, SIG_IGN);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
