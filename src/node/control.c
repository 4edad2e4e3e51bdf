#include "node/control.h"
#include "base/clock.h"
#include "base/json.h"
#include "base/socket.h"
#include "config/handoff.h"
#include "node/runtime.h"
#include <errno.h>
#include <string.h>
#include <sys/socket.h>

#define CLIENT_TIMEOUT (10 * NS_PER_SECOND)
#define ACCEPT_PAUSE (100 * NS_PER_MS)

enum {
    REQUEST_MAX_SIZE = 4096
};

static void client_drop(ControlClient *client) {
    list_unlink(&client->in_command);
    fd_close(&client->fd);
    buffer_deinit(&client->bytes);
    json_decref(client->answer);
    client->state = CLIENT_UNUSED;
}

static void client_write(ControlClient *client) {
    const ssize_t sent = send(client->fd, client->bytes.data, client->bytes.size, MSG_NOSIGNAL);
    if (sent > 0)
        buffer_consume(&client->bytes, (size_t)sent);
    if (client->bytes.size == 0 || (sent < 0 && errno != EAGAIN))
        client_drop(client);
}

void control_answer(ControlClient *client, const char *error) {
    json_object_update_new(client->answer,
                           json_pack("{sb so}", "ok", !error, "error", json_of_text(error)));
    AUTO_FREE char *text = json_dumps(client->answer, JSON_COMPACT);
    list_unlink(&client->in_command);
    client->state = CLIENT_ANSWERED;
    client->deadline = clock_now() + CLIENT_TIMEOUT;
    client->bytes.size = 0;
    if (text && buffer_printf(&client->bytes, "%s\n", text) == 0)
        client_write(client);
    else
        client_drop(client);
}

void control_set_in_answers(const List *clients, const char *key, json_t *value) {
    LIST_FOR_EACH (client, clients, ControlClient, in_command) {
        json_object_set(client->answer, key, value);
    }
    json_decref(value);
}

void control_answer_all(const List *clients, const char *error) {
    LIST_FOR_EACH (client, clients, ControlClient, in_command) {
        control_answer(client, error);
    }
}

/* The socket's mode keeps others out already, unless someone has changed it. */
static bool is_authorised(int fd) {
    const uid_t uid = socket_peer(fd).uid;
    return uid == 0 || uid == geteuid();
}

static void dispatch(Control *control, ControlClient *client) {
    json_auto_t *request =
        json_loadb((const char *)client->bytes.data, client->bytes.size, 0, NULL);
    const ControlCommand *command = control->commands;
    while (command->name && !member_is(request, "command", command->name))
        command++;
    client->state = CLIENT_WAITING;
    client->deadline = UINT64_MAX;
    if (command->name)
        command->start(control, client, request);
    else
        control_answer(client, "the running bindermeshd does not know that command");
}

static void client_read(Control *control, ControlClient *client) {
    char bytes[REQUEST_MAX_SIZE];
    const ssize_t size = recv(client->fd, bytes, sizeof bytes, 0);
    if (size < 0 && errno == EAGAIN)
        return;
    if (size <= 0 || buffer_append(&client->bytes, bytes, (size_t)size) < 0)
        client_drop(client);
    else if (client->bytes.size > REQUEST_MAX_SIZE)
        control_answer(client, "the request is too long");
    else if (memchr(bytes, '\n', (size_t)size))
        dispatch(control, client);
}

/* With no room left, the idle client that is nearest its deadline makes way. */
static ControlClient *make_room(Control *control) {
    ControlClient *oldest = control->clients;
    for (size_t i = 0; i < CONTROL_MAX_CLIENTS; i++) {
        ControlClient *client = &control->clients[i];
        if (client->state == CLIENT_UNUSED)
            return client;
        if (client->deadline < oldest->deadline)
            oldest = client;
    }
    if (oldest->state == CLIENT_WAITING)
        return NULL;
    client_drop(oldest);
    return oldest;
}

/* Takes the socket in any case. */
static ControlClient *add_client(Control *control, int fd) {
    ControlClient *client = is_authorised(fd) ? make_room(control) : NULL;
    if (!client) {
        close(fd);
        return NULL;
    }
    *client = (ControlClient){.state = CLIENT_ASKING,
                              .fd = fd,
                              .deadline = clock_now() + CLIENT_TIMEOUT,
                              .answer = json_object()};
    list_init(&client->in_command);
    return client;
}

ControlClient *control_adopt(Control *control, int fd, const char *request) {
    ControlClient *client = add_client(control, fd);
    if (client && buffer_append(&client->bytes, request, strlen(request)) == 0 &&
        strchr(request, '\n'))
        dispatch(control, client);
    return client && client->state == CLIENT_WAITING ? client : NULL;
}

static void accept_client(Control *control, uint64_t now) {
    const int fd = accept4(control->listen_fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd >= 0)
        add_client(control, fd);
    /* Out of descriptors, most likely, and the socket stays readable. */
    else if (errno != EAGAIN && errno != ECONNABORTED)
        control->paused_until = now + ACCEPT_PAUSE;
}

uint64_t control_prepare(const Control *control, struct pollfd fds[CONTROL_POLL_COUNT],
                         uint64_t now) {
    static const short events[] = {[CLIENT_ASKING] = POLLIN, [CLIENT_ANSWERED] = POLLOUT};
    const bool paused = now < control->paused_until;
    uint64_t due = paused ? control->paused_until : UINT64_MAX;
    for (size_t i = 0; i < CONTROL_MAX_CLIENTS; i++) {
        const ControlClient *client = &control->clients[i];
        const bool used = client->state != CLIENT_UNUSED;
        fds[i] = (struct pollfd){.fd = used ? client->fd : -1, .events = events[client->state]};
        if (used)
            due = MIN(due, client->deadline);
    }
    fds[CONTROL_MAX_CLIENTS] =
        (struct pollfd){.fd = paused ? -1 : control->listen_fd, .events = POLLIN};
    return due;
}

void control_handle(Control *control, const struct pollfd fds[CONTROL_POLL_COUNT], uint64_t now) {
    for (size_t i = 0; i < CONTROL_MAX_CLIENTS; i++) {
        ControlClient *client = &control->clients[i];
        if (client->state == CLIENT_ASKING && fds[i].revents)
            client_read(control, client);
        else if (client->state == CLIENT_ANSWERED && fds[i].revents)
            client_write(client);
        else if (client->state == CLIENT_WAITING && fds[i].revents)
            client_drop(client);
        if (client->state != CLIENT_UNUSED && now >= client->deadline)
            client_drop(client);
    }
    if (fds[CONTROL_MAX_CLIENTS].revents)
        accept_client(control, now);
}

int control_open(Control *control, const ControlCommand *commands) {
    *control = (Control){commands, .listen_fd = runtime_listen(RUNTIME_CONTROL_SOCKET, 0600)};
    return MIN(control->listen_fd, 0);
}

void control_close(Control *control) {
    for (size_t i = 0; i < CONTROL_MAX_CLIENTS; i++) {
        ControlClient *client = &control->clients[i];
        if (client->state == CLIENT_WAITING)
            control_answer(client, "the node has stopped");
        if (client->state != CLIENT_UNUSED)
            client_drop(client);
    }
    fd_close(&control->listen_fd);
}
