#include "bridge/transport/transport-private.h"
#include <stdio.h>
#include <string.h>

int transport_new(Transport **transport, TransportChoice choice, Loop *loop,
                  TransportAccept *accept, void *context) {
    const int r = choice == TRANSPORT_DIRECT ? direct_transport_new(transport, loop)
                                             : zeromq_transport_new(transport, loop);
    if (r < 0)
        return r;
    (*transport)->accept = accept;
    (*transport)->context = context;
    return 0;
}

void transport_free(Transport *transport) {
    if (transport)
        transport->ops->free(transport);
}

int listener_new(Listener **listener, Transport *transport, const char *host, uint16_t port) {
    Listener *made = NULL;
    const int r = transport->ops->listener_new(&made, transport)
                      ?: transport->ops->listener_bind(made, host, port);
    if (r < 0)
        listener_free(made);
    else
        *listener = made;
    return r;
}

void listener_free(Listener *listener) {
    if (listener)
        listener->ops->listener_free(listener);
}

int tcp_dial(TcpConnection **tcp, Transport *transport, const char *host, uint16_t port,
             TcpHandler *handler) {
    return transport->ops->dial(tcp, transport, host, port, handler);
}

void tcp_confirm(TcpConnection *tcp) {
    tcp->ops->confirm(tcp);
}

int tcp_send(TcpConnection *tcp, Buffer *bytes) {
    return bytes->size > 0 ? tcp->ops->send(tcp, bytes) : 0;
}

void tcp_close(TcpConnection *tcp, bool flush) {
    tcp->ops->close(tcp, flush);
}

void tcp_set_remote_host(TcpConnection *tcp, const char *host) {
    static const char mapped[] = "::ffff:";
    if (host && strncmp(host, mapped, strlen(mapped)) == 0 && strchr(host, '.'))
        host += strlen(mapped);
    snprintf(tcp->remote_host, sizeof tcp->remote_host, "%s", host ? host : "unknown");
}

const char *tcp_remote_host(const TcpConnection *tcp) {
    return tcp->remote_host;
}
