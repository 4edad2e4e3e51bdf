#include "node/children/spawn.h"
#include "attach/attach.h"
#include "base/account.h"
#include "base/file.h"
#include "base/log.h"
#include "config/handoff-wire.h"
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <pwd.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>

enum {
    FIRST_PASSED_FD = HANDOFF_FD,
    MAX_PASSED_FDS = 5,
};

/* In a child: `error` is a negative errno, or 0 to carry on. */
static void require(int error, const char *action, const char *subject) {
    if (error >= 0)
        return;
    log_error("cannot %s %s: %s", action, subject, strerror(-error));
    _exit(EXIT_CANNOT_RUN);
}

static int checked(int result) {
    return result < 0 ? -errno : 0;
}

pid_t spawn_fork(void) {
    const pid_t parent = getpid();
    const pid_t pid = fork();
    if (pid != 0)
        return pid < 0 ? -errno : pid;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (getppid() != parent)
        _exit(EXIT_CANNOT_RUN);
    setpgid(0, 0);
    for (int number = 1; number < SIGRTMIN; number++)
        signal(number, SIG_DFL);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    const int null = open("/dev/null", O_RDONLY | O_CLOEXEC);
    require(checked(null < 0 ? null : dup2(null, STDIN_FILENO)), "open", "/dev/null");
    return 0;
}

/* Numbers the descriptors from FIRST_PASSED_FD on, and closes all others above. */
static void pass_only(const int *fds, int count) {
    int moved[MAX_PASSED_FDS];
    for (int i = 0; i < count; i++)
        moved[i] = fcntl(fds[i], F_DUPFD, FIRST_PASSED_FD + count);
    for (int i = 0; i < count; i++)
        require(checked(dup2(moved[i], FIRST_PASSED_FD + i)), "pass on", "a descriptor");
    closefrom(FIRST_PASSED_FD + count);
}

/* In a child. The program's own descriptor follows the others, and closes as it starts. */
static void execute(Program *program, const int *fds, int count, char *const *arguments) {
    int passed[MAX_PASSED_FDS];
    memcpy(passed, fds, (size_t)count * sizeof *fds);
    passed[count] = program->fd;
    pass_only(passed, count + (program->fd >= 0));
    if (program->fd >= 0) {
        program->fd = FIRST_PASSED_FD + count;
        fcntl(program->fd, F_SETFD, FD_CLOEXEC);
    }
    require(program_execute(program, arguments, environ), "run", program->path);
}

pid_t spawn_broker(const BrokerLaunch *launch, int *succession) {
    Program program;
    int token_ends[2] = {-1, -1};
    int ends[2] = {-1, -1};
    int r = programs_find(&program, HELPER_BROKER) ?: checked(pipe2(token_ends, O_CLOEXEC));
    if (r < 0)
        return r;
    AUTO_CLOSE int token_fd = token_ends[0];
    r = file_write_all(token_ends[1], launch->token, BRIDGE_TOKEN_SIZE)
            ?: checked(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends));
    close(token_ends[1]);
    AUTO_CLOSE int ours = ends[0];
    AUTO_CLOSE int theirs = ends[1];
    const pid_t pid = r < 0 ? r : spawn_fork();
    if (pid > 0)
        *succession = fd_take(&ours);
    if (pid != 0)
        return pid;

    char user[32];
    snprintf(user, sizeof user, "--user=%u:%u", launch->account.uid, launch->account.gid);
    const char *arguments[7] = {program.path, "--listen-fd=3", "--token-fd=4", "--succession-fd=5"};
    size_t count = 4;
    if (launch->predecessor_fd >= 0)
        arguments[count++] = "--predecessor-fd=6";
    if (launch->account.is_set)
        arguments[count] = user;
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    execute(&program, (const int[]){launch->listen_fd, token_fd, theirs, launch->predecessor_fd},
            3 + (launch->predecessor_fd >= 0), (char *const *)arguments);
    return 0;
}

pid_t spawn_daemon(Helper helper, const HandoffFacts *facts, const Settings *settings,
                   int status_fd, int *control) {
    Program program;
    int ends[2] = {-1, -1};
    int r = programs_find(&program, helper)
                ?: checked(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends));
    if (r < 0)
        return r;
    AUTO_CLOSE int ours = ends[0];
    AUTO_CLOSE int theirs = ends[1];
    r = handoff_send(ours, facts, settings, helper == HELPER_BRIDGE, status_fd);
    const pid_t pid = r < 0 ? r : spawn_fork();
    if (pid > 0)
        *control = fd_take(&ours);
    if (pid != 0)
        return pid;

    require(attach_environment(".", NULL), "set", "the environment");
    execute(&program, &theirs, 1, (char *const[]){program.path, NULL});
    return 0;
}

static int describe_user(uid_t uid) {
    const struct passwd *user = getpwuid(uid);
    unsetenv("XDG_RUNTIME_DIR");
    if (!user)
        return checked(unsetenv("USER") ?: unsetenv("LOGNAME") ?: setenv("HOME", "/", 1));
    return checked(setenv("USER", user->pw_name, 1)      ?:
                   setenv("LOGNAME", user->pw_name, 1) ?: setenv("HOME", user->pw_dir, 1));
}

pid_t spawn_service(const ServiceLaunch *launch) {
    Program preload;
    const int r = launch->preload ? programs_find(&preload, HELPER_PRELOAD) : 0;
    const pid_t pid = r < 0 ? r : spawn_fork();
    if (pid != 0)
        return pid;

    dup2(launch->output_fd, STDOUT_FILENO);
    dup2(launch->output_fd, STDERR_FILENO);
    pass_only(NULL, 0);
    char conf_path[PATH_MAX];
    snprintf(conf_path, sizeof conf_path, "%s", launch->conf_path);
    const char *directory = launch->directory ?: dirname(conf_path);
    require(checked(chdir(directory)), "enter", directory);
    if (launch->account.is_set && launch->account.uid != geteuid())
        require(describe_user(launch->account.uid), "set", "the environment");
    for (size_t i = 0; i < launch->environment->count; i++)
        require(checked(putenv((char *)launch->environment->items[i])), "set", "the environment");
    require(attach_environment(launch->runtime_dir, launch->preload ? preload.path : NULL), "set",
            "the environment");
    if (launch->account.is_set)
        require(account_become(&launch->account), "become", "the configured user");
    const char **arguments = launch->command->items;
    require(attach_exec(launch->attach, (char *const *)arguments), "run", arguments[0]);
    return 0;
}

const char *spawn_describe_ending(char text[ENDING_SIZE], int wait_status) {
    if (WIFEXITED(wait_status))
        snprintf(text, ENDING_SIZE, "exited with status %d", WEXITSTATUS(wait_status));
    else
        snprintf(text, ENDING_SIZE, "was killed by signal %d (%s)", WTERMSIG(wait_status),
                 strsignal(WTERMSIG(wait_status)));
    return text;
}
