/*
 * What makes the ZeroMQ transport faster: writing through, on both ends of a loopback connection
 * where the test plays libzmq, and holding libzmq's thread on the loop's core.
 */
#include "bridge/transport/zeromq/io-thread-affinity.h"
#include "bridge/transport/zeromq/write-through.h"
#include "lib/testing.h"
#include <netinet/in.h>
#include <sched.h>
#include <zmq.h>

static void connect_pair(int *dialled, int *accepted) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof address;
    AUTO_CLOSE int listener = socket(AF_INET, SOCK_STREAM, 0);
    assert_int_equal(bind(listener, (struct sockaddr *)&address, size), 0);
    assert_int_equal(listen(listener, 1), 0);
    assert_int_equal(getsockname(listener, (struct sockaddr *)&address, &size), 0);
    *dialled = socket(AF_INET, SOCK_STREAM, 0);
    assert_int_equal(connect(*dialled, (struct sockaddr *)&address, size), 0);
    *accepted = accept(listener, NULL, NULL);
}

static size_t send_text(WriteThrough *through, const char *text) {
    return write_through_send(through, (WireBytes){(const uint8_t *)text, strlen(text)});
}

/* An acknowledgement may come at just the wrong moment, once for each segment. */
static void send_at_last(WriteThrough *through, const char *text) {
    while (send_text(through, text) == 0)
        continue;
}

static void check_end(int fd, int other, bool is_dialled) {
    WriteThrough through;
    write_through_init(&through, is_dialled);
    assert_int_equal(send_text(&through, "unopened"), 0);
    write_through_note_queued(&through, 2);
    write_through_open(&through, dup(fd));
    for (const char *queued = "ab"; *queued; queued++) {
        assert_int_equal(send_text(&through, "too early"), 0);
        assert_int_equal(write(fd, queued, 1), 1);
    }
    send_at_last(&through, "c");
    assert_int_equal(send_text(&through, "d"), 1);
    write_through_note_queued(&through, 1);
    assert_int_equal(send_text(&through, "too early"), 0);
    assert_int_equal(write(fd, "e", 1), 1);
    send_at_last(&through, "f");
    char text[7] = "";
    assert_int_equal(recv(other, text, 6, MSG_WAITALL), 6);
    assert_string_equal(text, "abcdef");
    write_through_close(&through);
}

static void test_it_never_overtakes_what_is_queued(UNUSED void **state) {
    AUTO_CLOSE int dialled = -1;
    AUTO_CLOSE int accepted = -1;
    connect_pair(&dialled, &accepted);
    check_end(dialled, accepted, true);
    check_end(accepted, dialled, false);
}

static void test_a_full_socket_does_not_block_it(UNUSED void **state) {
    static const uint8_t bytes[1 << 20];
    AUTO_CLOSE int dialled = -1;
    AUTO_CLOSE int accepted = -1;
    connect_pair(&dialled, &accepted);
    WriteThrough through;
    write_through_init(&through, true);
    write_through_open(&through, dup(dialled));
    size_t sent = 0;
    for (size_t n = sizeof bytes; n == sizeof bytes; sent += n)
        n = write_through_send(&through, (WireBytes){bytes, sizeof bytes});
    write_through_close(&through);
    fd_close(&dialled);
    assert_true(sent > 0);
    uint8_t chunk[1 << 16];
    for (ssize_t n; (n = read(accepted, chunk, sizeof chunk)) > 0;)
        sent -= (size_t)n;
    assert_int_equal(sent, 0);
}

static IoThreadAffinity affinity;
static bool was_held;

static int count_cores(pid_t thread) {
    cpu_set_t cores;
    assert_int_equal(sched_getaffinity(thread, sizeof cores, &cores), 0);
    return CPU_COUNT(&cores);
}

/* Has work, which makes the loop spin, until it has seen the thread held. */
static bool poll_for_hold(UNUSED LoopHook *hook) {
    if (affinity.core >= 0 && !was_held) {
        assert_int_equal(count_cores(affinity.thread), 1);
        assert_int_equal(sched_getscheduler(affinity.thread), SCHED_BATCH);
        was_held = true;
    }
    return !was_held;
}

static bool exit_once_held(UNUSED LoopHook *hook, UNUSED uint64_t *deadline) {
    if (was_held)
        loop_exit(affinity.loop, 0);
    return false;
}

static void ignore_wake(UNUSED LoopHook *hook) {
}

static void test_the_io_thread_is_held_only_while_the_loop_spins(UNUSED void **state) {
    if (sched_getscheduler(0) != SCHED_OTHER) {
        print_message("skipped: a scheduling policy that the user chose is left alone\n");
        skip();
    }
    Loop *loop;
    assert_int_equal(loop_new(&loop), 0);
    loop_allow_spinning(loop);
    /* The thread has its name by the time that it has made a connection. */
    void *context = zmq_ctx_new();
    void *stream = zmq_socket(context, ZMQ_STREAM);
    char endpoint[64];
    size_t size = sizeof endpoint;
    assert_int_equal(zmq_bind(stream, "tcp://127.0.0.1:*"), 0);
    assert_int_equal(zmq_getsockopt(stream, ZMQ_LAST_ENDPOINT, endpoint, &size), 0);
    assert_int_equal(zmq_connect(stream, endpoint), 0);
    assert_true(zmq_recv(stream, endpoint, sizeof endpoint, 0) > 0);

    LoopHook source = {.poll = poll_for_hold, .sleep = exit_once_held, .wake = ignore_wake};
    io_thread_affinity_init(&affinity, loop);
    loop_hook_add(&source, loop);
    assert_int_equal(loop_run(loop), 0);
    assert_int_equal(count_cores(affinity.thread), count_cores(0));
    assert_int_equal(sched_getscheduler(affinity.thread), SCHED_OTHER);

    loop_hook_remove(&source);
    io_thread_affinity_deinit(&affinity);
    zmq_setsockopt(stream, ZMQ_LINGER, &(int){0}, sizeof(int));
    zmq_close(stream);
    zmq_ctx_term(context);
    loop_free(loop);
}

int main(void) {
    alarm(120);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_it_never_overtakes_what_is_queued),
        cmocka_unit_test(test_a_full_socket_does_not_block_it),
        cmocka_unit_test(test_the_io_thread_is_held_only_while_the_loop_spins),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
