#include "base/account.h"
#include "base/fd.h"
#include "base/paths.h"
#include "base/socket.h"
#include "base/text.h"
#include "driver/broker/broker.h"
#include "driver/broker/daemon/succession.h"
#include <errno.h>
#include <getopt.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/prctl.h>

enum {
    EXIT_USAGE = 2
};

typedef struct Arguments {
    const char *runtime_dir;
    int listen_fd;
    int token_fd;
    int succession_fd; /* see succession.h */
    int predecessor_fd;
    Account user;
} Arguments;

static bool parse_fd(const char *text, int *fd) {
    int64_t value = 0;
    const bool is_valid = text_parse_integer(text, 0, INT_MAX, &value);
    *fd = (int)value;
    return is_valid;
}

static bool parse_user(const char *text, Account *user) {
    char *end = NULL;
    *user = (Account){.is_set = true, .uid = (uid_t)strtoul(text, &end, 10)};
    if (end == text || end[0] != ':' || !end[1])
        return false;
    user->gid = (gid_t)strtoul(end + 1, &end, 10);
    return !*end;
}

static bool parse_arguments(Arguments *arguments, int argc, char **argv) {
    static const struct option options[] = {
        {"runtime-dir", required_argument, NULL, 'r'},
        {"listen-fd", required_argument, NULL, 'l'},
        {"token-fd", required_argument, NULL, 't'},
        {"user", required_argument, NULL, 'u'},
        {"succession-fd", required_argument, NULL, 's'},
        {"predecessor-fd", required_argument, NULL, 'p'},
        {0},
    };
    *arguments =
        (Arguments){.listen_fd = -1, .token_fd = -1, .succession_fd = -1, .predecessor_fd = -1};
    for (int option; (option = getopt_long(argc, argv, "", options, NULL)) != -1;) {
        bool valid = option != '?';
        if (option == 'r')
            arguments->runtime_dir = optarg;
        else if (option == 'u')
            valid = parse_user(optarg, &arguments->user);
        else if (option == 's')
            valid = parse_fd(optarg, &arguments->succession_fd);
        else if (option == 'p')
            valid = parse_fd(optarg, &arguments->predecessor_fd);
        else if (valid)
            valid = parse_fd(optarg, option == 'l' ? &arguments->listen_fd : &arguments->token_fd);
        if (!valid)
            return false;
    }
    return optind == argc && (arguments->runtime_dir != NULL) != (arguments->listen_fd >= 0);
}

/* bindermeshd waits for one message: a NUL alone, or the reason for failing. */
static void take_over(Broker *broker, Arguments *arguments) {
    const int r = succession_take_over(broker, arguments->predecessor_fd);
    const char *reason = r == 0         ? ""
                         : r == -EPROTO ? "the running broker or one of its programs is of a "
                                          "release that this broker cannot follow"
                                        : strerror(-r);
    socket_send(arguments->succession_fd, reason, strlen(reason) + 1, NULL, 0, 0);
    if (r < 0)
        _exit(EXIT_FAILURE);
    fd_close(&arguments->predecessor_fd);
}

static int run_until_stopped(Broker *broker, Arguments *arguments, int stop_fd) {
    int r = broker_watch(broker, stop_fd, EPOLLIN, SOURCE_STOP, 0);
    if (r == 0 && arguments->succession_fd >= 0)
        r = broker_watch(broker, arguments->succession_fd, EPOLLIN, SOURCE_STOP, 0);
    struct pollfd stop = {.fd = stop_fd, .events = POLLIN};
    while (r == 0 && (r = broker_run(broker)) == 0 && poll(&stop, 1, 0) == 0) {
        const int outcome = succession_hand_over(broker, arguments->succession_fd);
        if (outcome == 0)
            _exit(EXIT_SUCCESS);
        if (outcome == -ENOTCONN)
            epoll_ctl(broker->epoll, EPOLL_CTL_DEL, arguments->succession_fd, NULL);
        else
            log_warning("cannot hand over to a new broker: %s", strerror(-outcome));
    }
    return r;
}

static int serve(int listener, const uint8_t *token, Arguments *arguments, int stop_fd) {
    static Broker broker;
    int r = broker_init(&broker, listener, token);
    if (r == 0 && arguments->predecessor_fd >= 0)
        take_over(&broker, arguments);
    if (r == 0)
        r = run_until_stopped(&broker, arguments, stop_fd);
    if (r < 0)
        log_error("cannot serve: %s", strerror(-r));
    return broker_deinit(&broker) && r == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

int main(int argc, char **argv) {
    Arguments arguments;
    log_set_name("broker");
    /* A program that was executed through a descriptor is named after its number. */
    prctl(PR_SET_NAME, program_invocation_short_name);
    if (!parse_arguments(&arguments, argc, argv)) {
        fputs("usage: bindermesh-broker (--listen-fd N | --runtime-dir DIR) [--token-fd N] "
              "[--user UID:GID] [--succession-fd N [--predecessor-fd N]]\n",
              stderr);
        return EXIT_USAGE;
    }
    const int error = arguments.user.is_set ? account_become(&arguments.user) : 0;
    if (error < 0) {
        log_error("cannot become uid %u: %s", arguments.user.uid, strerror(-error));
        return EXIT_FAILURE;
    }
#ifndef __SANITIZE_ADDRESS__ /* whose leak check needs to trace the process */
    /* Other processes of the same user must not read the token out of this one. */
    prctl(PR_SET_DUMPABLE, 0);
#endif
    signal(SIGPIPE, SIG_IGN);
    signal(SIGHUP, SIG_IGN);
    fd_limit_raise();
    const int stop_fd = fd_open_signals((const int[]){SIGTERM, SIGINT, 0});

    uint8_t token[BRIDGE_TOKEN_SIZE];
    const bool has_token = arguments.token_fd >= 0;
    if (has_token && read(arguments.token_fd, token, sizeof token) != sizeof token) {
        log_error("descriptor %d holds no token", arguments.token_fd);
        return EXIT_USAGE;
    }
    fd_close(&arguments.token_fd);
    if (!arguments.runtime_dir)
        return serve(arguments.listen_fd, has_token ? token : NULL, &arguments, stop_fd);

    char path[PATH_MAX];
    int r = paths_join(path, arguments.runtime_dir, RUNTIME_BROKER_SOCKET);
    if (r == 0)
        r = socket_listen(arguments.runtime_dir, RUNTIME_BROKER_SOCKET, SOCK_STREAM, 0666);
    if (r < 0) {
        log_error("cannot listen in %s: %s", arguments.runtime_dir, strerror(-r));
        return EXIT_FAILURE;
    }
    const int status = serve(r, has_token ? token : NULL, &arguments, stop_fd);
    unlink(path);
    return status;
}
