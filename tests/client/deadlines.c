/* deadlines WHERE: giving up on calls, on the driver in a runtime folder or at a kernel device. */
#include "base/clock.h"
#include "client/server.h"
#include "lib/descriptors.h"
#include "lib/testing.h"
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <string.h>
#include <sys/socket.h>

enum {
    SHORT_MS = 20,
    LONG_MS = 100000,
    /* Their replies are together more than a receive map holds. */
    LATE_REPLIES = 20,
};

static const char *where;
static bm_connection *connection;
static bm_object *server;
static pid_t server_pid;
static size_t fds_before;
static bm_cancellation *cancellation;
static pthread_t main_thread;
/* The server holds a call until a byte is written to this socket. */
static int gate;
static int gate_of_server;

static void on_signal(UNUSED int signal_number) {
    bm_cancel(cancellation);
}

static int set_up(UNUSED void **state) {
    fds_before = descriptors_count(getpid());
    server_pid = server_start(where, BM_DOMAIN_BINDER, false);
    assert_true(server_pid > 0);
    assert_int_equal(bm_connect_to(&connection, where, BM_DOMAIN_BINDER), 0);
    server = bm_context_object(connection);
    cancellation = bm_cancellation_new();
    int ends[2];
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends), 0);
    gate = ends[0];
    gate_of_server = ends[1];
    return 0;
}

static int tear_down(UNUSED void **state) {
    bm_cancellation_free(cancellation);
    bm_set_deadline(BM_WAIT_FOREVER);
    bm_set_timeout(connection, BM_WAIT_FOREVER);
    server_stop(server_pid, server);
    bm_object_unref(server);
    bm_disconnect(connection);
    fd_close(&gate);
    fd_close(&gate_of_server);
    assert_int_equal(descriptors_count(getpid()), fds_before);
    return 0;
}

static int call_held(void) {
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(connection, SERVER_INTERFACE);
    bm_parcel_write_fd(request, gate_of_server);
    return bm_call(server, SERVER_HOLD, request, NULL);
}

static void await_held_call(void) {
    char byte = 0;
    assert_int_equal(read(gate, &byte, 1), 1);
}

static void release_held_call(void) {
    assert_int_equal(write(gate, "", 1), 1);
}

static void assert_echoes(const char *text) {
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(connection, SERVER_INTERFACE);
    AUTO_PARCEL bm_parcel *reply = NULL;
    bm_parcel_write_string(request, text);
    assert_int_equal(bm_call(server, SERVER_ECHO, request, &reply), 0);
    assert_string_equal(bm_parcel_read_string(reply), text);
}

static void late_replies_are_dropped(UNUSED void **state) {
    for (int i = 0; i < LATE_REPLIES; i++) {
        bm_set_timeout(connection, SHORT_MS);
        const uint64_t start = clock_now();
        assert_int_equal(call_held(), BM_TIMED_OUT);
        assert_true(clock_now() - start >= SHORT_MS * NS_PER_MS);
        assert_string_equal(bm_last_error(), "no answer within 20 ms");
        bm_set_timeout(connection, i % 2 ? LONG_MS : BM_WAIT_FOREVER);
        await_held_call();
        assert_echoes("before the late reply");
        release_held_call();
        /* The next call must not take that byte. */
        while (poll(&(struct pollfd){.fd = gate_of_server, .events = POLLIN}, 1, 0) > 0)
            usleep(1000);
        assert_echoes("after it");
    }
    release_held_call();
    assert_int_equal(call_held(), 0);
    /* The socket ends once no copy of it is left, in a reply or anywhere else. */
    await_held_call();
    fd_close(&gate_of_server);
    assert_echoes("this call frees the last reply");
    char byte = 0;
    assert_int_equal(read(gate, &byte, 1), 0);
}

static void a_deadline_spans_calls_and_overrides_the_timeout(UNUSED void **state) {
    bm_set_timeout(connection, 0);
    assert_int_equal(bm_ping(server), BM_TIMED_OUT);
    bm_set_deadline(LONG_MS);
    assert_echoes("in time");
    bm_set_timeout(connection, LONG_MS);
    bm_set_deadline(SHORT_MS);
    assert_int_equal(call_held(), BM_TIMED_OUT);
    assert_int_equal(bm_ping(server), BM_TIMED_OUT);
    bm_object *none = NULL;
    assert_int_equal(bm_wait_for_service(connection, "none", BM_WAIT_FOREVER, &none), BM_TIMED_OUT);
    bm_set_deadline(BM_WAIT_FOREVER);
    assert_echoes("lifted");
}

static void *cancel_held_call(void *by_signal) {
    await_held_call();
    if (by_signal)
        pthread_kill(main_thread, SIGUSR1);
    else
        bm_cancel(cancellation);
    return NULL;
}

static void a_thread_or_a_signal_cancels_a_call(UNUSED void **state) {
    assert_null(bm_use_cancellation(cancellation));
    for (int by_signal = 0; by_signal < 2; by_signal++) {
        pthread_t thread;
        pthread_create(&thread, NULL, cancel_held_call, by_signal ? &thread : NULL);
        assert_int_equal(call_held(), BM_CANCELLED);
        pthread_join(thread, NULL);
        assert_true(bm_is_cancelled(cancellation));
        assert_int_equal(bm_ping(server), BM_CANCELLED);
        bm_cancellation_reset(cancellation);
        release_held_call();
        assert_echoes("reset");
    }
}

static void *cancel_and_release(UNUSED void *argument) {
    cancel_held_call(NULL);
    bm_use_cancellation(cancellation);
    assert_int_equal(bm_ping(server), BM_CANCELLED);
    release_held_call();
    return NULL;
}

static void only_the_threads_that_use_it_are_cancelled(UNUSED void **state) {
    pthread_t thread;
    bm_set_deadline(LONG_MS);
    pthread_create(&thread, NULL, cancel_and_release, NULL);
    assert_int_equal(call_held(), 0);
    pthread_join(thread, NULL);
}

static int give_up_and_answer(UNUSED void *userdata, UNUSED uint32_t code,
                              UNUSED bm_parcel *request, bm_parcel *reply) {
    bm_set_deadline(SHORT_MS);
    bm_parcel_write_i32(reply, call_held());
    /* It may be holding the very thread that waits for this reply. */
    release_held_call();
    return 0;
}

static void a_handler_that_gave_up_still_answers(UNUSED void **state) {
    AUTO_OBJECT bm_object *callback =
        bm_object_new(connection, SERVER_INTERFACE, give_up_and_answer, NULL, 0);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(connection, SERVER_INTERFACE);
    AUTO_PARCEL bm_parcel *reply = NULL;
    bm_parcel_write_object(request, callback);
    bm_parcel_write_i32(request, 0);
    bm_set_timeout(connection, LONG_MS);
    assert_int_equal(bm_call(server, SERVER_BOUNCE, request, &reply), 0);
    assert_int_equal(bm_parcel_read_i32(reply), BM_TIMED_OUT + 1);
    assert_echoes("the handler's deadline has ended with it");
}

static void note_death(void *has_died, UNUSED bm_object *object) {
    *(bool *)has_died = true;
}

static void an_event_loop_goes_on_after_giving_up(UNUSED void **state) {
    struct pollfd readable = {.fd = bm_fd(connection), .events = POLLIN};
    bool has_died = false;
    assert_int_equal(bm_link_to_death(server, note_death, &has_died), 0);
    bm_set_timeout(connection, SHORT_MS);
    assert_int_equal(call_held(), BM_TIMED_OUT);
    kill(server_pid, SIGKILL);
    while (!has_died && poll(&readable, 1, -1) == 1)
        assert_int_equal(bm_dispatch(connection), 0);
    assert_true(has_died);
}

static void *signal_once_served(void *client) {
    AUTO_OBJECT bm_object *context = bm_context_object(client);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(client, SERVER_INTERFACE);
    AUTO_PARCEL bm_parcel *reply = NULL;
    assert_int_equal(bm_call(context, SERVER_FETCH, request, &reply), 0);
    assert_int_equal(bm_ping(bm_parcel_read_object(reply)), 0);
    pthread_kill(main_thread, SIGUSR1);
    return NULL;
}

static void a_signal_ends_serving(UNUSED void **state) {
    AUTO_OBJECT bm_object *object = bm_object_new(connection, SERVER_INTERFACE, NULL, NULL, 0);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(connection, SERVER_INTERFACE);
    bm_parcel_write_object(request, object);
    assert_int_equal(bm_call(server, SERVER_KEEP, request, NULL), 0);
    AUTO_DISCONNECT bm_connection *client = NULL;
    assert_int_equal(bm_connect_to(&client, where, BM_DOMAIN_BINDER), 0);
    pthread_t thread;
    pthread_create(&thread, NULL, signal_once_served, client);
    bm_use_cancellation(cancellation);
    assert_int_equal(bm_serve(connection, 2), BM_CANCELLED);
    pthread_join(thread, NULL);
    bm_use_cancellation(NULL);
    assert_echoes("calls still work");
}

#define CASE(test) cmocka_unit_test_setup_teardown(test, set_up, tear_down)

int main(int argc, char **argv) {
    if (argc == SERVER_ARGC)
        return server_main(argv);
    if (argc != 2)
        return 2;
    where = argv[1];
    main_thread = pthread_self();
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = on_signal, .sa_flags = SA_RESTART}, NULL);
    const struct CMUnitTest tests[] = {
        CASE(late_replies_are_dropped),
        CASE(a_deadline_spans_calls_and_overrides_the_timeout),
        CASE(a_thread_or_a_signal_cancels_a_call),
        CASE(only_the_threads_that_use_it_are_cancelled),
        CASE(a_handler_that_gave_up_still_answers),
        CASE(a_signal_ends_serving),
        CASE(an_event_loop_goes_on_after_giving_up),
    };
    alarm(120);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
