#include "node/inheritance.h"
#include "base/json.h"
#include <errno.h>
#include <fcntl.h>
#include <openssl/crypto.h>
#include <stdio.h>
#include <sys/mman.h>

#define INHERITANCE_VARIABLE "BINDERMESH_INHERITANCE"

/* As they were at the start, each an array of char *. The supervisor changes its environment. */
static Buffer arguments;
static Buffer environment;

static void copy_words(Buffer *copy, char **words) {
    for (; *words; words++)
        buffer_append(copy, words, sizeof *words);
}

static int end_words(Buffer *words, const char *last) {
    const char *const end[] = {last, NULL};
    const int r = buffer_append(words, end, sizeof end);
    if (r == 0)
        words->size -= sizeof end;
    return r;
}

json_t *inheritance_take(char **argv) {
    const char *number = getenv(INHERITANCE_VARIABLE);
    AUTO_CLOSE int fd = number ? (int)strtol(number, NULL, 10) : -1;
    unsetenv(INHERITANCE_VARIABLE);
    copy_words(&arguments, argv);
    copy_words(&environment, environ);
    FILE *file = fd > STDERR_FILENO ? fdopen(fd_take(&fd), "r") : NULL;
    if (!file)
        return NULL;
    json_t *state = json_loadf(file, 0, NULL);
    fclose(file);
    return state;
}

static int execute(const Program *program, json_t *given, const char *last_argument) {
    json_auto_t *state = given;
    AUTO_FREE char *text = json_dumps(state, JSON_COMPACT);
    AUTO_CLOSE int fd = memfd_create("inheritance", 0);
    if (!text || fd < 0)
        return text ? -errno : -ENOMEM;
    if (pwrite(fd, text, strlen(text), 0) != (ssize_t)strlen(text))
        return -ENOSPC;
    char variable[64];
    snprintf(variable, sizeof variable, INHERITANCE_VARIABLE "=%d", fd);
    if (end_words(&arguments, last_argument) < 0 || end_words(&environment, variable) < 0)
        return -ENOMEM;
    return program_execute(program, (char **)arguments.data, (char **)environment.data);
}

int inheritance_execute(const Program *program, json_t *state) {
    return execute(program, state, NULL);
}

int inheritance_execute_trial(const Program *program, json_t *state) {
    return execute(program, state, "--check");
}

json_t *inheritance_describe_fd(int fd) {
    return fd >= 0 && fcntl(fd, F_SETFD, 0) == 0 ? json_integer(fd) : json_null();
}

int inheritance_adopt_fd(const json_t *object, const char *key) {
    const json_t *number = json_object_get(object, key);
    return json_is_integer(number) ? (int)json_integer_value(number) : -1;
}

static bool member_is_true(const json_t *object, const char *key) {
    return json_is_true(json_object_get(object, key));
}

static void adopt_text(char *out, size_t room, const json_t *object, const char *key) {
    AUTO_FREE char *text = strdup(member_text(object, key, ""));
    if (text)
        text_from_utf8(text);
    snprintf(out, room, "%s", text ?: "");
}

static json_t *describe_bytes(const void *bytes, size_t size) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (buffer_reserve(&text, 2 * size + 1) < 0 ||
        !OPENSSL_buf2hexstr_ex((char *)text.data, text.capacity, NULL, bytes, size, '\0'))
        return NULL;
    return json_stringn((const char *)text.data, 2 * size);
}

/* Returns how many bytes there were. */
static size_t adopt_bytes(void *bytes, size_t room, const json_t *object, const char *key) {
    size_t size = 0;
    return OPENSSL_hexstr2buf_ex(bytes, room, &size, member_text(object, key, ""), '\0') ? size : 0;
}

static json_t *describe_file(const Buffer *bytes, const Fingerprint *fingerprint) {
    return json_pack("{so ss ss sb}", "bytes", describe_bytes(bytes->data, bytes->size), "digest",
                     fingerprint->digest, "stamp", fingerprint->stamp, "is_public",
                     fingerprint->is_public);
}

static int adopt_file(Buffer *bytes, Fingerprint *fingerprint, const json_t *described) {
    const size_t size = strlen(member_text(described, "bytes", "")) / 2;
    if (buffer_reserve(bytes, size + 1) < 0)
        return -ENOMEM;
    bytes->size = adopt_bytes(bytes->data, size, described, "bytes");
    bytes->data[bytes->size] = '\0';
    adopt_text(fingerprint->digest, sizeof fingerprint->digest, described, "digest");
    adopt_text(fingerprint->stamp, sizeof fingerprint->stamp, described, "stamp");
    fingerprint->is_public = member_is_true(described, "is_public");
    return 0;
}

json_t *inheritance_describe_settings(const Settings *settings) {
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (config_print(settings->config, &text) < 0)
        return NULL;
    json_auto_t *described = json_pack("{so so}", "path", json_of_text(settings->config->path),
                                       "conf", describe_file(&text, &settings->conf_fingerprint));
    for (TlsFile file = 0; file < TLS_FILE_COUNT; file++)
        if (json_object_set_new(
                described, tls_file_key(file),
                describe_file(&settings->tls[file], &settings->tls_fingerprints[file])) < 0)
            return NULL;
    return json_incref(described);
}

int inheritance_adopt_settings(Settings *settings, const json_t *described, ConfigError *error) {
    *settings = (Settings){0};
    CLEANUP(buffer_deinit) Buffer text = {0};
    int r = adopt_file(&text, &settings->conf_fingerprint, json_object_get(described, "conf"));
    for (TlsFile file = 0; r == 0 && file < TLS_FILE_COUNT; file++)
        r = adopt_file(&settings->tls[file], &settings->tls_fingerprints[file],
                       json_object_get(described, tls_file_key(file)));
    if (r < 0) {
        snprintf(error->text, sizeof error->text, "%s", strerror(-r));
        return r;
    }
    char path[PATH_MAX];
    adopt_text(path, sizeof path, described, "path");
    return config_parse(&settings->config, text.data, text.size, *path ? path : NULL, NULL, error);
}

static json_t *describe_runtime(const Runtime *runtime) {
    return json_pack("{so so si}", "path", json_of_text(runtime->path), "lock",
                     inheritance_describe_fd(runtime->lock_fd), "made", runtime->made);
}

static void adopt_runtime(Runtime *runtime, const json_t *described) {
    adopt_text(runtime->path, sizeof runtime->path, described, "path");
    runtime->lock_fd = inheritance_adopt_fd(described, "lock");
    runtime->made = (int)member_number(described, "made");
}

/* A daemon that we have started is outdated for our successor, and the other way round. */
static json_t *describe_process(const Node *node, const Process *process) {
    const bool may_have_other_settings = process->role == ROLE_BRIDGE && node->reload.asked;
    const bool is_service = process->role == ROLE_SERVICE;
    const Output *output = &process->output;
    json_t *described =
        json_pack("{ss sb si si sb sb sb sb sb si sI sI}", "name", process->name, "is_service",
                  is_service, "state", process->state, "pid", process->pid, "outdated",
                  !is_service && process->pid && !process->outdated, "stale",
                  process->stale || may_have_other_settings, "failed", process->failed, "demanded",
                  process->demanded, "held", process->held, "starts", process->starts, "started",
                  (json_int_t)process->started, "deadline", (json_int_t)process->deadline);
    json_object_update_new(
        described,
        json_pack("{so so so so so ss}", "control", inheritance_describe_fd(process->control_fd),
                  "succession", inheritance_describe_fd(process->succession_fd), "output_read",
                  inheritance_describe_fd(output->read_fd), "output_write",
                  inheritance_describe_fd(output->write_fd), "output_line",
                  describe_bytes(output->line, output->used), "ending", process->ending));
    return described;
}

static int adopt_process(Node *node, const json_t *described, const Config *config) {
    const bool is_service = member_is_true(described, "is_service");
    Process *process = process_new(node, is_service ? ROLE_SERVICE : ROLE_MANAGER,
                                   member_text(described, "name", ""));
    if (!process)
        return -ENOMEM;
    process->service = is_service ? config_find_service(config, process->name) : NULL;
    process->removed = !is_service;
    process->state = (ProcessState)member_number(described, "state");
    process->pid = (pid_t)member_number(described, "pid");
    process->outdated = member_is_true(described, "outdated");
    process->stale = member_is_true(described, "stale");
    process->failed = member_is_true(described, "failed");
    process->demanded = member_is_true(described, "demanded");
    process->held = member_is_true(described, "held");
    process->starts = (unsigned)member_number(described, "starts");
    process->started = (uint64_t)member_number(described, "started");
    process->deadline = (uint64_t)member_number(described, "deadline");
    process->control_fd = inheritance_adopt_fd(described, "control");
    process->succession_fd = inheritance_adopt_fd(described, "succession");
    adopt_text(process->ending, sizeof process->ending, described, "ending");
    Output *output = &process->output;
    output->read_fd = inheritance_adopt_fd(described, "output_read");
    output->write_fd = inheritance_adopt_fd(described, "output_write");
    output->used = adopt_bytes(output->line, sizeof output->line, described, "output_line");
    return 0;
}

static json_t *describe_reload(const Reload *reload) {
    return json_pack("{sb sI so si si}", "requested", reload->requested || reload->pending.config,
                     "time", (json_int_t)reload->time, "refusal",
                     json_of_text(reload->refusal.text), "applied", reload->n_applied, "refused",
                     reload->n_refused);
}

static void adopt_reload(Reload *reload, const json_t *described) {
    reload->requested = member_is_true(described, "requested");
    reload->time = member_number(described, "time");
    adopt_text(reload->refusal.text, sizeof reload->refusal.text, described, "refusal");
    reload->n_applied = (unsigned)member_number(described, "applied");
    reload->n_refused = (unsigned)member_number(described, "refused");
}

json_t *inheritance_describe_node(const Node *node) {
    json_auto_t *processes = json_array();
    LIST_FOR_EACH (process, &node->processes, Process, link) {
        if (json_array_append_new(processes, describe_process(node, process)) < 0)
            return NULL;
    }
    const HandoffFacts *facts = &node->facts;
    return json_pack(
        "{so so so so sb so si so so so so so sO}", "program", json_of_text(node->program), "conf",
        json_of_text(node->conf_path), "runtime", describe_runtime(&node->runtime), "token",
        describe_bytes(facts->token, sizeof facts->token), "is_on_kernel",
        facts->driver == DRIVER_KERNEL, "device", json_of_text(facts->device), "reaper_pid",
        node->reaper_pid, "reaper", inheritance_describe_fd(node->reaper_fd), "broker",
        inheritance_describe_fd(node->broker_fd), "status",
        inheritance_describe_fd(node->status_fd), "control",
        inheritance_describe_fd(node->control.listen_fd), "reload", describe_reload(&node->reload),
        "processes", processes);
}

void inheritance_adopt_node(Node *node, const json_t *state) {
    HandoffFacts *facts = &node->facts;
    adopt_text(node->program, sizeof node->program, state, "program");
    adopt_text(node->conf_path, sizeof node->conf_path, state, "conf");
    node->source.path = *node->conf_path ? node->conf_path : NULL;
    adopt_runtime(&node->runtime, json_object_get(state, "runtime"));
    adopt_bytes(facts->token, sizeof facts->token, state, "token");
    facts->driver = member_is_true(state, "is_on_kernel") ? DRIVER_KERNEL : DRIVER_USERSPACE;
    adopt_text(facts->device, sizeof facts->device, state, "device");
    node->reaper_pid = (pid_t)member_number(state, "reaper_pid");
    node->reaper_fd = inheritance_adopt_fd(state, "reaper");
    node->broker_fd = inheritance_adopt_fd(state, "broker");
    node->status_fd = inheritance_adopt_fd(state, "status");
    node->control.listen_fd = inheritance_adopt_fd(state, "control");
    adopt_reload(&node->reload, json_object_get(state, "reload"));
}

int inheritance_adopt_processes(Node *node, const json_t *state, const Config *config) {
    const json_t *processes = json_object_get(state, "processes");
    int r = 0;
    for (size_t i = 0; r == 0 && i < json_array_size(processes); i++)
        r = adopt_process(node, json_array_get(processes, i), config);
    return r;
}

json_t *inheritance_describe_reaper(const Reaper *reaper, const Runtime *runtime) {
    return json_pack("{si so so so}", "supervisor", reaper->supervisor, "link",
                     inheritance_describe_fd(reaper->link), "spared",
                     describe_bytes(reaper->spared.data, reaper->spared.size), "runtime",
                     describe_runtime(runtime));
}

int inheritance_adopt_reaper(Reaper *reaper, Runtime *runtime, const json_t *state) {
    *reaper = (Reaper){.supervisor = (pid_t)member_number(state, "supervisor"),
                       .link = inheritance_adopt_fd(state, "link")};
    adopt_runtime(runtime, json_object_get(state, "runtime"));
    Buffer *spared = &reaper->spared;
    const int r = buffer_reserve(spared, strlen(member_text(state, "spared", "")) + 1);
    if (r == 0)
        spared->size = adopt_bytes(spared->data, spared->capacity, state, "spared");
    return r;
}
