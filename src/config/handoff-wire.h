/*
 * The two ends of handoff.h, as bindermeshd sees them. The socket is SOCK_SEQPACKET. Both ends come
 * from one build, so messages are plain structs; one of another size, as after an upgrade, is
 * refused.
 */
#pragma once

#include "config/handoff.h"

enum {
    HANDOFF_FD = 3, /* where a daemon finds its socket */
    HANDOFF_TEXT_SIZE = 2048,
};

typedef enum HandoffVerb {
    HANDOFF_ACCEPT,
    HANDOFF_REFUSE,  /* text: the reason */
    HANDOFF_REQUEST, /* text: the binder name */
} HandoffVerb;

typedef struct HandoffReport {
    HandoffVerb verb;
    char text[HANDOFF_TEXT_SIZE];
} HandoffReport;

/* Starts or reloads a daemon, without blocking. `status_fd` may be -1. */
int handoff_send(int fd, const HandoffFacts *facts, const Settings *settings, bool with_tls,
                 int status_fd);

/* Never blocks. -EAGAIN: nothing came. -ECONNRESET: the daemon has gone. */
int handoff_receive_report(int fd, HandoffReport *report);
