/* poll, select and epoll on the device. */
#include "conformance/suite.h"

#include <poll.h>
#include <sys/epoll.h>
#include <sys/select.h>

/* Each of these tasks gives the events as poll would. `number` is the timeout: 0, or -1. */

static long poll_task(Actor *self) {
    struct pollfd entry = {.fd = self->device.fd, .events = POLLIN | POLLOUT | POLLRDHUP};
    return poll(&entry, 1, (int)self->number) < 0 ? -errno : entry.revents;
}

static long ppoll_task(Actor *self) {
    struct pollfd entry = {.fd = self->device.fd, .events = POLLIN};
    return ppoll(&entry, 1, self->number ? NULL : &(struct timespec){0}, NULL) < 0 ? -errno
                                                                                   : entry.revents;
}

static long select_task(Actor *self) {
    fd_set readable;
    FD_ZERO(&readable);
    FD_SET(self->device.fd, &readable);
    const int count = select(self->device.fd + 1, &readable, NULL, NULL,
                             self->number ? NULL : &(struct timeval){0});
    return count < 0 ? -errno : count * POLLIN;
}

/* `pointer` is the epoll descriptor. */
static long epoll_task(Actor *self) {
    struct epoll_event event = {0};
    const int count = epoll_wait(*(int *)self->pointer, &event, 1, (int)self->number);
    assert_int_equal(event.data.u64, count == 1 ? WATCH : 0);
    return count < 0 ? -errno : (long)event.events;
}

static long new_epoll_task(Actor *self) {
    const int epoll = epoll_create1(EPOLL_CLOEXEC);
    struct epoll_event event = {.events = (uint32_t)self->number, .data.u64 = WATCH};
    assert_return_code(epoll_ctl(epoll, EPOLL_CTL_ADD, self->device.fd, &event), errno);
    return epoll;
}

typedef struct Poller {
    Actor *actor;
    Task *task;
    int *epoll;
} Poller;

static Poller polling(Actor *actor) {
    return (Poller){actor, poll_task, NULL};
}

static Poller epolling(Actor *actor, uint32_t events) {
    return (Poller){actor, epoll_task,
                    SHARE(int, (int)actor_run(actor, new_epoll_task, events, NULL))};
}

static void expect_events(Poller poller, long events) {
    const long seen = actor_run(poller.actor, poller.task, 0, poller.epoll);
    if (seen != events)
        fail_because("%s polls %#lx, not %#lx", poller.actor->name, seen, events);
}

static void begin_polling(Poller poller) {
    actor_begin(poller.actor, poller.task, -1, poller.epoll);
    actor_await_sleep(poller.actor);
}

static void expect_woken(Poller poller) {
    assert_int_equal(actor_finish(poller.actor, "readiness"), POLLIN);
}

static void serve_by_polling(Poller poller) {
    Actor *manager = poller.actor, *client = new_process("client");
    for (uint32_t code = 0; code < 3; code++) {
        expect_events(poller, 0);
        begin_polling(poller);
        send_call(client, 0, code, 0, NULL);
        expect_woken(poller);
        expect_events(poller, POLLIN);
        take_call(manager, code);
        end_call(manager, client, NULL);
    }
}

TEST(poll_tells_when_a_read_would_not_sleep) {
    serve_by_polling(polling(new_manager()));
}

TEST(ppoll_tells_the_same) {
    serve_by_polling((Poller){new_manager(), ppoll_task, NULL});
}

TEST(select_tells_the_same) {
    serve_by_polling((Poller){new_manager(), select_task, NULL});
}

TEST(epoll_tells_the_same) {
    serve_by_polling(epolling(new_manager(), EPOLLIN | EPOLLOUT));
}

TEST(edge_triggered_epoll_wakes_for_each_call) {
    Actor *manager = new_manager(), *client = new_process("client");
    const Poller poller = epolling(manager, EPOLLIN | EPOLLET);
    for (uint32_t code = 0; code < 3; code++) {
        begin_polling(poller);
        post(client, 0, code, NULL);
        expect_woken(poller);
        take_call(manager, code);
    }
}

TEST(a_call_that_is_already_queued_shows_at_once) {
    Actor *manager = new_manager();
    post(new_process("client"), 0, 0, NULL);
    expect_events(polling(manager), POLLIN);
    expect_events(epolling(manager, EPOLLIN), POLLIN);
}

TEST(a_new_thread_is_ready_until_its_first_ioctl) {
    Actor *thread = actor_add_thread(new_process("process"), "thread");
    expect_events(polling(thread), POLLIN);
    expect_events(polling(thread), POLLIN);
    put(thread, BC_ENTER_LOOPER, NULL);
    expect_events(polling(thread), 0);
}

TEST(a_flush_makes_a_thread_ready) {
    Actor *process = new_process("process"), *reader = new_looper(process, "reader");
    begin_waiting(reader);
    close_fd(process, (int)duplicate_fd(process, process->device.fd));
    EXPECT_READ(reader, BR_NOOP);
    expect_events(polling(process), POLLIN);
    EXPECT_READ(process, BR_NOOP);
    expect_events(polling(process), 0);
}

TEST(a_threads_own_work_shows_to_it_alone) {
    new_manager();
    Actor *client = new_process("client"), *sibling = new_looper(client, "sibling");
    send_call(client, 0, 0, TF_ONE_WAY, NULL);
    expect_events(polling(client), POLLIN);
    expect_events(polling(sibling), 0);
}

static void await_reply_by_polling(Actor *manager, Poller poller) {
    begin_call(poller.actor, manager, 0, NULL);
    expect_events(poller, 0);
    begin_polling(poller);
    send_reply(manager, NULL);
    expect_woken(poller);
    EXPECT_READ(poller.actor, BR_NOOP, BR_TRANSACTION_COMPLETE, BR_REPLY);
    expect_events(poller, 0);
}

TEST(a_caller_can_poll_for_its_reply) {
    await_reply_by_polling(new_manager(), polling(new_process("client")));
}

TEST(a_caller_can_epoll_for_its_reply) {
    await_reply_by_polling(new_manager(), epolling(new_process("client"), EPOLLIN));
}

TEST(a_thread_in_a_call_does_not_see_the_work_of_the_process) {
    Actor *manager = new_manager(), *sibling = new_looper(manager, "sibling");
    begin_call(new_process("client"), manager, 0, NULL);
    post(new_process("other"), 0, 0, NULL);
    expect_events(polling(sibling), POLLIN);
    expect_events(polling(manager), 0);
}

TEST(a_oneway_call_that_must_wait_its_turn_does_not_show) {
    Actor *manager = new_manager(), *client = new_process("client");
    const Poller pollers[] = {polling(manager), epolling(manager, EPOLLIN)};
    Message call = deliver(client, manager, 0, NULL);
    for (size_t i = 0; i < ARRAY_SIZE(pollers); i++) {
        post(client, 0, 0, NULL);
        expect_events(pollers[i], 0);
        free_buffer(manager, &call);
        expect_events(pollers[i], POLLIN);
        call = expect(manager, BR_TRANSACTION);
    }
}

TEST(a_death_shows_only_to_a_process_that_asked) {
    const Held held = new_held();
    const Poller pollers[] = {polling(held.manager), epolling(held.manager, EPOLLIN)};
    round_trip(held.manager, held.owner, held.handle);
    end_process(held.owner);
    for (size_t i = 0; i < ARRAY_SIZE(pollers); i++)
        expect_events(pollers[i], 0);
    put_watch(held.manager, BC_REQUEST_DEATH_NOTIFICATION, held.handle, WATCH);
    for (size_t i = 0; i < ARRAY_SIZE(pollers); i++)
        expect_events(pollers[i], POLLIN);
}

TEST(a_release_and_a_death_wake_a_poller) {
    const Held held = new_held();
    const Poller poller = epolling(held.owner, EPOLLIN);
    put_handle(held.owner, BC_ACQUIRE, 0);
    put_watch(held.owner, BC_REQUEST_DEATH_NOTIFICATION, 0, WATCH);
    begin_polling(poller);
    put_handle(held.manager, BC_RELEASE, held.handle);
    expect_woken(poller);
    expect_released(held.owner, NODE);
    begin_polling(poller);
    actor_kill(held.manager);
    expect_woken(poller);
    expect_cookie(held.owner, BR_DEAD_BINDER, WATCH);
}

TEST(a_sleeping_reader_gets_the_work_before_a_poller) {
    Actor *manager = new_manager(), *reader = new_looper(manager, "reader");
    begin_waiting(reader);
    begin_polling(polling(manager));
    post(new_process("client"), 0, 1, NULL);
    take_call(reader, 1);
    assert_true(actor_is_running(manager));
}

TEST(without_a_reader_every_idle_poller_wakes) {
    Actor *manager = new_manager();
    const Poller pollers[] = {polling(manager), polling(new_looper(manager, "second")),
                              epolling(new_looper(manager, "third"), EPOLLIN)};
    for (size_t i = 0; i < ARRAY_SIZE(pollers); i++)
        begin_polling(pollers[i]);
    post(new_process("client"), 0, 0, NULL);
    for (size_t i = 0; i < ARRAY_SIZE(pollers); i++)
        expect_woken(pollers[i]);
}

/* `number` is a pipe's reading end, and `pointer` its writing end. */
static long poll_with_pipe_task(Actor *self) {
    struct pollfd entries[] = {{.fd = self->device.fd, .events = POLLIN},
                               {.fd = (int)self->number, .events = POLLIN},
                               {.fd = -1, .events = POLLIN}};
    assert_int_equal(poll(entries, ARRAY_SIZE(entries), 10), 0);
    assert_int_equal(write(*(int *)self->pointer, "x", 1), 1);
    assert_int_equal(poll(entries, ARRAY_SIZE(entries), -1), 1);
    assert_int_equal(entries[0].fd, self->device.fd);
    assert_int_equal(entries[0].revents | entries[2].revents, 0);
    return entries[1].revents;
}

TEST(timeouts_and_other_descriptors_work_beside_the_device) {
    Actor *process = new_process("process");
    const Pipe pipe = open_pipe(process);
    assert_int_equal(
        actor_run(process, poll_with_pipe_task, pipe.reading, SHARE(int, pipe.writing)), POLLIN);
}

TEST(a_signal_interrupts_polling) {
    Actor *process = new_process("process");
    const Poller pollers[] = {polling(process), epolling(process, EPOLLIN)};
    actor_catch_signals(process, 0);
    for (size_t i = 0; i < ARRAY_SIZE(pollers); i++) {
        begin_polling(pollers[i]);
        assert_int_equal(actor_interrupt(process), -EINTR);
    }
}
