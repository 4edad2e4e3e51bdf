/*
 * The course of a script. It allows for these differences between the drivers, and no others:
 *
 * - On ours a release takes a moment, and a call can overtake it. So each move is left to settle,
 *   each mover first takes in what is on its way to it, and no call follows a release in one write.
 * - The notices that one death causes come in another order. So they are read at once, and sorted.
 * - These cases have tests in the suite, and are avoided here: a thread that leaves with a reply or
 *   a notice of a new node unread, a call that fails after it has named a node that is in use, a
 *   call with a refused descriptor and a broken object, and a death in the middle of a chain of
 *   calls.
 */
#include "conformance/random/world.h"

#include "conformance/harness/check.h"
#include <string.h>
#include <sys/ioctl.h>

enum {
    PLAIN_THREAD_PROCESS = N_PROCESSES - 1 /* its second thread is no looper */
};

static void join(const World *world, const Process *process, Thread *thread) {
    thread->stack = 0;
    thread->depth = 0;
    if (thread == process->threads || process != &world->processes[PLAIN_THREAD_PROCESS])
        put(thread->actor, BC_ENTER_LOOPER, NULL);
    else
        take_error(thread->actor); /* any ioctl makes a thread known */
}

static void leave(Turn *turn) {
    if (is_waiting(turn->thread)) {
        if (move_read(turn))
            return;
        say(turn, "%s", turn->thread->name);
    }
    say(turn, " leaves, and comes back\n");
    assert_int_equal(control(turn->thread->actor, BINDER_THREAD_EXIT, NULL), 0);
    join(turn->world, turn->process, turn->thread);
    settle(turn->thread->actor);
}

static void start_process(World *world, Process *process) {
    memset(process, 0, sizeof(*process));
    for (size_t i = 0; i < N_THREADS; i++) {
        Thread *thread = &process->threads[i];
        snprintf(thread->name, sizeof(thread->name), "%c.%zu",
                 (char)('0' + (process - world->processes)), i);
        thread->actor = i ? actor_add_thread(process->threads[0].actor, thread->name)
                          : actor_spawn(thread->name);
        if (i == 0)
            open_device(thread->actor, BINDER_PATH, 0, RAW_MAP_SIZE);
        join(world, process, thread);
    }
    process->sweeper.actor = new_looper(process->threads[0].actor, "sweeper");
    if (process == world->processes)
        become_manager(process->threads[0].actor, NODE_FLAGS);
}

static void stop_blocking(const Process *process) {
    assert_int_equal(control(process->threads[0].actor, FIONBIO, SHARE(int, 1)), 0);
}

/* Without this, most of a script would pass before two processes knew each other. */
static void introduce_all(World *world) {
    Process *manager = world->processes;
    for (Process *owner = manager + 1; owner < manager + N_PROCESSES; owner++) {
        const uint32_t handle =
            give_to_manager(owner->threads[0].actor, manager->threads[0].actor, NODE, NODE_FLAGS);
        manager->handles[handle].strong++;
        for (Process *holder = manager + 1; holder < manager + N_PROCESSES; holder++) {
            if (holder == owner)
                continue;
            Actor *actor = holder->threads[0].actor;
            holder->handles[get_from_manager(actor, manager->threads[0].actor, handle)].strong++;
        }
    }
}

static void die(Turn *turn) {
    say(turn, " is killed, and another process takes its place\n");
    end_process(turn->process->threads[0].actor);
    for (size_t i = 0; i < N_PROCESSES; i++) {
        if (&turn->world->processes[i] == turn->process)
            continue;
        say(turn, "%zu.sweeper\n", i);
        sweep(turn->world, &turn->world->processes[i]);
    }
    start_process(turn->world, turn->process);
    stop_blocking(turn->process);
}

static Turn begin_turn(World *world, size_t thread_number) {
    Process *process = &world->processes[thread_number / N_THREADS];
    const Turn turn = {
        .world = world, .process = process, .thread = &process->threads[thread_number % N_THREADS]};
    say(&turn, "%s", turn.thread->name);
    settle(turn.thread->actor);
    return turn;
}

void world_start(World *world, uint64_t seed) {
    world->random = seed * UINT64_C(0x9e3779b97f4a7c15);
    world->next_code = 0;
    for (size_t i = 0; i < N_PROCESSES; i++)
        start_process(world, &world->processes[i]);
    introduce_all(world);
    for (size_t i = 0; i < N_PROCESSES; i++)
        stop_blocking(&world->processes[i]);
}

void world_step(World *world) {
    const Turn dice = {.world = world};
    size_t number;
    do
        number = pick(&dice, N_PROCESSES * N_THREADS);
    while (is_waiting(&world->processes[number / N_THREADS].threads[number % N_THREADS]) &&
           !one_in(&dice, 2));
    Turn turn = begin_turn(world, number);
    const uint32_t roll = pick(&turn, 300);
    const Thread *threads = turn.process->threads;
    if (roll == 0 && threads[0].depth < 2 && threads[1].depth < 2)
        die(&turn);
    else if (roll <= 3 && turn.thread->depth < 2 && !turn.thread->unheard)
        leave(&turn);
    else if (roll <= 20)
        move_ask(&turn);
    else
        move_write_and_read(&turn);
}

void world_wind_down(World *world) {
    for (bool busy = true; busy;) {
        busy = false;
        for (size_t i = 0; i < N_PROCESSES * N_THREADS; i++) {
            Turn turn = begin_turn(world, i);
            busy |= move_tidy_up(&turn);
        }
    }
}
