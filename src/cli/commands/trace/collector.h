/*
 * Takes the traced processes' records out of their rings, on a thread of its own. So an output that
 * blocks costs only calls, which are counted, and no process waits for its ring.
 */
#pragma once

#include "base/table.h"
#include "driver/link/trace-ring.h"
#include <pthread.h>
#include <sys/types.h>

enum {
    PROGRAM_NAME_SIZE = 16
};

typedef struct TraceSource TraceSource;

/* Its caller is the one that the broker vouches for. */
typedef struct CollectedCall {
    char program[PROGRAM_NAME_SIZE]; /* the caller's; empty if it is not known */
    TracedCall call;                 /* with what follows it */
} CollectedCall;

typedef struct TraceBatch {
    Buffer calls; /* CollectedCall after CollectedCall */
    uint64_t lost_calls;
    uint64_t missed_processes;
    bool is_ready;  /* every process has its ring */
    bool has_ended; /* the broker has hung up */
} TraceBatch;

typedef struct Collector {
    int socket;
    uid_t uid;
    bool shares_pids; /* the broker's pids mean the same here */
    TraceSource *sources;
    Buffer scratch;
    pthread_t thread;
    atomic_bool is_stopping;

    pthread_mutex_t lock;
    TraceBatch batch; /* under the lock */
} Collector;

/* Returns 0 or a negative errno. -EBUSY: the broker has too many tracers. */
int collector_start(Collector *collector, const char *runtime_dir, Domain domain);
/* Collects once more. Take the last batch afterwards. */
void collector_stop(Collector *collector);
/* What has gathered since the last time. Its `calls` are yours. */
TraceBatch collector_take(Collector *collector);

static inline size_t collected_call_size(const CollectedCall *collected) {
    return offsetof(CollectedCall, call) + traced_call_size(&collected->call);
}
