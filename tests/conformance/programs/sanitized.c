/*
 * sanitized [overflow]: programs.sh builds this with each sanitizer. It serves /dev/hwbinder on
 * several threads, and its child calls it on several.
 */
#include "conformance/raw.h"

#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define DEVICE "/dev/hwbinder"

enum {
    THREADS = 3,
    CALLS = 100,
};

static void require(bool condition, const char *what) {
    if (condition)
        return;
    fprintf(stderr, "cannot %s\n", what);
    _exit(1);
}

static void answer(RawThread *thread, const RawReturn *item) {
    if (item->command != BR_TRANSACTION)
        return;
    const uint32_t code = item->transaction.code;
    const RawTransaction reply = raw_plain_transaction(0, 0, 0, &code, sizeof code);
    require(raw_free(thread, &item->transaction) == 0 && raw_reply(thread, &reply) == 0, "reply");
}

static void *serve(void *device) {
    RawThread thread = {.fd = ((const RawDevice *)device)->fd, .handler = answer};
    raw_put(&thread, BC_ENTER_LOOPER, NULL);
    while (raw_serve(&thread) == 0)
        continue;
    return NULL;
}

static void *call(void *device) {
    static const uint8_t payload[20000];
    RawThread thread = {.fd = ((const RawDevice *)device)->fd};
    for (uint32_t code = 0; code < CALLS; code++) {
        const RawTransaction request = raw_plain_transaction(0, code, 0, payload, code * 200);
        RawTransaction reply;
        require(raw_call(&thread, &request, &reply) == 0, "call");
        require(*(const uint32_t *)raw_data(&reply) == code, "get the right reply");
        raw_free(&thread, &reply);
    }
    return NULL;
}

static void be_client(void) {
    RawDevice device;
    pthread_t callers[THREADS];
    require(raw_open(&device, DEVICE, RAW_MAP_SIZE) == 0, "open " DEVICE);
    for (int i = 0; i < THREADS; i++)
        pthread_create(&callers[i], NULL, call, &device);
    for (int i = 0; i < THREADS; i++)
        pthread_join(callers[i], NULL);
    raw_close(&device);
}

int main(int argc, char **argv) {
    alarm(60);
    static RawDevice device;
    require(raw_open(&device, DEVICE, RAW_MAP_SIZE) == 0, "open " DEVICE);
    require(ioctl(device.fd, BINDER_SET_CONTEXT_MGR, 0) == 0, "become the manager");
    const pid_t child = fork();
    if (child == 0) {
        be_client();
        exit(0);
    }
    for (int i = 0; i < THREADS; i++) {
        pthread_t thread;
        pthread_create(&thread, NULL, serve, &device);
        pthread_detach(thread);
    }
    int status = -1;
    require(waitpid(child, &status, 0) == child && status == 0, "call from a child");
    puts("all calls were answered");
    fflush(stdout);

    if (argc > 1) {
        char *copy = strdup(argv[1]);
        putchar(copy[strlen(copy) + 1]);
        free(copy);
    }
    return 0;
}
