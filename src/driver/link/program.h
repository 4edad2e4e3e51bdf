/*
 * The process that an endpoint works for, when that is not the process which holds the endpoint.
 *
 * The agent of an intercepted program holds its endpoints, and passes its ioctls on with their
 * arguments copied. What an endpoint needs of the program beyond those, it asks for here. An
 * endpoint inside its own program has a NULL Program.
 */
#pragma once

#include "base/paths.h"
#include "base/socket.h"
#include "driver/link/link.h"
#include <fcntl.h>
#include <sys/socket.h>
#include <unistd.h>

#define ANY_LISTENER ((uid_t)-1)

typedef struct Program Program;

/* Errors are negative errnos. "The thread" is the program's thread whose call is being served. */
typedef struct ProgramCalls {
    /*
     * Returns a socket that the broker takes for the program's, ready for a Hello. If another user
     * than `listener` listens there, nothing is said on it: that user could pose as the program.
     */
    int (*connect)(Program *program, const char *runtime_dir, uid_t listener);
    uid_t (*uid)(const Program *program);
    /* As identity_send_own_pair, with the program's uid. */
    int (*prove_uid)(Program *program, Link *link);

    pid_t (*tid)(const Program *program);
    /* False once a signal has ended the thread's system call. */
    bool (*is_waiting)(const Program *program);
    void (*before_sleep)(Program *program);
    /* Makes the program's descriptor readable, or not. */
    void (*set_level)(Program *program, bool level);

    /* Has the thread map the memory. */
    int (*map)(Program *program, int memory, const uint8_t **address);
    /* Returns the number of the program's copy. -EINTR: the thread is no longer waiting. */
    int (*give_fd)(Program *program, int fd);
    void (*close_fd)(Program *program, int number);
} ProgramCalls;

struct Program {
    const ProgramCalls *calls;
    pid_t pid;
    _Atomic bool uses_epoll; /* so any of its threads may be waiting for the level, unseen */
};

/* `flags` is SOCK_NONBLOCK or 0. */
static inline int program_connect(Program *program, const char *runtime_dir, uid_t listener,
                                  int flags) {
    if (!program)
        return socket_connect(runtime_dir, RUNTIME_BROKER_SOCKET, SOCK_STREAM | flags);
    const int socket = program->calls->connect(program, runtime_dir, listener);
    if (socket >= 0 && flags)
        fcntl(socket, F_SETFL, O_NONBLOCK);
    return socket;
}

static inline pid_t program_pid(const Program *program) {
    return program ? program->pid : getpid();
}

static inline uid_t program_uid(const Program *program) {
    return program ? program->calls->uid(program) : geteuid();
}

static inline void program_before_sleep(Program *program) {
    if (program)
        program->calls->before_sleep(program);
}

static inline bool program_was_interrupted(const Program *program) {
    return program && !program->calls->is_waiting(program);
}
