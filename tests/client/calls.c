/* calls WHERE: the library against a real driver, in a runtime folder or at a kernel device. */
#include "client/device/label.h"
#include "client/ipc/connection.h"
#include "client/ipc/thread-pool.h"
#include "client/server.h"
#include "lib/descriptors.h"
#include "lib/takeover.h"
#include "lib/testing.h"
#include <poll.h>
#include <pthread.h>
#include <semaphore.h>
#include <string.h>
#include <sys/wait.h>

static const char *where;
static bm_connection *connection;
static bm_object *server;
static pid_t server_pid;
static size_t fds_before;
static sem_t event;

static int start(bm_domain domain, bool polled) {
    fds_before = descriptors_count(getpid());
    sem_init(&event, 0, 0);
    server_pid = server_start(where, domain, polled);
    assert_true(server_pid > 0);
    assert_int_equal(bm_connect_to(&connection, where, domain), 0);
    server = bm_context_object(connection);
    return 0;
}

static int with_pool(UNUSED void **state) {
    return start(BM_DOMAIN_BINDER, false);
}

static int with_event_loop(UNUSED void **state) {
    return start(BM_DOMAIN_BINDER, true);
}

static int with_vndbinder(UNUSED void **state) {
    return start(BM_DOMAIN_VNDBINDER, false);
}

static int tear_down(UNUSED void **state) {
    server_stop(server_pid, server);
    bm_object_unref(server);
    bm_disconnect(connection);
    assert_int_equal(descriptors_count(getpid()), fds_before);
    return 0;
}

static bm_parcel *new_request(void) {
    return bm_parcel_new(connection, SERVER_INTERFACE);
}

/* Calls with this object, or none, as the only argument. */
static bm_parcel *ask(bm_object *target, ServerCode code, bm_object *argument) {
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(bm_object_connection(target), SERVER_INTERFACE);
    bm_parcel *reply = NULL;
    bm_parcel_write_object(request, argument);
    assert_int_equal(bm_call(target, code, request, &reply), 0);
    return reply;
}

static void post(UNUSED void *userdata) {
    sem_post(&event);
}

static void post_death(void *userdata, bm_object *object) {
    *(bm_object **)userdata = object;
    sem_post(&event);
}

static void a_request_can_be_sent_again_and_again(UNUSED void **state) {
    /* More bytes in all than the receive map holds, so replies must get freed. */
    static char text[2000];
    memset(text, 'x', sizeof text - 1);
    AUTO_PARCEL bm_parcel *request = new_request();
    bm_parcel_write_string(request, text);
    for (int i = 0; i < 300; i++) {
        AUTO_PARCEL bm_parcel *reply = NULL;
        assert_int_equal(bm_call(server, SERVER_ECHO, request, &reply), 0);
        assert_string_equal(bm_parcel_read_string(reply), text);
    }
}

static void each_failure_has_its_status(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *request = new_request();
    AUTO_PARCEL bm_parcel *reply = NULL;
    assert_int_equal(bm_call(server, 999, request, &reply), BM_UNKNOWN_TRANSACTION);
    assert_int_equal(bm_call(server, SERVER_ECHO, request, &reply), BM_NOT_ENOUGH_DATA);
    bm_parcel_write_i32(request, -ENOTDIR);
    assert_int_equal(bm_call(server, SERVER_FAIL, request, &reply), -ENOTDIR);
    assert_null(reply);
    assert_int_equal(bm_call(server, SERVER_THROW, request, &reply), BM_EXCEPTION);
    assert_int_equal(bm_parcel_service_error(reply), 42);
    assert_string_equal(bm_last_error(), "service error 42: no\\x0away");

    AUTO_PARCEL bm_parcel *stranger = bm_parcel_new(connection, "test.IOther");
    assert_int_equal(bm_call(server, SERVER_THROW, stranger, NULL), BM_BAD_TYPE);
    assert_int_equal(bm_call(server, SERVER_THROW, NULL, NULL), -ENOMEM);
    assert_int_equal(bm_call(NULL, SERVER_THROW, request, NULL), BM_UNEXPECTED_NULL);

    static char too_much[2 * DEVICE_MAP_SIZE];
    bm_parcel_write_bytes(request, too_much, sizeof too_much);
    assert_int_equal(bm_call(server, SERVER_FAIL, request, NULL), BM_FAILED_TRANSACTION);
    assert_non_null(strstr(bm_last_error(), "too big"));
    assert_int_equal(bm_ping(server), 0);
}

static void the_caller_is_known(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *reply = ask(server, SERVER_WHO, NULL);
    assert_int_equal(bm_parcel_read_i32(reply), getpid());
    assert_int_equal(bm_parcel_read_i32(reply), geteuid());
    assert_int_equal(bm_parcel_read_string(reply) != NULL,
                     device_has_labels(connection_device(connection)));
}

static void objects_come_home_in_every_release(UNUSED void **state) {
    static const char *const releases[] = {"8", "10", "11", "12", "16"};
    for (size_t i = 0; i < ARRAY_SIZE(releases); i++) {
        assert_int_equal(bm_set_android(connection, releases[i]), 0);
        const Dialect *dialect = connection_dialect(connection);
        AUTO_OBJECT bm_object *mine = bm_object_new(connection, "test.IMine", NULL, NULL, 0);
        bm_object_set_stability(mine, BM_STABILITY_VINTF);
        AUTO_PARCEL bm_parcel *reply = ask(server, SERVER_RETURN_OBJECT, mine);
        assert_int_equal(bm_parcel_read_i32(reply),
                         dialect->aidl ? BM_STABILITY_VINTF : BM_STABILITY_SYSTEM);
        assert_ptr_equal(bm_parcel_read_object(reply), mine);
        assert_int_equal(bm_parcel_remaining(reply), 0);
        assert_int_equal(parcel_form(reply)->dialect->stability_form, dialect->stability_form);
    }
    assert_int_equal(bm_set_android(connection, "99"), BM_BAD_VALUE);
}

static int bounce_back(void *self, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    const int32_t depth = bm_parcel_read_i32(request);
    AUTO_PARCEL bm_parcel *call = new_request();
    AUTO_PARCEL bm_parcel *answer = NULL;
    bm_parcel_write_object(call, *(bm_object **)self);
    bm_parcel_write_i32(call, depth - 1);
    const int r = depth > 0    ? bm_call(server, code, call, &answer)
                  : depth == 0 ? 0
                               : bm_call(server, SERVER_DIE, call, NULL);
    bm_parcel_write_i32(reply, bm_parcel_read_i32(answer));
    return r;
}

static int bounce(int32_t depth, int32_t *hops) {
    AUTO_OBJECT bm_object *mine =
        bm_object_new(connection, SERVER_INTERFACE, bounce_back, &mine, 0);
    AUTO_PARCEL bm_parcel *request = new_request();
    AUTO_PARCEL bm_parcel *reply = NULL;
    bm_parcel_write_object(request, mine);
    bm_parcel_write_i32(request, depth);
    const int r = bm_call(server, SERVER_BOUNCE, request, &reply);
    *hops = bm_parcel_read_i32(reply);
    return r;
}

static void callbacks_need_no_pool(UNUSED void **state) {
    int32_t hops = 0;
    assert_int_equal(bounce(10, &hops), 0);
    assert_int_equal(hops, 11);
    assert_int_equal(bounce(-1, &hops), BM_DEAD_OBJECT);
}

static void oneway_calls_keep_their_order(UNUSED void **state) {
    for (int i = 0; i < 200; i++) {
        AUTO_PARCEL bm_parcel *request = new_request();
        bm_parcel_write_i32(request, i);
        assert_int_equal(bm_call_oneway(server, SERVER_COUNT, request), 0);
    }
    for (int32_t count = 0; count < 200; usleep(1000)) {
        AUTO_PARCEL bm_parcel *reply = ask(server, SERVER_GET_COUNT, NULL);
        count = bm_parcel_read_i32(reply);
    }
}

static void an_object_lives_while_another_holds_it(UNUSED void **state) {
    assert_int_equal(bm_start_threads(connection, 1), 0);
    assert_int_equal(bm_fd(connection), -EBUSY);
    bm_object *mine = bm_object_new(connection, "test.IMine", NULL, NULL, 0);
    bm_object_on_destroy(mine, post);
    bm_parcel_free(ask(server, SERVER_KEEP, mine));
    bm_object_unref(mine);

    bm_parcel *reply = ask(server, SERVER_FETCH, NULL);
    AUTO_FREE char *interface = NULL;
    assert_int_equal(bm_get_interface(bm_parcel_read_object(reply), &interface), 0);
    assert_string_equal(interface, "test.IMine");
    bm_parcel_free(reply);
    assert_int_equal(sem_trywait(&event), -1);
    bm_parcel_free(ask(server, SERVER_KEEP, NULL));
    sem_wait(&event);
}

static void descriptors_cross_both_ways(UNUSED void **state) {
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    bm_parcel *request = new_request();
    bm_parcel *reply = NULL;
    bm_parcel_write_fd(request, ends[1]);
    close(ends[1]);
    assert_int_equal(bm_call(server, SERVER_RETURN_FD, request, &reply), 0);
    assert_int_equal(write(bm_parcel_read_fd(reply), "x", 1), 1);
    bm_parcel_free(request);
    bm_parcel_free(reply);
    char bytes[2];
    assert_int_equal(read(ends[0], bytes, sizeof bytes), 1);
    assert_int_equal(read(ends[0], bytes, sizeof bytes), 0);
    close(ends[0]);
}

static int take_result(void *result, UNUSED uint32_t code, bm_parcel *request,
                       UNUSED bm_parcel *reply) {
    *(int32_t *)result = bm_parcel_read_i32(request);
    sem_post(&event);
    return 0;
}

static void dumps_and_shell_commands_write_to_the_caller(UNUSED void **state) {
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    assert_int_equal(bm_dump(server, ends[1], 2, (const char *[]){"a", "b c"}), 0);

    int32_t result = 0;
    AUTO_OBJECT bm_object *receiver = bm_object_new(
        connection, "com.android.internal.os.IResultReceiver", take_result, &result, 0);
    assert_int_equal(bm_start_threads(connection, 1), 0);
    for (Release release = RELEASE_10; release <= RELEASE_12; release++) {
        const FlatForm form = {dialect_of(release), MARKER_SYSTEM};
        AUTO_PARCEL bm_parcel *request = parcel_new_in_form(connection, &form, NULL);
        for (int i = 0; i < 3; i++)
            bm_parcel_write_fd(request, ends[1]);
        bm_parcel_write_i32(request, 1);
        bm_parcel_write_string(request, "d");
        bm_parcel_write_object(request, NULL);
        bm_parcel_write_object(request, receiver);
        assert_int_equal(bm_transact(server, BM_CODE_SHELL_COMMAND, request, NULL, 0), 0);
        sem_wait(&event);
        assert_int_equal(result, 1);
    }
    char text[32] = "";
    assert_true(read(ends[0], text, sizeof text - 1) > 0);
    assert_string_equal(text, "<a><b c><d><d><d>");

    close(ends[0]);
    assert_int_equal(bm_dump(server, ends[1], 1, (const char *[]){"to nobody"}), -EIO);
    assert_int_equal(bm_ping(server), 0);
    close(ends[1]);
}

static void *meet(void *status) {
    AUTO_PARCEL bm_parcel *request = new_request();
    *(int *)status = bm_call(server, SERVER_MEET, request, NULL);
    return NULL;
}

static void the_pool_grows_when_all_are_busy(UNUSED void **state) {
    pthread_t threads[MEETING_SIZE];
    int statuses[MEETING_SIZE];
    for (int i = 0; i < MEETING_SIZE; i++)
        assert_int_equal(pthread_create(&threads[i], NULL, meet, &statuses[i]), 0);
    for (int i = 0; i < MEETING_SIZE; i++) {
        pthread_join(threads[i], NULL);
        assert_int_equal(statuses[i], 0);
    }
}

static void connections_of_one_process_are_strangers(UNUSED void **state) {
    bm_connection *other = NULL;
    assert_int_equal(bm_connect_to(&other, where, BM_DOMAIN_BINDER), 0);
    AUTO_OBJECT bm_object *others_server = bm_context_object(other);
    bm_object *theirs = bm_object_new(other, "test.ITheirs", NULL, NULL, 0);
    bm_object_on_destroy(theirs, post);
    assert_int_equal(bm_start_threads(other, 2), 0);
    bm_parcel *outliving = ask(others_server, SERVER_KEEP, theirs);

    AUTO_PARCEL bm_parcel *misuse = new_request();
    bm_parcel_write_object(misuse, theirs);
    assert_int_equal(bm_parcel_error(misuse), -EXDEV);
    bm_object_unref(theirs);

    AUTO_PARCEL bm_parcel *first = ask(server, SERVER_FETCH, NULL);
    AUTO_PARCEL bm_parcel *second = ask(server, SERVER_FETCH, NULL);
    bm_object *proxy = bm_parcel_read_object(first);
    assert_ptr_equal(bm_parcel_read_object(second), proxy);
    assert_false(bm_object_is_local(proxy));
    assert_int_equal(bm_ping(proxy), 0);

    bm_object *died = NULL;
    bm_object *unlinked = NULL;
    assert_int_equal(bm_link_to_death(proxy, post_death, &unlinked), 0);
    assert_int_equal(bm_link_to_death(proxy, post_death, &died), 0);
    assert_int_equal(bm_unlink_to_death(proxy, post_death, &unlinked), 0);
    bm_disconnect(other);
    assert_int_equal(bm_ping(others_server), -ENOTCONN);
    assert_int_equal(*(const int32_t *)bm_parcel_data(outliving), BM_EX_NONE);
    bm_parcel_free(outliving);
    assert_int_equal(sem_trywait(&event), 0);

    struct pollfd readable = {.fd = bm_fd(connection), .events = POLLIN};
    for (int round = 0; round < 2; round++) {
        while (!died && poll(&readable, 1, -1) > 0)
            assert_int_equal(bm_dispatch(connection), 0);
        assert_ptr_equal(died, proxy);
        assert_int_equal(bm_unlink_to_death(proxy, post_death, &died), BM_NAME_NOT_FOUND);
        died = NULL;
        assert_int_equal(bm_link_to_death(proxy, post_death, &died), 0);
    }
    assert_null(unlinked);
    assert_int_equal(bm_ping(proxy), BM_DEAD_OBJECT);
}

static void handle_0_follows_each_manager(UNUSED void **state) {
    assert_int_equal(bm_start_threads(connection, 1), 0);
    for (int round = 0; round < 2; round++) {
        bm_object *died = NULL;
        assert_int_equal(bm_link_to_death(server, post_death, &died), 0);
        server_stop(server_pid, server);
        sem_wait(&event);
        assert_ptr_equal(died, server);
        assert_int_equal(bm_link_to_death(server, post_death, &died), BM_DEAD_OBJECT);
        server_pid = server_start(where, BM_DOMAIN_BINDER, false);
        assert_true(server_pid > 0);
    }
}

/* A thread that is being joined may have read the driver's request just before. */
static void a_pool_that_is_ending_does_not_grow(UNUSED void **state) {
    assert_int_equal(bm_start_threads(connection, 2), 0);
    pool_join(connection);
    pool_grow(connection);
    assert_null(connection->threads.data);
}

static void a_child_of_fork_cannot_speak_for_its_parent(UNUSED void **state) {
    const pid_t child = fork();
    if (child == 0)
        _exit(-bm_ping(server));
    int status = 0;
    waitpid(child, &status, 0);
    assert_int_equal(WEXITSTATUS(status), ENOTCONN);
    assert_int_equal(bm_ping(server), 0);
}

static void domains_are_separate(UNUSED void **state) {
    AUTO_PARCEL bm_parcel *request = new_request();
    assert_int_equal(((const uint32_t *)bm_parcel_data(request))[2], MARKER_VENDOR);
    assert_int_equal(bm_ping(server), 0);
    AUTO_DISCONNECT bm_connection *other = NULL;
    assert_int_equal(bm_connect_to(&other, where, BM_DOMAIN_BINDER), 0);
    AUTO_OBJECT bm_object *nobody = bm_context_object(other);
    assert_int_equal(bm_ping(nobody), BM_DEAD_OBJECT);
}

static void return_a_descriptor(bm_object *target) {
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(bm_object_connection(target), SERVER_INTERFACE);
    AUTO_PARCEL bm_parcel *reply = NULL;
    bm_parcel_write_fd(request, STDERR_FILENO);
    assert_int_equal(bm_call(target, SERVER_RETURN_FD, request, &reply), 0);
}

static void call_after_a_takeover(TakeoverWay way) {
    bm_connection *own = NULL;
    Takeover takeover;
    setenv("CMOCKA_TEST_ABORT", "1", 1);
    assert_int_equal(bm_connect_to(&own, where, BM_DOMAIN_BINDER), 0);
    bm_object *target = bm_context_object(own);
    if (way % 2 == 0)
        return_a_descriptor(target);
    /* The kernel's device is the one descriptor that has to stay. Ours needs none. */
    takeover_begin(&takeover, way, (TakeoverKind)(way % TAKE_KIND_COUNT),
                   connection_device(own)->fd);
    return_a_descriptor(target);
    bm_object_unref(target);
    bm_disconnect(own);
    takeover_check(&takeover);
}

static void a_program_may_take_over_every_descriptor(UNUSED void **state) {
    require_private_table();
    for (TakeoverWay way = 0; way < TAKE_WAY_COUNT; way++) {
        const pid_t child = fork();
        if (child == 0) {
            call_after_a_takeover(way);
            _exit(0);
        }
        int status = -1;
        assert_int_equal(waitpid(child, &status, 0), child);
        assert_int_equal(status, 0);
    }
}

static void assert_cannot_connect(const char *place, const char *words) {
    bm_connection *none = NULL;
    assert_true(bm_connect_to(&none, place, BM_DOMAIN_BINDER) < 0);
    assert_null(none);
    assert_non_null(strstr(bm_last_error(), words));
}

static void a_missing_device_is_explained(UNUSED void **state) {
    assert_cannot_connect("/dev/no-such-binder", "no binder device at /dev/no-such-binder; load");
    assert_cannot_connect("/dev/null", "/dev/null is not a binder device");
    assert_cannot_connect("/no/such/node", "no node is running in /no/such/node; start");
}

#define POOLED(test) cmocka_unit_test_setup_teardown(test, with_pool, tear_down)
#define POLLED(test)                                                                               \
    { #test "_polled", test, with_event_loop, tear_down, NULL }

int main(int argc, char **argv) {
    if (argc == SERVER_ARGC)
        return server_main(argv);
    if (argc != 2)
        return 2;
    where = argv[1];
    const struct CMUnitTest tests[] = {
        POOLED(a_request_can_be_sent_again_and_again),
        POOLED(each_failure_has_its_status),
        POOLED(the_caller_is_known),
        POOLED(objects_come_home_in_every_release),
        POOLED(callbacks_need_no_pool),
        POLLED(callbacks_need_no_pool),
        POOLED(oneway_calls_keep_their_order),
        POLLED(oneway_calls_keep_their_order),
        POOLED(an_object_lives_while_another_holds_it),
        POOLED(descriptors_cross_both_ways),
        POLLED(dumps_and_shell_commands_write_to_the_caller),
        POOLED(the_pool_grows_when_all_are_busy),
        POOLED(a_pool_that_is_ending_does_not_grow),
        POOLED(connections_of_one_process_are_strangers),
        POOLED(handle_0_follows_each_manager),
        POOLED(a_program_may_take_over_every_descriptor),
        POOLED(a_child_of_fork_cannot_speak_for_its_parent),
        cmocka_unit_test_setup_teardown(domains_are_separate, with_vndbinder, tear_down),
        cmocka_unit_test(a_missing_device_is_explained),
    };
    alarm(120);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
