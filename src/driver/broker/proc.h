/* One connection to the broker: an open of the device, or somebody who asks for a view. */
#pragma once

#include "base/buffer.h"
#include "driver/broker/quota.h"

typedef struct BrokerRef BrokerRef;
typedef struct PairEnd PairEnd;

/* Whether an event is worth waking a sleeping process for. It is read in order either way. */
typedef enum Urgency {
    WAKE_LATER,
    WAKE_NOW,
} Urgency;

struct Proc {
    Broker *broker;
    uint64_t id;
    UT_hash_handle by_id;
    User *user; /* who opened it; stays when `uid` changes */
    List in_user;

    int socket; /* while the link does not have it */
    int pidfd;
    int presence_fd;
    int memory_fd; /* the link's, kept for a successor */
    Link link;
    bool has_said_hello;
    uint32_t version; /* of the protocol that it speaks */

    uint64_t key;      /* see recovery.h; 0: none */
    uint32_t rejoins;  /* how many brokers the open had before this one */
    bool is_unclaimed; /* it keeps objects for a manager, and none has recovered any */

    pid_t pid;
    uid_t uid;
    bool is_intercepted;  /* the connection is its agent's */
    bool has_proved_root; /* by its last request */
    char label[LABEL_SIZE];
    BrokerContext *context; /* NULL unless it is an open */
    uint32_t flags;         /* PeerFlags */

    Tracer *tracer;     /* NULL unless it is one */
    uint32_t traced_by; /* a bit for the slot of each tracer that has had its notice */

    bool got_call_frozen;
    bool got_oneway_frozen;

    List nodes;
    BrokerRef *refs;
    PairEnd *pairs;

    uint64_t queued_bytes; /* as charged to the user */
    uint64_t handovers;
    uint32_t doorbells_at_handover;
    uint32_t overdue_queries;
    uint32_t own_queries;
    bool misses_states; /* some were held back while it was congested */
    Buffer retired;     /* see node_retire */
    List in_to_notify;
    uint64_t mark;
    List in_to_ring;
    List in_dropped;
};

TABLE_DEFINE(proc_table, Proc, id, by_id)

/* A Proc that is in no table yet, or NULL. */
Proc *proc_allocate(User *user, uint64_t id, int socket);
int proc_watch_socket(const Proc *proc);
/* Takes the socket in any case. */
void proc_accept(Broker *broker, int socket);
/* Reads the Hello, if it has come. */
void proc_read_hello(Proc *proc);
/* An open in the asker's context that is still alive, or NULL. */
Proc *proc_find_peer(const Proc *asker, uint64_t id);
/* Root and the broker's own user may see and freeze every process; others only their own. */
bool proc_is_trusted(const Proc *proc);
bool proc_may_control(const Proc *asker, const Proc *proc);
/* Tells all who must know, if it is another than before. */
void proc_set_uid(Proc *proc, uid_t uid);
/* False if it is known as root and has not just proved that. Notices if it has given root up. */
bool proc_check_root(Proc *proc);

/* Marks it for proc_reap. A reason is logged; NULL means that it just went away. */
void proc_drop(Proc *proc, const char *reason);
void proc_reap(Broker *broker);
/* The process that opened it has ended or closed it, though a child may still hold its socket. */
void proc_exited(Proc *proc);

void proc_send(Proc *proc, EventType type, Urgency urgency, const void *head, size_t head_size,
               const void *tail, size_t tail_size);
void proc_answer(Proc *proc, const Answer *answer);
void proc_ring_all(Broker *broker);
/* Whether it is so far behind with its events that others may cause it no more. */
bool proc_is_congested(const Proc *proc);
/* Brings what the user is charged for unread events and hand-overs up to date. */
void proc_recount_user(User *user);
void proc_count_handover(Proc *proc);
bool proc_may_be_handed_files(const Proc *proc);

/* Sends the states that it has missed, if it has caught up. False: it has not. */
bool proc_catch_up(Proc *proc);
PeerState proc_state(const Proc *proc);
/* Sends its state to itself and, once each, to all who hold its nodes or have a link to it. */
void proc_announce(Proc *proc, Urgency urgency);
