/* Order and completeness among several senders, mixed load, and the broker's absence. */
#include "base/fd.h"
#include "driver/lib/service.h"
#include "driver/link/safe-close.h"
#include <errno.h>
#include <pthread.h>
#include <signal.h>

enum {
    SENDERS = 4,
    NOTE_SIZE = 4096,
    NOTES_IN_ALLOWANCE = RAW_MAP_SIZE / 2 / NOTE_SIZE,
    RELAYED_NOTES = 400,
    COOKIE = 77,
};

static void call_without_broker(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    const uint32_t handle = client_fetch(&thread, SERVICE_PRIVATE);
    client_deposit(&thread, 0x1000);
    site.board->ready++;
    AWAIT(site.board->step == 1);
    for (uint32_t i = 0; i < 200; i++) {
        client_echo(&thread, i % 2 ? handle : 0, i % 50 ? 64 : 200000);
        client_echo_fd(&thread);
        assert_int_equal(client_call(&thread, 0, SERVICE_RELAY, NULL), 0);
        assert_int_equal(
            client_notify(&thread, handle, SERVICE_NOTE, &(Numbered){0, i}, sizeof(Numbered)), 0);
    }
}

static void calls_go_on_while_the_broker_is_stopped(UNUSED void **state) {
    const pid_t client = actor_start(call_without_broker, 0);
    AWAIT(site.board->ready == 1);
    actor_suspend(site.broker);
    site.board->step = 1;
    actor_finish(client);
    AWAIT(site.board->notes == 200);
}

static void *wait_for_reply(UNUSED void *argument) {
    RawThread thread = client_new_thread();
    assert_int_equal(client_call(&thread, 0, SERVICE_HOLD, NULL), -EPIPE);
    return NULL;
}

static void outlive_broker(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    const uint32_t handle = client_fetch(&thread, SERVICE_PRIVATE);
    pthread_t caller;
    client_watch(&thread, handle, COOKIE);
    assert_int_equal(pthread_create(&caller, NULL, wait_for_reply, NULL), 0);
    client_await_death(&thread, COOKIE);
    pthread_join(caller, NULL);

    Endpoint *another = NULL;
    assert_int_equal(client_call(&thread, handle, SERVICE_ECHO, NULL), -EPIPE);
    assert_int_equal(client_call(&thread, 0, SERVICE_ECHO, NULL), -EPIPE);
    assert_int_equal(raw_serve(&thread), -ECONNREFUSED);
    AWAIT(site.board->step == 1);
    assert_int_equal(endpoint_open(&another, site.folder, DOMAIN_BINDER, 0), -ECONNREFUSED);
    client_close();
}

static void without_the_broker_everybody_else_is_dead(UNUSED void **state) {
    const pid_t client = actor_start(outlive_broker, 0);
    AWAIT(site.board->held == 1);
    actor_kill(site.broker);
    site.broker = 0;
    site.board->step = 1;
    actor_finish(client);
}

static void wait_for_broker(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    RawParcel parcel = {0};
    client_echo(&thread, 0, 8);
    site.board->ready = 1;
    AWAIT(site.board->step == 1);
    raw_add_binder(&parcel, 0x1000, 0, 0);
    site.board->ready = 2;
    assert_int_equal(client_call(&thread, 0, SERVICE_KEEP, &parcel), -EPIPE);
    client_close();
}

static void a_call_that_waits_for_the_broker_ends_with_it(UNUSED void **state) {
    const pid_t client = actor_start(wait_for_broker, 0);
    AWAIT(site.board->ready == 1);
    actor_suspend(site.broker);
    site.board->step = 1;
    AWAIT(site.board->ready == 2);
    actor_kill(site.broker);
    site.broker = 0;
    actor_finish(client);
}

static void spend_allowance(uintptr_t sender) {
    RawThread thread = client_open();
    Numbered note[NOTE_SIZE / sizeof(Numbered)] = {{(uint32_t)sender, 0}};
    client_echo(&thread, 0, 8);
    site.board->ready++;
    AWAIT(site.board->step == 1);
    for (; note->number < NOTES_IN_ALLOWANCE; note->number++)
        assert_int_equal(client_notify(&thread, 0, SERVICE_NOTE, note, sizeof note), 0);
    assert_int_equal(client_notify(&thread, 0, SERVICE_NOTE, note, sizeof note), -ECOMM);
    client_close();
}

/* A stopped receiver publishes nothing, so each sender takes the whole allowance for its own. */
static void senders_that_overshoot_the_allowance_together_lose_nothing(UNUSED void **state) {
    pid_t senders[SENDERS];
    for (size_t i = 0; i < SENDERS; i++)
        senders[i] = actor_start(spend_allowance, i);
    AWAIT(site.board->ready == SENDERS);
    actor_suspend(site.service);
    site.board->step = 1;
    for (size_t i = 0; i < SENDERS; i++)
        actor_finish(senders[i]);
    kill(site.service, SIGCONT);
    AWAIT(site.board->notes == SENDERS * NOTES_IN_ALLOWANCE);
}

/* Together the senders number one series, each only after the one before has been sent. */
static void take_turns(uintptr_t sender) {
    RawThread thread = client_open();
    client_echo(&thread, 0, 8);
    site.board->ready++;
    AWAIT(site.board->step == 1);
    for (Numbered note = {0, (uint32_t)sender}; note.number < RELAYED_NOTES;
         note.number += SENDERS) {
        AWAIT(site.board->count == note.number);
        assert_int_equal(client_notify(&thread, 0, SERVICE_NOTE, &note, sizeof note), 0);
        site.board->count++;
    }
    client_close();
}

static void calls_of_different_senders_keep_their_causal_order(UNUSED void **state) {
    for (size_t i = 0; i < SENDERS; i++)
        actor_start(take_turns, i);
    AWAIT(site.board->ready == SENDERS);
    actor_suspend(site.service);
    site.board->step = 1;
    AWAIT(site.board->count >= RELAYED_NOTES / 2);
    kill(site.service, SIGCONT);
    AWAIT(site.board->notes == RELAYED_NOTES);
}

static bool has_room(uid_t sender) {
    site.board->ready += sender == geteuid();
    return true;
}

static void close_uncharged(int fd) {
    close(fd);
}

static void close_charged(int *fd, uid_t sender) {
    site.board->count += sender == geteuid();
    fd_close(fd);
}

static void *call_without_reading(UNUSED void *argument) {
    RawThread thread = client_new_thread();
    RawParcel parcel = {0};
    raw_add_fd(&parcel, STDERR_FILENO);
    const RawTransaction call = raw_transaction(0, SERVICE_ECHO, TF_ACCEPT_FDS, &parcel);
    assert_true(raw_put(&thread, BC_TRANSACTION, &call) == 0 && raw_flush(&thread) == 0);
    return NULL;
}

static void leave_a_descriptor_unread(UNUSED uintptr_t argument) {
    static const CloseQuota quota = {.has_room = has_room, .close = close_charged};
    safe_close_delegate(close_uncharged);
    safe_close_quota = &quota;
    RawThread thread = client_open();
    pthread_t caller;
    client_echo(&thread, 0, 8);
    assert_int_equal(pthread_create(&caller, NULL, call_without_reading, NULL), 0);
    pthread_join(caller, NULL);
    while (site.board->ready == 0)
        client_echo(&thread, 0, 8);
    client_close();
}

static void descriptors_that_nobody_takes_are_charged_to_their_sender(UNUSED void **state) {
    actor_finish(actor_start(leave_a_descriptor_unread, 0));
    assert_int_equal(site.board->count, 1);
}

static void do_something(RawThread *thread, uint32_t choice, Numbered *note) {
    switch (choice % 8) {
    case 0:
        client_echo_object(thread, 0x1000 + choice / 8 % 4 * 16);
        break;
    case 1:
        client_echo_fd(thread);
        break;
    case 2: {
        const uint32_t handle = client_fetch(thread, SERVICE_PRIVATE);
        client_echo(thread, handle, 16);
        assert_int_equal(raw_put(thread, BC_RELEASE, &handle), 0);
        break;
    }
    case 3:
        assert_int_equal(client_call(thread, 0, SERVICE_RELAY, NULL), 0);
        break;
    case 4:
        assert_int_equal(client_notify(thread, 0, SERVICE_NOTE, note, sizeof *note), 0);
        note->number++;
        site.board->count++;
        break;
    case 5:
        assert_int_equal(raw_flush(thread), 0);
        assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_THREAD_EXIT, NULL), 0);
        break;
    default:
        client_echo(thread, 0, choice % 16 == 6 ? choice % 30000 : choice % 200);
    }
}

static void *mix(UNUSED void *argument) {
    RawThread thread = client_new_thread();
    Numbered note = {.sender = site.board->step++};
    uint32_t seed = note.sender;
    const uint64_t end = clock_now() + NS_PER_SECOND;
    for (int round = 0; round < 100 || clock_now() < end; round++)
        do_something(&thread, site_random(&seed), &note);
    return NULL;
}

/* Its one looper takes the notices about its objects. */
static void mix_in_threads(UNUSED uintptr_t argument) {
    pthread_t looper;
    pthread_t threads[3];
    client_open();
    assert_int_equal(pthread_create(&looper, NULL, service_loop, NULL), 0);
    for (size_t i = 0; i < ARRAY_SIZE(threads); i++)
        assert_int_equal(pthread_create(&threads[i], NULL, mix, NULL), 0);
    for (size_t i = 0; i < ARRAY_SIZE(threads); i++)
        pthread_join(threads[i], NULL);
    client_interrupt();
    pthread_join(looper, NULL);
    client_close();
}

static void threads_of_several_processes_do_everything_at_once(UNUSED void **state) {
    actor_start(service_be_kept, 0x2000);
    AWAIT(site.board->ready == 1);
    const pid_t first = actor_start(mix_in_threads, 0);
    const pid_t second = actor_start(mix_in_threads, 0);
    site_view(INSPECT_STATE);
    actor_finish(first);
    actor_finish(second);
    assert_true(site.board->count > 0);
    AWAIT(site.board->notes == site.board->count);
}

/* Then every message needs its doorbell, so this is where a lost wake-up shows. */
static void they_do_so_without_spinning_too(void **state) {
    threads_of_several_processes_do_everything_at_once(state);
}

static int set_up_without_spinning(void **state) {
    setenv("BINDERMESH_SPIN", "0", 1);
    return service_set_up(state);
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, service_set_up, site_stop)
    const struct CMUnitTest tests[] = {
        TEST(calls_go_on_while_the_broker_is_stopped),
        TEST(without_the_broker_everybody_else_is_dead),
        TEST(a_call_that_waits_for_the_broker_ends_with_it),
        TEST(senders_that_overshoot_the_allowance_together_lose_nothing),
        TEST(calls_of_different_senders_keep_their_causal_order),
        TEST(descriptors_that_nobody_takes_are_charged_to_their_sender),
        TEST(threads_of_several_processes_do_everything_at_once),
        cmocka_unit_test_setup_teardown(they_do_so_without_spinning_too, set_up_without_spinning,
                                        site_stop),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
