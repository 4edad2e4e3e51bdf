/* What each transport provides. It embeds the three structs, and transport.c calls through them. */
#pragma once

#include "bridge/transport/transport.h"

enum {
    LISTEN_BACKLOG = 1024,
    /* So many closed connections may each have so long for their last bytes to leave. */
    MAX_FLUSHING = 64,
    FLUSH_MS = 500,
};

/* transport.h describes these. */
typedef struct TransportOps {
    void (*free)(Transport *transport);
    /* A listener that has no address yet. */
    int (*listener_new)(Listener **listener, Transport *transport);
    int (*listener_bind)(Listener *listener, const char *host, uint16_t port);
    void (*listener_free)(Listener *listener);
    int (*dial)(TcpConnection **tcp, Transport *transport, const char *host, uint16_t port,
                TcpHandler *handler);
    void (*confirm)(TcpConnection *tcp);
    int (*send)(TcpConnection *tcp, Buffer *bytes);
    void (*close)(TcpConnection *tcp, bool flush);
} TransportOps;

struct Transport {
    const TransportOps *ops;
    Loop *loop;
    TransportAccept *accept;
    void *context;
};

struct Listener {
    const TransportOps *ops;
};

struct TcpConnection {
    const TransportOps *ops;
    char remote_host[NUMERIC_HOST_SIZE];
};

/* `host` is numeric, or NULL if it is not known. */
void tcp_set_remote_host(TcpConnection *tcp, const char *host);

/* These fill in only `ops` and `loop`. */
int direct_transport_new(Transport **transport, Loop *loop);
int zeromq_transport_new(Transport **transport, Loop *loop);
