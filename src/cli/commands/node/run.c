#include "attach/attach.h"
#include "base/log.h"
#include "base/paths.h"
#include "cli/commands/commands.h"
#include "cli/common/timeout.h"
#include "cli/query/node.h"
#include "client/manager/manager.h"
#include <string.h>

static void pin_dialect(const Node *node) {
    node_expect_manager();
    const Release release = connection_dialect(node->connection)->release;
    if (manager_hello(node->connection, HELLO_PIN, release, NULL) < 0)
        log_warning("--android reaches libbindermesh alone: %s", error_message());
    watchdog_disarm();
}

static ExitStatus prepare(const Invocation *invocation) {
    AUTO_NODE Node node = {0};
    const ExitStatus status = node_open(&node, invocation);
    if (status != EXIT_DONE)
        return status;
    if (invocation->android)
        pin_dialect(&node);

    const bool preloads = attach_needs_preload(node.runtime_dir);
    char preload[PATH_MAX];
    if (preloads && paths_find_helper(preload, HELPER_PRELOAD) < 0)
        return command_failed("libbindermesh-preload.so is missing; install bindermesh again");

    /* The program may change its folder. */
    char folder[PATH_MAX];
    if (!realpath(node.runtime_dir, folder) ||
        (invocation->android && setenv(ANDROID_VARIABLE, invocation->android, 1) < 0))
        return command_failed("%s: %s", node.runtime_dir, strerror(errno));
    const int r = attach_environment(folder, preloads ? preload : NULL);
    if (r == -EINVAL && preloads)
        return command_failed("LD_PRELOAD cannot spell %s; install under a plainer prefix",
                              preload);
    return r < 0 ? command_failed("cannot set the environment: %s", strerror(-r)) : EXIT_DONE;
}

static ExitStatus run_run(const Invocation *invocation) {
    const char *choice = invocation_option(invocation, "attach");
    AttachMode mode = ATTACH_AUTO;
    if (choice && attach_mode_parse(choice, &mode) < 0)
        return command_misused(invocation, "--attach \"%s\": expected " ATTACH_CHOICES, choice);
    const ExitStatus status = prepare(invocation);
    if (status != EXIT_DONE)
        return status;
    const int r = attach_exec(mode, invocation->argv);
    return command_failed("cannot run %s: %s", invocation->argv[0], strerror(-r));
}

const Command command_run = {
    .name = "run",
    .arguments = "[--attach WAY] [--android N] [--] PROGRAM [ARG...]",
    .summary = "Run an unmodified binder program on this node",
    .details = "The program and its children reach the node by opening /dev/binder,\n"
               "/dev/hwbinder or /dev/vndbinder. `--attach preload` redirects those devices\n"
               "with LD_PRELOAD, and `--attach intercept` with a seccomp filter. The default is\n"
               "preload for programs that are dynamically linked with glibc, and intercept for\n"
               "all others.\n"
               "\n"
               "--android says which Android release the program was built for. The\n"
               "servicemanager assumes that release when it cannot tell from a request.",
    .example = "bindermesh run binder-list -d /dev/binder\n"
               "bindermesh run --android 12 -- ./client --verbose",
    .options = {{"attach", "WAY", "auto (the default), preload or intercept"}},
    .min_arguments = 1,
    .max_arguments = COMMAND_ANY_NUMBER,
    .verbatim_after = 1,
    .run = run_run,
};
