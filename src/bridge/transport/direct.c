/*
 * The direct transport: the loop reads and writes plain sockets, so no byte passes through another
 * thread. It queues nothing itself. What the kernel has no room for stays with the sender.
 */
#include "base/clock.h"
#include "bridge/transport/transport-private.h"
#include <errno.h>
#include <linux/sockios.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>

enum {
    READ_SIZE = 128 << 10,
    ACCEPTS_PER_TURN = 32,
    ACCEPT_RETRY_MS = 100,
    EXIT_POLL_MS = 2,
};

typedef struct DirectTransport DirectTransport;

typedef struct DirectConnection {
    TcpConnection base;
    DirectTransport *transport;
    TcpHandler *handler; /* NULL once closed */
    LoopWatch watch;
    bool connected;
    bool broken;     /* a write has failed */
    List entry;      /* in its listener's connections; once closed, in the transport's `flushing` */
    LoopTimer timer; /* ends the flushing, or reports a dial that failed at once */
} DirectConnection;

typedef struct DirectListener DirectListener;

typedef struct ListeningSocket {
    DirectListener *listener;
    LoopWatch watch;
    LoopTimer retry;
    List entry;
} ListeningSocket;

struct DirectListener {
    Listener base;
    DirectTransport *transport;
    List sockets;
    List connections;
};

struct DirectTransport {
    Transport base;
    List flushing; /* oldest first */
    size_t n_flushing;
    DirectConnection *current; /* whose owner is being called; NULL once that has closed it */
    uint8_t input[READ_SIZE];
};

static DirectConnection *connection_of(TcpConnection *tcp) {
    return CONTAINER_OF(tcp, DirectConnection, base);
}

static DirectTransport *transport_of(Transport *transport) {
    return CONTAINER_OF(transport, DirectTransport, base);
}

static void close_watched(LoopWatch *watch) {
    loop_watch_stop(watch);
    close(watch->fd);
}

static void connection_free(DirectConnection *connection) {
    list_unlink(&connection->entry);
    loop_timer_stop(&connection->timer);
    close_watched(&connection->watch);
    free(connection);
}

static void stop_flushing(DirectConnection *connection) {
    connection->transport->n_flushing--;
    connection_free(connection);
}

static void connection_end(DirectConnection *connection) {
    if (connection->handler)
        connection->handler->ended(connection->handler);
    else
        stop_flushing(connection);
}

static void on_connection_timer(LoopTimer *timer) {
    connection_end(CONTAINER_OF(timer, DirectConnection, timer));
}

/* One read for each turn: a second would seldom find anything, and the loop says when it would. */
static void connection_read(DirectConnection *connection) {
    uint8_t *input = connection->transport->input;
    const ssize_t size = recv(connection->watch.fd, input, READ_SIZE, 0);
    if (size == 0 || (size < 0 && errno != EAGAIN && errno != EINTR))
        connection_end(connection);
    else if (size > 0 && connection->handler)
        connection->handler->received(connection->handler, (WireBytes){input, (size_t)size});
}

static void set_remote_address(DirectConnection *connection, const struct sockaddr *address,
                               socklen_t size) {
    char host[NUMERIC_HOST_SIZE];
    const bool known = getnameinfo(address, size, host, sizeof host, NULL, 0, NI_NUMERICHOST) == 0;
    tcp_set_remote_host(&connection->base, known ? host : NULL);
}

/* A connection that was made and then reset may still hold the bytes that say why. */
static void finish_dial(DirectConnection *connection) {
    int error = 0;
    socklen_t size = sizeof error;
    if (getsockopt(connection->watch.fd, SOL_SOCKET, SO_ERROR, &error, &size) < 0 ||
        (error != 0 && error != ECONNRESET && error != EPIPE) ||
        loop_watch_change(&connection->watch, EPOLLIN) < 0) {
        connection_end(connection);
        return;
    }
    connection->connected = true;
    connection->handler->connected(connection->handler);
}

static void on_connection_ready(LoopWatch *watch, uint32_t events) {
    DirectConnection *connection = CONTAINER_OF(watch, DirectConnection, watch);
    DirectTransport *transport = connection->transport;
    if (!connection->connected) {
        finish_dial(connection);
        return;
    }
    transport->current = connection;
    if (events & EPOLLOUT) {
        loop_watch_change(watch, EPOLLIN);
        if (connection->handler)
            connection->handler->writable(connection->handler);
    }
    if (transport->current && events != EPOLLOUT)
        connection_read(connection);
    transport->current = NULL;
}

/* Takes over `*fd` if it succeeds. */
static int connection_new(DirectConnection **connection, DirectTransport *transport, int *fd,
                          uint32_t events) {
    const int on = 1;
    if (setsockopt(*fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) < 0)
        return -errno;
    DirectConnection *made = malloc(sizeof *made);
    if (!made)
        return -ENOMEM;
    *made = (DirectConnection){.base.ops = transport->base.ops, .transport = transport};
    list_init(&made->entry);
    loop_timer_init(&made->timer, transport->base.loop, on_connection_timer);
    const int r =
        loop_watch_start(&made->watch, transport->base.loop, *fd, events, on_connection_ready);
    if (r < 0) {
        free(made);
        return r;
    }
    *fd = -1;
    *connection = made;
    return 0;
}

typedef struct SocketAddress {
    struct sockaddr_storage storage;
    socklen_t size;
} SocketAddress;

/* Returns a socket of the family of `host`, which is numeric, or a negative errno. */
static int open_socket(SocketAddress *address, const char *host, uint16_t port) {
    const struct addrinfo hints = {.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV,
                                   .ai_socktype = SOCK_STREAM};
    struct addrinfo *found;
    char service[sizeof "65535"];
    snprintf(service, sizeof service, "%u", port);
    if (getaddrinfo(host, service, &hints, &found) != 0)
        return -EADDRNOTAVAIL;
    address->size = found->ai_addrlen;
    memcpy(&address->storage, found->ai_addr, address->size);
    freeaddrinfo(found);
    const int fd =
        socket(address->storage.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    return fd < 0 ? -errno : fd;
}

static int direct_dial(TcpConnection **tcp, Transport *transport, const char *host, uint16_t port,
                       TcpHandler *handler) {
    SocketAddress address = {0};
    AUTO_CLOSE int fd = open_socket(&address, host, port);
    if (fd < 0)
        return fd;
    const bool failed = connect(fd, (const struct sockaddr *)&address.storage, address.size) < 0 &&
                        errno != EINPROGRESS && errno != EINTR;
    DirectConnection *connection = NULL;
    const int r = connection_new(&connection, transport_of(transport), &fd, EPOLLOUT);
    if (!connection)
        return r;
    connection->handler = handler;
    tcp_set_remote_host(&connection->base, host);
    if (failed) {
        loop_watch_stop(&connection->watch);
        loop_timer_set(&connection->timer, 0);
    }
    *tcp = &connection->base;
    return 0;
}

static void direct_confirm(TcpConnection *tcp) {
    loop_watch_allow_trying(&connection_of(tcp)->watch);
}

/* A failed write is left for the reading side to report, after the peer's last words. */
static int direct_send(TcpConnection *tcp, Buffer *bytes) {
    DirectConnection *connection = connection_of(tcp);
    LoopWatch *watch = &connection->watch;
    if (!connection->broken) {
        const ssize_t size = send(watch->fd, bytes->data, bytes->size, MSG_NOSIGNAL);
        if (size >= 0 || errno == EAGAIN || errno == EINTR) {
            buffer_consume(bytes, (size_t)MAX(size, 0));
            if (bytes->size == 0)
                return 0;
            return loop_watch_change(watch, EPOLLIN | EPOLLOUT) < 0 ? -EPIPE : -EAGAIN;
        }
        connection->broken = true;
        shutdown(watch->fd, SHUT_RDWR);
    }
    bytes->size = 0;
    return 0;
}

/* Closing a socket that has unread bytes resets it, so one that flushes is read to its end. */
static void direct_close(TcpConnection *tcp, bool flush) {
    DirectConnection *connection = connection_of(tcp);
    DirectTransport *transport = connection->transport;
    if (transport->current == connection)
        transport->current = NULL;
    if (!flush || !connection->connected || shutdown(connection->watch.fd, SHUT_WR) < 0) {
        connection_free(connection);
        return;
    }
    connection->handler = NULL;
    list_unlink(&connection->entry);
    list_append(&transport->flushing, &connection->entry);
    loop_timer_set(&connection->timer, loop_now(transport->base.loop) + FLUSH_MS * NS_PER_MS);
    if (++transport->n_flushing > MAX_FLUSHING)
        stop_flushing(CONTAINER_OF(transport->flushing.next, DirectConnection, entry));
}

/* 0 or a negative errno, which is -EAGAIN when nobody is waiting. */
static int accept_one(ListeningSocket *listening) {
    DirectListener *listener = listening->listener;
    const Transport *transport = &listener->transport->base;
    SocketAddress address = {.size = sizeof address.storage};
    AUTO_CLOSE int fd = accept4(listening->watch.fd, (struct sockaddr *)&address.storage,
                                &address.size, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd < 0)
        return errno == ECONNABORTED ? 0 : -errno;
    DirectConnection *connection = NULL;
    const int r = connection_new(&connection, listener->transport, &fd, EPOLLIN);
    if (!connection)
        return r;
    connection->connected = true;
    set_remote_address(connection, (const struct sockaddr *)&address.storage, address.size);
    list_append(&listener->connections, &connection->entry);
    connection->handler = transport->accept(transport->context, &connection->base);
    if (connection->handler)
        connection->handler->connected(connection->handler);
    else
        connection_free(connection);
    return 0;
}

static void on_listening_ready(LoopWatch *watch, UNUSED uint32_t events) {
    ListeningSocket *listening = CONTAINER_OF(watch, ListeningSocket, watch);
    int r = 0;
    for (int i = 0; i < ACCEPTS_PER_TURN && r == 0; i++)
        r = accept_one(listening);
    /* Without descriptors or memory the socket stays ready, and would keep the loop busy. */
    if (r < 0 && r != -EAGAIN) {
        loop_watch_change(watch, 0);
        loop_timer_set(&listening->retry, loop_now(watch->loop) + ACCEPT_RETRY_MS * NS_PER_MS);
    }
}

static void on_listening_retry(LoopTimer *timer) {
    loop_watch_change(&CONTAINER_OF(timer, ListeningSocket, retry)->watch, EPOLLIN);
}

static int direct_listener_new(Listener **listener, Transport *transport) {
    DirectListener *made = malloc(sizeof *made);
    if (!made)
        return -ENOMEM;
    *made = (DirectListener){.base.ops = transport->ops, .transport = transport_of(transport)};
    list_init(&made->sockets);
    list_init(&made->connections);
    *listener = &made->base;
    return 0;
}

static int direct_listener_bind(Listener *base, const char *host, uint16_t port) {
    DirectListener *listener = CONTAINER_OF(base, DirectListener, base);
    Loop *loop = listener->transport->base.loop;
    const int on = 1;
    const int off = 0;
    SocketAddress address = {0};
    AUTO_CLOSE int fd = open_socket(&address, host, port);
    if (fd < 0)
        return fd;
    /* As on the other transport, [::] takes IPv4 connections too. */
    if (address.storage.ss_family == AF_INET6)
        setsockopt(fd, IPPROTO_IPV6, IPV6_V6ONLY, &off, sizeof off);
    if (setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) < 0 ||
        bind(fd, (const struct sockaddr *)&address.storage, address.size) < 0 ||
        listen(fd, LISTEN_BACKLOG) < 0)
        return -errno;
    ListeningSocket *listening = calloc(1, sizeof *listening);
    if (!listening)
        return -ENOMEM;
    const int r = loop_watch_start(&listening->watch, loop, fd, EPOLLIN, on_listening_ready);
    if (r < 0) {
        free(listening);
        return r;
    }
    fd_take(&fd);
    listening->listener = listener;
    loop_timer_init(&listening->retry, loop, on_listening_retry);
    list_append(&listener->sockets, &listening->entry);
    return 0;
}

static void direct_listener_free(Listener *base) {
    DirectListener *listener = CONTAINER_OF(base, DirectListener, base);
    for (ListeningSocket *each; (each = LIST_POP(&listener->sockets, ListeningSocket, entry));) {
        loop_timer_stop(&each->retry);
        close_watched(&each->watch);
        free(each);
    }
    for (DirectConnection *each;
         (each = LIST_POP(&listener->connections, DirectConnection, entry));)
        connection_end(each);
    free(listener);
}

/* Whether the other host has yet to acknowledge bytes, and still can. */
static bool is_delivering(int fd) {
    int unacknowledged = 0;
    struct tcp_info info = {0};
    socklen_t size = sizeof info;
    /* The end of the stream counts as one byte. */
    return ioctl(fd, SIOCOUTQ, &unacknowledged) == 0 && unacknowledged > 1 &&
           getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &size) == 0 && info.tcpi_state != TCP_CLOSE;
}

static void direct_free(Transport *base) {
    DirectTransport *transport = transport_of(base);
    const uint64_t deadline = clock_now() + FLUSH_MS * NS_PER_MS;
    for (DirectConnection *each;
         (each = LIST_POP(&transport->flushing, DirectConnection, entry));) {
        while (is_delivering(each->watch.fd) && clock_now() < deadline)
            poll(NULL, 0, EXIT_POLL_MS);
        connection_free(each);
    }
    free(transport);
}

int direct_transport_new(Transport **transport, Loop *loop) {
    static const TransportOps ops = {
        .free = direct_free,
        .listener_new = direct_listener_new,
        .listener_bind = direct_listener_bind,
        .listener_free = direct_listener_free,
        .dial = direct_dial,
        .confirm = direct_confirm,
        .send = direct_send,
        .close = direct_close,
    };
    DirectTransport *made = calloc(1, sizeof *made);
    if (!made)
        return -ENOMEM;
    made->base = (Transport){.ops = &ops, .loop = loop};
    list_init(&made->flushing);
    *transport = &made->base;
    return 0;
}
