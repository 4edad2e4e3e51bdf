#include "cli/commands/commands.h"
#include "cli/query/node.h"

typedef struct Outcome {
    bm_connection *connection;
    bool died;
    int32_t result;
} Outcome;

static int on_result(void *userdata, UNUSED uint32_t code, bm_parcel *request,
                     UNUSED bm_parcel *reply) {
    Outcome *outcome = userdata;
    outcome->result = bm_parcel_read_i32(request);
    outcome->died = false;
    bm_stop(outcome->connection);
    return 0;
}

static void on_death(void *userdata, UNUSED bm_object *service) {
    Outcome *outcome = userdata;
    bm_stop(outcome->connection);
}

static bm_parcel *write_request(const Node *node, bm_object *receiver) {
    const Invocation *invocation = node->invocation;
    bm_parcel *request = bm_parcel_new(node->connection, NULL);
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        bm_parcel_write_fd(request, fd);
    bm_parcel_write_i32(request, invocation->argc - 1);
    for (int i = 1; i < invocation->argc; i++)
        bm_parcel_write_string(request, invocation->argv[i]);
    bm_parcel_write_object(request, NULL); /* no callback: the service may open no files here */
    bm_parcel_write_object(request, receiver);
    return request;
}

static ExitStatus run_cmd(const Invocation *invocation) {
    AUTO_NODE Node node = {0};
    AUTO_OBJECT bm_object *service = NULL;
    const ExitStatus status = node_open_service(&node, invocation, &service);
    if (status != EXIT_DONE)
        return status;

    const char *name = invocation->argv[0];
    Outcome outcome = {.connection = node.connection, .died = true};
    AUTO_OBJECT bm_object *receiver =
        bm_object_new(node.connection, RESULT_RECEIVER_INTERFACE, on_result, &outcome, 0);
    if (!receiver)
        return command_failed("out of memory");
    AUTO_PARCEL bm_parcel *request = write_request(&node, receiver);
    if (bm_transact(service, BM_CODE_SHELL_COMMAND, request, NULL, 0) < 0 ||
        bm_link_to_death(service, on_death, &outcome) < 0 || bm_serve(node.connection, 1) < 0)
        return node_call_failed(name);

    if (outcome.died)
        return command_failed("%s died before the command ended", name);
    if (outcome.result == BM_INVALID_OPERATION)
        return command_failed("%s takes no shell commands", name);
    if (outcome.result != 0)
        return command_failed("%s: the command's result is %d", name, outcome.result);
    return EXIT_DONE;
}

const Command command_cmd = {
    .name = "cmd",
    .arguments = "NAME [ARG...]",
    .summary = "Run a service's shell command, as Android's `cmd` does",
    .details = "The service uses this command's standard input, output and error. The exit\n"
               "status is 0 if the service returns 0, and 1 otherwise.",
    .example = "bindermesh cmd billing flush --all",
    .min_arguments = 1,
    .max_arguments = COMMAND_ANY_NUMBER,
    .verbatim_after = 1,
    .run = run_cmd,
};
