#include "base/clock.h"
#include "bridge/loop/loop.h"
#include "lib/testing.h"
#include <sys/eventfd.h>

static Loop *loop;
static LoopTimer timers[4];
static LoopWatch watches[2];
static char trace[16];

static void note(char event) {
    assert_true(strlen(trace) + 1 < sizeof trace);
    trace[strlen(trace)] = event;
}

static int setup(UNUSED void **state) {
    memset(trace, 0, sizeof trace);
    return loop_new(&loop);
}

static int teardown(UNUSED void **state) {
    loop_free(loop);
    return 0;
}

static void on_timer(LoopTimer *timer) {
    note((char)('0' + (timer - timers)));
    if (timer == &timers[2])
        loop_timer_stop(&timers[3]);
    if (timer == &timers[0])
        loop_exit(loop, 42);
}

static void test_timers_fire_in_order_and_not_early(UNUSED void **state) {
    const uint64_t last = clock_now() + 5 * NS_PER_MS;
    const uint64_t deadlines[] = {last, 1, 2, 3};
    for (size_t i = 0; i < ARRAY_SIZE(timers); i++) {
        loop_timer_init(&timers[i], loop, on_timer);
        loop_timer_set(&timers[i], deadlines[i]);
    }
    loop_timer_set(&timers[1], last - 1);
    assert_int_equal(loop_run(loop), 42);
    assert_string_equal(trace, "210");
    assert_true(clock_now() >= last);
}

static void stop_both(UNUSED LoopWatch *watch, UNUSED uint32_t events) {
    note('w');
    loop_watch_stop(&watches[0]);
    loop_watch_stop(&watches[1]);
}

static void run_twice(LoopTask *task) {
    note('t');
    if (strlen(trace) < 3)
        loop_task_schedule(task);
    else
        loop_exit(loop, 0);
}

static void test_a_stopped_watch_misses_its_pending_event(UNUSED void **state) {
    for (size_t i = 0; i < ARRAY_SIZE(watches); i++)
        assert_int_equal(loop_watch_start(&watches[i], loop, eventfd(1, 0), EPOLLIN, stop_both), 0);
    LoopTask task;
    loop_task_init(&task, loop, run_twice);
    loop_task_schedule(&task);
    loop_task_schedule(&task);
    assert_int_equal(loop_run(loop), 0);
    assert_string_equal(trace, "wtt");
    close(watches[0].fd);
    close(watches[1].fd);
}

/* Has work at each poll until that is used up; then waits for the loop to sleep. */
typedef struct Source {
    LoopHook hook;
    unsigned work;
    uint64_t pause; /* between pieces of work */
    uint64_t next_at;
    unsigned n_polls;
    unsigned n_sleeps;
    unsigned n_wakes;
} Source;

static bool source_poll(LoopHook *hook) {
    Source *source = CONTAINER_OF(hook, Source, hook);
    source->n_polls++;
    if (source->work == 0 || loop_now(loop) < source->next_at)
        return false;
    source->work--;
    source->next_at = source->pause ? clock_now() + source->pause : 0;
    return true;
}

static bool source_sleep(LoopHook *hook, uint64_t *deadline) {
    Source *source = CONTAINER_OF(hook, Source, hook);
    source->n_sleeps++;
    *deadline = MIN(*deadline, source->next_at);
    if (source->work == 0)
        loop_exit(loop, 0);
    return source->work > 0;
}

static void source_wake(LoopHook *hook) {
    CONTAINER_OF(hook, Source, hook)->n_wakes++;
}

/* Returns how many turns began without a sleep. */
static unsigned count_spins(unsigned work, uint64_t pause) {
    Source source = {{source_poll, source_sleep, source_wake, {0}}, .work = work, .pause = pause};
    loop_hook_add(&source.hook, loop);
    assert_int_equal(loop_run(loop), 0);
    loop_hook_remove(&source.hook);
    assert_int_equal(source.n_sleeps, source.n_wakes);
    return source.n_polls - source.n_sleeps;
}

static void test_spinning_starts_when_it_pays_and_stops_when_not(UNUSED void **state) {
    loop_allow_spinning(loop);
    assert_int_equal(count_spins(10, NS_PER_MS), 0);
    assert_true(count_spins(200, 0) > 0);
    count_spins(5, NS_PER_MS);
    assert_int_equal(count_spins(10, NS_PER_MS), 0);
}

static void test_a_lone_call_spins_for_its_reply(UNUSED void **state) {
    loop_allow_spinning(loop);
    assert_int_equal(count_spins(1, 0), 0);
    loop_expect_reply(loop, true);
    assert_true(count_spins(1, 0) > 0);
}

static void test_spinning_must_be_allowed(UNUSED void **state) {
    assert_int_equal(count_spins(200, 0), 0);
}

typedef struct Reader {
    LoopWatch watch;
    unsigned n_calls;
    unsigned n_empty;
} Reader;

static Reader busy, other;

static void read_other(LoopWatch *watch, UNUSED uint32_t events) {
    eventfd_t value;
    assert_int_equal(eventfd_read(watch->fd, &value), 0);
    loop_exit(loop, 0);
}

/* Once it has been called with nothing to read, it makes the other ready. */
static void read_busy(LoopWatch *watch, UNUSED uint32_t events) {
    eventfd_t value;
    loop_expect_more(loop);
    if (eventfd_read(watch->fd, &value) < 0 && busy.n_empty++ == 0)
        assert_int_equal(eventfd_write(other.watch.fd, 1), 0);
    busy.n_calls += busy.n_empty > 0;
}

static void refill_busy(LoopTimer *timer) {
    static unsigned n_turns;
    if (n_turns++ % 2 == 0)
        assert_int_equal(eventfd_write(busy.watch.fd, 1), 0);
    loop_timer_set(timer, clock_now());
}

static void test_a_busy_watch_is_tried_without_epoll_and_starves_no_other(UNUSED void **state) {
    loop_allow_spinning(loop);
    assert_int_equal(
        loop_watch_start(&busy.watch, loop, eventfd(1, EFD_NONBLOCK), EPOLLIN, read_busy), 0);
    assert_int_equal(
        loop_watch_start(&other.watch, loop, eventfd(0, EFD_NONBLOCK), EPOLLIN, read_other), 0);
    loop_watch_allow_trying(&busy.watch);
    LoopTimer refill;
    loop_timer_init(&refill, loop, refill_busy);
    loop_timer_set(&refill, 0);
    assert_int_equal(loop_run(loop), 0);
    assert_in_range(busy.n_calls, 1, 20);
    loop_timer_stop(&refill);
    loop_watch_stop(&busy.watch);
    loop_watch_stop(&other.watch);
    close(busy.watch.fd);
    close(other.watch.fd);
}

int main(void) {
    alarm(120);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(test_timers_fire_in_order_and_not_early, setup, teardown),
        cmocka_unit_test_setup_teardown(test_a_stopped_watch_misses_its_pending_event, setup,
                                        teardown),
        cmocka_unit_test_setup_teardown(test_spinning_starts_when_it_pays_and_stops_when_not, setup,
                                        teardown),
        cmocka_unit_test_setup_teardown(test_a_lone_call_spins_for_its_reply, setup, teardown),
        cmocka_unit_test_setup_teardown(test_spinning_must_be_allowed, setup, teardown),
        cmocka_unit_test_setup_teardown(
            test_a_busy_watch_is_tried_without_epoll_and_starves_no_other, setup, teardown),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
