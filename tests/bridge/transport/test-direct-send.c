/* Direct sending on both ends of a loopback connection. The test plays libzmq. */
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

static size_t send_text(DirectSend *direct, const char *text) {
    return direct_send_write(direct, (WireBytes){(const uint8_t *)text, strlen(text)});
}

/* An acknowledgement may come at just the wrong moment, once for each segment. */
static void send_at_last(DirectSend *direct, const char *text) {
    while (send_text(direct, text) == 0)
        continue;
}

static void check_end(int fd, int other, bool is_dialled) {
    DirectSend direct;
    direct_send_init(&direct, is_dialled);
    assert_int_equal(send_text(&direct, "unopened"), 0);
    direct_send_note_queued(&direct, 2);
    direct_send_open(&direct, dup(fd));
    for (const char *queued = "ab"; *queued; queued++) {
        assert_int_equal(send_text(&direct, "too early"), 0);
        assert_int_equal(write(fd, queued, 1), 1);
    }
    send_at_last(&direct, "c");
    assert_int_equal(send_text(&direct, "d"), 1);
    direct_send_note_queued(&direct, 1);
    assert_int_equal(send_text(&direct, "too early"), 0);
    assert_int_equal(write(fd, "e", 1), 1);
    send_at_last(&direct, "f");
    char text[7] = "";
    assert_int_equal(recv(other, text, 6, MSG_WAITALL), 6);
    assert_string_equal(text, "abcdef");
    direct_send_close(&direct);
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
    DirectSend direct;
    direct_send_init(&direct, true);
    direct_send_open(&direct, dup(dialled));
    size_t sent = 0;
    for (size_t n = sizeof bytes; n == sizeof bytes; sent += n)
        n = direct_send_write(&direct, (WireBytes){bytes, sizeof bytes});
    direct_send_close(&direct);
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
