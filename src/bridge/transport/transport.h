/* TCP connections on ZMQ_STREAM sockets, driven by the loop. */
#pragma once

#include "base/buffer.h"
#include "bridge/transport/resolver.h"

typedef struct Transport Transport;
typedef struct Listener Listener;
typedef struct TcpConnection TcpConnection;
typedef struct TcpHandler TcpHandler;

/* Embedded in the owner. These may close any TCP connection, and are never called from a function
 * here. */
struct TcpHandler {
    void (*connected)(TcpHandler *handler);
    void (*received)(TcpHandler *handler, WireBytes bytes);
    /* Sending gave -EAGAIN, and is worth trying again. */
    void (*writable)(TcpHandler *handler);
    /* The dial failed or the connection ended. The owner must close the TCP connection now. */
    void (*ended)(TcpHandler *handler);
};

/* Gives the owner of a new TCP connection, which is then told `connected`; NULL drops it. */
typedef TcpHandler *TransportAccept(void *context, TcpConnection *tcp);

int transport_new(Transport **transport, Loop *loop, TransportAccept *accept, void *context);
/* All listeners and TCP connections are closed by now. Waits a moment for their last bytes to
 * leave. */
void transport_free(Transport *transport);

/* Listens on each address that this host has. -EADDRINUSE if any is taken. */
int listener_new(Listener **listener, Transport *transport, const Resolved *hosts, uint16_t port);
/* Its TCP connections end, and their owners are told so before this returns. */
void listener_free(Listener *listener);

/* `host` is numeric. There is one attempt, and no limit on its time. */
int tcp_dial(TcpConnection **tcp, Transport *transport, const char *host, uint16_t port,
             TcpHandler *handler);

/*
 * The other end has answered what was sent to it. So the connection was alive when libzmq named its
 * descriptor, and that can be written to directly.
 */
void tcp_confirm(TcpConnection *tcp);

/* Takes from the buffer what it sends. -EAGAIN: too much is queued. -EPIPE: the connection is gone.
 */
int tcp_send(TcpConnection *tcp, Buffer *bytes);

/* With `flush`, what was sent has a moment to leave. The owner is not called again. */
void tcp_close(TcpConnection *tcp, bool flush);

/* The other end's IP address, once connected. */
const char *tcp_remote_host(const TcpConnection *tcp);
