/*
 * The least that an echo over a stream can do: both ends know the size of a message, so there is no
 * header, and a small call costs each one write and one read. The receiver of oneway messages
 * reads as many at once as have come.
 */
#include "stream.h"
#include "file.h"

#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/socket.h>

/* In the place of a oneway message's number: asks how many have arrived. */
#define QUESTION UINT64_MAX

typedef struct Connection {
    Stream *stream;
    uint64_t arrived;
    int file; /* that is being received, if `arrived` is not 0 */
    size_t filled;
    uint8_t bytes[MESSAGE_MAX];
} Connection;

static Order served;
static int listener;
static Stream *server;
static size_t message_size;
static uint8_t scratch[MESSAGE_MAX];

/* A receiver needs the file somewhere, and memory is the fastest place. */
static void store_part(Connection *connection, const uint8_t *part) {
    if (connection->arrived == 0)
        connection->file = must_libc(memfd_create("received", MFD_CLOEXEC), "make a file");
    if (write(connection->file, part, served.size) != (ssize_t)served.size)
        die("cannot store a file");
    connection->arrived = (connection->arrived + served.size) % served.file_size;
    if (connection->arrived == 0) {
        stream_write(connection->stream, part, served.size);
        close(connection->file);
    }
}

static void serve_message(Connection *connection, const uint8_t *message) {
    const uint64_t question = QUESTION;
    if (served.file_size > 0)
        store_part(connection, message);
    else if (!served.oneway)
        stream_write(connection->stream, message, served.size);
    else if (memcmp(message, &question, sizeof(question)) == 0)
        stream_write(connection->stream, &connection->arrived, sizeof(connection->arrived));
    else
        connection->arrived = message_count_arrival(message, connection->arrived);
}

/* Reads once. At the end of the stream it frees the connection, and returns false. */
static bool serve_some(Connection *connection) {
    const size_t size = stream_read(connection->stream, connection->bytes + connection->filled,
                                    sizeof(connection->bytes) - connection->filled);
    if (size == 0) {
        stream_free(connection->stream);
        free(connection);
        return false;
    }
    size_t done = 0;
    for (connection->filled += size; connection->filled - done >= served.size; done += served.size)
        serve_message(connection, connection->bytes + done);
    connection->filled -= done;
    if (done)
        memmove(connection->bytes, connection->bytes + done, connection->filled);
    return true;
}

static int accept_socket(void) {
    return must_libc(accept4(listener, NULL, NULL, SOCK_CLOEXEC), "accept");
}

static Connection *connection_new(int fd) {
    Connection *connection = must_allocate(1, sizeof(*connection));
    connection->stream = stream_new_accepted(fd);
    return connection;
}

static void *serve_connection(void *connection) {
    while (serve_some(connection))
        continue;
    return NULL;
}

static void *serve_with_threads(UNUSED void *nothing) {
    for (;;)
        thread_run_detached(serve_connection, connection_new(accept_socket()));
    return NULL;
}

static void watch(int epoll, int fd, Connection *connection) {
    struct epoll_event event = {.events = EPOLLIN, .data.ptr = connection};
    must_libc(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event), "watch a socket");
}

static void *serve_with_epoll(UNUSED void *nothing) {
    const int epoll = must_libc(epoll_create1(EPOLL_CLOEXEC), "make an epoll");
    watch(epoll, listener, NULL);
    for (;;) {
        struct epoll_event events[64];
        const int count = epoll_wait(epoll, events, ARRAY_SIZE(events), -1);
        for (int i = 0; i < count; i++) {
            if (events[i].data.ptr) {
                serve_some(events[i].data.ptr);
            } else {
                const int fd = accept_socket();
                watch(epoll, fd, connection_new(fd));
            }
        }
    }
    return NULL;
}

static void serve(const Order *order, Outcome *outcome) {
    served = *order;
    listener = stream_listen(order, outcome);
    thread_run_detached(order->threads == 1 ? serve_with_epoll : serve_with_threads, NULL);
}

static void connect_server(const Order *order, UNUSED Outcome *outcome) {
    server = stream_new_dialled(order);
    message_size = order->size;
}

static void expect(const Message *message) {
    for (size_t filled = 0, size; filled < message->size; filled += size)
        if (!(size = stream_read(server, scratch + filled, message->size - filled)))
            die("the service has gone");
    message_check_reply(message, scratch, message->size);
}

static void step_oneway(UNUSED const Order *order, const Message *message) {
    stream_write(server, message->bytes, message->size);
}

static void step_echo(const Order *order, const Message *message) {
    step_oneway(order, message);
    expect(message);
}

static void step_file(const Order *order, const Message *message) {
    AUTO_CLOSE int file = file_open_with(order, message);
    for (ssize_t n; (n = read(file, scratch, sizeof(scratch))) > 0;)
        stream_write(server, scratch, (size_t)n);
    expect(message);
}

static void settle_oneway(UNUSED const Outcome *outcome, uint64_t sent) {
    const uint64_t question = QUESTION;
    memcpy(scratch, &question, sizeof(question));
    stream_write(server, scratch, message_size);
    expect(&(Message){.bytes = (const uint8_t *)&sent, .size = sizeof(sent), .number = sent});
}

const Action transport[OP_COUNT] = {
    [OP_SERVE] = {.once = serve},
    [OP_CONNECT] = {.once = connect_server},
    [OP_ECHO] = {.step = step_echo},
    [OP_FILE] = {.step = step_file},
    [OP_ONEWAY] = {.step = step_oneway, .settle = settle_oneway},
    [OP_STREAM] = {.step = step_oneway, .settle = settle_oneway},
};
