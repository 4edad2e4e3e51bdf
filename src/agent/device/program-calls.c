#include "agent/device/program-calls.h"
#include "agent/device/given-fds.h"
#include "agent/device/mapping.h"
#include "agent/seccomp/workers.h"
#include "base/fd.h"
#include <fcntl.h>

static OpenDevice *device_of(const Program *program) {
    return CONTAINER_OF(program, OpenDevice, program);
}

static int on_connect(Program *program, const char *runtime_dir, uid_t listener) {
    return credentials_connect(&device_of(program)->credentials, runtime_dir, listener);
}

static uid_t on_uid(const Program *program) {
    OpenDevice *device = device_of(program);
    const uid_t uid = credentials_uid(&device->credentials, device->uid);
    device->uid = uid;
    return uid;
}

static int on_prove_uid(Program *program, Link *link) {
    return credentials_prove_uid(&device_of(program)->credentials, link);
}

static pid_t on_tid(UNUSED const Program *program) {
    return (pid_t)program_thread_current()->tid;
}

static bool on_is_waiting(UNUSED const Program *program) {
    const ProgramThread *thread = program_thread_current();
    return !thread->exchange.must_not_wait && notification_is_valid(thread->notification);
}

static void on_before_sleep(UNUSED Program *program) {
    workers_hand_over();
}

/* A reading end that the agent kept would hide the process's last close. */
static void on_set_level(Program *program, bool level) {
    const int input = device_of(program)->pipe_input;
    char byte = 0;
    AUTO_CLOSE int reader = fd_reopen(input, O_RDONLY | O_NONBLOCK);
    UNUSED const ssize_t count = level ? write(input, &byte, 1) : read(reader, &byte, 1);
}

static int on_map(UNUSED Program *program, int memory, const uint8_t **address) {
    return mapping_swap_in(program_thread_current(), memory, address);
}

static int on_give_fd(UNUSED Program *program, int fd) {
    return given_fds_add(program_thread_current(), fd);
}

static void on_close_fd(Program *program, int number) {
    given_fds_close(device_of(program), number);
}

const ProgramCalls program_calls = {
    .connect = on_connect,
    .uid = on_uid,
    .prove_uid = on_prove_uid,
    .tid = on_tid,
    .is_waiting = on_is_waiting,
    .before_sleep = on_before_sleep,
    .set_level = on_set_level,
    .map = on_map,
    .give_fd = on_give_fd,
    .close_fd = on_close_fd,
};
