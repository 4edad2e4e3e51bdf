#include "base/paths.h"
#include "cli/commands/commands.h"
#include "cli/common/timeout.h"
#include "cli/query/node.h"

enum {
    RETRY_MS = 20,
    /* After this long without the name it connects again, in case the node has restarted. */
    ROUND_MS = 1000,
};

static int await_names(const Node *node, uint64_t deadline, const char **missing) {
    const Invocation *invocation = node->invocation;
    int r = invocation->argc > 0 ? bm_start_threads(node->connection, 1) : 0;
    for (int i = 0; r == 0 && i < invocation->argc; i++) {
        AUTO_OBJECT bm_object *service = NULL;
        const uint64_t now = clock_now();
        const int timeout = clock_timeout_ms(MIN(deadline, now + ROUND_MS * NS_PER_MS), now);
        r = bm_wait_for_service(node->connection, invocation->argv[i], timeout, &service);
        if (r == BM_TIMED_OUT)
            *missing = invocation->argv[i];
    }
    return r;
}

/* Handle 0 answers before the bridge is up, and a script's next command may need that too. */
static bool is_still_starting(const Node *node) {
    char lock[PATH_MAX];
    json_auto_t *state = node_read_state(node);
    return !state && paths_join(lock, node->runtime_dir, RUNTIME_LOCK_FILE) == 0 &&
           access(lock, F_OK) == 0;
}

static int try_once(Node *node, uint64_t deadline, const char **missing) {
    node_locate(node);
    int r = node_try_connect(node);
    if (r == 0)
        r = node_ping_manager(node);
    if (r == 0 && is_still_starting(node))
        r = error_set(-EAGAIN, "the node is still starting");
    /* The node had no name to compare while it was starting. */
    if (r == 0)
        r = node_check_name(node) ?: await_names(node, deadline, missing);
    bm_disconnect(node->connection);
    node->connection = NULL;
    return r;
}

static ExitStatus run_wait(const Invocation *invocation) {
    uint64_t timeout = NO_DEADLINE;
    AUTO_NODE Node node = {0};
    ExitStatus status = invocation_seconds(invocation, "timeout", &timeout);
    if (status == EXIT_DONE)
        status = node_find(&node, invocation);
    if (status != EXIT_DONE)
        return status;

    const uint64_t deadline = timeout == NO_DEADLINE ? NO_DEADLINE : clock_now() + timeout;
    if (timeout != NO_DEADLINE)
        watchdog_arm(timeout + 2 * NS_PER_SECOND, "timed out: the node does not answer");
    for (;;) {
        const char *missing = NULL;
        const int r = try_once(&node, deadline, &missing);
        if (r == 0)
            return EXIT_DONE;
        if (r == BM_BAD_VALUE || r == -EILSEQ)
            return command_failed("%s", error_message());
        if (clock_now() >= deadline)
            return missing ? command_failed("timed out: service %s: not found", missing)
                           : command_failed("timed out: %s", error_message());
        sleep_until(MIN(deadline, clock_now() + RETRY_MS * NS_PER_MS));
    }
}

const Command command_wait = {
    .name = "wait",
    .arguments = "[--timeout SECONDS] [NAME...]",
    .summary = "Wait until the node is running and every NAME can be looked up",
    .details = "You can run this command before the node has started.",
    .example = "bindermesh wait --timeout 10 demo.echo billing@beta",
    .options = {{"timeout", "SECONDS", "fail after this long (default: never)"}},
    .max_arguments = COMMAND_ANY_NUMBER,
    .run = run_wait,
};
