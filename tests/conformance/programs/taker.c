/*
 * taker WAY: a second thread takes over a number of the driver's at the worst moment. It runs under
 * the preload library, whose calls of `send` come here. With "handler", a signal handler of the
 * thread that is using the number closes it.
 */
#include "conformance/raw.h"
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#define CHECK(condition) check(condition, #condition)

enum {
    FIRST_COPY = 512,
    COPIES = 32,
};

static const char *way;
static RawDevice device;
static int own_pair[2];
static _Thread_local bool is_armed;
static pthread_t taker;
static _Atomic pid_t other_tid;
static atomic_bool is_taken;
static int number_in_use;

static void check(bool holds, const char *condition) {
    if (holds)
        return;
    fprintf(stderr, "taker %s: not so: %s\n", way, condition);
    _exit(1);
}

static void take(int number) {
    if (strcmp(way, "dup2") == 0) {
        CHECK(dup2(own_pair[0], number) == number);
        return;
    }
    if (strcmp(way, "close") == 0)
        close(number);
    else if (strcmp(way, "syscall") == 0)
        syscall(SYS_close, number);
    else
        close_range((unsigned)number, (unsigned)number, 0);
    CHECK(fcntl(own_pair[0], F_DUPFD, number) >= number);
}

static void *run_taker(void *number) {
    other_tid = gettid();
    take(*(const int *)number);
    is_taken = true;
    return NULL;
}

static void on_signal(int signal) {
    (void)signal;
    is_taken = close(number_in_use) == 0;
}

static bool other_thread_is_in(long call) {
    char path[64];
    char line[32] = "";
    snprintf(path, sizeof path, "/proc/self/task/%d/syscall", other_tid);
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    const bool has_line = fd >= 0 && read(fd, line, sizeof line - 1) > 0;
    close(fd);
    return has_line && strtol(line, NULL, 10) == call;
}

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
__attribute__((visibility("default"))) ssize_t send(int fd, const void *bytes, size_t size,
                                                    int flags) {
    if (is_armed && strcmp(way, "handler") == 0) {
        is_armed = false;
        number_in_use = fd;
        signal(SIGUSR1, on_signal);
        CHECK(raise(SIGUSR1) == 0 && is_taken);
    } else if (is_armed) {
        is_armed = false;
        number_in_use = fd;
        CHECK(pthread_create(&taker, NULL, run_taker, &number_in_use) == 0);
        while (!is_taken && !other_thread_is_in(SYS_futex))
            usleep(1000);
    }
    return sendto(fd, bytes, size, flags, NULL, 0);
}

static void ping(void) {
    RawThread thread = {.fd = device.fd};
    const RawTransaction call = raw_transaction(0, B_PACK_CHARS('_', 'P', 'N', 'G'), 0, NULL);
    RawTransaction reply;
    CHECK(raw_call(&thread, &call, &reply) == 0);
}

static void *serve(void *unused) {
    RawThread thread = {.fd = device.fd};
    other_tid = gettid();
    raw_put(&thread, BC_ENTER_LOOPER, NULL);
    while (raw_serve(&thread) == 0)
        continue;
    return unused;
}

static void take_during_a_doorbell(void) {
    char byte;
    ping();
    /* The servicemanager needs one only while it sleeps. */
    for (is_armed = true; is_armed; usleep(1000))
        ping();
    if (strcmp(way, "handler") != 0)
        pthread_join(taker, NULL);
    CHECK(recv(own_pair[1], &byte, 1, MSG_DONTWAIT) < 0);
}

/* Nobody can tell it from a thread that is only about to sleep, and would use the new file. */
static void take_from_a_sleeper(void) {
    pthread_t looper;
    CHECK(pthread_create(&looper, NULL, serve, NULL) == 0);
    while (!other_thread_is_in(SYS_epoll_pwait))
        usleep(1000);
    for (int number = FIRST_COPY; number < FIRST_COPY + COPIES; number++)
        take(number);
    CHECK(!other_thread_is_in(SYS_epoll_pwait));
}

int main(int argc, char **argv) {
    alarm(60);
    way = argv[argc - 1];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, own_pair) == 0);
    CHECK(raw_open(&device, "/dev/binder", RAW_MAP_SIZE) == 0);
    take_during_a_doorbell();
    CHECK(raw_open(&device, "/dev/binder", RAW_MAP_SIZE) == 0);
    take_from_a_sleeper();
    ping();
    _exit(0);
}
