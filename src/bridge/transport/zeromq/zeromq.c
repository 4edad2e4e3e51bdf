/*
 * How this folder lives with ZMQ_STREAM:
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
#include "base/socket.h"
#include "bridge/transport/zeromq/zeromq-private.h"
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

enum {
    /* In messages: libzmq reads 8 KiB at a time, and we send up to 160 KiB. */
    RECEIVE_QUEUE = 64,
    SEND_QUEUE = 64,
    MESSAGES_PER_TURN = 32,
    MAX_SOCKETS = 8192,
    RETRY_MS = 10,
    NEVER_MS = 1 << 30,
    ROUTING_ID_SIZE = 5,
};

#ifdef __SANITIZE_THREAD__
/* ThreadSanitizer cannot see the lock-free queues of a libzmq that was built without it. */
const char *__tsan_default_suppressions(void);
__attribute__((visibility("default"))) const char *__tsan_default_suppressions(void) {
    return "called_from_lib:libzmq.so\nrace:libzmq.so\n";
}
#endif

void zeromq_set_option(void *zmq, int option, int value) {
    zmq_setsockopt(zmq, option, &value, sizeof value);
}

int zeromq_get_option(void *zmq, int option) {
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

int socket_init(Socket *socket, ZeromqTransport *transport) {
    *socket = (Socket){.transport = transport};
    loop_task_init(&socket->drain, transport->base.loop, on_socket_drain);
    loop_timer_init(&socket->retry, transport->base.loop, on_socket_retry);
    list_init(&socket->blocked);
    socket->zmq = zmq_socket(transport->zmq, ZMQ_STREAM);
    if (!socket->zmq)
        return -errno;
    zeromq_set_option(socket->zmq, ZMQ_RCVHWM, RECEIVE_QUEUE);
    zeromq_set_option(socket->zmq, ZMQ_SNDHWM, SEND_QUEUE);
    zeromq_set_option(socket->zmq, ZMQ_LINGER, FLUSH_MS);
    zeromq_set_option(socket->zmq, ZMQ_BACKLOG, LISTEN_BACKLOG);
    zeromq_set_option(socket->zmq, ZMQ_RECONNECT_IVL, NEVER_MS);
    loop_task_schedule(&socket->drain);
    return loop_watch_start(&socket->watch, transport->base.loop,
                            zeromq_get_option(socket->zmq, ZMQ_FD), EPOLLIN, on_socket_ready);
}

void socket_deinit(Socket *socket) {
    loop_watch_stop(&socket->watch);
    loop_task_cancel(&socket->drain);
    loop_timer_stop(&socket->retry);
    if (socket->zmq)
        zmq_close(socket->zmq);
}

int socket_attach(Socket *socket, int (*attach)(void *, const char *), const char *host,
                  uint16_t port) {
    char address[ADDRESS_TEXT_SIZE];
    char endpoint[ADDRESS_TEXT_SIZE + sizeof "tcp://"];
    snprintf(endpoint, sizeof endpoint, "tcp://%s",
             address_format(address, &(Address){host, port}));
    zeromq_set_option(socket->zmq, ZMQ_IPV6, strchr(host, ':') != NULL);
    return attach(socket->zmq, endpoint) < 0 ? -errno : 0;
}

int socket_send_to(Socket *socket, uint64_t id, WireBytes bytes) {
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
    if (zeromq_get_option(socket->zmq, ZMQ_EVENTS) & ZMQ_POLLIN)
        loop_task_schedule(&socket->drain);
    return r;
}

ZeromqConnection *tcp_new(Socket *socket, bool is_dialled) {
    ZeromqConnection *tcp = calloc(1, sizeof *tcp);
    if (!tcp)
        return NULL;
    tcp->base.ops = socket->transport->base.ops;
    tcp->socket = socket;
    write_through_init(&tcp->through, is_dialled);
    list_init(&tcp->blocked_entry);
    return tcp;
}

void tcp_connect(ZeromqConnection *tcp, uint64_t id, const zmq_msg_t *notice) {
    tcp_set_remote_host(&tcp->base, zmq_msg_gets(notice, "Peer-Address"));
    tcp->id = id;
    tcp->connected = true;
    tcp->fd = zmq_msg_get(notice, ZMQ_SRCFD);
    tcp->cookie = socket_cookie(tcp->fd);
}

void tcp_end(ZeromqConnection *tcp) {
    tcp->ended = true;
    if (tcp->handler)
        tcp->handler->ended(tcp->handler);
    else
        accepted_free(tcp);
}

static void socket_deliver(Socket *socket, uint64_t id, zmq_msg_t *message) {
    const WireBytes bytes = {zmq_msg_data(message), zmq_msg_size(message)};
    ZeromqConnection *tcp = socket->dialled;
    if (!tcp)
        tcp = accepted_find(socket, id);
    if (bytes.size > 0) {
        if (tcp && tcp->handler)
            tcp->handler->received(tcp->handler, bytes);
    } else if (!tcp) {
        accepted_new(socket, id, message);
    } else if (tcp->connected) {
        tcp_end(tcp);
    } else {
        dial_stop_monitor(socket);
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

void socket_drain(Socket *socket) {
    socket->draining = true;
    int left = MESSAGES_PER_TURN;
    while (left > 0 && !socket_is_abandoned(socket) && socket_receive_one(socket))
        left--;
    if (left == 0)
        loop_task_schedule(&socket->drain);

    List blocked;
    list_init(&blocked);
    list_move_all(&socket->blocked, &blocked);
    for (ZeromqConnection *tcp; (tcp = LIST_POP(&blocked, ZeromqConnection, blocked_entry));)
        tcp->handler->writable(tcp->handler);

    socket->draining = false;
    if (socket_is_abandoned(socket))
        dial_free(socket);
}

static void zeromq_confirm(TcpConnection *base) {
    ZeromqConnection *tcp = CONTAINER_OF(base, ZeromqConnection, base);
    /* Checked before as well, so that closing a wrong duplicate harms nothing. */
    if (tcp->cookie == 0 || socket_cookie(tcp->fd) != tcp->cookie)
        return;
    AUTO_CLOSE int held = fcntl(tcp->fd, F_DUPFD_CLOEXEC, 0);
    if (socket_cookie(held) == tcp->cookie)
        write_through_open(&tcp->through, fd_take(&held));
}

static int zeromq_send(TcpConnection *base, Buffer *bytes) {
    ZeromqConnection *tcp = CONTAINER_OF(base, ZeromqConnection, base);
    Socket *socket = tcp->socket;
    buffer_consume(bytes, write_through_send(&tcp->through, (WireBytes){bytes->data, bytes->size}));
    if (bytes->size == 0)
        return 0;
    const int r = socket_send_to(socket, tcp->id, (WireBytes){bytes->data, bytes->size});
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
        zeromq_set_option(socket->zmq, ZMQ_LINGER, 0);
    if (!socket->draining)
        dial_free(socket);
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
