/* No file that a client sends may hold the broker up, or keep the client's opens charged. */
#include "base/paths.h"
#include "base/socket.h"
#include "driver/lib/rogue.h"
#include "driver/link/memory.h"
#include "lib/stalling-fs.h"
#include <errno.h>
#include <signal.h>
#include <stdio.h>

enum {
    BROKER_FILES = 256
};

static StallingFs fs;

static int set_up(UNUSED void **state) {
    site_start(BROKER_FILES);
    service_start(2);
    bystander_start();
    return 0;
}

static int tear_down(void **state) {
    stalling_fs_stop(&fs);
    return rogue_tear_down(state);
}

static void need_fs(void) {
    const char *obstacle = stalling_fs_start(&fs);
    if (!obstacle)
        return;
    print_message("skipped: %s\n", obstacle);
    skip();
}

/* Afterwards only the message has the file. */
static void send_files(int socket, const void *bytes, size_t size, size_t count) {
    AUTO_CLOSE int file = stalling_fs_open(&fs);
    const int fds[] = {file, file, file};
    assert_true(file >= 0);
    const ssize_t sent = socket_send(socket, bytes, size, fds, count, 0);
    assert_true(sent == (ssize_t)size || sent == -EPIPE);
}

static int greet_with_files(Hello hello, size_t count) {
    AUTO_CLOSE int socket = rogue_dial();
    Welcome welcome;
    send_files(socket, &hello, sizeof hello, count);
    AWAIT(recv(socket, &welcome, sizeof welcome, MSG_DONTWAIT) == sizeof welcome);
    return welcome.error;
}

/* 0 if the broker has forgotten the stranger. */
static int64_t charged(const char *quota) {
    char user[32];
    char marker[64];
    snprintf(user, sizeof user, "user uid=%u\n", site_stranger());
    snprintf(marker, sizeof marker, "quota name=%s ", quota);
    const char *text = strstr(site_view(INSPECT_STATS), user);
    return text ? site_field(text, marker, "used") : 0;
}

static void check_that_only_the_closer_hangs(void) {
    AWAIT(*fs.unanswered > 0);
    bystander_check();
    assert_true(charged("unclosed_files") > 0);
    stalling_fs_stop(&fs);
    AWAIT(charged("unclosed_files") == 0);
}

static void a_file_with_a_hello_stalls_nobody(UNUSED void **state) {
    need_fs();
    assert_int_equal(greet_with_files((Hello){CONTROL_VERSION, HELLO_OPEN, 0}, 1), -EINVAL);
    assert_int_equal(greet_with_files((Hello){CONTROL_VERSION, HELLO_OPEN, 0}, 3), -EPROTO);
    assert_int_equal(greet_with_files((Hello){CONTROL_VERSION, HELLO_INSPECT, 0}, 1), -EPROTO);
    assert_int_equal(greet_with_files((Hello){0}, 1), -EPROTO);
    check_that_only_the_closer_hangs();
    assert_int_equal(rogue_catch_up(rogue_open()), 0);
}

static void a_file_as_a_proof_stalls_nobody(UNUSED void **state) {
    need_fs();
    for (size_t count = 1; count <= 2; count++) {
        Rogue *rogue = rogue_open();
        send_files(rogue->broker.socket, "\1", 1, count);
        assert_int_equal(rogue_ask(rogue, REQUEST_IDENTITY, (Request){0}, NULL, 0), -ECONNRESET);
        rogue = rogue_open();
        send_files(rogue->broker.socket, "\1", 1, count);
        assert_int_equal(rogue_ask(rogue, REQUEST_PROOF, (Request){0}, NULL, 0),
                         count == 1 ? -EPERM : -ECONNRESET);
    }
    check_that_only_the_closer_hangs();
}

static void a_file_with_doorbells_stalls_nobody(UNUSED void **state) {
    need_fs();
    Rogue *rogue = rogue_open();
    rogue->broker.mine->doorbells = rogue->broker.doorbells_sent += LINK_DRAIN_AFTER;
    send_files(rogue->broker.socket, "\0\0", 2, 3);
    assert_int_equal(rogue_catch_up(rogue), 0);
    rogue_close(rogue);
    bystander_check();
    AWAIT(charged("opens") == 0 && charged("unclosed_files") == 0);
    assert_int_equal(*fs.unanswered, 0);
}

static void endless_files_do_not_use_up_the_brokers_descriptors(UNUSED void **state) {
    need_fs();
    for (int i = 0; i < 2 * BROKER_FILES; i++)
        assert_true(greet_with_files((Hello){CONTROL_VERSION, HELLO_OPEN, 0}, 1) < 0);
    assert_in_range(charged("unclosed_files"), 1, BROKER_FILES / 8);
    check_that_only_the_closer_hangs();
}

static void the_broker_stops_while_a_file_hangs(UNUSED void **state) {
    need_fs();
    Rogue *other = rogue_open();
    for (int i = 0; i < 3; i++)
        assert_int_equal(greet_with_files((Hello){CONTROL_VERSION, HELLO_OPEN, 0}, 1), -EINVAL);
    AWAIT(*fs.unanswered > 0);
    actor_kill(site.service);
    kill(site.broker, SIGTERM);
    actor_finish(site.broker);
    site.broker = site.service = 0;
    assert_true(link_has_hung_up(&other->broker));
}

/* Sends its own end of the connection to the broker, leaves the Welcome unread, and ends. */
static void leave_a_loop_behind(uintptr_t kind) {
    const Hello hello = {CONTROL_VERSION, HELLO_OPEN, 0};
    const int socket = socket_connect(site.folder, RUNTIME_BROKER_SOCKET, SOCK_STREAM);
    const int presence = memory_create("presence", PRESENCE_SIZE);
    Welcome welcome;
    if (kind == 0) {
        assert_int_equal(socket_send(socket, &hello, sizeof hello, &presence, 1, 0), sizeof hello);
        assert_int_equal(recv(socket, &welcome, sizeof welcome, MSG_PEEK), sizeof welcome);
        assert_int_equal(socket_send(socket, "\1", 1, &socket, 1, 0), 1);
    } else {
        /* The broker refuses this one itself. */
        assert_int_equal(socket_send(socket, "junk", 4, (int[]){socket, socket}, 2, 0), 4);
        assert_int_equal(recv(socket, &welcome, sizeof welcome, MSG_PEEK), sizeof welcome);
    }
}

static void a_connection_queued_on_itself_is_not_charged_for_ever(UNUSED void **state) {
    site_need_root();
    for (uintptr_t kind = 0; kind < 2; kind++) {
        actor_finish(actor_start_as(site_stranger(), leave_a_loop_behind, kind));
        AWAIT(charged("opens") == 0);
    }
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(a_file_with_a_hello_stalls_nobody),
        TEST(a_file_as_a_proof_stalls_nobody),
        TEST(a_file_with_doorbells_stalls_nobody),
        TEST(endless_files_do_not_use_up_the_brokers_descriptors),
        TEST(the_broker_stops_while_a_file_hangs),
        TEST(a_connection_queued_on_itself_is_not_charged_for_ever),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
