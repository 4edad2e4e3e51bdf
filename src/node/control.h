/*
 * The control socket, on which root and bindermeshd's own user give the supervisor orders.
 *
 * A client sends one line of JSON, such as {"command": "reload"}. It gets one line back once the
 * command has an outcome: {"ok": true, ...} or {"ok": false, "error": TEXT, ...}. Nothing here
 * waits for a client, and one that is slow to ask or to read is dropped.
 */
#pragma once

#include "base/buffer.h"
#include "base/list.h"
#include <jansson.h>
#include <poll.h>

enum {
    CONTROL_MAX_CLIENTS = 64,
    CONTROL_POLL_COUNT = CONTROL_MAX_CLIENTS + 1,
};

typedef enum ClientState {
    CLIENT_UNUSED,
    CLIENT_ASKING,
    CLIENT_WAITING, /* its command is under way */
    CLIENT_ANSWERED,
} ClientState;

typedef struct ControlClient {
    ClientState state;
    int fd;
    uint64_t deadline;
    Buffer bytes; /* the request so far, then what is left of the answer */
    /* A command keeps its clients in lists of its own. One that hangs up is taken out. */
    List in_command;
    json_t *answer; /* a command may add members to it before it calls control_answer */
} ControlClient;

typedef struct Control Control;

typedef struct ControlCommand {
    const char *name;
    /* It must see to it that control_answer is called, now or later. */
    void (*start)(Control *control, ControlClient *client, const json_t *request);
} ControlCommand;

struct Control {
    const ControlCommand *commands; /* ends with one that has no name */
    int listen_fd;
    uint64_t paused_until; /* after a failed accept */
    ControlClient clients[CONTROL_MAX_CLIENTS];
};

/* Listens in the current folder. On failure it has logged why. */
int control_open(Control *control, const ControlCommand *commands);
/* Tells the clients that still wait that the node has stopped. */
void control_close(Control *control);

/* Fills in what to poll, and returns when control_handle is due even without an event. */
uint64_t control_prepare(const Control *control, struct pollfd fds[CONTROL_POLL_COUNT],
                         uint64_t now);
void control_handle(Control *control, const struct pollfd fds[CONTROL_POLL_COUNT], uint64_t now);

/* `error` is NULL for success. The client must not be used afterwards. */
void control_answer(ControlClient *client, const char *error);

/* For the clients in one of a command's lists. The first takes `value`. */
void control_set_in_answers(const List *clients, const char *key, json_t *value);
void control_answer_all(const List *clients, const char *error);

/* Takes a client from before a restart, as if it had just sent `request`. NULL unless it waits. */
ControlClient *control_adopt(Control *control, int fd, const char *request);
