/* Processes whose time name spaces move their monotonic clocks. */
#include "conformance/suite.h"

#include "base/clock.h"
#include <sched.h>
#include <signal.h>
#include <stdio.h>

#ifndef CLONE_NEWTIME
#define CLONE_NEWTIME 0x80
#endif

/* The caller's children get the new name space. */
static long shift_task(Actor *self) {
    if (unshare(CLONE_NEWTIME) < 0)
        return -errno;
    const long second = (long)NS_PER_SECOND;
    const long nanoseconds = (self->number % 1000000 + 1000000) % 1000000 * 1000;
    const long long seconds = (self->number * 1000LL - nanoseconds) / second;
    AUTO_CLOSE int fd = open("/proc/self/timens_offsets", O_WRONLY | O_CLOEXEC);
    return or_errno(dprintf(fd, "monotonic %lld %ld\n", seconds, nanoseconds));
}

static Actor *new_shifted_process(const char *name, long microseconds) {
    Actor *parent = actor_spawn("parent");
    if (actor_run(parent, shift_task, microseconds, NULL) < 0)
        skip_because("it needs root, and a kernel with time name spaces");
    Actor *process = actor_fork(parent, name);
    open_device(process, BINDER_PATH, 0, RAW_MAP_SIZE);
    put(process, BC_ENTER_LOOPER, NULL);
    return process;
}

/* Some are shorter than a call, so that an estimate of the shift would not do. */
static const long shifts[] = {-1000000, 1000000, -30, 30, 2000000000};

TEST(a_shifted_process_is_a_service_and_a_client) {
    Actor *manager = new_manager();
    for (size_t i = 0; i < ARRAY_SIZE(shifts); i++) {
        Actor *process = new_shifted_process("shifted", shifts[i]);
        round_trip(process, manager, 0);
        const uint32_t handle = give_to_manager(process, manager, NODE, NODE_FLAGS);
        round_trip(manager, process, handle);
        put_watch(manager, BC_REQUEST_DEATH_NOTIFICATION, handle, WATCH + i);
        actor_kill(process);
        expect_cookie(manager, BR_DEAD_BINDER, WATCH + i);
    }
}

TEST(calls_arrive_in_the_order_in_which_they_were_sent) {
    Actor *manager = new_shifted_process("manager", -500000);
    become_manager(manager, NODE_FLAGS);
    Actor *senders[ARRAY_SIZE(shifts)];
    for (size_t i = 0; i < ARRAY_SIZE(senders); i++) {
        senders[i] = new_shifted_process("sender", shifts[i]);
        round_trip(senders[i], manager, 0);
    }
    /* While it is stopped the calls pile up, and it has only their times to go by. */
    const uint32_t calls = 4 * ARRAY_SIZE(senders);
    assert_return_code(kill(manager->pid, SIGSTOP), errno);
    for (uint32_t code = 0; code < calls; code++)
        post(senders[code % ARRAY_SIZE(senders)], 0, code, NULL);
    assert_return_code(kill(manager->pid, SIGCONT), errno);
    for (uint32_t code = 0; code < calls; code++)
        take_call(manager, code);
}
