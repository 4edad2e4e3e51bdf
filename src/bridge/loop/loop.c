#include "bridge/loop/loop.h"
#include "base/clock.h"
#include "base/spin.h"
#include <errno.h>

enum {
    MAX_EVENTS = 64,
    /*
     * A lone call makes a few short waits and then a long one, through which a spin would be
     * wasted. So the loop spins for a next call only after this many short waits in a row.
     */
    BURST_WAITS = 4,
    /* A descriptor is tried without epoll once it has been the only ready one so often in a row. */
    SOLE_TURNS = 4,
    /* Meanwhile the others wait for at most so many turns. */
    MAX_TRIED_TURNS = 16,
};

struct Loop {
    int epoll_fd;
    uint64_t now;
    bool exiting;
    int result;
    List timers; /* by deadline */
    List tasks;
    List hooks;

    struct epoll_event events[MAX_EVENTS];
    int n_events; /* of the turn in progress */

    LoopWatch *sole;          /* the only one that epoll last found ready, or NULL */
    unsigned sole_turns;      /* in a row, up to SOLE_TURNS */
    bool skipped_descriptors; /* in the last turn of a spin */
    unsigned tried_turns;     /* since epoll was last asked */

    bool may_spin;
    bool moved_calls; /* in this turn */
    bool expects_reply;
    Spin spin;            /* the wait since the last turn that moved calls */
    SpinHistory *history; /* of that wait: one of the two below */
    SpinHistory call_history;
    SpinHistory reply_history;
    unsigned short_waits; /* for a call, in a row, up to BURST_WAITS */
};

int loop_new(Loop **loop) {
    AUTO_CLOSE int epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    if (epoll_fd < 0)
        return -errno;
    Loop *made = calloc(1, sizeof *made);
    if (!made)
        return -ENOMEM;
    made->epoll_fd = fd_take(&epoll_fd);
    made->now = clock_now();
    made->call_history.is_remote = made->reply_history.is_remote = true;
    made->history = &made->call_history;
    list_init(&made->timers);
    list_init(&made->tasks);
    list_init(&made->hooks);
    *loop = made;
    return 0;
}

void loop_free(Loop *loop) {
    if (!loop)
        return;
    close(loop->epoll_fd);
    free(loop);
}

void loop_exit(Loop *loop, int result) {
    if (!loop->exiting)
        loop->result = result;
    loop->exiting = true;
}

uint64_t loop_now(const Loop *loop) {
    return loop->now;
}

void loop_allow_spinning(Loop *loop) {
    loop->may_spin = true;
}

bool loop_is_spinning(const Loop *loop) {
    return loop->spin.active;
}

void loop_expect_more(Loop *loop) {
    loop->moved_calls = true;
}

void loop_expect_reply(Loop *loop, bool expects) {
    loop->expects_reply = expects;
}

int loop_watch_start(LoopWatch *watch, Loop *loop, int fd, uint32_t events,
                     LoopWatchCallback *callback) {
    struct epoll_event event = {.events = events, .data.ptr = watch};
    if (epoll_ctl(loop->epoll_fd, EPOLL_CTL_ADD, fd, &event) < 0)
        return -errno;
    *watch = (LoopWatch){.loop = loop, .callback = callback, .fd = fd, .events = events};
    return 0;
}

int loop_watch_change(LoopWatch *watch, uint32_t events) {
    struct epoll_event event = {.events = events, .data.ptr = watch};
    if (events != watch->events &&
        epoll_ctl(watch->loop->epoll_fd, EPOLL_CTL_MOD, watch->fd, &event) < 0)
        return -errno;
    watch->events = events;
    return 0;
}

void loop_watch_stop(LoopWatch *watch) {
    Loop *loop = watch->loop;
    if (!loop)
        return;
    epoll_ctl(loop->epoll_fd, EPOLL_CTL_DEL, watch->fd, NULL);
    for (int i = 0; i < loop->n_events; i++)
        if (loop->events[i].data.ptr == watch)
            loop->events[i].data.ptr = NULL;
    if (loop->sole == watch)
        loop->sole = NULL;
    watch->loop = NULL;
}

void loop_watch_allow_trying(LoopWatch *watch) {
    watch->may_be_tried = true;
}

void loop_timer_init(LoopTimer *timer, Loop *loop, LoopTimerCallback *callback) {
    *timer = (LoopTimer){.loop = loop, .callback = callback, .deadline = UINT64_MAX};
    list_init(&timer->entry);
}

void loop_timer_set(LoopTimer *timer, uint64_t deadline) {
    if (deadline == timer->deadline)
        return;
    loop_timer_stop(timer);
    if (deadline == UINT64_MAX)
        return;
    timer->deadline = deadline;
    /* New deadlines tend to be the latest, so the search starts at the end. */
    List *timers = &timer->loop->timers;
    List *before = timers->previous;
    while (before != timers && CONTAINER_OF(before, LoopTimer, entry)->deadline > deadline)
        before = before->previous;
    list_prepend(before, &timer->entry);
}

void loop_timer_stop(LoopTimer *timer) {
    list_unlink(&timer->entry);
    timer->deadline = UINT64_MAX;
}

void loop_task_init(LoopTask *task, Loop *loop, LoopTaskCallback *callback) {
    *task = (LoopTask){.loop = loop, .callback = callback};
    list_init(&task->entry);
}

void loop_task_schedule(LoopTask *task) {
    if (!list_is_linked(&task->entry))
        list_append(&task->loop->tasks, &task->entry);
}

void loop_task_cancel(LoopTask *task) {
    list_unlink(&task->entry);
}

void loop_hook_add(LoopHook *hook, Loop *loop) {
    list_append(&loop->hooks, &hook->entry);
}

void loop_hook_remove(LoopHook *hook) {
    list_unlink(&hook->entry);
}

static uint64_t first_deadline(Loop *loop) {
    const LoopTimer *first = LIST_FIRST_OF(&loop->timers, LoopTimer, entry);
    return first ? first->deadline : UINT64_MAX;
}

/* The due ones are set apart first, so that a timer that sets itself cannot hold up the turn. */
static void fire_timers(Loop *loop) {
    List due;
    list_init(&due);
    while (first_deadline(loop) <= loop->now)
        list_append(&due, list_pop(&loop->timers));
    for (LoopTimer *timer; (timer = LIST_POP(&due, LoopTimer, entry));) {
        timer->deadline = UINT64_MAX;
        timer->callback(timer);
    }
}

static void run_tasks(Loop *loop) {
    List due;
    list_init(&due);
    for (List *entry; (entry = list_pop(&loop->tasks));)
        list_append(&due, entry);
    for (LoopTask *task; (task = LIST_POP(&due, LoopTask, entry));)
        task->callback(task);
}

static int fetch_events(Loop *loop, int timeout) {
    const int n = epoll_wait(loop->epoll_fd, loop->events, MAX_EVENTS, timeout);
    loop->n_events = MAX(n, 0);
    loop->tried_turns = 0;
    if (n > 0) {
        LoopWatch *sole = n == 1 ? loop->events[0].data.ptr : NULL;
        loop->sole_turns = sole == loop->sole ? MIN(loop->sole_turns + 1, SOLE_TURNS) : 1;
        loop->sole = sole;
    }
    return n < 0 && errno != EINTR ? -errno : 0;
}

static bool poll_hooks(Loop *loop) {
    bool found = false;
    LIST_FOR_EACH (hook, &loop->hooks, LoopHook, entry)
        found |= hook->poll(hook);
    loop->moved_calls |= found;
    return found;
}

static int sleep_for_events(Loop *loop) {
    uint64_t deadline = first_deadline(loop);
    LIST_FOR_EACH (hook, &loop->hooks, LoopHook, entry)
        if (!hook->sleep(hook, &deadline))
            deadline = 0;
    if (!list_is_empty(&loop->tasks))
        deadline = 0;
    const int r = fetch_events(loop, clock_timeout_ms(deadline, clock_now()));
    LIST_FOR_EACH (hook, &loop->hooks, LoopHook, entry)
        hook->wake(hook);
    /* A call that woke the loop is sent on first; its doorbell can be cleared while it travels. */
    loop->now = clock_now();
    if (loop->n_events > 0 && poll_hooks(loop))
        run_tasks(loop);
    return r;
}

static void begin_wait(Loop *loop) {
    loop->moved_calls = false;
    if (!loop->may_spin)
        return;
    const bool was_short = spin_end(&loop->spin, loop->history);
    if (loop->history == &loop->call_history)
        loop->short_waits = was_short ? MIN(loop->short_waits + 1, BURST_WAITS) : 0;
    loop->history = loop->expects_reply ? &loop->reply_history : &loop->call_history;
    spin_begin(&loop->spin, loop->history, loop->expects_reply || loop->short_waits == BURST_WAITS,
               -1);
}

static int guess_events(Loop *loop) {
    LoopWatch *sole = loop->sole;
    if (!sole || !sole->may_be_tried || sole->events != EPOLLIN || loop->sole_turns < SOLE_TURNS ||
        loop->tried_turns == MAX_TRIED_TURNS)
        return fetch_events(loop, 0);
    loop->tried_turns++;
    loop->events[0] = (struct epoll_event){.events = EPOLLIN, .data.ptr = sole};
    loop->n_events = 1;
    return 0;
}

/* A call that has come through shared memory need not wait for a system call, every other turn. */
static int spin_for_events(Loop *loop) {
    loop->now = loop->spin.now;
    loop->skipped_descriptors = !loop->skipped_descriptors && poll_hooks(loop);
    return loop->skipped_descriptors ? 0 : guess_events(loop);
}

static int wait_for_work(Loop *loop) {
    if (!list_is_empty(&loop->tasks))
        return fetch_events(loop, 0);
    if (loop->spin.active && spin_continue(&loop->spin))
        return spin_for_events(loop);
    return sleep_for_events(loop);
}

static void take_turn(Loop *loop) {
    loop->now = clock_now();
    for (int i = 0; i < loop->n_events; i++) {
        LoopWatch *watch = loop->events[i].data.ptr;
        if (watch)
            watch->callback(watch, loop->events[i].events);
    }
    loop->n_events = 0;
    poll_hooks(loop);
    fire_timers(loop);
    run_tasks(loop);
    if (loop->moved_calls)
        begin_wait(loop);
}

int loop_run(Loop *loop) {
    while (!loop->exiting) {
        const int r = wait_for_work(loop);
        if (r < 0)
            return r;
        take_turn(loop);
    }
    loop->exiting = false;
    return loop->result;
}
