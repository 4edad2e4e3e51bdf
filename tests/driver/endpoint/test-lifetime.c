/* Threads that are cancelled, and processes that fork, while they have the device open. */
#include "base/paths.h"
#include "driver/endpoint/recovery.h"
#include "driver/lib/service.h"
#include <bindermesh/bindermesh.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/select.h>

static int64_t count_opens(void) {
    const char *text = site_view(INSPECT_STATS);
    return site_field(text, "kind=proc", "made") - site_field(text, "kind=proc", "freed");
}

static int device = -1;

static void open_device(void) {
    device = open("/dev/binder", O_RDWR | O_CLOEXEC);
    assert_true(device >= 0);
}

static void close_device(void) {
    close(device);
}

static void wait_in_poll(void) {
    poll(&(struct pollfd){.fd = device, .events = POLLIN}, 1, -1);
}

static void wait_in_select(void) {
    fd_set set;
    FD_ZERO(&set);
    FD_SET(device, &set);
    select(device + 1, &set, NULL, NULL, NULL);
}

static void wait_in_epoll(void) {
    struct epoll_event event = {.events = EPOLLIN};
    const int epoll = epoll_create1(EPOLL_CLOEXEC);
    assert_int_equal(epoll_ctl(epoll, EPOLL_CTL_ADD, device, &event), 0);
    epoll_wait(epoll, &event, 1, -1);
}

typedef void Step(void);

static void *take_step_while_cancelled(void *step) {
    pthread_cancel(pthread_self());
    (*(Step **)step)();
    return NULL;
}

static void *run_cancelled(Step *step) {
    pthread_t thread;
    void *result = NULL;
    assert_int_equal(pthread_create(&thread, NULL, take_step_while_cancelled, &step), 0);
    assert_int_equal(pthread_join(thread, &result), 0);
    return result;
}

/* Runs under the preload library. Each open must end with its descriptor. */
static int cancel_everywhere(void) {
    Step *const steps[] = {wait_in_poll, wait_in_select, wait_in_epoll, close_device};
    snprintf(site.folder, sizeof site.folder, "%s", getenv(RUNTIME_DIR_VARIABLE));
    for (size_t i = 0; i < ARRAY_SIZE(steps); i++) {
        open_device();
        assert_ptr_equal(run_cancelled(steps[i]), PTHREAD_CANCELED);
        close_device();
        AWAIT(count_opens() == 1);
    }
    run_cancelled(open_device);
    close_device();
    AWAIT(count_opens() == 1);
    open_device();
    return EXIT_SUCCESS;
}

static void run_preloaded(UNUSED uintptr_t argument) {
    char path[PATH_MAX];
    assert_int_equal(paths_join(path, getenv("BUILD_DIR") ?: ".", ".libs/libbindermesh-preload.so"),
                     0);
    setenv("LD_PRELOAD", path, 1);
    setenv(RUNTIME_DIR_VARIABLE, site.folder, 1);
    execl("/proc/self/exe", "test-lifetime", "--preloaded", NULL);
    fail_msg("cannot run the test again");
}

static void a_cancelled_thread_takes_no_lock_or_open_with_it(UNUSED void **state) {
#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
    print_message("skipped: a sanitizer loses track of a thread that is cancelled\n");
    skip();
#endif
    actor_run(run_preloaded, 0);
}

static void use_device_and_check_thread_id(UNUSED uintptr_t argument) {
    char line[32];
    RawThread thread = client_open();
    client_echo(&thread, 0, 8);
    snprintf(line, sizeof line, "thread tid=%d ", gettid());
    AWAIT(strstr(site_view(INSPECT_STATE), line));
    client_close();
}

/* Under its parent's id it could come to share its state with a later thread. */
static void a_forked_thread_has_its_own_id(UNUSED void **state) {
    client_open_with(ENDPOINT_DRIVEN);
    assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_THREAD_EXIT, NULL), 0);
    client_close();
    actor_run(use_device_and_check_thread_id, 0);
}

/* The child lasts until the test's step is 1. */
static void connect_fork_and_end(UNUSED uintptr_t argument) {
    bm_connection *connection = NULL;
    assert_int_equal(bm_connect_to(&connection, site.folder, BM_DOMAIN_BINDER), 0);
    if (fork() != 0)
        return;
    site.board->ready++;
    AWAIT(site.board->step == 1);
    site.board->ready++;
}

static void a_child_of_a_library_user_does_not_keep_its_parents_open(UNUSED void **state) {
    actor_run(connect_fork_and_end, 0);
    AWAIT(site.board->ready == 1);
    AWAIT(count_opens() == 1);
    site.board->step = 1;
    AWAIT(site.board->ready == 2);
}

enum {
    MANY_PAUSES = 16, /* more than an endpoint makes for a manager that the broker still names */
};

static bool counts_pauses;

int __real_usleep(useconds_t pause);
int __wrap_usleep(useconds_t pause);

int __wrap_usleep(useconds_t pause) {
    if (counts_pauses)
        site.board->count++;
    return __real_usleep(pause);
}

static void become_nodes_manager(unsigned flags) {
    struct flat_binder_object root = {.flags = FLAT_BINDER_FLAG_ACCEPTS_FDS};
    client_open_with(flags);
    assert_int_equal(endpoint_claim_names(client_endpoint(), site.token), 0);
    assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_SET_CONTEXT_MGR_EXT, &root), 0);
}

/* Until step 1 the child keeps the socket open, as a manager does that is preempted as it closes.
 */
static void be_manager_that_ends_slowly(UNUSED uintptr_t argument) {
    become_nodes_manager(ENDPOINT_DRIVEN);
    if (fork() == 0)
        AWAIT(site.board->step == 1);
}

static void be_successor(UNUSED uintptr_t argument) {
    become_nodes_manager(0);
    service_loop(NULL);
}

static void call_manager(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    counts_pauses = true;
    const int r = client_call(&thread, 0, SERVICE_ECHO, NULL);
    site.board->ready++;
    assert_int_equal(r, 0);
    client_close();
}

static void a_call_waits_while_the_nodes_manager_has_exited_but_not_closed(UNUSED void **state) {
    actor_kill(site.service);
    site.service = 0;
    AWAIT(count_opens() == 0);
    actor_run(be_manager_that_ends_slowly, 0);
    const pid_t caller = actor_start(call_manager, 0);
    AWAIT(site.board->count >= MANY_PAUSES || site.board->ready > 0);
    assert_int_equal(count_opens(), 2);
    site.board->step = 1;
    AWAIT(count_opens() < 2);
    const pid_t successor = actor_start(be_successor, 0);
    actor_finish(caller);
    actor_kill(successor);
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, service_set_up, site_stop)
    const struct CMUnitTest tests[] = {
        TEST(a_cancelled_thread_takes_no_lock_or_open_with_it),
        TEST(a_forked_thread_has_its_own_id),
        TEST(a_child_of_a_library_user_does_not_keep_its_parents_open),
        TEST(a_call_waits_while_the_nodes_manager_has_exited_but_not_closed),
    };
    if (argc > 1 && strcmp(argv[1], "--preloaded") == 0)
        return cancel_everywhere();
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
