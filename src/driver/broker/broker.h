/*
 * The broker: the part of the driver that needs trust. It knows who each process is, which nodes
 * exist and who holds them, and it introduces processes to each other. It sees no payload.
 *
 * It is one thread and never waits for a process. Requests from all processes are merged by their
 * stamps, and events are stamped too, so whatever a request causes is visible to everybody by the
 * time that its answer is.
 */
#pragma once

#include "base/list.h"
#include "base/log.h"
#include "base/spin.h"
#include "base/table.h"
#include "driver/link/inbox.h"
#include "driver/link/object-counts.h"

typedef struct BrokerContext BrokerContext;
typedef struct BrokerNode BrokerNode;
typedef struct Proc Proc;
typedef struct Tracer Tracer;
typedef struct UnreadConnection UnreadConnection;
typedef struct User User;

enum {
    FAILURE_LOG_SIZE = 64
};

typedef struct LoggedFailure {
    uint64_t stamp;
    pid_t pid;
    uid_t uid;
    Row row;
} LoggedFailure;

typedef struct Broker {
    int listener;
    int epoll;
    int closer_notifier;
    int presence_fd;          /* for endpoints, which can only read it */
    int writable_presence_fd; /* for a successor, or -1 */
    Presence *presence;
    uint32_t presence_state;
    int message_cost; /* what SIOCOUTQ counts for one small message */
    Inbox inbox;
    SpinHistory spin;
    int last_cpu; /* of the latest request */

    uid_t uid;
    uid_t former_uid; /* of the broker that this one took over from */
    bool has_token;
    uint8_t token[BRIDGE_TOKEN_SIZE];

    uint64_t last_id; /* of processes, links and queries */
    uint64_t mark;    /* see proc_announce */
    Proc *procs;
    UnreadConnection *unread_connections;
    Tracer *tracers[MAX_TRACERS];
    BrokerNode *nodes;
    User *users;
    BrokerContext *contexts;
    BrokerContext *contexts_by_name;
    ContextId last_context;
    List queries; /* by deadline */
    List to_ring; /* processes with new events that they should wake for */
    List dropped; /* processes to drop once the current request is done */
    uint64_t started_at;
    uint64_t housekeeping_at;
    uint64_t listen_at; /* descriptors ran out: accept nobody until then */

    ObjectCounts counts;
    ObjectCounts closed_endpoints; /* of endpoints that have closed */
    LoggedFailure failures[FAILURE_LOG_SIZE];
    uint64_t failure_count;
    LogLimit log_limit;
} Broker;

/* What an epoll event is about: a Source, plus a process id shifted by SOURCE_BITS. */
typedef enum Source {
    SOURCE_LISTENER,
    SOURCE_STOP,
    SOURCE_CLOSER,
    SOURCE_SOCKET,
    SOURCE_PIDFD,
} Source;

enum {
    SOURCE_BITS = 3
};

/* Takes `listener`. `token` may be NULL: then nobody can become the bridge. */
int broker_init(Broker *broker, int listener, const uint8_t *token);
/* False if the counts of objects made and freed do not balance. */
bool broker_deinit(Broker *broker);

/* Serves until a descriptor that is watched as SOURCE_STOP is readable. */
int broker_run(Broker *broker);
/* Handles the requests that are waiting now. */
void broker_read_requests(Broker *broker);

/* Has rings trimmed, missed states sent and closers started, in a second. */
void broker_plan_housekeeping(Broker *broker);
int broker_watch(Broker *broker, int fd, uint32_t events, Source source, uint64_t id);
