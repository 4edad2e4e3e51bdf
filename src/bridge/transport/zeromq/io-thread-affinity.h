/*
 * Keeps libzmq's I/O thread on the loop's core while the loop spins.
 *
 * All that arrives passes through that thread, which sleeps in between. Waking it on another core,
 * or letting it preempt whoever woke it, takes an interrupt. A spinning loop yields at every step,
 * so on its core the thread is run as soon as it is needed, with none. Before the loop sleeps the
 * thread is given back to the scheduler. Where the system refuses any of this, only speed is lost.
 */
#pragma once

#include "bridge/loop/loop.h"
#include <sys/types.h>

typedef struct IoThreadAffinity {
    Loop *loop;
    LoopHook hook;
    pid_t thread; /* 0 until it has been looked for; -1 if it is to be left alone */
    int core;     /* that it is held on, or -1 */
} IoThreadAffinity;

void io_thread_affinity_init(IoThreadAffinity *affinity, Loop *loop);
void io_thread_affinity_deinit(IoThreadAffinity *affinity);
