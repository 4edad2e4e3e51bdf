/*
 * Actors are threads of other processes that do what the test tells them, one task at a time. So a
 * test among many processes reads as one sequence, and its order is certain. The test's own process
 * never opens the driver.
 *
 * Every actor descends from the test's process: functions and constant strings have the same
 * address in all of them, and so has the memory that `share` gives.
 */
#pragma once

#include "conformance/raw.h"
#include <semaphore.h>
#include <stdatomic.h>
#include <sys/types.h>

typedef struct Actor Actor;

/* Runs in the actor. A failed assertion there ends its process, and that fails the test. */
typedef long Task(Actor *self);

struct Actor {
    const char *name;
    pid_t pid;
    pid_t tid;
    RawDevice device; /* the open that its steps use */

    long number; /* the task's two arguments */
    void *pointer;

    /* The last read, and how far the test has looked at it. */
    struct binder_write_read exchange;
    uint8_t input[512];
    size_t input_position;
    bool reading; /* it has been begun, and not yet completed */

    /* The rest is actor.c's. */
    sem_t started;
    sem_t finished;
    Task *task;
    long result;
    atomic_bool running;
    bool ending; /* its process is meant to end */
};

/* Call once, before cmocka replaces the signal handlers. */
void actors_init(void);
/* Kills every actor and empties the shared memory. False if a process had ended unasked. */
bool actors_clear(void);

/* Copies bytes (NULL: zeros) to memory that all actors see, until actors_clear. */
void *share(const void *bytes, size_t size);
#define SHARE(Type, ...) ((Type *)share(&(Type){__VA_ARGS__}, sizeof(Type)))
/* An address that no actor can read or write, right after one that they can. */
void *forbidden_address(void);

Actor *actor_spawn(const char *name);
/* The newcomer starts with its parent's `device`. */
Actor *actor_add_thread(Actor *parent, const char *name);
Actor *actor_fork(Actor *parent, const char *name);

long actor_run(Actor *actor, Task *task, long number, void *pointer);
void actor_begin(Actor *actor, Task *task, long number, void *pointer);
long actor_finish(Actor *actor, const char *waiting_for);
bool actor_is_running(const Actor *actor);
/* Waits until the task sleeps in a system call. Fails the test if it ends instead. */
void actor_await_sleep(Actor *actor);
/* Signals the thread until its task ends. The handler does nothing, and has these sa_flags. */
void actor_catch_signals(Actor *actor, int flags);
long actor_interrupt(Actor *actor);

/* The process runs another program, which only sleeps. */
void actor_exec(Actor *actor);
/* The thread ends without a word to the driver. */
void actor_end_thread(Actor *actor);
/* Both wait for the end of the process. actor_end gives the wait status that `task` leads to. */
void actor_kill(Actor *actor);
int actor_end(Actor *actor, Task *task, long number, void *pointer);

/* For tasks: a system call's result, or its negative errno. */
long or_errno(long result);
