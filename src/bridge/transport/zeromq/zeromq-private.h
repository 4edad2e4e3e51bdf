/* What the files of the ZeroMQ transport share. zeromq.c describes the design. */
#pragma once

#include "base/table.h"
#include "bridge/transport/transport-private.h"
#include "bridge/transport/zeromq/io-thread-affinity.h"
#include "bridge/transport/zeromq/write-through.h"
#include <zmq.h>

typedef struct ZeromqTransport ZeromqTransport;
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

struct ZeromqTransport {
    Transport base;
    void *zmq;
    IoThreadAffinity affinity;
    uint64_t n_dials;
    List flushing; /* closed TCP connections, oldest first */
    size_t n_flushing;
};

/* In zeromq.c: */
void zeromq_set_option(void *zmq, int option, int value);
int zeromq_get_option(void *zmq, int option);
int socket_init(Socket *socket, ZeromqTransport *transport);
void socket_deinit(Socket *socket);
/* `attach` is zmq_bind or zmq_connect. */
int socket_attach(Socket *socket, int (*attach)(void *, const char *), const char *host,
                  uint16_t port);
/* `bytes` that are empty close the connection. -EAGAIN: its queue is full. -EPIPE: it is gone. */
int socket_send_to(Socket *socket, uint64_t id, WireBytes bytes);
void socket_drain(Socket *socket);
ZeromqConnection *tcp_new(Socket *socket, bool is_dialled);
void tcp_connect(ZeromqConnection *tcp, uint64_t id, const zmq_msg_t *notice);
void tcp_end(ZeromqConnection *tcp);

/* In listener.c: */
int zeromq_listener_new(Listener **listener, Transport *transport);
int zeromq_listener_bind(Listener *listener, const char *host, uint16_t port);
void zeromq_listener_free(Listener *base);
void accepted_new(Socket *socket, uint64_t id, const zmq_msg_t *notice);
void accepted_close(ZeromqConnection *tcp, bool flush);
void accepted_free(ZeromqConnection *tcp);
ZeromqConnection *accepted_find(Socket *socket, uint64_t id);

/* In dial.c: */
int zeromq_dial(TcpConnection **tcp, Transport *base, const char *host, uint16_t port,
                TcpHandler *handler);
void dial_stop_monitor(Socket *socket);
void dial_free(Socket *socket);
