/* Listening sockets, and the connections that they accept. */
#include "base/clock.h"
#include "bridge/transport/zeromq/zeromq-private.h"
#include <errno.h>

enum {
    FORGET_MS = 10 * 1000
};

typedef struct ZeromqListener {
    Listener base;
    Socket socket;
    ZeromqConnection *connections; /* by id */
} ZeromqListener;

TABLE_DEFINE(connections, ZeromqConnection, id, hh)

static ZeromqListener *listener_of(Socket *socket) {
    return CONTAINER_OF(socket, ZeromqListener, socket);
}

ZeromqConnection *accepted_find(Socket *socket, uint64_t id) {
    return connections_find(listener_of(socket)->connections, id);
}

static void stop_flushing(ZeromqConnection *tcp) {
    if (list_is_linked(&tcp->flushing_entry))
        tcp->socket->transport->n_flushing--;
    list_unlink(&tcp->flushing_entry);
}

void accepted_free(ZeromqConnection *tcp) {
    stop_flushing(tcp);
    loop_timer_stop(&tcp->timer);
    write_through_close(&tcp->through);
    connections_remove(&listener_of(tcp->socket)->connections, tcp);
    free(tcp);
}

static int socket_disconnect(Socket *socket, uint64_t id) {
    return socket_send_to(socket, id, (WireBytes){(const uint8_t *)"", 0});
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

void accepted_close(ZeromqConnection *tcp, bool flush) {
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

void accepted_new(Socket *socket, uint64_t id, const zmq_msg_t *notice) {
    ZeromqTransport *transport = socket->transport;
    ZeromqConnection *tcp = tcp_new(socket, false);
    if (tcp) {
        list_init(&tcp->flushing_entry);
        loop_timer_init(&tcp->timer, transport->base.loop, on_tcp_timer);
        tcp_connect(tcp, id, notice);
    }
    if (!tcp || !connections_add(&listener_of(socket)->connections, tcp)) {
        free(tcp);
        socket_disconnect(socket, id);
        return;
    }
    tcp->handler = transport->base.accept(transport->base.context, &tcp->base);
    if (tcp->handler)
        tcp->handler->connected(tcp->handler);
    else
        accepted_cut(tcp);
}

void zeromq_listener_free(Listener *base) {
    ZeromqListener *listener = CONTAINER_OF(base, ZeromqListener, base);
    TABLE_FOR_EACH (tcp, listener->connections, ZeromqConnection, hh)
        tcp_end(tcp);
    socket_deinit(&listener->socket);
    free(listener);
}

int zeromq_listener_new(Listener **listener, Transport *transport) {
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

int zeromq_listener_bind(Listener *listener, const char *host, uint16_t port) {
    return socket_attach(&CONTAINER_OF(listener, ZeromqListener, base)->socket, zmq_bind, host,
                         port);
}
