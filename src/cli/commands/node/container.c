#include "base/paths.h"
#include "cli/commands/commands.h"
#include "cli/query/node.h"
#include <errno.h>
#include <string.h>

/* The agent knows which system calls it needs, so it writes the profile. */
static ExitStatus run_agent(const char *verb, const char *runtime_dir, const char *operand) {
    char agent[PATH_MAX];
    if (paths_find_helper(agent, HELPER_AGENT) < 0)
        return command_failed("bindermesh-agent is missing; install bindermesh again");
    execl(agent, agent, verb, runtime_dir, operand, NULL);
    return command_failed("cannot run %s: %s", agent, strerror(errno));
}

static ExitStatus find_node(const Invocation *invocation, char folder[PATH_MAX]) {
    AUTO_NODE Node node = {0};
    const ExitStatus status = node_open(&node, invocation);
    if (status != EXIT_DONE)
        return status;
    const DeviceAddress *address = connection_address(node.connection);
    if (address->kernel)
        return command_failed("this node uses the kernel's driver, so pass the device itself to "
                              "the container, as with --device %s:/dev/binder",
                              address->path);
    return realpath(node.runtime_dir, folder)
               ? EXIT_DONE
               : command_failed("%s: %s", node.runtime_dir, strerror(errno));
}

static ExitStatus run_container(const Invocation *invocation) {
    const char *profile = invocation_option(invocation, "profile");
    const bool stops = invocation_option(invocation, "stop");
    if (invocation->argc + (profile != NULL) + stops > 1)
        return command_misused(invocation, "expected only one of BUNDLE, --profile and --stop");
    if (stops)
        return run_agent("stop", NULL, NULL);
    char folder[PATH_MAX];
    const ExitStatus status = find_node(invocation, folder);
    if (status != EXIT_DONE)
        return status;
    return invocation->argc > 0 ? run_agent("bundle", folder, invocation->argv[0])
                                : run_agent("profile", folder, profile);
}

const Command command_container = {
    .name = "container",
    .arguments = "[--profile FILE]\nBUNDLE\n--stop",
    .summary = "Let a container use this node's binder devices",
    .details = "For runc or crun, give the container's BUNDLE folder, and the command edits the\n"
               "config.json in it. For podman, give no BUNDLE, and the command prints the path\n"
               "of a seccomp profile to pass to podman. In both cases it leaves a listener\n"
               "process running, which connects each of your containers to the node as the\n"
               "container starts.",
    .example = "bindermesh container ./bundle\n"
               "bindermesh container --profile strict.json",
    .options = {{"profile", "FILE", "the seccomp profile to start from (default: podman's)"},
                {"stop", NULL, "stop the listener; running containers keep their devices"}},
    .max_arguments = 1,
    .run = run_container,
};
