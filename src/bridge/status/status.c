/*
 * Any local user may connect, so nothing here waits for a client, and each user has a share. A
 * client can send descriptors whose closing blocks, so its socket is read and closed as a link's
 * is.
 */
#include "bridge/status/status.h"
#include "base/clock.h"
#include "base/paths.h"
#include "base/socket.h"
#include "driver/link/link.h"
#include <errno.h>
#include <string.h>
#include <sys/socket.h>

enum {
    MAX_CLIENTS = 256,
    MAX_CLIENTS_PER_USER = 32,
    REQUEST_SIZE = 32,
};

#define CLIENT_TIMEOUT (10 * NS_PER_SECOND)
#define PROBE_TIMEOUT (3500 * NS_PER_MS)
#define PROBE_SPACING (250 * NS_PER_MS)
#define ACCEPT_PAUSE (100 * NS_PER_MS)

typedef enum ClientState {
    CLIENT_ASKING,
    CLIENT_AWAITS_PROBE, /* the next one: a probe under way may have results from before it asked */
    CLIENT_PROBING,
    CLIENT_WATCHING,
    CLIENT_ANSWERED,
} ClientState;

typedef struct Client {
    Status *status;
    List entry;
    pid_t pid;
    uid_t uid;
    ClientState state;
    LoopWatch watch;
    LoopTimer timer;
    char request[REQUEST_SIZE];
    size_t request_size;
    Buffer output;
    bool is_behind; /* a watcher that missed a change while its output was full */
} Client;

struct Status {
    Loop *loop;
    Mesh *mesh;
    StatusCallbacks callbacks;
    LoopWatch watch;
    LoopTimer resume_timer;
    List clients;
    LoopTask changed;
    LoopTask probed;
    LoopTimer probe_timer; /* starts the next probe, or ends this one */
    bool is_probing;
    uint64_t next_probe_at;
};

static void client_free(Client *client) {
    loop_watch_stop(&client->watch);
    link_socket_close(&client->watch.fd);
    loop_timer_stop(&client->timer);
    list_unlink(&client->entry);
    buffer_deinit(&client->output);
    free(client);
}

static int append_json(const char *text, size_t size, void *buffer) {
    return buffer_append(buffer, text, size) < 0 ? -1 : 0;
}

/* Takes `json`. */
static bool client_queue(Client *client, json_t *json) {
    const bool queued = json &&
                        json_dump_callback(json, append_json, &client->output, JSON_COMPACT) == 0 &&
                        buffer_append(&client->output, "\n", 1) == 0;
    json_decref(json);
    return queued;
}

static json_t *make_report(const Client *client) {
    const Status *status = client->status;
    json_t *report = mesh_report(status->mesh, client->state == CLIENT_PROBING);
    if (report && status->callbacks.extend)
        status->callbacks.extend(status->callbacks.context, report, client->uid);
    return report;
}

/* These four may free the client. */
static void client_write(Client *client) {
    Buffer *output = &client->output;
    const ssize_t sent = send(client->watch.fd, output->data, output->size, MSG_NOSIGNAL);
    if (sent > 0)
        buffer_consume(output, (size_t)sent);
    if ((sent < 0 && errno != EAGAIN) || (output->size == 0 && client->state == CLIENT_ANSWERED) ||
        loop_watch_change(&client->watch, output->size > 0 || client->is_behind ? EPOLLOUT : 0) < 0)
        client_free(client);
}

static void client_send(Client *client, json_t *json) {
    if (client->state != CLIENT_WATCHING)
        client->state = CLIENT_ANSWERED;
    if (client_queue(client, json))
        client_write(client);
    else
        client_free(client);
}

static void client_update(Client *client) {
    client->is_behind = client->output.size > 0;
    if (!client->is_behind)
        client_send(client, make_report(client));
}

static void client_explain(Client *client, const char *code) {
    const StatusCallbacks *callbacks = &client->status->callbacks;
    Buffer *output = &client->output;
    client->state = CLIENT_ANSWERED;
    if (callbacks->explain && buffer_printf(output, BRIDGE_CAUSE_WORD) == 0 &&
        callbacks->explain(callbacks->context, client->pid, client->uid,
                           (uint32_t)strtoul(code, NULL, 10), output) &&
        buffer_append(output, "\n", 1) == 0)
        client_write(client);
    else
        client_free(client);
}

static void client_handle(Client *client, const char *request) {
    Status *status = client->status;
    if (strcmp(request, "status") == 0) {
        client_send(client, make_report(client));
    } else if (strcmp(request, "watch") == 0) {
        client->state = CLIENT_WATCHING;
        loop_timer_stop(&client->timer);
        client_update(client);
    } else if (strcmp(request, "probe") == 0) {
        client->state = CLIENT_AWAITS_PROBE;
        loop_watch_change(&client->watch, 0);
        if (!status->is_probing)
            loop_timer_set(&status->probe_timer, status->next_probe_at);
    } else if (strncmp(request, BRIDGE_CAUSE_WORD, strlen(BRIDGE_CAUSE_WORD)) == 0) {
        client_explain(client, request + strlen(BRIDGE_CAUSE_WORD));
    } else {
        client_send(client, json_pack("{ss}", "error", "expected status, watch or probe"));
    }
}

static void client_read(Client *client) {
    const size_t room = REQUEST_SIZE - 1 - client->request_size;
    const ssize_t size = link_socket_receive(client->watch.fd,
                                             client->request + client->request_size, room, NULL, 0);
    if (size == -EAGAIN)
        return;
    if (size <= 0) {
        client_free(client);
        return;
    }
    client->request_size += (size_t)size;
    if (strchr(client->request, '\n') || (size_t)size == room) {
        client->request[strcspn(client->request, "\r\n")] = '\0';
        client_handle(client, client->request);
    }
}

static void on_client(LoopWatch *watch, uint32_t events) {
    Client *client = CONTAINER_OF(watch, Client, watch);
    if (events & (EPOLLHUP | EPOLLERR))
        client_free(client);
    else if (client->state == CLIENT_ASKING)
        client_read(client);
    else if (client->output.size > 0)
        client_write(client);
    else if (client->is_behind)
        client_update(client);
}

static void on_client_timeout(LoopTimer *timer) {
    client_free(CONTAINER_OF(timer, Client, timer));
}

static bool has_room_for(Status *status, uid_t uid) {
    size_t n_all = 0;
    size_t n_same = 0;
    LIST_FOR_EACH (client, &status->clients, Client, entry) {
        n_all++;
        n_same += client->uid == uid;
    }
    return n_same < MAX_CLIENTS_PER_USER && (n_all < MAX_CLIENTS || uid == 0);
}

static void on_listener(LoopWatch *watch, UNUSED uint32_t events) {
    Status *status = CONTAINER_OF(watch, Status, watch);
    CLEANUP(link_socket_close)
    int fd = accept4(watch->fd, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (fd < 0 && errno != EAGAIN && errno != ECONNABORTED) {
        /* Out of descriptors, most likely, and the socket stays readable. */
        loop_watch_change(watch, 0);
        loop_timer_set(&status->resume_timer, loop_now(status->loop) + ACCEPT_PAUSE);
    }
    const struct ucred user = socket_peer(fd);
    if (user.uid == (uid_t)-1 || !has_room_for(status, user.uid))
        return;
    Client *client = calloc(1, sizeof *client);
    if (!client || loop_watch_start(&client->watch, status->loop, fd, EPOLLIN, on_client) < 0) {
        free(client);
        return;
    }
    link_socket_init(fd_take(&fd));
    client->status = status;
    client->pid = user.pid;
    client->uid = user.uid;
    list_append(&status->clients, &client->entry);
    loop_timer_init(&client->timer, status->loop, on_client_timeout);
    loop_timer_set(&client->timer, loop_now(status->loop) + CLIENT_TIMEOUT);
}

static void on_resume(LoopTimer *timer) {
    loop_watch_change(&CONTAINER_OF(timer, Status, resume_timer)->watch, EPOLLIN);
}

static void on_changed(LoopTask *task) {
    Status *status = CONTAINER_OF(task, Status, changed);
    LIST_FOR_EACH (client, &status->clients, Client, entry)
        if (client->state == CLIENT_WATCHING)
            client_update(client);
}

static void on_probed(LoopTask *task) {
    Status *status = CONTAINER_OF(task, Status, probed);
    status->is_probing = false;
    loop_timer_stop(&status->probe_timer);
    LIST_FOR_EACH (client, &status->clients, Client, entry) {
        if (client->state == CLIENT_PROBING)
            client_send(client, make_report(client));
        else if (client->state == CLIENT_AWAITS_PROBE)
            loop_timer_set(&status->probe_timer, status->next_probe_at);
    }
}

static void on_probe_timer(LoopTimer *timer) {
    Status *status = CONTAINER_OF(timer, Status, probe_timer);
    if (status->is_probing) {
        mesh_end_probe(status->mesh);
        return;
    }
    const uint64_t now = loop_now(status->loop);
    LIST_FOR_EACH (client, &status->clients, Client, entry)
        if (client->state == CLIENT_AWAITS_PROBE)
            client->state = CLIENT_PROBING;
    status->is_probing = true;
    status->next_probe_at = now + PROBE_SPACING;
    loop_timer_set(timer, now + PROBE_TIMEOUT);
    mesh_start_probe(status->mesh);
}

int status_new(Status **status, Loop *loop, Mesh *mesh, int listen_fd, StatusCallbacks callbacks) {
    Status *made = malloc(sizeof *made);
    if (!made)
        return -ENOMEM;
    *made = (Status){.loop = loop, .mesh = mesh, .callbacks = callbacks};
    const int r = loop_watch_start(&made->watch, loop, listen_fd, EPOLLIN, on_listener);
    if (r < 0) {
        free(made);
        return r;
    }
    list_init(&made->clients);
    loop_timer_init(&made->resume_timer, loop, on_resume);
    loop_timer_init(&made->probe_timer, loop, on_probe_timer);
    loop_task_init(&made->changed, loop, on_changed);
    loop_task_init(&made->probed, loop, on_probed);
    mesh_observe(mesh, &made->changed, &made->probed);
    *status = made;
    return 0;
}

void status_free(Status *status) {
    if (!status)
        return;
    mesh_observe(status->mesh, NULL, NULL);
    LIST_FOR_EACH (client, &status->clients, Client, entry)
        client_free(client);
    loop_task_cancel(&status->changed);
    loop_task_cancel(&status->probed);
    loop_timer_stop(&status->probe_timer);
    loop_timer_stop(&status->resume_timer);
    loop_watch_stop(&status->watch);
    free(status);
}
