#include "node/children/spawn.h"
#include "base/account.h"
#include "base/attach.h"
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

enum {
    FIRST_PASSED_FD = HANDOFF_FD,
    MAX_PASSED_FDS = 2,
    EXIT_CANNOT_RUN = 127,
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

static pid_t fork_child(void) {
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

static int find_helper(char path[PATH_MAX], Helper helper) {
    const int r = paths_find_helper(path, helper);
    if (r < 0)
        log_error("a helper of bindermeshd is missing from %s; install the package again",
                  helper == HELPER_PRELOAD ? PKGLIBDIR : PKGLIBEXECDIR);
    return r;
}

pid_t spawn_broker(int listen_fd, const uint8_t token[BRIDGE_TOKEN_SIZE], const Account *account) {
    char path[PATH_MAX];
    int ends[2] = {-1, -1};
    int r = find_helper(path, HELPER_BROKER) ?: checked(pipe2(ends, O_CLOEXEC));
    if (r < 0)
        return r;
    AUTO_CLOSE int token_fd = ends[0];
    r = file_write_all(ends[1], token, BRIDGE_TOKEN_SIZE);
    close(ends[1]);
    const pid_t pid = r < 0 ? r : fork_child();
    if (pid != 0)
        return pid;

    pass_only((const int[]){listen_fd, token_fd}, 2);
    char user[32];
    snprintf(user, sizeof user, "--user=%u:%u", account->uid, account->gid);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    execl(path, path, "--listen-fd=3", "--token-fd=4", account->is_set ? user : NULL, NULL);
    require(-errno, "run", path);
    return 0;
}

pid_t spawn_daemon(Helper helper, const HandoffFacts *facts, const Settings *settings,
                   int status_fd, int *control) {
    char path[PATH_MAX];
    int ends[2] = {-1, -1};
    int r = find_helper(path, helper)
                ?: checked(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends));
    if (r < 0)
        return r;
    AUTO_CLOSE int ours = ends[0];
    AUTO_CLOSE int theirs = ends[1];
    r = handoff_send(ours, facts, settings, helper == HELPER_BRIDGE, status_fd);
    const pid_t pid = r < 0 ? r : fork_child();
    if (pid > 0)
        *control = fd_take(&ours);
    if (pid != 0)
        return pid;

    pass_only(&theirs, 1);
    require(attach_environment(".", NULL), "set", "the environment");
    execl(path, path, NULL);
    require(-errno, "run", path);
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
    char preload[PATH_MAX];
    const int r = launch->preload ? find_helper(preload, HELPER_PRELOAD) : 0;
    const pid_t pid = r < 0 ? r : fork_child();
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
    require(attach_environment(launch->runtime_dir, launch->preload ? preload : NULL), "set",
            "the environment");
    if (launch->account.is_set)
        require(account_become(&launch->account), "become", "the configured user");
    const char **arguments = launch->command->items;
    execvp(arguments[0], (char *const *)arguments);
    require(-errno, "run", arguments[0]);
    return 0;
}
