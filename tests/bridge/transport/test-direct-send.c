/* The shortcut on both ends of a loopback connection. The test plays libzmq. */
#include "bridge/transport/zeromq/direct-send.h"
#include "lib/testing.h"
#include <netinet/in.h>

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

static size_t send_text(Shortcut *shortcut, const char *text) {
    return shortcut_send(shortcut, (WireBytes){(const uint8_t *)text, strlen(text)});
}

/* An acknowledgement may come at just the wrong moment, once for each segment. */
static void send_at_last(Shortcut *shortcut, const char *text) {
    while (send_text(shortcut, text) == 0)
        continue;
}

static void check_end(int fd, int other, bool is_dialled) {
    Shortcut shortcut;
    shortcut_init(&shortcut, is_dialled);
    assert_int_equal(send_text(&shortcut, "unopened"), 0);
    shortcut_note_queued(&shortcut, 2);
    shortcut_open(&shortcut, dup(fd));
    for (const char *queued = "ab"; *queued; queued++) {
        assert_int_equal(send_text(&shortcut, "too early"), 0);
        assert_int_equal(write(fd, queued, 1), 1);
    }
    send_at_last(&shortcut, "c");
    assert_int_equal(send_text(&shortcut, "d"), 1);
    shortcut_note_queued(&shortcut, 1);
    assert_int_equal(send_text(&shortcut, "too early"), 0);
    assert_int_equal(write(fd, "e", 1), 1);
    send_at_last(&shortcut, "f");
    char text[7] = "";
    assert_int_equal(recv(other, text, 6, MSG_WAITALL), 6);
    assert_string_equal(text, "abcdef");
    shortcut_close(&shortcut);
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
    Shortcut shortcut;
    shortcut_init(&shortcut, true);
    shortcut_open(&shortcut, dup(dialled));
    size_t sent = 0;
    for (size_t n = sizeof bytes; n == sizeof bytes; sent += n)
        n = shortcut_send(&shortcut, (WireBytes){bytes, sizeof bytes});
    shortcut_close(&shortcut);
    fd_close(&dialled);
    assert_true(sent > 0);
    uint8_t chunk[1 << 16];
    for (ssize_t n; (n = read(accepted, chunk, sizeof chunk)) > 0;)
        sent -= (size_t)n;
    assert_int_equal(sent, 0);
}

int main(void) {
    alarm(120);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_it_never_overtakes_what_is_queued),
        cmocka_unit_test(test_a_full_socket_does_not_block_it),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
