#include "base/json.h"
#include "cli/commands/commands.h"
#include "cli/common/format.h"
#include "cli/common/output.h"
#include "cli/common/timeout.h"
#include "cli/query/node.h"
#include "cli/query/services.h"
#include <poll.h>
#include <string.h>

enum {
    TICK_MS = 1000,
    CHUNK_SIZE = 65536,
};

typedef struct Watch {
    const Node *node;
    bool polls_names; /* the servicemanager is Android's, which announces nothing */
    bool manager_died;
    json_t *names; /* those shown as present, by key_of */
    json_t *peers; /* each peer's state as last shown */
    int bridge;
    Buffer unfinished; /* the start of the bridge's next line */
} Watch;

static void watch_deinit(Watch *watch) {
    json_decref(watch->names);
    json_decref(watch->peers);
    fd_close(&watch->bridge);
    buffer_deinit(&watch->unfinished);
}

static void show(const Watch *watch, json_t *event) {
    json_object_set_new(event, "time", json_integer(time(NULL)));
    if (watch->node->invocation->json) {
        command_print_json(event);
        return;
    }
    const bool good =
        member_is(event, "state", "present") || member_is(event, "state", "connected");
    const char *node = member_text(event, "node", NULL);
    const char *reason = member_text(event, "reason", NULL);
    output_text(COLOUR_NONE, "%s %s %s%s%s: ", format_time(time(NULL)).text,
                member_text(event, "kind", ""), member_text(event, "name", ""), node ? " on " : "",
                node ? node : "");
    output_text(good ? COLOUR_GREEN : COLOUR_RED, "%s", member_text(event, "state", ""));
    output_line("%s%s", reason ? ": " : "", reason ? reason : "");
    json_decref(event);
}

static char *key_of(char key[SERVICE_ADDRESS_SIZE], const json_t *service) {
    snprintf(key, SERVICE_ADDRESS_SIZE, "%s@%s", member_text(service, "name", ""),
             member_text(service, "node", ""));
    return key;
}

static void note_name(Watch *watch, json_t *service, bool present) {
    char key[SERVICE_ADDRESS_SIZE];
    const json_t *known = json_object_get(watch->names, key_of(key, service));
    if (present ? known && member_number(known, "pid") == member_number(service, "pid") : !known)
        return;
    show(watch, json_pack("{ss sO sO ss}", "kind", "name", "name", json_object_get(service, "name"),
                          "node", json_object_get(service, "node"), "state",
                          present ? "present" : "gone"));
    if (present)
        json_object_set(watch->names, key, service);
    else
        json_object_del(watch->names, key);
}

static void on_change(void *watch, const bm_service_info *info) {
    json_auto_t *service = service_describe(info);
    note_name(watch, service, !info->gone);
}

static int list_names(Watch *watch) {
    json_auto_t *services = NULL;
    node_expect_manager();
    const int r = services_list(watch->node->connection, &services);
    watchdog_disarm();
    if (r < 0)
        return r;
    json_auto_t *missing = json_copy(watch->names);
    char key[SERVICE_ADDRESS_SIZE];
    const char *missing_key;
    size_t index;
    json_t *service;
    json_array_foreach (services, index, service) {
        note_name(watch, service, true);
        json_object_del(missing, key_of(key, service));
    }
    json_object_foreach (missing, missing_key, service) {
        note_name(watch, service, false);
    }
    return 0;
}

static void note_peer(Watch *watch, const char *name, const char *state, const char *reason) {
    if (member_is(watch->peers, name, state))
        return;
    show(watch, json_pack("{ss ss ss ss?}", "kind", "peer", "name", name, "state", state, "reason",
                          reason));
    json_object_set_new(watch->peers, name, json_string(state));
}

/* A peer that the report lacks is down for the reason given. */
static void note_peers(Watch *watch, const json_t *report, const char *reason_if_missing) {
    json_auto_t *missing = json_copy(watch->peers);
    const char *name;
    size_t index;
    json_t *peer;
    json_array_foreach (json_object_get(report, "peers"), index, peer) {
        const json_t *fault =
            member_is(peer, "state", "connected") ? NULL : json_object_get(peer, "last_error");
        name = member_text(peer, "name", "");
        note_peer(watch, name, member_text(peer, "state", ""), member_text(fault, "message", NULL));
        json_object_del(missing, name);
    }
    json_object_foreach (missing, name, peer) {
        note_peer(watch, name, "down", reason_if_missing);
    }
}

static void read_bridge(Watch *watch) {
    Buffer *text = &watch->unfinished;
    const ssize_t size = buffer_reserve(text, CHUNK_SIZE) < 0
                             ? 0
                             : read(watch->bridge, text->data + text->size, CHUNK_SIZE);
    if (size < 0 && errno == EAGAIN)
        return;
    if (size <= 0) {
        fd_close(&watch->bridge);
        text->size = 0;
        note_peers(watch, NULL, "this node's bridge has stopped");
        return;
    }
    text->size += (size_t)size;
    for (const uint8_t *end; (end = memchr(text->data, '\n', text->size));) {
        const size_t length = (size_t)(end - text->data);
        json_auto_t *report = json_loadb((const char *)text->data, length, 0, NULL);
        note_peers(watch, report, "it is no longer in the conf file");
        buffer_consume(text, length + 1);
    }
}

static void on_manager_death(void *userdata, UNUSED bm_object *manager) {
    Watch *watch = userdata;
    watch->manager_died = true;
}

static int follow(Watch *watch, int fd) {
    bm_connection *connection = watch->node->connection;
    uint64_t next_tick = 0;
    int r = list_names(watch);
    while (r == 0 && fflush(stdout) == 0) {
        if (clock_now() >= next_tick) {
            next_tick = clock_now() + TICK_MS * NS_PER_MS;
            if (watch->bridge < 0)
                watch->bridge = node_open_bridge(watch->node, "watch");
            r = watch->polls_names ? list_names(watch) : 0;
            continue;
        }
        struct pollfd fds[] = {{fd, POLLIN, 0}, {watch->bridge, POLLIN, 0}};
        poll(fds, ARRAY_SIZE(fds), clock_timeout_ms(next_tick, clock_now()));
        if (fds[1].revents)
            read_bridge(watch);
        if (fds[0].revents)
            r = bm_dispatch(connection);
        if (watch->manager_died)
            r = error_set(BM_DEAD_OBJECT, "the servicemanager has stopped");
    }
    return r;
}

static ExitStatus run_watch(const Invocation *invocation) {
    AUTO_NODE Node node = {0};
    const ExitStatus status = node_open(&node, invocation);
    if (status != EXIT_DONE)
        return status;
    CLEANUP(watch_deinit)
    Watch watch = {.node = &node, .names = json_object(), .peers = json_object(), .bridge = -1};
    AUTO_OBJECT bm_object *manager = bm_context_object(node.connection);
    const int fd = bm_fd(node.connection);
    node_expect_manager();
    int r = fd < 0 ? fd : bm_link_to_death(manager, on_manager_death, &watch);
    if (r == 0)
        r = bm_watch_services(node.connection, on_change, &watch);
    watch.polls_names = r == BM_INVALID_OPERATION;
    if (r == 0 || watch.polls_names)
        r = follow(&watch, fd);
    return r < 0 ? command_failed("%s", error_message()) : EXIT_DONE;
}

const Command command_watch = {
    .name = "watch",
    .summary = "Show service names and peers as they appear and disappear",
    .details = "Prints the current names and peers, and then a line for each change. If the\n"
               "servicemanager stops, the command exits with status 1.",
    .example = "bindermesh watch --json",
    .reports = true,
    .run = run_watch,
};
