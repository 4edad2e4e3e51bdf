/* Requests to the broker. */
#pragma once

#include "base/list.h"
#include "driver/endpoint/waiting/wait.h"
#include "driver/link/control.h"

typedef struct PendingRelease PendingRelease;

/* Replaces the ids that a former broker gave, since the next one gives the same to others. */
#define FORMER_PROC UINT64_MAX

/* The link to the broker, and what the broker knows of this endpoint. */
typedef struct BrokerClient {
    Waits *waits;
    Link link; /* closed once the broker has gone */
    List pending_requests;
    PendingRelease *pending_releases;
    bool closing;               /* no grant is given back any more */
    bool has_ended;             /* the broker has gone, and the endpoint will join no other */
    uint64_t manager_due_until; /* a broker that was rejoined may not have its manager yet */

    uint64_t id;
    pid_t pid;
    bool shares_pids; /* the broker's pids mean the same here */
    uint64_t
        clock_offset; /* from our clock to the broker's, which may be in another time name space */
    bool checks_uid;
    uid_t uid;      /* as last told to the broker */
    uint32_t flags; /* PeerFlags: how the broker sees this process */
    bool is_root;   /* likewise */

    uint32_t last_id;     /* of messages and their tickets */
    uint64_t last_serial; /* of requests, binder nodes and call chains */
} BrokerClient;

void broker_client_init(BrokerClient *broker, Waits *waits, bool uid_is_reported);

/* Never waits. If the broker has gone, so has all that the request was about. */
void broker_notify(BrokerClient *broker, RequestType type, Request request, const void *tail,
                   size_t size);

/* Whether the broker is so far behind that nothing should be sent which others can provoke. */
bool broker_is_backed_up(const BrokerClient *broker);

/* Waits. Returns the answer's error; -ECONNREFUSED if the broker has gone. `answer` may be NULL. */
int broker_request(BrokerClient *broker, RequestType type, Request request, const void *tail,
                   size_t size, Answer *answer);

void broker_request_take_answer(BrokerClient *broker, const Answer *answer);
void broker_request_fail_all(BrokerClient *broker);

/* Reads the links only if the broker has said something, such as that a peer is dead or frozen. */
static inline void read_links_if_broker_wrote(BrokerClient *broker) {
    if (link_has_news(&broker->link))
        read_links_now(broker->waits);
}
