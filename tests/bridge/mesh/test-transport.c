/* Meshes over real sockets: dialling, bulk traffic, connections that misbehave, the status. */
#include "base/socket.h"
#include "bridge/mesh/mesh-private.h"
#include "bridge/mesh/rig.h"
#include "bridge/session/frame.h"
#include "bridge/status/status.h"
#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/ssl.h>
#include <poll.h>
#include <stdatomic.h>
#include <stdio.h>

static Host *const alpha = &rig.alpha;
static Host *const beta = &rig.beta;

static bool is_closed_by_peer(int fd) {
    struct tcp_info info;
    socklen_t size = sizeof info;
    assert_int_equal(getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &size), 0);
    return info.tcpi_state != TCP_ESTABLISHED;
}

static void test_crossing_dials_carry_much_both_ways_in_one_session(UNUSED void **state) {
    host_seek(alpha, beta);
    host_seek(beta, alpha);
    AWAIT(alpha->session && beta->session);
    for (uint64_t i = 0; i < 1000; i++) {
        host_send(alpha, i, i == 500 ? SESSION_MAX_MESSAGE_SIZE : 1 + i * 7);
        host_send(beta, i, 1 + i % 10 * 3000);
    }
    assert_true(session_is_congested(alpha->session));
    AWAIT(alpha->n_messages == 1000 && beta->n_messages == 1000 && alpha->n_drains == 1);
    assert_int_equal(beta->last_size, 1 + 999 * 7);
    assert_string_equal(host_status(alpha, "peers.0.sessions"), "1");
    assert_string_equal(host_status(beta, "peers.0.messages_received"), "1000");
    AWAIT(!host_shows(alpha, "peers.0.round_trip_us", "null"));
}

static void test_stopping_delivers_the_last_message_and_says_goodbye(UNUSED void **state) {
    for (int dialler_stops = 0; dialler_stops < 2; dialler_stops++) {
        host_dial(dialler_stops ? alpha : beta, dialler_stops ? beta : alpha);
        AWAIT(alpha->session && beta->session);
        host_send(alpha, (uint64_t)dialler_stops, 10);
        host_stop(alpha);
        AWAIT(!beta->session);
        assert_int_equal(beta->n_messages, dialler_stops + 1);
        assert_false(host_shows(beta, "peers.0.last_error.cause", "timeout"));
        host_stop(beta);
    }
}

/* The port is free on both loopback addresses, unless someone takes it in the next moment. */
static int pick_port(void) {
    struct sockaddr_in6 address = {.sin6_family = AF_INET6, .sin6_addr = IN6ADDR_LOOPBACK_INIT};
    socklen_t size = sizeof address;
    AUTO_CLOSE int fd = socket(AF_INET6, SOCK_STREAM, 0);
    if (fd < 0 || bind(fd, (const struct sockaddr *)&address, size) < 0 ||
        getsockname(fd, (struct sockaddr *)&address, &size) < 0)
        return -1;
    return ntohs(address.sin6_port);
}

static void test_ipv6_and_host_names(UNUSED void **state) {
    if (pick_port() < 0) {
        print_message("skipped: this machine has no IPv6 loopback\n");
        skip();
    }
    static const char *const hosts[][3] = {{"[::1]", "[::1]", "::1"},
                                           {"127.0.0.1", "localhost", "127.0.0.1"}};
    for (size_t i = 0; i < ARRAY_SIZE(hosts); i++) {
        int port;
        AWAIT(host_configure(alpha, "listen = %s:%d\n[peer beta]", hosts[i][0],
                             port = pick_port()) == 0);
        assert_int_equal(host_configure(beta, "[peer alpha]\naddress = %s:%d", hosts[i][1], port),
                         0);
        AWAIT(host_shows(alpha, "peers.0.remote_address", hosts[i][2]) && alpha->session);
    }
    /* The second round moved the listener by a reload. */
    assert_int_equal(alpha->n_ups, 1);
}

/* The address of "moving.invalid"; NULL while the name service does not answer. */
static const char *_Atomic moving_address;

/* The linker puts this in place of the C library's. */
// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)
int __real_getaddrinfo(const char *host, const char *service, const struct addrinfo *hints,
                       struct addrinfo **result);
int __wrap_getaddrinfo(const char *host, const char *service, const struct addrinfo *hints,
                       struct addrinfo **result);

int __wrap_getaddrinfo(const char *host, const char *service, const struct addrinfo *hints,
                       struct addrinfo **result) {
    if (strcmp(host, "moving.invalid") == 0 && !(hints->ai_flags & AI_NUMERICHOST))
        host = moving_address;
    return host ? __real_getaddrinfo(host, service, hints, result) : EAI_AGAIN;
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

static void test_each_dial_resolves_anew_or_uses_the_last_answer(UNUSED void **state) {
    moving_address = rig.gamma.address;
    assert_int_equal(host_configure(beta, "[peer alpha]"), 0);
    assert_int_equal(host_configure(alpha, "[peer beta]\naddress = moving.invalid:%d", RIG_PORT),
                     0);
    AWAIT(host_shows(alpha, "peers.0.last_error.cause", "unreachable"));
    moving_address = beta->address;
    AWAIT(alpha->n_ups == 1);

    moving_address = NULL;
    host_stop(beta);
    assert_int_equal(host_configure(beta, "[peer alpha]"), 0);
    AWAIT(alpha->n_ups == 2);
}

static Tls *tls_of(const Host *host) {
    return &CONTAINER_OF(host->mesh->peers[0]->machine.chosen, TlsConnection, framed)->tls;
}

static void count_key_updates(int is_sent, UNUSED int version, int type, const void *bytes,
                              UNUSED size_t size, UNUSED SSL *ssl, void *count) {
    *(int *)count +=
        !is_sent && type == SSL3_RT_HANDSHAKE && *(const uint8_t *)bytes == SSL3_MT_KEY_UPDATE;
}

static void test_a_worn_key_is_replaced_on_the_same_connection(UNUSED void **state) {
    static int n_updates;
    host_dial(alpha, beta);
    AWAIT(alpha->session && beta->session);
    SSL_set_msg_callback(tls_of(beta)->ssl, count_key_updates);
    SSL_set_msg_callback_arg(tls_of(beta)->ssl, &n_updates);
    tls_of(alpha)->n_records = TLS_RECORDS_PER_KEY - 3;
    for (uint64_t i = 0; i < 10; i++) {
        host_send(alpha, i, 10);
        AWAIT(beta->n_messages == i + 1);
    }
    assert_int_equal(n_updates, 1);
    assert_int_equal(alpha->mesh->peers[0]->machine.n_connections, 1);
}

static bool holds_buffers(const Host *host) {
    const Tls *tls = tls_of(host);
    return tls->output.data || !(SSL_get_mode(tls->ssl) & SSL_MODE_RELEASE_BUFFERS);
}

static void test_only_a_busy_connection_keeps_its_buffers(UNUSED void **state) {
    host_dial(alpha, beta);
    AWAIT(alpha->session && beta->session);
    uint64_t n_sent = 0;
    AWAIT((host_send(alpha, n_sent++, 10), holds_buffers(alpha)));
    AWAIT(beta->n_messages == n_sent && !holds_buffers(alpha));
}

static void test_dialler_tells_what_is_at_the_address(UNUSED void **state) {
    host_seek(alpha, beta);
    AWAIT(host_shows(alpha, "peers.0.last_error.cause", "unreachable"));

    AUTO_CLOSE int listener = host_impersonate(beta);
    AUTO_CLOSE int fd = -1;
    AWAIT((fd = accept(listener, NULL, NULL)) >= 0);
    char byte;
    AWAIT(recv(fd, &byte, 1, MSG_DONTWAIT) == 1);
    mesh_start_probe(alpha->mesh);
    mesh_end_probe(alpha->mesh);
    assert_string_equal(host_status(alpha, "peers.0.last_error.cause"), "handshake_timeout");

    assert_int_equal(write(fd, "SSH-2.0-x\r\n", 11), 11);
    AWAIT(host_shows(alpha, "peers.0.last_error.cause", "not_tls"));
    fd_close(&listener);
    host_dial(alpha, beta);
    AWAIT(alpha->session);
}

static void test_idle_connections_lock_no_peer_out(UNUSED void **state) {
    int fds[100];
    assert_int_equal(host_configure(alpha, "[peer beta]"), 0);
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++) {
        fds[i] = host_connect(alpha);
        if (i == 0)
            AWAIT(host_shows(alpha, "unfinished_handshakes", "1"));
    }
    AWAIT(is_closed_by_peer(fds[0]) && host_shows(alpha, "refused_connections", "35"));
    assert_string_equal(host_status(alpha, "unfinished_handshakes"), "65");
    assert_string_equal(host_status(alpha, "refusals.0.cause"), "limit");

    host_seek(beta, alpha);
    AWAIT(alpha->session);
    AWAIT(host_shows(alpha, "refusals.1.cause", "handshake_timeout"));
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++) {
        AWAIT(is_closed_by_peer(fds[i]));
        close(fds[i]);
    }
}

static SSL *client_as_beta(int fd) {
    SSL_CTX *context = SSL_CTX_new(TLS_client_method());
    SSL_CTX_use_certificate(context, beta->identity.certificate);
    SSL_CTX_use_PrivateKey(context, beta->identity.key);
    SSL *ssl = SSL_new(context);
    SSL_CTX_free(context);
    SSL_set_fd(ssl, fd);
    return ssl;
}

static SSL *connect_as_beta(int fd) {
    SSL *ssl = client_as_beta(fd);
    AWAIT(SSL_connect(ssl) == 1);
    return ssl;
}

static void on_readable(LoopWatch *watch, UNUSED uint32_t events) {
    loop_exit(watch->loop, 0);
}

/* Whether the handshake ends with alpha's greeting, rather than with the connection. */
static bool is_greeted(SSL *ssl) {
    LoopWatch watch;
    assert_int_equal(loop_watch_start(&watch, rig.loop, SSL_get_fd(ssl), EPOLLIN, on_readable), 0);
    int r;
    AWAIT(SSL_get_error(ssl, r = SSL_read(ssl, &(char){0}, 1)) != SSL_ERROR_WANT_READ);
    loop_watch_stop(&watch);
    return r == 1;
}

/*
 * On ZeroMQ the loop hears of a health check only after libzmq has closed it, and perhaps given its
 * descriptor's number to the peer. Every other round waits until that is certain.
 */
static void test_dials_after_health_checks_lose_no_handshake(UNUSED void **state) {
    static const char request[] = "GET /healthz HTTP/1.0\r\n\r\n";
    assert_int_equal(host_configure(alpha, "[peer beta]"), 0);
    unsigned n_lost = 0;
    SSL *ssl = client_as_beta(-1);
    for (unsigned round = 0; round < 1000; round++) {
        const int check = host_connect(alpha);
        assert_int_equal(write(check, request, strlen(request)), strlen(request));
        if (round % 2 == 0 && alpha->config->node.transport == TRANSPORT_ZEROMQ) {
            shutdown(check, SHUT_WR);
            assert_int_equal(poll(&(struct pollfd){check, POLLRDHUP, 0}, 1, 60000), 1);
        }
        /* Our own descriptors share the numbers with libzmq's, so this one keeps its number. */
        AUTO_CLOSE int fd = check;
        host_reconnect(alpha, fd);
        SSL_set_fd(ssl, fd);
        SSL_set_connect_state(ssl);
        n_lost += !is_greeted(ssl);
        /* With nothing to resume, no handshake can skip the check of the certificate. */
        assert_false(SSL_SESSION_is_resumable(SSL_get_session(ssl)));
        SSL_clear(ssl);
    }
    SSL_free(ssl);
    assert_int_equal(n_lost, 0);
}

static void test_a_refused_connection_is_closed(UNUSED void **state) {
    assert_int_equal(host_configure(alpha, "[peer beta]"), 0);
    AUTO_CLOSE int fd = host_connect(alpha);
    assert_int_equal(write(fd, "GET / HTTP/1.0\r\n", 16), 16);
    AWAIT(is_closed_by_peer(fd));
    assert_string_equal(host_status(alpha, "unfinished_handshakes"), "0");
}

static bool write_frame(SSL *ssl, Frame frame) {
    CLEANUP(wire_writer_deinit) WireWriter writer = {0};
    frame_put(&writer, &frame);
    return SSL_write(ssl, writer.buffer.data, (int)writer.buffer.size) > 0;
}

/* It keeps talking, so that it is neither silent nor gone, until it finds the connection reset. */
static void test_peer_that_never_reads_is_dropped(UNUSED void **state) {
    assert_int_equal(host_configure(alpha, "[peer beta]\nheartbeat = 100ms\ntimeout = 1s"), 0);
    AUTO_CLOSE int fd = host_connect(alpha);
    SSL *ssl = connect_as_beta(fd);
    assert_true(write_frame(ssl, (Frame){.kind = FRAME_HELLO, .hello = {1, 1, 7, 0}}));
    assert_true(write_frame(ssl, (Frame){.kind = FRAME_OPEN, .open = {.session = 1, .offer = 1}}));
    AWAIT(alpha->session);
    for (uint64_t i = 0; i < 3000; i++)
        host_send(alpha, i, SESSION_SMALL_SIZE);
    const Frame beat = {.kind = FRAME_BEAT, .beat = {.interval = 100000, .time = 1}};
    AWAIT(!write_frame(ssl, beat) && is_closed_by_peer(fd));
    SSL_free(ssl);
    assert_int_equal(alpha->n_downs, 1);
    assert_string_equal(host_status(alpha, "peers.0.last_error.cause"), "timeout");
    assert_string_equal(host_status(alpha, "peers.0.queued_bytes"), "0");
    assert_true(strtoul(host_status(alpha, "peers.0.bytes_sent"), NULL, 10) <
                3000UL * SESSION_SMALL_SIZE);
}

static int ask(const char *folder, const char *request) {
    const int fd = socket_connect(folder, "bridge", SOCK_STREAM | SOCK_NONBLOCK);
    assert_int_equal(write(fd, request, strlen(request)), strlen(request));
    return fd;
}

static bool has_read(int fd, const char *text) {
    char bytes[8192] = "";
    return recv(fd, bytes, sizeof bytes - 1, 0) > 0 && strstr(bytes, text);
}

static int listen_for_status(char *folder, Status **status) {
    assert_non_null(mkdtemp(folder));
    const int listener = socket_listen(folder, "bridge", SOCK_STREAM | SOCK_NONBLOCK, 0600);
    assert_int_equal(status_new(status, rig.loop, alpha->mesh, listener, (StatusCallbacks){0}), 0);
    return listener;
}

static void remove_status_folder(const char *folder) {
    char path[64];
    snprintf(path, sizeof path, "%s/bridge", folder);
    assert_true(unlink(path) == 0 && rmdir(folder) == 0);
}

static void test_status_socket(UNUSED void **state) {
    char folder[] = "/tmp/bindermesh-test-XXXXXX";
    assert_int_equal(host_configure(alpha, "[peer beta]\naddress = %s:%d\n[peer gamma]",
                                    beta->address, RIG_PORT),
                     0);
    Status *status;
    AUTO_CLOSE int listener = listen_for_status(folder, &status);
    AUTO_CLOSE int mute = ask(folder, "sta");
    AUTO_CLOSE int wrong = ask(folder, "what is the meaning of all this, then\n");
    AUTO_CLOSE int watcher = ask(folder, "watch\n");
    AUTO_CLOSE int first_probe = ask(folder, "probe\n");
    AUTO_CLOSE int second_probe = ask(folder, "");
    remove_status_folder(folder);

    AWAIT(has_read(wrong, "{\"error\":"));
    AWAIT(has_read(watcher, "\"state\":\"down\""));
    AWAIT(has_read(first_probe, "\"probe\":\"failed\"},{\"name\":\"gamma\""));
    assert_string_equal(host_status(alpha, "peers.1.probe"), "no_address");
    assert_int_equal(host_configure(beta, "[peer alpha]"), 0);
    assert_int_equal(write(second_probe, "probe\n", 6), 6);
    AWAIT(has_read(second_probe, "\"probe\":\"answered\""));
    AWAIT(has_read(watcher, "\"state\":\"connected\""));
    assert_int_equal(write(mute, "tus\n", 4), 4);
    AWAIT(has_read(mute, "{\"node\":\"alpha\""));
    AWAIT(read(mute, &(char){0}, 1) == 0);
    status_free(status);
}

/* Sends the only copy of a socket whose last close waits an hour for `sink` to read. */
static void send_lingering_socket(int fd, const char *text, int sink) {
    struct sockaddr_in address;
    socklen_t size = sizeof address;
    assert_int_equal(getsockname(sink, (struct sockaddr *)&address, &size), 0);
    AUTO_CLOSE int lingering = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    assert_int_equal(connect(lingering, (struct sockaddr *)&address, size), 0);
    static const char filling[65536];
    while (send(lingering, filling, sizeof filling, MSG_DONTWAIT) > 0)
        continue;
    const struct linger hour = {.l_onoff = 1, .l_linger = 3600};
    assert_int_equal(setsockopt(lingering, SOL_SOCKET, SO_LINGER, &hour, sizeof hour), 0);
    assert_int_equal(socket_send(fd, text, strlen(text), &lingering, 1, 0), strlen(text));
}

static void test_status_client_cannot_make_the_bridge_wait(UNUSED void **state) {
    AUTO_CLOSE int sink = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    const struct sockaddr_in loopback = {.sin_family = AF_INET,
                                         .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    assert_int_equal(bind(sink, (const struct sockaddr *)&loopback, sizeof loopback), 0);
    assert_int_equal(listen(sink, 8), 0);
    char folder[] = "/tmp/bindermesh-test-XXXXXX";
    assert_int_equal(host_configure(alpha, "[peer beta]"), 0);
    Status *status;
    AUTO_CLOSE int listener = listen_for_status(folder, &status);
    AUTO_CLOSE int is_read = ask(folder, "");
    int hangs_up = ask(folder, "");
    AUTO_CLOSE int honest = ask(folder, "");
    remove_status_folder(folder);

    send_lingering_socket(is_read, "status\n", sink);
    send_lingering_socket(hangs_up, "status\n", sink);
    fd_close(&hangs_up);
    AWAIT(read(is_read, &(char){0}, 1) == 0);
    assert_int_equal(write(honest, "status\n", 7), 7);
    AWAIT(has_read(honest, "{\"node\":\"alpha\""));
    status_free(status);
}

int main(void) {
    alarm(600);
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_crossing_dials_carry_much_both_ways_in_one_session),
        RIG_TEST(test_stopping_delivers_the_last_message_and_says_goodbye),
        RIG_TEST(test_ipv6_and_host_names),
        RIG_TEST(test_each_dial_resolves_anew_or_uses_the_last_answer),
        RIG_TEST(test_a_worn_key_is_replaced_on_the_same_connection),
        RIG_TEST(test_only_a_busy_connection_keeps_its_buffers),
        RIG_TEST(test_dialler_tells_what_is_at_the_address),
        RIG_TEST(test_idle_connections_lock_no_peer_out),
        RIG_TEST(test_dials_after_health_checks_lose_no_handshake),
        RIG_TEST(test_a_refused_connection_is_closed),
        RIG_TEST(test_peer_that_never_reads_is_dropped),
        RIG_TEST(test_status_socket),
        RIG_TEST(test_status_client_cannot_make_the_bridge_wait),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
