#include "agent/container/listener.h"
#include "agent/server/server.h"
#include "base/buffer.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/socket.h"
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <jansson.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>

enum {
    STATE_LIMIT = 4 << 20,
    STATE_SECONDS = 60,
    MAX_STATE_FDS = 8,
    RETRY_US = 100000,
};

static int failed(int error, const char *action, const char *subject) {
    log_error("cannot %s %s: %s", action, subject, strerror(-error));
    return error;
}

/* Returns the folder, locked. */
static int lock_folder(char folder[PATH_MAX]) {
    char node[PATH_MAX];
    if (paths_default_runtime_dir(node) < 0 ||
        snprintf(folder, PATH_MAX, "%s-containers", node) >= PATH_MAX)
        return failed(-ENAMETOOLONG, "use", "$XDG_RUNTIME_DIR");
    mkdir(folder, 0700);
    struct stat status;
    AUTO_CLOSE int fd = open(folder, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0 || fstat(fd, &status) < 0)
        return failed(-errno, "open", folder);
    if (status.st_uid != geteuid() || (status.st_mode & (S_IRWXG | S_IRWXO))) {
        log_error("%s must belong to this user and have mode 0700; remove it", folder);
        return -EPERM;
    }
    return flock(fd, LOCK_EX) < 0 ? failed(-errno, "lock", folder) : fd_take(&fd);
}

static void spawn_listener(int socket) {
    server_exec_detached("listen", socket);
    _exit(EXIT_FAILURE);
}

/* Sends one byte that no JSON starts with, and waits until the listener has acted on it. */
static int send_request(const char *folder, char request) {
    AUTO_CLOSE int socket = socket_connect(folder, LISTENER_SOCKET, SOCK_STREAM);
    if (socket < 0)
        return socket;
    if (socket_send(socket, &request, 1, NULL, 0, 0) < 0 || recv(socket, &request, 1, 0) != 1)
        return -ECONNREFUSED;
    return 0;
}

enum {
    REQUEST_PING = '?',
    REQUEST_STOP = '!',
};

int listener_ensure(char folder[PATH_MAX]) {
    AUTO_CLOSE int lock = lock_folder(folder);
    if (lock < 0 || send_request(folder, REQUEST_PING) == 0)
        return MIN(lock, 0);
    int socket = socket_listen(folder, LISTENER_SOCKET, SOCK_STREAM, 0600);
    if (socket < 0)
        return failed(socket, "listen in", folder);
    const pid_t child = fork();
    if (child == 0)
        spawn_listener(socket);
    fd_close(&socket);
    if (child > 0)
        waitpid(child, NULL, 0);
    const int r = send_request(folder, REQUEST_PING);
    return r < 0 ? failed(r, "start the listener in", folder) : 0;
}

int listener_stop(void) {
    char folder[PATH_MAX];
    AUTO_CLOSE int lock = lock_folder(folder);
    if (lock < 0)
        return lock;
    send_request(folder, REQUEST_STOP);
    DIR *entries = opendir(folder);
    for (const struct dirent *entry; entries && (entry = readdir(entries));)
        unlinkat(lock, entry->d_name, 0);
    if (entries)
        closedir(entries);
    return rmdir(folder) < 0 ? failed(-errno, "remove", folder) : 0;
}

/* Some runtimes keep the connection open, so the state ends where its JSON does. */
static json_t *receive_state(int socket, int fds[MAX_STATE_FDS], size_t *fd_count) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    json_t *state = NULL;
    *fd_count = 0;
    while (!state && text.size < STATE_LIMIT) {
        char block[4096];
        size_t count = MAX_STATE_FDS - *fd_count;
        const ssize_t got = socket_receive(socket, block, sizeof block, fds + *fd_count, &count, 0);
        *fd_count += count;
        if (got <= 0 || buffer_append(&text, block, (size_t)got) < 0)
            return NULL;
        state = json_loadb((const char *)text.data, text.size, JSON_DISABLE_EOF_CHECK, NULL);
    }
    return state;
}

static int serve_container(int socket) {
    int fds[MAX_STATE_FDS];
    size_t count;
    const json_t *state = receive_state(socket, fds, &count);
    close(socket);
    const char *runtime_dir = json_string_value(json_object_get(state, "metadata"));
    for (size_t i = 0; i < count && runtime_dir; i++) {
        const char *name = json_string_value(json_array_get(json_object_get(state, "fds"), i));
        if (name && strcmp(name, "seccompFd") == 0)
            return server_run(fds[i], runtime_dir, true);
    }
    return -EPROTO;
}

/* Runs in a process of its own, so that no connection can hold up another. */
static int serve_connection(int socket, pid_t listener) {
    const struct timeval limit = {.tv_sec = STATE_SECONDS};
    setsockopt(socket, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    signal(SIGCHLD, SIG_DFL);
    char first;
    if (recv(socket, &first, 1, MSG_PEEK) != 1)
        return -EPROTO;
    if (first != REQUEST_PING && first != REQUEST_STOP)
        return serve_container(socket);
    if (first == REQUEST_STOP && getppid() == listener)
        kill(listener, SIGKILL);
    return recv(socket, &first, 1, 0) < 0 || send(socket, &first, 1, MSG_NOSIGNAL) < 0 ? -errno : 0;
}

int listener_run(int socket) {
    const pid_t listener = getpid();
    signal(SIGCHLD, SIG_IGN);
    for (;;) {
        AUTO_CLOSE int connection = accept4(socket, NULL, NULL, SOCK_CLOEXEC);
        if (connection < 0 && (errno == EBADF || errno == EINVAL || errno == ENOTSOCK))
            return -errno;
        if (connection < 0) {
            usleep(RETRY_US);
        } else if (fork() == 0) {
            close(socket);
            _exit(serve_connection(connection, listener) < 0);
        }
    }
}
