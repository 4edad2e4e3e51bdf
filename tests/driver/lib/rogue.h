/*
 * An open of the device by the stranger, without an endpoint: the test itself writes to the rings
 * and sockets, and keeps no rule that it does not want to.
 */
#pragma once

#include "driver/lib/service.h"
#include "driver/link/control.h"
#include "driver/link/link.h"
#include "driver/link/messages.h"

typedef struct Rogue {
    uint64_t id;
    Presence *presence;
    Link broker;
    int broker_memory; /* the memfds, which an endpoint would have closed */
    int broker_presence;
    Link link; /* the latest to a peer */
    int link_memory;
    int link_presence;
    NodeId manager;
    Object granted; /* the first object of the latest delivery */
    uint32_t last_id;
} Rogue;

/* A call or reply with little data. */
typedef struct Letter {
    Message message;
    uint8_t bytes[256];
} Letter;

/* A cmocka setup and teardown: a site with a service and a bystander. */
int rogue_set_up(void **state);
int rogue_tear_down(void **state);

/* A socket to the broker on which nothing has been said. */
int rogue_dial(void);
/* The rogue lasts until rogue_close or the teardown. */
int rogue_try_open(Rogue **result);
Rogue *rogue_open(void);
Rogue *rogue_open_as(uid_t uid);
Rogue *rogue_open_as_agent(void);
/* Also makes a link to the service. */
Rogue *rogue_open_linked(void);
void rogue_close(Rogue *rogue);

/* Writes a record and rings. */
void rogue_write(Link *link, uint16_t type, const void *body, size_t size);
void rogue_ring(Link *link);
void rogue_tell(Rogue *rogue, RequestType type, Request request, const void *tail, size_t size);
/* Reads events up to the answer, and returns its error; -ECONNRESET: the broker has hung up. */
int rogue_ask(Rogue *rogue, RequestType type, Request request, const void *tail, size_t size);
/* Asks nothing that matters: the broker has then done all that it was told. */
int rogue_catch_up(Rogue *rogue);
/* Gets a new link to the node's owner. */
void rogue_connect(Rogue *rogue, NodeId node);

/* A two-way call to the service's handle 0, which the test may change before sending. */
Letter rogue_compose(Rogue *rogue, uint32_t code, const void *data, size_t size);
/* The same with one object in its bytes, and nothing said to the broker. */
Letter rogue_compose_object(Rogue *rogue, uint32_t code, struct flat_binder_object object);
void rogue_send(Rogue *rogue, MessageType type, const Letter *letter);
/* Returns 0 with the next message, a failure's errno, or -ECONNRESET if the peer has hung up. */
int rogue_await(Rogue *rogue, Letter *reply);
int rogue_call(Rogue *rogue, const Letter *call, Letter *reply);

Witness rogue_ask_who(Rogue *rogue);
/* Has the service keep one of the rogue's own nodes. */
void rogue_deposit(Rogue *rogue, uint64_t serial);
/* Gets a strong grant from the service, with SERVICE_PRIVATE or SERVICE_GIVE. */
NodeId rogue_fetch(Rogue *rogue, uint32_t code);
/* Has the broker give `count` of the rogue's nodes, from that serial on, to a linked process. */
void rogue_tell_nodes(Rogue *rogue, uint64_t receiver, uint64_t first, size_t count);
