/*
 * What the benchmark and its workers say to each other. A worker is a process that speaks one kind
 * of IPC. Its standard input is a packet socket: it answers each Order with an Outcome, and ends
 * when the socket does.
 */
#pragma once

#include "histogram.h"
#include <limits.h>
#include <stdbool.h>

enum {
    MESSAGE_MAX = 64 * 1024,
    MANY_BINDERS = 1000,
};

typedef enum Operation {
    /* Done once. Binder names are numbered from 0; a client connects to number 0. */
    OP_SERVE,   /* start the service; binder adds `count` names from `first`, and may again */
    OP_CONNECT, /* to the service */
    OP_WATCH,   /* ask to be told when the name `first` is there */
    OP_AWAIT,   /* wait until all the names asked for are */
    OP_CENSUS,  /* wait until the servicemanager lists `count` names */

    /* Repeated, and timed. */
    OP_ECHO,
    OP_ONEWAY,
    OP_STREAM,    /* as OP_ONEWAY, but binder writes to a pipe that it has sent to the service */
    OP_LEND,      /* an echo with an object that the service does not keep */
    OP_GIVE,      /* an echo with a new object, which the service keeps until the order ends */
    OP_GIVE_MANY, /* the same with MANY_BINDERS new objects in the one call */
    OP_LOOKUP,    /* of each of the first `count` names in turn */
    OP_GATHER,    /* `count` calls that the service answers only when it has them all */
    OP_FILE,      /* an echo of the end of a file, which the service must have whole */
    OP_HEAP,      /* an echo of a page that the client has just written in a heap that it shares */
    OP_OPEN,      /* opens and closes a file that has nothing to do with binder */
    OP_COUNT,
} Operation;

typedef struct Order {
    Operation operation;
    uint32_t size; /* of each message: a multiple of 8, from 16 to MESSAGE_MAX */
    uint32_t first;
    uint32_t count;
    uint64_t file_size; /* of OP_FILE and OP_HEAP: a multiple of `size` */

    /* Repeating stops at `end` or after `max_calls`, whichever is not 0. Times are clock_now's. */
    uint64_t start;
    uint64_t end;
    uint64_t max_calls;
    uint64_t interval; /* 0: back to back */

    /* For OP_SERVE and OP_CONNECT. */
    uint32_t threads; /* the most that a service may use; 0 for its usual number */
    bool oneway;      /* whether the service will get OP_ONEWAY or OP_STREAM */
    uint16_t port;
    char folder[PATH_MAX]; /* holds sockets and certificates */
} Order;

typedef struct Outcome {
    uint64_t calls;
    uint64_t finished;
    uint16_t port; /* where a service listens, if on TCP */
    Histogram times;
} Outcome;
