/* Requests that keep to the protocol, but whose cost a process tries to put on somebody else. */
#include "base/socket.h"
#include "driver/lib/rogue.h"
#include "lib/descriptors.h"
#include <errno.h>
#include <netinet/in.h>
#include <signal.h>

/* The service drops them all at once, which is more releases than its ring to the broker holds. */
static void grants_thrust_on_a_service_do_not_cost_it_the_broker(UNUSED void **state) {
    site_need_speed();
    Rogue *rogues[8];
    for (size_t i = 0; i < ARRAY_SIZE(rogues); i++)
        rogues[i] = rogue_open_linked();
    Rogue *last = rogues[ARRAY_SIZE(rogues) - 1];
    for (Rogue **rogue = rogues; *rogue != last; rogue++) {
        rogue_tell_nodes(*rogue, last->manager.proc, 1, MAX_OBJECTS - 8);
        rogue_catch_up(*rogue);
        rogue_ask_who(*rogue);
    }
    actor_suspend(site.service);
    for (int i = 0; i < 2; i++) {
        rogue_tell_nodes(last, last->manager.proc, 1, MAX_OBJECTS - 8);
        rogue_tell(last, REQUEST_CANCEL, (Request){.node = last->manager, .a = last->last_id}, NULL,
                   0);
    }
    rogue_catch_up(last);

    actor_suspend(site.broker);
    kill(site.service, SIGCONT);
    for (Rogue **rogue = rogues; *rogue != last; rogue++) {
        rogue_write(&(*rogue)->link, 0, "", 0);
        assert_int_equal(rogue_await(*rogue, NULL), -ECONNRESET);
    }
    rogue_ask_who(last);
    kill(site.broker, SIGCONT);
    bystander_check();
}

static void news_of_a_peer_do_not_get_a_stopped_service_dropped(UNUSED void **state) {
    site_need_speed();
    Rogue *rogue = rogue_open_linked();
    actor_suspend(site.service);
    for (uint32_t i = 0; i < LINK_BROKER_SEGMENT / RING_ALIGNMENT + 4096; i++) {
        const Request request = {.a = getpid(), .b = i % 2 ? FREEZE_THAW : FREEZE_COMMIT};
        link_write(&rogue->broker, REQUEST_FREEZE, &request, sizeof request, NULL, 0);
        if (i % 16384 == 0 && rogue_catch_up(rogue) < 0)
            break;
    }
    rogue_catch_up(rogue);
    kill(site.service, SIGCONT);
    bystander_check();
}

static void notify_kept(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    assert_int_equal(client_call(&thread, 0, SERVICE_NOTIFY_KEPT, NULL), 0);
    client_close();
}

static void an_owner_that_takes_no_link_does_not_hold_its_caller(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    rogue_deposit(rogue, 1);
    for (size_t i = 0; i < LINK_BROKER_SEGMENT / 4 / sizeof(Answer); i++)
        rogue_tell(rogue, REQUEST_FIND_MANAGER, (Request){.question = 1}, NULL, 0);
    AWAIT(ring_backlog(&rogue->broker.out) == 0);
    const size_t before = descriptors_count_all(site.service);
    link_deinit(&rogue->link);
    AWAIT(descriptors_count_all(site.service) < before);
    actor_run(notify_kept, 0);
    bystander_check();
}

/* Searching all the calls for each of the others would take far longer than the test waits. */
static void abandoning_unknown_calls_costs_little(UNUSED void **state) {
    Rogue *rogue = rogue_open_linked();
    const CallKey unknown = {.id = UINT32_MAX};
    const Letter hold = rogue_compose(rogue, SERVICE_HOLD, NULL, 0);
    rogue_send(rogue, MESSAGE_CALL, &hold);
    rogue_send(rogue, MESSAGE_CALL, &hold);
    AWAIT(site.board->held == 2);
    for (int round = 0; round < 40 && !link_has_hung_up(&rogue->link); round++) {
        for (int i = 0; i < 20000; i++) {
            const Message call = rogue_compose(rogue, SERVICE_ECHO, NULL, 0).message;
            if (round < 3)
                link_write(&rogue->link, MESSAGE_CALL, &call, sizeof call, NULL, 0);
            else
                link_write(&rogue->link, MESSAGE_ABANDON, &unknown, sizeof unknown, NULL, 0);
        }
        rogue_ring(&rogue->link);
        AWAIT(ring_backlog(&rogue->link.out) == 0 || link_has_hung_up(&rogue->link));
    }
    rogue_close(rogue);
    site.board->gate_is_open = true;
    bystander_check();
}

/* An endpoint leaves up to 31 doorbell bytes on its socket, so this is what a busy user looks like.
 */
static void leave_doorbells(Rogue *rogue) {
    for (int i = 0; i < 30; i++) {
        rogue->presence->state = (rogue->presence->state | READER_MASK) + 1;
        rogue_catch_up(rogue);
    }
}

static void doorbells_left_on_sockets_do_not_keep_a_user_from_new_links(UNUSED void **state) {
    for (int i = 0; i < 60; i++) {
        Rogue *rogue = rogue_open();
        leave_doorbells(rogue);
        rogue_connect(rogue, rogue->manager);
        leave_doorbells(rogue);
    }
}

/* The last close of the result waits until `*listener`, which reads nothing, is closed. */
static int open_lingering_socket(int *listener) {
    static const uint8_t bytes[65536];
    const struct linger linger = {.l_onoff = 1, .l_linger = 120};
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof address;
    const int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    *listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    assert_int_equal(bind(*listener, (struct sockaddr *)&address, size), 0);
    assert_int_equal(listen(*listener, 1), 0);
    assert_int_equal(getsockname(*listener, (struct sockaddr *)&address, &size), 0);
    assert_int_equal(connect(fd, (struct sockaddr *)&address, size), 0);
    assert_int_equal(setsockopt(fd, SOL_SOCKET, SO_LINGER, &linger, sizeof linger), 0);
    while (send(fd, bytes, sizeof bytes, MSG_DONTWAIT) > 0)
        continue;
    return fd;
}

static void a_descriptor_that_is_slow_to_close_does_not_stall_the_broker(UNUSED void **state) {
    const Hello hello = {CONTROL_VERSION, HELLO_OPEN, 0};
    AUTO_CLOSE int listener = -1;
    AUTO_CLOSE int socket = rogue_dial();
    Welcome welcome;
    int fd = open_lingering_socket(&listener);
    actor_suspend(site.broker);
    assert_int_equal(socket_send(socket, &hello, sizeof hello, &fd, 1, 0), sizeof hello);
    close(fd);
    kill(site.broker, SIGCONT);
    assert_int_equal(recv(socket, &welcome, sizeof welcome, 0), sizeof welcome);
    bystander_check();
}

static void a_descriptor_that_is_slow_to_close_does_not_stall_a_service(UNUSED void **state) {
    const uint32_t count = 1;
    AUTO_CLOSE int listener = -1;
    Rogue *rogue = rogue_open_linked();
    int fd = open_lingering_socket(&listener);
    actor_suspend(site.service);
    assert_int_equal(link_send_fds(&rogue->link, &fd, count), 0);
    close(fd);
    rogue_write(&rogue->link, MESSAGE_DISCARD_FDS, &count, sizeof count);
    kill(site.service, SIGCONT);
    bystander_check();
}

static void a_descriptor_that_rides_on_a_doorbell_stalls_nobody(UNUSED void **state) {
    static const struct {
        char bytes[2];
        size_t size;
        int flags;
    } cases[] = {{"", 1, 0}, {{0, LINK_CARRIER}, 2, 0}, {"", 1, MSG_OOB}};
    for (size_t i = 0; i < 2 * ARRAY_SIZE(cases); i++) {
        AUTO_CLOSE int listener = -1;
        Rogue *rogue = rogue_open_linked();
        const Link *link = i % 2 ? &rogue->broker : &rogue->link;
        const pid_t reader = i % 2 ? site.broker : site.service;
        int fd = open_lingering_socket(&listener);
        actor_suspend(reader);
        link->mine->doorbells += 1000;
        const ssize_t sent = socket_send(link->socket, cases[i / 2].bytes, cases[i / 2].size, &fd,
                                         1, cases[i / 2].flags);
        assert_true(sent > 0 || sent == -EOPNOTSUPP);
        assert_int_equal(write(link->socket, "", 1), 1);
        close(fd);
        kill(reader, SIGCONT);
        bystander_check();
        rogue_close(rogue);
        bystander_check();
    }
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, rogue_set_up, rogue_tear_down)
    const struct CMUnitTest tests[] = {
        TEST(grants_thrust_on_a_service_do_not_cost_it_the_broker),
        TEST(news_of_a_peer_do_not_get_a_stopped_service_dropped),
        TEST(an_owner_that_takes_no_link_does_not_hold_its_caller),
        TEST(abandoning_unknown_calls_costs_little),
        TEST(doorbells_left_on_sockets_do_not_keep_a_user_from_new_links),
        TEST(a_descriptor_that_is_slow_to_close_does_not_stall_the_broker),
        TEST(a_descriptor_that_is_slow_to_close_does_not_stall_a_service),
        TEST(a_descriptor_that_rides_on_a_doorbell_stalls_nobody),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
