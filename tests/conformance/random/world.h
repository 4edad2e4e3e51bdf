/*
 * The processes of a random script, and what they know. They know only what the driver has told
 * them, so two drivers that return the same things are given the same script.
 */
#pragma once

#include "conformance/harness/scenes.h"
#include <stdio.h>

enum {
    N_PROCESSES = 4, /* the first is the manager */
    N_THREADS = 2,
    N_FILES = 2,
    MAX_HANDLES = 48,
    MAX_KEPT = 64,
};

typedef struct Thread {
    Actor *actor;
    char name[8];
    /* A guess at its call stack, to choose moves that mostly make sense. */
    uint64_t stack; /* a bit for each call, the innermost lowest: set if this thread serves it */
    unsigned depth;
    bool sent_aside; /* it has just sent what starts no call: an error ends none */
    bool unheard;    /* it has sent a node of its own, and not yet heard how that went */
} Thread;

typedef struct Handle {
    unsigned strong; /* counts that the process took */
    unsigned weak;
    unsigned strong_in_buffers;
    unsigned weak_in_buffers;
} Handle;

/* Returns that still need an answer: buffers to free, notices to acknowledge. */
typedef struct Kept {
    Message items[MAX_KEPT];
    size_t count;
} Kept;

typedef struct Process {
    Thread threads[N_THREADS];
    Thread sweeper; /* makes no moves */
    Handle handles[MAX_HANDLES];
    Kept buffers;
    Kept notices;
} Process;

typedef struct World {
    Process processes[N_PROCESSES];
    int files[N_FILES]; /* every process has these descriptors */
    uint64_t random;
    uint32_t next_code;
    FILE *transcript;
} World;

/* One thread's turn: the commands that it is about to write. */
typedef struct Turn {
    World *world;
    Process *process;
    Thread *thread;
    Commands commands;
    bool lets_go; /* of a handle, perhaps */
} Turn;

#define say(turn, ...) fprintf((turn)->world->transcript, __VA_ARGS__)

static inline bool is_waiting(const Thread *thread) {
    return thread->depth > 0 && !(thread->stack & 1);
}

/* world.c */

void world_start(World *world, uint64_t seed);
/* One random thread makes one random move. */
void world_step(World *world);
/* Frees and acknowledges everything, until no thread has anything to read. */
void world_wind_down(World *world);

/* moves.c */

/* A number below `choices`. */
uint32_t pick(const Turn *turn, size_t choices);
bool one_in(const Turn *turn, size_t count);
void move_write_and_read(Turn *turn);
void move_ask(Turn *turn);
/* False if there was nothing to read. */
bool move_read(Turn *turn);
/* Frees and acknowledges a few things, and reads. False if there was nothing to do. */
bool move_tidy_up(Turn *turn);

/* returns.c */

typedef enum Outcome {
    READ_NOTHING,
    READ_ALL,       /* of the queue, if there was room */
    READ_TO_A_STOP, /* a return that ends a read, though more may be queued */
} Outcome;

/* Writes down the returns that the thread has just read, and learns from them. */
Outcome take_returns(World *world, Process *process, Thread *thread);
/* The sweeper empties the process's queue: it answers the calls, and sorts the notices. */
void sweep(World *world, Process *process);
/* Adds or takes away the counts that a buffer holds. */
void count_buffer(Process *process, const Message *buffer, int change);
