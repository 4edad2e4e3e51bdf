/*
 * The bridge's one event loop. A turn handles ready descriptors, polls the hooks, fires due timers
 * and then runs the deferred tasks. After a sleep, the hooks' work and its tasks also come first.
 * While calls follow each other closely or a reply is due, the loop spins between turns, as
 * base/spin.h decides.
 *
 * Watches, timers, tasks and hooks are embedded in their owners, whom callbacks find with
 * CONTAINER_OF. A callback may stop or free any of them, its own included; a hook only its own.
 */
#pragma once

#include "base/list.h"
#include <stdint.h>
#include <sys/epoll.h>

typedef struct Loop Loop;
typedef struct LoopWatch LoopWatch;
typedef struct LoopTimer LoopTimer;
typedef struct LoopTask LoopTask;
typedef struct LoopHook LoopHook;

typedef void LoopWatchCallback(LoopWatch *watch, uint32_t events);
typedef void LoopTimerCallback(LoopTimer *timer);
typedef void LoopTaskCallback(LoopTask *task);

/* All zeros is a stopped watch. */
struct LoopWatch {
    Loop *loop;
    LoopWatchCallback *callback;
    int fd;
    uint32_t events;
    bool may_be_tried;
};

struct LoopTimer {
    Loop *loop;
    LoopTimerCallback *callback;
    uint64_t deadline;
    List entry;
};

struct LoopTask {
    Loop *loop;
    LoopTaskCallback *callback;
    List entry;
};

/* A source of work in shared memory. The owner fills in the three functions. */
struct LoopHook {
    /* Called every turn and at every step of a spin. Returns whether it found work. */
    bool (*poll)(LoopHook *hook);
    /* The loop is about to wait; false forbids that. May lower `*deadline`. */
    bool (*sleep)(LoopHook *hook, uint64_t *deadline);
    /* Follows each call of `sleep`, whatever that returned, before any other callback. */
    void (*wake)(LoopHook *hook);
    List entry;
};

int loop_new(Loop **loop);
void loop_free(Loop *loop);

/* Runs until loop_exit, and returns its `result`, or a negative errno of its own. */
int loop_run(Loop *loop);
void loop_exit(Loop *loop, int result);

/* clock_now at the start of this turn. */
uint64_t loop_now(const Loop *loop);

/* A new loop never spins. */
void loop_allow_spinning(Loop *loop);
/* Whether the loop will spin, rather than sleep, if this turn leaves it nothing to do. */
bool loop_is_spinning(const Loop *loop);
/* This turn moved a call, so more is likely to follow soon. A hook's `poll` implies it. */
void loop_expect_more(Loop *loop);
/* Whether the next wait is for a reply. Those are spun through even for a lone call, if they are
 * short. */
void loop_expect_reply(Loop *loop, bool expects);

/* Level-triggered; `events` are epoll's. Stop a watch before closing its descriptor. */
int loop_watch_start(LoopWatch *watch, Loop *loop, int fd, uint32_t events,
                     LoopWatchCallback *callback);
int loop_watch_change(LoopWatch *watch, uint32_t events);
void loop_watch_stop(LoopWatch *watch);
/*
 * The callback does no harm when there is nothing to read. While only this descriptor is busy, a
 * spinning loop then calls it without asking epoll first, which saves a system call on each
 * message.
 */
void loop_watch_allow_trying(LoopWatch *watch);

/* A timer fires once, up to a millisecond late. Setting it again moves it; UINT64_MAX stops it. */
void loop_timer_init(LoopTimer *timer, Loop *loop, LoopTimerCallback *callback);
void loop_timer_set(LoopTimer *timer, uint64_t deadline);
void loop_timer_stop(LoopTimer *timer);

/*
 * A scheduled task runs once, at the end of this turn. One that a task schedules runs in the next
 * turn, which starts without waiting.
 */
void loop_task_init(LoopTask *task, Loop *loop, LoopTaskCallback *callback);
void loop_task_schedule(LoopTask *task);
void loop_task_cancel(LoopTask *task);

void loop_hook_add(LoopHook *hook, Loop *loop);
void loop_hook_remove(LoopHook *hook);
