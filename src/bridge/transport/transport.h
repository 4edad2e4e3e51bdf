/* TCP connections, driven by the loop. This is all that the mesh knows of a transport. */
#pragma once

#include "base/buffer.h"
#include "bridge/transport/resolver.h"
#include "config/config.h"

typedef struct Transport Transport;
typedef struct Listener Listener;
typedef struct TcpConnection TcpConnection;
typedef struct TcpHandler TcpHandler;

/* Embedded in the owner. These may close any connection; only listener_free calls one at once. */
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

int transport_new(Transport **transport, TransportChoice choice, Loop *loop,
                  TransportAccept *accept, void *context);
/* All listeners and connections are closed by now. Waits a moment for their last bytes to leave. */
void transport_free(Transport *transport);

/* `host` is numeric. */
int listener_new(Listener **listener, Transport *transport, const char *host, uint16_t port);
/* Its TCP connections end, and their owners are told so before this returns. */
void listener_free(Listener *listener);

/* `host` is numeric. There is one attempt, and no limit on its time. */
int tcp_dial(TcpConnection **tcp, Transport *transport, const char *host, uint16_t port,
             TcpHandler *handler);

/*
 * The other end is authenticated, and has answered what was sent to it: so the connection was alive
 * when it was reported as connected. Until this call, no more than a handshake may be sent.
 */
void tcp_confirm(TcpConnection *tcp);

/* Takes from the buffer what it sends. -EAGAIN: too much is queued. -EPIPE: it is closed. */
int tcp_send(TcpConnection *tcp, Buffer *bytes);

/* With `flush`, what was sent has a moment to leave. The owner is not called again. */
void tcp_close(TcpConnection *tcp, bool flush);

/* The other end's IP address, once connected. */
const char *tcp_remote_host(const TcpConnection *tcp);
