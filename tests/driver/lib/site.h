/*
 * A broker in a folder of its own, and the processes of one test. An actor is a fork that runs one
 * function, so the test's own process must stay without threads: it opens no ordinary endpoint.
 */
#pragma once

#include "base/buffer.h"
#include "base/clock.h"
#include "driver/abi.h"
#include "driver/link/inspect.h"
#include "lib/testing.h"
#include <limits.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <sys/resource.h>

enum {
    MAX_SENDERS = 8
};

/* Memory that all the processes of a test share. */
typedef struct Board {
    _Atomic uint32_t step; /* these three mean what the test wants */
    _Atomic uint32_t ready;
    _Atomic uint32_t count;

    /* Kept by service_handle. */
    _Atomic uint32_t services;
    _Atomic uint32_t calls;
    _Atomic uint32_t private_calls;
    _Atomic uint32_t releases;
    _Atomic uint32_t held;
    _Atomic bool gate_is_open;
    _Atomic pid_t relaying_thread;
    _Atomic uint32_t notes;
    _Atomic uint32_t next_note[MAX_SENDERS];

    sem_t bystander_doorbell;
    _Atomic uint32_t bystander_rounds;
} Board;

typedef struct Site {
    char folder[PATH_MAX];
    uint8_t token[BRIDGE_TOKEN_SIZE];
    Board *board;
    pid_t broker;  /* 0 if the test has ended it */
    pid_t service; /* likewise; it is asked to close before the counts are checked */
} Site;

extern Site site;

/* `files` is the broker's limit of descriptors, or 0 for the test's own. */
void site_start(rlim_t files);
/* A cmocka teardown. It fails unless all that the broker and the service made has been freed. */
int site_stop(void **state);

/* Another uid than the test's; its own, with a message, if it is not root. */
uid_t site_stranger(void);
/* These skip the test, saying why, unless it runs as root, or without a sanitizer. */
void site_need_root(void);
void site_need_speed(void);

typedef void Role(uintptr_t argument);

/* A failed assertion in an actor ends it, and actor_finish then fails. */
pid_t actor_start(Role *role, uintptr_t argument);
pid_t actor_start_as(uid_t uid, Role *role, uintptr_t argument);
void actor_finish(pid_t pid);
void actor_run(Role *role, uintptr_t argument);
void actor_kill(pid_t pid);
/* Returns once all its threads have stopped. SIGCONT lets it go on. */
void actor_suspend(pid_t pid);

/* Sleeps for a moment, a little longer each time. False once the time is up. */
bool site_be_patient(uint64_t since);

#define AWAIT(condition)                                                                           \
    for (const uint64_t waiting_since = clock_now(); !(condition);)                                \
        if (!site_be_patient(waiting_since))                                                       \
    fail_msg("waited in vain for %s", #condition)

/* The text of a view. It lasts until the next call. */
const char *site_view(InspectView view);
/* The number after `key=` in the first line of `text` that holds `marker`; -1 if there is none. */
int64_t site_field(const char *text, const char *marker, const char *key);

/* The same numbers in every run. */
uint32_t site_random(uint32_t *seed);
void site_fill(void *bytes, size_t size, uint32_t *seed);
