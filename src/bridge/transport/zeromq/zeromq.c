/*
 * How this file lives with ZMQ_STREAM:
 *
 * - Each dial has its own socket, closed when the connection ends, so libzmq never gets to
 *   reconnect and send old ciphertext on a new connection. Its reconnection is put off for days
 *   rather than switched off, since that would discard the last bytes received, the very ones that
 *   say why. Only a monitor hears of a failed dial.
 * - libzmq names a connection's descriptor (ZMQ_SRCFD) in a notice that is read later. By then it
 *   may have closed that descriptor and used the number again, so nothing is done to the socket
 *   until tcp_confirm, and from then on only to a duplicate.
 * - libzmq closes an accepted connection only once it has written all that is queued. The kernel
 *   takes a handshake whole, but a confirmed peer may stop reading. So that one is ended by
 *   shutting down the duplicate, which libzmq takes for the peer's doing.
 * - ZMQ_FD signals commands, not messages, and any call may consume the signal. So a socket is read
 *   until it is empty, and asked again after each send. Nothing signals that there is room again.
 * - The notice of a disconnection can be lost. Owners have time limits, and so do closed
 * connections.
 */
#include "base/clock.h"
#include "base/table.h"
#include "bridge/transport/transport-private.h"
#include "bridge/transport/zeromq/io-thread-affinity.h"
#include "bridge/transport/zeromq/write-through.h"
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <zmq.h>

enum {
    /* In messages: libzmq reads 8 KiB at a time, and we send up to 160 KiB. */
    RECEIVE_QUEUE = 64,
    SEND_QUEUE = 64,
    MESSAGES_PER_TURN = 32,
    MAX_SOCKETS = 8192,
    FORGET_MS = 10 * 1000,
    RETRY_MS = 10,
    NEVER_MS = 1 << 30,
    ROUTING_ID_SIZE = 5,
};

typedef struct ZeromqTransport ZeromqTransport;
typedef struct ZeromqListener ZeromqListener;
typedef struct ZeromqConnection ZeromqConnection;

typedef struct Socket {
    ZeromqTransport *transport;
    void *zmq;
    LoopWatch watch;
    LoopTask drain;
    LoopTimer retry;
    List blocked;              /* TCP connections */
    ZeromqConnection *dialled; /* NULL for a listener's */
    bool draining;
} Socket;

struct ZeromqListener {
    Listener base;
    Socket socket;
    ZeromqConnection *connections; /* by id */
};

typedef struct Dial {
    Socket socket;
    void *monitor; /* until it connects */
    LoopWatch monitor_watch;
    LoopTask monitor_check;
} Dial;

struct ZeromqConnection {
    TcpConnection base;
    Socket *socket;
    TcpHandler *handler; /* NULL once closed */
    bool connected;
    bool ended;
    uint64_t id; /* libzmq's routing id is its first bytes */
    List blocked_entry;

    /* What libzmq named, and the socket that had that number when the notice was read. */
    int fd;
    uint64_t cookie;
    WriteThrough through;

    /* For accepted ones: */
    bool is_cut;
    List flushing_entry;
    LoopTimer timer;
    UT_hash_handle hh;
};

TABLE_DEFINE(connections, ZeromqConnection, id, hh)

struct ZeromqTransport {
    Transport base;
    void *zmq;
    IoThreadAffinity affinity;
    uint64_t n_dials;
    List flushing; /* closed TCP connections, oldest first */
    size_t n_flushing;
};

#ifdef __SANITIZE_THREAD__
/* ThreadSanitizer cannot see the lock-free queues of a libzmq that was built without it. */
const char *__tsan_default_suppressions(void);
__attribute__((visibility("default"))) const char *__tsan_default_suppressions(void) {
    return "called_from_lib:libzmq.so\nrace:libzmq.so\n";
}
#endif

static void socket_drain(Socket *socket);

static void set_option(void *zmq, int option, int value) {
    zmq_setsockopt(zmq, option, &value, sizeof value);
}

static int get_option(void *zmq, int option) {
    int value = -1;
    size_t size = sizeof value;
    TEMP_FAILURE_RETRY(zmq_getsockopt(zmq, option, &value, &size));
    return value;
}

static void on_socket_ready(LoopWatch *watch, UNUSED uint32_t events) {
    socket_drain(CONTAINER_OF(watch, Socket, watch));
}

static void on_socket_drain(LoopTask *task) {
    socket_drain(CONTAINER_OF(task, Socket, drain));
}

static void on_socket_retry(LoopTimer *timer) {
    socket_drain(CONTAINER_OF(timer, Socket, retry));
}

static int socket_init(Socket *socket, ZeromqTransport *transport) {
    *socket = (Socket){.transport = transport};
    loop_task_init(&socket->drain, transport->base.loop, on_socket_drain);
    loop_timer_init(&socket->retry, transport->base.loop, on_socket_retry);
    list_init(&socket->blocked);
    socket->zmq = zmq_socket(transport->zmq, ZMQ_STREAM);
    if (!socket->zmq)
        return -errno;
    set_option(socket->zmq, ZMQ_RCVHWM, RECEIVE_QUEUE);
    set_option(socket->zmq, ZMQ_SNDHWM, SEND_QUEUE);
    set_option(socket->zmq, ZMQ_LINGER, FLUSH_MS);
    set_option(socket->zmq, ZMQ_BACKLOG, LISTEN_BACKLOG);
    set_option(socket->zmq, ZMQ_RECONNECT_IVL, NEVER_MS);
    loop_task_schedule(&socket->drain);
    return loop_watch_start(&socket->watch, transport->base.loop, get_option(socket->zmq, ZMQ_FD),
                            EPOLLIN, on_socket_ready);
}

static void socket_deinit(Socket *socket) {
    loop_watch_stop(&socket->watch);
    loop_task_cancel(&socket->drain);
    loop_timer_stop(&socket->retry);
    if (socket->zmq)
        zmq_close(socket->zmq);
}

/* `attach` is zmq_bind or zmq_connect. */
static int socket_attach(Socket *socket, int (*attach)(void *, const char *), const char *host,
                         uint16_t port) {
    char address[ADDRESS_TEXT_SIZE];
    char endpoint[ADDRESS_TEXT_SIZE + sizeof "tcp://"];
    snprintf(endpoint, sizeof endpoint, "tcp://%s",
             address_format(address, &(Address){host, port}));
    set_option(socket->zmq, ZMQ_IPV6, strchr(host, ':') != NULL);
    return attach(socket->zmq, endpoint) < 0 ? -errno : 0;
}

/* No two sockets ever have the same cookie. 0 for what is not a socket. */
static uint64_t cookie_of(int fd) {
    uint64_t cookie = 0;
    socklen_t size = sizeof cookie;
    getsockopt(fd, SOL_SOCKET, SO_COOKIE, &cookie, &size);
    return cookie;
}

static ZeromqListener *listener_of(const ZeromqConnection *tcp) {
    return CONTAINER_OF(tcp->socket, ZeromqListener, socket);
}

static void stop_flushing(ZeromqConnection *tcp) {
    if (list_is_linked(&tcp->flushing_entry))
        tcp->socket->transport->n_flushing--;
    list_unlink(&tcp->flushing_entry);
}

static void accepted_free(ZeromqConnection *tcp) {
    stop_flushing(tcp);
    loop_timer_stop(&tcp->timer);
    write_through_close(&tcp->through);
    connections_remove(&listener_of(tcp)->connections, tcp);
    free(tcp);
}

/* `bytes` that are empty close the connection. -EAGAIN: its queue is full. -EPIPE: it is gone. */
static int socket_send(Socket *socket, uint64_t id, WireBytes bytes) {
    int r = 0;
    if (TEMP_FAILURE_RETRY(
            zmq_send(socket->zmq, &id, ROUTING_ID_SIZE, ZMQ_SNDMORE | ZMQ_DONTWAIT)) < 0) {
        r = errno == EAGAIN ? -EAGAIN : -EPIPE;
    } else if (TEMP_FAILURE_RETRY(zmq_send(socket->zmq, bytes.data, bytes.size, ZMQ_DONTWAIT)) <
               0) {
        /* The socket still waits for these bytes, and must not take the next id for them. */
        zmq_send(socket->zmq, "", 0, ZMQ_DONTWAIT);
        r = -EPIPE;
    }
    if (get_option(socket->zmq, ZMQ_EVENTS) & ZMQ_POLLIN)
        loop_task_schedule(&socket->drain);
    return r;
}

static int socket_disconnect(Socket *socket, uint64_t id) {
    return socket_send(socket, id, (WireBytes){(const uint8_t *)"", 0});
}

/*
 * The record stays for a while, since a notice of its end would otherwise look like a new
 * connection. After a close through libzmq only a notice that libzmq has already fetched can come.
 */
static void accepted_cut(ZeromqConnection *tcp) {
    stop_flushing(tcp);
    uint64_t wait_ms = FORGET_MS;
    if (tcp->through.fd >= 0) {
        shutdown(tcp->through.fd, SHUT_RDWR);
        write_through_close(&tcp->through);
        tcp->is_cut = true;
    } else {
        tcp->is_cut = socket_disconnect(tcp->socket, tcp->id) != -EAGAIN;
        wait_ms = FLUSH_MS;
    }
    loop_timer_set(&tcp->timer, loop_now(tcp->timer.loop) + wait_ms * NS_PER_MS);
}

static void on_tcp_timer(LoopTimer *timer) {
    ZeromqConnection *tcp = CONTAINER_OF(timer, ZeromqConnection, timer);
    if (tcp->is_cut)
        accepted_free(tcp);
    else
        accepted_cut(tcp);
}

static void accepted_close(ZeromqConnection *tcp, bool flush) {
    ZeromqTransport *transport = tcp->socket->transport;
    if (tcp->ended) {
        accepted_free(tcp);
    } else if (!flush) {
        accepted_cut(tcp);
    } else {
        list_append(&transport->flushing, &tcp->flushing_entry);
        loop_timer_set(&tcp->timer, loop_now(transport->base.loop) + FLUSH_MS * NS_PER_MS);
        if (++transport->n_flushing > MAX_FLUSHING)
            accepted_cut(CONTAINER_OF(transport->flushing.next, ZeromqConnection, flushing_entry));
    }
}

static ZeromqConnection *tcp_new(Socket *socket, bool is_dialled) {
    ZeromqConnection *tcp = calloc(1, sizeof *tcp);
    if (!tcp)
        return NULL;
    tcp->base.ops = socket->transport->base.ops;
    tcp->socket = socket;
    write_through_init(&tcp->through, is_dialled);
    list_init(&tcp->blocked_entry);
    list_init(&tcp->flushing_entry);
    loop_timer_init(&tcp->timer, socket->transport->base.loop, on_tcp_timer);
    return tcp;
}

static void tcp_connect(ZeromqConnection *tcp, uint64_t id, const zmq_msg_t *notice) {
    tcp_set_remote_host(&tcp->base, zmq_msg_gets(notice, "Peer-Address"));
    tcp->id = id;
    tcp->connected = true;
    tcp->fd = zmq_msg_get(notice, ZMQ_SRCFD);
    tcp->cookie = cookie_of(tcp->fd);
}

static void tcp_end(ZeromqConnection *tcp) {
    tcp->ended = true;
    if (tcp->handler)
        tcp->handler->ended(tcp->handler);
    else
        accepted_free(tcp);
}

static void listener_accept(ZeromqListener *listener, uint64_t id, const zmq_msg_t *notice) {
    ZeromqTransport *transport = listener->socket.transport;
    ZeromqConnection *tcp = tcp_new(&listener->socket, false);
    if (tcp)
        tcp_connect(tcp, id, notice);
    if (!tcp || !connections_add(&listener->connections, tcp)) {
        free(tcp);
        socket_disconnect(&listener->socket, id);
        return;
    }
    tcp->handler = transport->base.accept(transport->base.context, &tcp->base);
    if (tcp->handler)
        tcp->handler->connected(tcp->handler);
    else
        accepted_cut(tcp);
}

static void zeromq_listener_free(Listener *base) {
    ZeromqListener *listener = CONTAINER_OF(base, ZeromqListener, base);
    TABLE_FOR_EACH (tcp, listener->connections, ZeromqConnection, hh)
        tcp_end(tcp);
    socket_deinit(&listener->socket);
    free(listener);
}

static int zeromq_listener_new(Listener **listener, Transport *transport) {
    ZeromqListener *made = calloc(1, sizeof *made);
    if (!made)
        return -ENOMEM;
    made->base.ops = transport->ops;
    const int r = socket_init(&made->socket, CONTAINER_OF(transport, ZeromqTransport, base));
    if (r < 0)
        zeromq_listener_free(&made->base);
    else
        *listener = &made->base;
    return r;
}

static int zeromq_listener_bind(Listener *listener, const char *host, uint16_t port) {
    return socket_attach(&CONTAINER_OF(listener, ZeromqListener, base)->socket, zmq_bind, host,
                         port);
}

static void dial_stop_monitor(Dial *dial) {
    loop_task_cancel(&dial->monitor_check);
    loop_watch_stop(&dial->monitor_watch);
    if (!dial->monitor)
        return;
    zmq_socket_monitor(dial->socket.zmq, NULL, 0);
    zmq_close(dial->monitor);
    dial->monitor = NULL;
}

static void dial_free(Dial *dial) {
    dial_stop_monitor(dial);
    socket_deinit(&dial->socket);
    free(dial->socket.dialled);
    free(dial);
}

/* A retry is also announced after a connection that was made and lost: its bytes come first. */
static void dial_check_monitor(Dial *dial) {
    if (!(get_option(dial->monitor, ZMQ_EVENTS) & ZMQ_POLLIN))
        return;
    if (get_option(dial->socket.zmq, ZMQ_EVENTS) & ZMQ_POLLIN)
        socket_drain(&dial->socket);
    else
        tcp_end(dial->socket.dialled);
}

static void on_monitor_ready(LoopWatch *watch, UNUSED uint32_t events) {
    dial_check_monitor(CONTAINER_OF(watch, Dial, monitor_watch));
}

static void on_monitor_check(LoopTask *task) {
    dial_check_monitor(CONTAINER_OF(task, Dial, monitor_check));
}

static int dial_start_monitor(Dial *dial) {
    ZeromqTransport *transport = dial->socket.transport;
    char endpoint[64];
    snprintf(endpoint, sizeof endpoint, "inproc://dial-%" PRIu64, ++transport->n_dials);
    dial->monitor = zmq_socket(transport->zmq, ZMQ_PAIR);
    if (!dial->monitor ||
        zmq_socket_monitor(dial->socket.zmq, endpoint, ZMQ_EVENT_CONNECT_RETRIED) < 0 ||
        zmq_connect(dial->monitor, endpoint) < 0)
        return -errno;
    loop_task_schedule(&dial->monitor_check);
    return loop_watch_start(&dial->monitor_watch, transport->base.loop,
                            get_option(dial->monitor, ZMQ_FD), EPOLLIN, on_monitor_ready);
}

static int zeromq_dial(TcpConnection **tcp, Transport *base, const char *host, uint16_t port,
                       TcpHandler *handler) {
    ZeromqTransport *transport = CONTAINER_OF(base, ZeromqTransport, base);
    Dial *dial = calloc(1, sizeof *dial);
    if (!dial)
        return -ENOMEM;
    loop_task_init(&dial->monitor_check, transport->base.loop, on_monitor_check);
    int r = socket_init(&dial->socket, transport);
    if (r == 0)
        r = (dial->socket.dialled = tcp_new(&dial->socket, true)) ? dial_start_monitor(dial)
                                                                  : -ENOMEM;
    if (r == 0)
        r = socket_attach(&dial->socket, zmq_connect, host, port);
    if (r < 0) {
        dial_free(dial);
        return r;
    }
    dial->socket.dialled->handler = handler;
    *tcp = &dial->socket.dialled->base;
    return 0;
}

static void socket_deliver(Socket *socket, uint64_t id, zmq_msg_t *message) {
    const WireBytes bytes = {zmq_msg_data(message), zmq_msg_size(message)};
    ZeromqConnection *tcp = socket->dialled;
    if (!tcp)
        tcp = connections_find(CONTAINER_OF(socket, ZeromqListener, socket)->connections, id);
    if (bytes.size > 0) {
        if (tcp && tcp->handler)
            tcp->handler->received(tcp->handler, bytes);
    } else if (!tcp) {
        listener_accept(CONTAINER_OF(socket, ZeromqListener, socket), id, message);
    } else if (tcp->connected) {
        tcp_end(tcp);
    } else {
        dial_stop_monitor(CONTAINER_OF(socket, Dial, socket));
        tcp_connect(tcp, id, message);
        tcp->handler->connected(tcp->handler);
    }
}

static bool socket_receive_one(Socket *socket) {
    uint64_t id = 0;
    if (TEMP_FAILURE_RETRY(zmq_recv(socket->zmq, &id, ROUTING_ID_SIZE, ZMQ_DONTWAIT)) < 0)
        return false;
    zmq_msg_t message;
    zmq_msg_init(&message);
    if (TEMP_FAILURE_RETRY(zmq_msg_recv(&message, socket->zmq, ZMQ_DONTWAIT)) >= 0)
        socket_deliver(socket, id, &message);
    zmq_msg_close(&message);
    return true;
}

static bool socket_is_abandoned(const Socket *socket) {
    return socket->dialled && !socket->dialled->handler;
}

static void socket_drain(Socket *socket) {
    socket->draining = true;
    int left = MESSAGES_PER_TURN;
    while (left > 0 && !socket_is_abandoned(socket) && socket_receive_one(socket))
        left--;
    if (left == 0)
        loop_task_schedule(&socket->drain);

    List blocked;
    list_init(&blocked);
    for (List *entry; (entry = list_pop(&socket->blocked));)
        list_append(&blocked, entry);
    for (ZeromqConnection *tcp; (tcp = LIST_POP(&blocked, ZeromqConnection, blocked_entry));)
        tcp->handler->writable(tcp->handler);

    socket->draining = false;
    if (socket_is_abandoned(socket))
        dial_free(CONTAINER_OF(socket, Dial, socket));
}

static void zeromq_confirm(TcpConnection *base) {
    ZeromqConnection *tcp = CONTAINER_OF(base, ZeromqConnection, base);
    /* Checked before as well, so that closing a wrong duplicate harms nothing. */
    if (tcp->cookie == 0 || cookie_of(tcp->fd) != tcp->cookie)
        return;
    AUTO_CLOSE int held = fcntl(tcp->fd, F_DUPFD_CLOEXEC, 0);
    if (cookie_of(held) == tcp->cookie)
        write_through_open(&tcp->through, fd_take(&held));
}

static int zeromq_send(TcpConnection *base, Buffer *bytes) {
    ZeromqConnection *tcp = CONTAINER_OF(base, ZeromqConnection, base);
    Socket *socket = tcp->socket;
    buffer_consume(bytes, write_through_send(&tcp->through, (WireBytes){bytes->data, bytes->size}));
    if (bytes->size == 0)
        return 0;
    const int r = socket_send(socket, tcp->id, (WireBytes){bytes->data, bytes->size});
    if (r == 0) {
        write_through_note_queued(&tcp->through, bytes->size);
        bytes->size = 0;
    }
    if (r == -EAGAIN && !list_is_linked(&tcp->blocked_entry)) {
        list_append(&socket->blocked, &tcp->blocked_entry);
        loop_timer_set(&socket->retry,
                       loop_now(socket->transport->base.loop) + RETRY_MS * NS_PER_MS);
    }
    return r;
}

static void zeromq_close(TcpConnection *base, bool flush) {
    ZeromqConnection *tcp = CONTAINER_OF(base, ZeromqConnection, base);
    Socket *socket = tcp->socket;
    tcp->handler = NULL;
    list_unlink(&tcp->blocked_entry);
    if (!socket->dialled) {
        accepted_close(tcp, flush);
        return;
    }
    write_through_close(&tcp->through);
    if (!flush)
        set_option(socket->zmq, ZMQ_LINGER, 0);
    if (!socket->draining)
        dial_free(CONTAINER_OF(socket, Dial, socket));
}

static void zeromq_free(Transport *base) {
    ZeromqTransport *transport = CONTAINER_OF(base, ZeromqTransport, base);
    io_thread_affinity_deinit(&transport->affinity);
    TEMP_FAILURE_RETRY(zmq_ctx_term(transport->zmq));
    free(transport);
}

int zeromq_transport_new(Transport **transport, Loop *loop) {
    static const TransportOps ops = {
        .free = zeromq_free,
        .listener_new = zeromq_listener_new,
        .listener_bind = zeromq_listener_bind,
        .listener_free = zeromq_listener_free,
        .dial = zeromq_dial,
        .confirm = zeromq_confirm,
        .send = zeromq_send,
        .close = zeromq_close,
    };
    ZeromqTransport *made = malloc(sizeof *made);
    if (!made)
        return -ENOMEM;
    *made = (ZeromqTransport){.base = {.ops = &ops, .loop = loop}, .zmq = zmq_ctx_new()};
    if (!made->zmq) {
        free(made);
        return -EMFILE;
    }
    zmq_ctx_set(made->zmq, ZMQ_MAX_SOCKETS, MAX_SOCKETS);
    list_init(&made->flushing);
    io_thread_affinity_init(&made->affinity, loop);
    *transport = &made->base;
    return 0;
}
