/*
 * One bridge whose two peers the test plays, message by message. This stands in for the sessions.
 * The node is "here". It exports "open" to both peers and "secret" to the second alone.
 * It also runs vndbinder, where it has no services.
 */
#pragma once

#include "bridge/core.h"
#include "bridge/lib/fake-driver.h"

enum {
    OPEN_HANDLE = 1,
    SECRET_HANDLE = 2,
    /* In either session. */
    OPEN_SLOT = 1,
    STAGE_PEERS = 2,
};

struct Session {
    struct Stage *stage;
    const char *name;
    void *owner;
    Abilities abilities;
    bool is_congested;
    char failure[256];             /* empty while the session is well */
    Buffer last[MESSAGE_TYPE_END]; /* the latest of each type that the bridge has sent, in binder */
    size_t counts[MESSAGE_TYPE_END];
    size_t vendor_counts[MESSAGE_TYPE_END];
};

typedef struct Stage {
    Core core;
    FakeDriver driver;
    Core vendor_core; /* of vndbinder */
    FakeDriver vendor_driver;
    Loop *loop;
    Config config;
    PeerConfig peers[STAGE_PEERS];
    Session sessions[STAGE_PEERS];
    Abilities abilities;    /* of the sessions that begin from now on; at first all */
    bool peers_claim_names; /* likewise; at first they are granted each name's object */

    /* What local objects have been sent: */
    size_t n_calls;
    Buffer last_call;
    FakeThread *last_thread;
    bool has_no_room;
    bool keeps_fd; /* of the next call, which has one descriptor and nothing else */
    int kept_fd;
} Stage;

Stage *stage_new(void);
/* Ends the sessions, and requires that nothing has leaked. */
void stage_free(Stage *stage);
void stage_poll(Stage *stage);
/* One turn of the loop, for descriptors and their timers, and then stage_poll. */
void stage_run_loop(Stage *stage);

/* Gives the bridge a message from the peer, unless its session has failed. */
void stage_deliver(Session *session, WireBytes message);
/* These end the session, start the next, and do both. */
void stage_disconnect(Session *session);
void stage_connect(Session *session);
void stage_reconnect(Session *session);
