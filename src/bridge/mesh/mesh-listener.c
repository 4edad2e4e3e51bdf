#include "bridge/mesh/mesh-listener.h"
#include "base/clock.h"
#include "base/json.h"
#include "base/log.h"
#include <errno.h>
#include <limits.h>
#include <netdb.h>
#include <stdio.h>

#define RETRY_INTERVAL (500 * NS_PER_MS)
#define LOOK_UP_INTERVAL (2 * NS_PER_SECOND)
/* What Debian's installer writes into /etc/hosts for the host's own name. */
#define OWN_NAME_ADDRESS "127.0.1.1"

typedef struct BoundAddress {
    char host[NUMERIC_HOST_SIZE];
    Listener *listener; /* NULL: the entry is free */
} BoundAddress;

struct MeshListener {
    Loop *loop;
    Transport *transport;
    char host[ADDRESS_HOST_SIZE];
    uint16_t port;
    bool is_name;
    BoundAddress bound[RESOLVER_MAX_ADDRESSES];
    Resolver resolver;
    LoopTimer timer;
    Fault fault; /* why it listens nowhere */
};

static bool is_loopback(const char *host) {
    return strncmp(host, "127.", strlen("127.")) == 0 || strcmp(host, "::1") == 0;
}

static bool starts_with_label(const char *name, const char *other) {
    const size_t length = strcspn(name, ".");
    return length == strcspn(other, ".") && strncasecmp(name, other, length) == 0;
}

/* Many hosts map their own name to loopback, while everybody else knows it by a real address. */
static bool is_local_alias(const char *name, const Resolved *resolved) {
    char own[HOST_NAME_MAX + 1] = "";
    gethostname(own, sizeof own - 1);
    bool is_own_on_loopback = starts_with_label(name, own) && !starts_with_label(name, "localhost");
    for (size_t i = 0; i < resolved->count; i++)
        is_own_on_loopback &= is_loopback(resolved->hosts[i]);
    return is_own_on_loopback || resolved_has(resolved, OWN_NAME_ADDRESS);
}

static Resolved every_address(void) {
    AUTO_CLOSE int ipv6 = socket(AF_INET6, SOCK_STREAM | SOCK_CLOEXEC, 0);
    Resolved all = {.count = 1};
    snprintf(all.hosts[0], sizeof all.hosts[0], "%s", ipv6 >= 0 ? "::" : "0.0.0.0");
    return all;
}

bool mesh_listener_is_listening(const MeshListener *listener) {
    for (size_t i = 0; listener && i < RESOLVER_MAX_ADDRESSES; i++)
        if (listener->bound[i].listener)
            return true;
    return false;
}

static void unbind(BoundAddress *bound) {
    listener_free(bound->listener);
    bound->listener = NULL;
}

/* Returns 1 if it was not bound before. There is room, as all that are bound are wanted. */
static int bind_address(MeshListener *listener, const char *host) {
    BoundAddress *unused = listener->bound;
    for (size_t i = 0; i < RESOLVER_MAX_ADDRESSES; i++) {
        BoundAddress *bound = &listener->bound[i];
        if (!bound->listener)
            unused = bound;
        else if (strcmp(bound->host, host) == 0)
            return 0;
    }
    snprintf(unused->host, sizeof unused->host, "%s", host);
    return listener_new(&unused->listener, listener->transport, host, listener->port) ?: 1;
}

static bool is_absent(int error) {
    return error == -EADDRNOTAVAIL || error == -ENODEV || error == -ENOENT;
}

static const char *explain(int error) {
    if (error == -EADDRINUSE)
        return "the port is in use; stop what holds it, or choose another";
    if (error == -EACCES)
        return "the bridge is unprivileged; choose a port from 1024 up";
    return is_absent(error) ? "that is not an address of this host" : strerror(-error);
}

static void set_fault(MeshListener *listener, const char *reason) {
    char text[ADDRESS_TEXT_SIZE];
    fault_set(&listener->fault, CAUSE_UNREACHABLE, "cannot listen on %s: %s",
              address_format(text, &(Address){listener->host, listener->port}), reason);
}

/* A name that does not resolve says nothing about where it is, so what is bound stays. */
static int follow(MeshListener *listener, const Resolved *resolved, bool logs) {
    if (resolved->error != 0) {
        set_fault(listener, gai_strerror(resolved->error));
        return -ENOENT;
    }
    const bool is_alias = listener->is_name && is_local_alias(listener->host, resolved);
    const Resolved wanted = is_alias ? every_address() : *resolved;
    for (size_t i = 0; i < RESOLVER_MAX_ADDRESSES; i++)
        if (!resolved_has(&wanted, listener->bound[i].host))
            unbind(&listener->bound[i]);
    int error = 0;
    for (size_t i = 0; i < wanted.count; i++) {
        char text[ADDRESS_TEXT_SIZE];
        const int r = bind_address(listener, wanted.hosts[i]);
        if (r > 0 && is_alias)
            log_info("%s is a loopback address on this host, so listening on every address",
                     listener->host);
        else if (r > 0 && logs)
            log_info("listening on %s",
                     address_format(text, &(Address){wanted.hosts[i], listener->port}));
        if (r < 0 && error != -EADDRINUSE && (error == 0 || !is_absent(r)))
            error = r;
    }
    if (error < 0)
        set_fault(listener, explain(error));
    return error;
}

static void plan_review(MeshListener *listener) {
    const bool is_listening = mesh_listener_is_listening(listener);
    if (!is_listening || listener->is_name)
        loop_timer_set(&listener->timer,
                       clock_now() + (is_listening ? LOOK_UP_INTERVAL : RETRY_INTERVAL));
}

static void log_waiting(const MeshListener *listener) {
    log_warning("%s; the node goes on, and listens as soon as it can", listener->fault.message);
}

static void on_resolved(Resolver *resolver, const Resolved *resolved) {
    MeshListener *listener = CONTAINER_OF(resolver, MeshListener, resolver);
    const bool was_listening = mesh_listener_is_listening(listener);
    follow(listener, resolved, true);
    if (was_listening && !mesh_listener_is_listening(listener))
        log_waiting(listener);
    plan_review(listener);
}

static void on_review(LoopTimer *timer) {
    MeshListener *listener = CONTAINER_OF(timer, MeshListener, timer);
    if (!listener->is_name) {
        Resolved numeric;
        resolve_now(&numeric, listener->host, true);
        on_resolved(&listener->resolver, &numeric);
    } else if (resolver_start(&listener->resolver, listener->loop, listener->host, on_resolved) <
               0) {
        plan_review(listener);
    }
}

int mesh_listener_new(MeshListener **listener, Loop *loop, Transport *transport,
                      const Address *address, bool may_wait, Fault *fault) {
    MeshListener *made = malloc(sizeof *made);
    if (!made) {
        fault_set(fault, CAUSE_LIMIT, "out of memory");
        return -ENOMEM;
    }
    Resolved resolved;
    resolve_now(&resolved, address->host, true);
    *made = (MeshListener){.loop = loop,
                           .transport = transport,
                           .port = address->port,
                           .is_name = resolved.error != 0};
    snprintf(made->host, sizeof made->host, "%s", address->host);
    loop_timer_init(&made->timer, loop, on_review);
    if (made->is_name)
        resolve_now(&resolved, address->host, false);

    const int r = follow(made, &resolved, false);
    const bool is_listening = mesh_listener_is_listening(made);
    if (r == -EADDRINUSE || (!is_listening && !(may_wait && is_absent(r)))) {
        *fault = made->fault;
        mesh_listener_free(made);
        return r;
    }
    if (!is_listening)
        log_waiting(made);
    plan_review(made);
    *listener = made;
    return 0;
}

void mesh_listener_free(MeshListener *listener) {
    if (!listener)
        return;
    resolver_cancel(&listener->resolver);
    loop_timer_stop(&listener->timer);
    for (size_t i = 0; i < RESOLVER_MAX_ADDRESSES; i++)
        unbind(&listener->bound[i]);
    free(listener);
}

json_t *mesh_listener_report(const MeshListener *listener) {
    json_t *addresses = json_array();
    for (size_t i = 0; listener && i < RESOLVER_MAX_ADDRESSES; i++) {
        char text[ADDRESS_TEXT_SIZE];
        const Address address = {listener->bound[i].host, listener->port};
        if (listener->bound[i].listener)
            json_array_append_new(addresses, json_of_text(address_format(text, &address)));
    }
    const bool is_waiting = listener && json_array_size(addresses) == 0;
    return json_pack("{so so}", "listening", addresses, "listen_error",
                     json_of_text(is_waiting ? listener->fault.message : NULL));
}
