/*
 * The library on kernels that behave otherwise than the one at hand. It runs as root on a kernel
 * with SELinux, and changes what passes through ioctl.
 */
#include "client/server.h"
#include "lib/testing.h"
#include <poll.h>
#include <sched.h>
#include <semaphore.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/mount.h>
#include <sys/stat.h>

#define DEVICE "/dev/binder"
/* If set, it is what the server finds where the driver puts the caller's label. */
#define LABEL_VARIABLE "TEST_DELIVERED_LABEL"

static bool lacks_extended_error;
static atomic_bool loses_next_flush;
static sem_t about_to_wait;
/* If not -1, this epoll instance misses the wake-ups that an exchange causes. */
static int unwoken_epoll = -1;

int __real_ioctl(int fd, unsigned long request, void *argument);
int __wrap_ioctl(int fd, unsigned long request, void *argument);

/* The C driver makes a flushed thread readable, without waking it, until its next ioctl ends. */
static void lose_a_flush(int fd) {
    struct binder_version version;
    __real_ioctl(fd, BINDER_VERSION, &version);
    sem_post(&about_to_wait);
    while (poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 1) == 0)
        continue;
    __real_ioctl(fd, BINDER_VERSION, &version);
}

/* Epoll forgets a wake-up when it finds no work, and the driver has none for a second thread. */
static void *use_up_wake_up(void *fd) {
    struct binder_version version;
    struct epoll_event event;
    __real_ioctl(*(const int *)fd, BINDER_VERSION, &version);
    epoll_wait(unwoken_epoll, &event, 1, 0);
    __real_ioctl(*(const int *)fd, BINDER_THREAD_EXIT, &version);
    return NULL;
}

static void lose_wake_up(int fd) {
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, use_up_wake_up, &fd), 0);
    pthread_join(thread, NULL);
}

static void replace_label(const struct binder_write_read *exchange, const char *label) {
    uint8_t *returns = (uint8_t *)(uintptr_t)exchange->read_buffer;
    const binder_uintptr_t address = (uintptr_t)label;
    for (size_t at = 0; at < exchange->read_consumed;) {
        uint32_t code;
        memcpy(&code, returns + at, sizeof code);
        at += sizeof code + _IOC_SIZE(code);
        if (code == BR_TRANSACTION_SEC_CTX)
            memcpy(returns + at - sizeof address, &address, sizeof address);
    }
}

int __wrap_ioctl(int fd, unsigned long request, void *argument) {
    if (request == BINDER_GET_EXTENDED_ERROR && lacks_extended_error) {
        errno = EINVAL;
        return -1;
    }
    const struct binder_write_read *exchange = argument;
    const bool reads = request == BINDER_WRITE_READ && exchange->read_size > 0;
    if (reads && atomic_exchange(&loses_next_flush, false))
        lose_a_flush(fd);
    const int r = __real_ioctl(fd, request, argument);
    const char *label = getenv(LABEL_VARIABLE);
    if (r == 0 && reads && label)
        replace_label(exchange, label);
    if (r == 0 && request == BINDER_WRITE_READ && unwoken_epoll >= 0)
        lose_wake_up(fd);
    return r;
}

static void stopping_reaches_a_thread_that_is_about_to_wait(UNUSED void **state) {
    bm_connection *connection = NULL;
    assert_int_equal(bm_connect_to(&connection, DEVICE, BM_DOMAIN_BINDER), 0);
    sem_init(&about_to_wait, 0, 0);
    loses_next_flush = true;
    assert_int_equal(bm_start_threads(connection, 1), 0);
    sem_wait(&about_to_wait);
    bm_disconnect(connection);
}

static void note_death(void *is_dead, UNUSED bm_object *object) {
    *(bool *)is_dead = true;
}

static bool is_woken(int epoll, int timeout_ms) {
    struct epoll_event event;
    return epoll_wait(epoll, &event, 1, timeout_ms) == 1;
}

static void epoll_shows_work_that_came_without_a_wake_up(UNUSED void **state) {
    const pid_t pid = server_start(DEVICE, BM_DOMAIN_BINDER, false);
    assert_true(pid > 0);
    AUTO_DISCONNECT bm_connection *connection = NULL;
    assert_int_equal(bm_connect_to(&connection, DEVICE, BM_DOMAIN_BINDER), 0);
    AUTO_CLOSE int epoll = epoll_create1(EPOLL_CLOEXEC);
    struct epoll_event event = {.events = EPOLLIN};
    assert_int_equal(epoll_ctl(epoll, EPOLL_CTL_ADD, bm_fd(connection), &event), 0);
    bool is_dead = false;
    bm_object *server = bm_context_object(connection);
    assert_int_equal(bm_link_to_death(server, note_death, &is_dead), 0);

    /* The confirmation of the cleared request is the thread's own work. */
    unwoken_epoll = epoll;
    bm_object_unref(server);
    unwoken_epoll = -1;
    const bool shows_confirmation = is_woken(epoll, 0);
    assert_int_equal(bm_dispatch(connection), 0);
    const bool shows_more = is_woken(epoll, 0);

    server = bm_context_object(connection);
    assert_int_equal(bm_link_to_death(server, note_death, &is_dead), 0);
    server_stop(pid, server);
    while (!is_dead && is_woken(epoll, -1))
        assert_int_equal(bm_dispatch(connection), 0);
    bm_object_unref(server);
    assert_true(shows_confirmation && !shows_more && is_dead);
}

static void write_file(const char *path, const char *text) {
    FILE *file = fopen(path, "we");
    assert_non_null(file);
    assert_true(fputs(text, file) >= 0);
    assert_int_equal(fclose(file), 0);
}

/* Puts a writable folder over this process's attributes, and a list with smackfs in /proc. */
static void pretend_smack(void) {
    assert_int_equal(unshare(CLONE_NEWNS), 0);
    assert_int_equal(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL), 0);
    assert_int_equal(mount("none", "/proc/self/attr", "tmpfs", 0, NULL), 0);
    assert_int_equal(mkdir("/proc/self/attr/smack", 0755), 0);
    write_file("/proc/self/attr/filesystems", "nodev\tsysfs\nnodev\tsmackfs\n");
    assert_int_equal(mount("/proc/self/attr/filesystems", "/proc/filesystems", NULL, MS_BIND, NULL),
                     0);
}

static void assert_label(bm_object *server, const char *in_proc, const char *expected) {
    if (in_proc)
        write_file("/proc/self/attr/smack/current", in_proc);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(bm_object_connection(server), SERVER_INTERFACE);
    AUTO_PARCEL bm_parcel *reply = NULL;
    assert_int_equal(bm_call(server, SERVER_WHO, request, &reply), 0);
    assert_int_equal(bm_parcel_read_i32(reply), getpid());
    assert_int_equal(bm_parcel_read_i32(reply), geteuid());
    assert_string_equal(bm_parcel_read_string(reply) ?: "(none)", expected);
}

static void a_smack_label_ends_where_it_should(UNUSED void **state) {
    pretend_smack();
    setenv(LABEL_VARIABLE, "Playerleft over", 1);
    const pid_t pid = server_start(DEVICE, BM_DOMAIN_BINDER, false);
    assert_true(pid > 0);
    AUTO_DISCONNECT bm_connection *connection = NULL;
    assert_int_equal(bm_connect_to(&connection, DEVICE, BM_DOMAIN_BINDER), 0);
    AUTO_OBJECT bm_object *server = bm_context_object(connection);
    assert_label(server, NULL, "(none)");
    assert_label(server, "Player", "Player");
    assert_label(server, "System", "(none)");
    assert_label(server, "", "(none)");
    server_stop(pid, server);
}

static void a_refusal_without_a_reason_names_the_likely_ones(UNUSED void **state) {
    lacks_extended_error = true;
    const pid_t pid = server_start(DEVICE, BM_DOMAIN_BINDER, false);
    assert_true(pid > 0);
    AUTO_DISCONNECT bm_connection *connection = NULL;
    assert_int_equal(bm_connect_to(&connection, DEVICE, BM_DOMAIN_BINDER), 0);
    AUTO_OBJECT bm_object *server = bm_context_object(connection);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(connection, SERVER_INTERFACE);
    static char too_much[2 * DEVICE_MAP_SIZE];
    bm_parcel_write_bytes(request, too_much, sizeof too_much);
    assert_int_equal(bm_call(server, SERVER_ECHO, request, NULL), BM_FAILED_TRANSACTION);
    assert_non_null(strstr(bm_last_error(), "may be too big"));
    server_stop(pid, server);
}

int main(int argc, char **argv) {
    if (argc == SERVER_ARGC)
        return server_main(argv);
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_smack_label_ends_where_it_should),
        cmocka_unit_test(a_refusal_without_a_reason_names_the_likely_ones),
        cmocka_unit_test(stopping_reaches_a_thread_that_is_about_to_wait),
        cmocka_unit_test(epoll_shows_work_that_came_without_a_wake_up),
    };
    alarm(60);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
