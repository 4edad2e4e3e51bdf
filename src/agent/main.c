/*
 * bindermesh-agent gives the binder devices to programs that the preload library cannot reach. A
 * seccomp filter hands it their system calls, and it holds an ordinary endpoint for each open.
 */
#include "agent/container/listener.h"
#include "agent/container/profile.h"
#include "agent/server/launch.h"
#include "attach/attach.h"
#include "base/log.h"
#include <string.h>

enum {
    EXIT_USAGE = 2
};

static bool is_verb(int argc, char **argv, const char *verb, int least_operands) {
    return argc >= 2 + least_operands && strcmp(argv[1], verb) == 0;
}

int main(int argc, char **argv) {
    log_set_name("bindermesh");
    /* After the filter is in place, exit handlers that open files could wait for a dead agent. */
    if (is_verb(argc, argv, ATTACH_AGENT_VERB, 1))
        _exit(launch_program(argv[2], argv + 3));
    if (is_verb(argc, argv, "serve", 1))
        _exit(launch_serve((int)strtol(argv[2], NULL, 10)) < 0);
    if (is_verb(argc, argv, "listen", 1))
        return listener_run((int)strtol(argv[2], NULL, 10)) < 0;
    if (is_verb(argc, argv, "stop", 0))
        return listener_stop() < 0;
    if (is_verb(argc, argv, "bundle", 2))
        return profile_add_to_bundle(argv[2], argv[3]) < 0;
    if (is_verb(argc, argv, "profile", 1))
        return profile_write(argv[2], argv[3]) < 0;
    log_error("this program is started by `bindermesh run` and `bindermesh container`");
    return EXIT_USAGE;
}
