/* TCP connections on ZMQ_STREAM sockets, driven by the loop. A pipe is one connection. */
#pragma once

#include "base/buffer.h"
#include "bridge/transport/resolver.h"

typedef struct Transport Transport;
typedef struct Listener Listener;
typedef struct Pipe Pipe;
typedef struct PipeOwner PipeOwner;

/* Embedded in the owner. These may close any pipe, and are never called from a function here. */
struct PipeOwner {
    void (*connected)(PipeOwner *owner);
    void (*received)(PipeOwner *owner, WireBytes bytes);
    /* Sending gave -EAGAIN, and is worth trying again. */
    void (*writable)(PipeOwner *owner);
    /* The dial failed or the connection ended. The owner must close the pipe now. */
    void (*ended)(PipeOwner *owner);
};

/* Gives the owner of a new pipe, which is then told `connected`; NULL drops it. */
typedef PipeOwner *TransportAccept(void *context, Pipe *pipe);

int transport_new(Transport **transport, Loop *loop, TransportAccept *accept, void *context);
/* All listeners and pipes are closed by now. Waits a moment for their last bytes to leave. */
void transport_free(Transport *transport);

/* Listens on each address that this host has. -EADDRINUSE if any is taken. */
int listener_new(Listener **listener, Transport *transport, const Resolved *hosts, uint16_t port);
/* Its pipes end, and their owners are told so before this returns. */
void listener_free(Listener *listener);

/* `host` is numeric. There is one attempt, and no limit on its time. */
int pipe_dial(Pipe **pipe, Transport *transport, const char *host, uint16_t port, PipeOwner *owner);

/*
 * The other end has answered what was sent to it. So the connection was alive when libzmq named its
 * descriptor, and that can be written to directly.
 */
void pipe_confirm(Pipe *pipe);

/* Takes from the buffer what it sends. -EAGAIN: too much is queued. -EPIPE: the connection is gone.
 */
int pipe_send(Pipe *pipe, Buffer *bytes);

/* With `flush`, what was sent has a moment to leave. The owner is not called again. */
void pipe_close(Pipe *pipe, bool flush);

/* The other end's IP address, once connected. */
const char *pipe_remote_host(const Pipe *pipe);
