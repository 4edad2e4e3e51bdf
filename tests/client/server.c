#include "client/server.h"
#include "client/ipc/parcel.h"
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

typedef struct Server {
    bm_object *_Atomic kept;
    atomic_int count;
    pthread_barrier_t meeting;
} Server;

static int bounce(bm_parcel *request, bm_parcel *reply) {
    bm_object *object = bm_parcel_read_object(request);
    AUTO_PARCEL bm_parcel *call = bm_parcel_new(bm_object_connection(object), SERVER_INTERFACE);
    AUTO_PARCEL bm_parcel *answer = NULL;
    bm_parcel_write_i32(call, bm_parcel_read_i32(request));
    const int r = bm_call(object, SERVER_BOUNCE, call, &answer);
    bm_parcel_write_i32(reply, bm_parcel_read_i32(answer) + 1);
    return r;
}

static int hold(bm_parcel *request, bm_parcel *reply) {
    const int fd = bm_parcel_read_fd(request);
    char byte = 0;
    if (send(fd, &byte, 1, MSG_NOSIGNAL) != 1 || read(fd, &byte, 1) != 1)
        return -EIO;
    AUTO_OBJECT bm_object *object = bm_object_new(request->connection, "test.ILate", NULL, NULL, 0);
    static const char ballast[64 << 10];
    bm_parcel_write_fd(reply, fd);
    bm_parcel_write_object(reply, object);
    bm_parcel_write_bytes(reply, ballast, sizeof ballast);
    return 0;
}

static int on_call(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    Server *server = userdata;
    switch (code) {
    case SERVER_ECHO:
        bm_parcel_write_string(reply, bm_parcel_read_string(request));
        return 0;
    case SERVER_THROW:
        return bm_parcel_throw_service_error(reply, 42, "no\nway");
    case SERVER_FAIL:
        return bm_parcel_read_i32(request);
    case SERVER_WHO:
        bm_parcel_write_i32(reply, bm_caller_pid(request));
        bm_parcel_write_i32(reply, (int32_t)bm_caller_uid(request));
        bm_parcel_write_string(reply, bm_caller_label(request));
        return 0;
    case SERVER_RETURN_OBJECT: {
        bm_object *object = bm_parcel_read_object(request);
        bm_parcel_write_i32(reply, bm_object_stability(object));
        bm_parcel_write_object(reply, object);
        return 0;
    }
    case SERVER_BOUNCE:
        return bounce(request, reply);
    case SERVER_KEEP:
        bm_object_unref(
            atomic_exchange(&server->kept, bm_object_ref(bm_parcel_read_object(request))));
        return 0;
    case SERVER_FETCH:
        bm_parcel_write_object(reply, server->kept);
        return 0;
    case SERVER_COUNT:
        if (bm_parcel_read_i32(request) == server->count && !bm_caller_waits(request))
            server->count++;
        return 0;
    case SERVER_GET_COUNT:
        bm_parcel_write_i32(reply, server->count);
        return 0;
    case SERVER_RETURN_FD:
        bm_parcel_write_fd(reply, bm_parcel_read_fd(request));
        return 0;
    case SERVER_MEET:
        pthread_barrier_wait(&server->meeting);
        return 0;
    case SERVER_HOLD:
        return hold(request, reply);
    case SERVER_DIE:
        _exit(0);
    default:
        return BM_UNKNOWN_TRANSACTION;
    }
}

static int on_dump(UNUSED void *userdata, int fd, int argc, const char *const *argv) {
    for (int i = 0; i < argc; i++)
        if (dprintf(fd, "<%s>", argv[i]) < 0)
            return -EIO;
    return argv[argc] ? BM_BAD_VALUE : 0;
}

static int on_shell_command(void *userdata, const int fds[3], int argc, const char *const *argv) {
    return on_dump(userdata, fds[1], argc, argv) + argc;
}

static int serve_polled(bm_connection *connection) {
    struct pollfd readable = {.fd = bm_fd(connection), .events = POLLIN};
    int r = 0;
    while (r == 0 && poll(&readable, 1, -1) >= 0)
        r = bm_dispatch(connection);
    return r;
}

int server_main(char **argv) {
    static Server server;
    pthread_barrier_init(&server.meeting, NULL, MEETING_SIZE);
    bm_connection *connection = NULL;
    if (bm_connect_to(&connection, argv[1], (bm_domain)(argv[2][0] - '0')) < 0)
        return 1;
    bm_object *object =
        bm_object_new(connection, SERVER_INTERFACE, on_call, &server, BM_OBJECT_WANTS_LABEL);
    bm_object_on_dump(object, on_dump);
    bm_object_on_shell_command(object, on_shell_command);
    if (object_become_context_manager(object) < 0 || write(STDOUT_FILENO, "", 1) != 1)
        return 1;
    return -(argv[3][0] == '1' ? serve_polled(connection) : bm_serve(connection, MEETING_SIZE));
}

pid_t server_start(const char *where, bm_domain domain, bool polled) {
    const char domain_digit[] = {(char)('0' + domain), '\0'};
    int ready[2];
    if (pipe(ready) < 0)
        return -1;
    const pid_t pid = fork();
    if (pid == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        dup2(ready[1], STDOUT_FILENO);
        execl("/proc/self/exe", "server", where, domain_digit, polled ? "1" : "0", NULL);
        _exit(1);
    }
    char byte;
    close(ready[1]);
    const bool answered = read(ready[0], &byte, 1) == 1;
    close(ready[0]);
    return answered ? pid : -1;
}

void server_stop(pid_t pid, bm_object *context) {
    if (pid <= 0)
        return;
    kill(pid, SIGKILL);
    waitpid(pid, NULL, 0);
    while (bm_ping(context) != BM_DEAD_OBJECT)
        usleep(1000);
}
