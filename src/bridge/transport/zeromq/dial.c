/* A connection that we make: its own socket, and the monitor that hears if the dial fails. */
#include "bridge/transport/zeromq/zeromq-private.h"
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

typedef struct Dial {
    Socket socket;
    void *monitor; /* until it connects */
    LoopWatch monitor_watch;
    LoopTask monitor_check;
} Dial;

void dial_stop_monitor(Socket *socket) {
    Dial *dial = CONTAINER_OF(socket, Dial, socket);
    loop_task_cancel(&dial->monitor_check);
    loop_watch_stop(&dial->monitor_watch);
    if (!dial->monitor)
        return;
    zmq_socket_monitor(dial->socket.zmq, NULL, 0);
    zmq_close(dial->monitor);
    dial->monitor = NULL;
}

void dial_free(Socket *socket) {
    dial_stop_monitor(socket);
    socket_deinit(socket);
    free(socket->dialled);
    free(CONTAINER_OF(socket, Dial, socket));
}

/* A retry is also announced after a connection that was made and lost: its bytes come first. */
static void dial_check_monitor(Dial *dial) {
    if (!(zeromq_get_option(dial->monitor, ZMQ_EVENTS) & ZMQ_POLLIN))
        return;
    if (zeromq_get_option(dial->socket.zmq, ZMQ_EVENTS) & ZMQ_POLLIN)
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
                            zeromq_get_option(dial->monitor, ZMQ_FD), EPOLLIN, on_monitor_ready);
}

int zeromq_dial(TcpConnection **tcp, Transport *base, const char *host, uint16_t port,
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
        dial_free(&dial->socket);
        return r;
    }
    dial->socket.dialled->handler = handler;
    *tcp = &dial->socket.dialled->base;
    return 0;
}
