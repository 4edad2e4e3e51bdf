#include "sm/stage.h"
#include "base/paths.h"
#include "base/socket.h"
#include "lib/testing.h"
#include <fcntl.h>
#include <ftw.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>

enum {
    TEST_SECONDS = 240
};

const uint8_t stage_token[BRIDGE_TOKEN_SIZE] = "thirty-two bytes of made-up luck";

static char folder[] = "/tmp/bindermesh-sm-XXXXXX";
static pid_t broker;

bool stage_is_kernel(void) {
    return getenv("TEST_KERNEL");
}

/* `fd`, unless it is negative, becomes the child's HANDOFF_FD. */
static pid_t spawn(const char *const *argv, int fd) {
    const pid_t pid = fork();
    assert_true(pid >= 0);
    if (pid > 0)
        return pid;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    if (fd >= 0) {
        dup2(fd, HANDOFF_FD);
        fcntl(HANDOFF_FD, F_SETFD, 0);
    }
    execv(argv[0], (char *const *)argv);
    _exit(127);
}

static const char *built(const char *program) {
    static char path[PATH_MAX];
    assert_int_equal(paths_join(path, getenv("BUILD_DIR") ?: ".", program), 0);
    return path;
}

pid_t stage_spawn_self(const char *role, const char *argument) {
    return spawn((const char *[]){"/proc/self/exe", role, argument, NULL}, -1);
}

int stage_await_exit(pid_t pid) {
    int status;
    assert_int_equal(waitpid(pid, &status, 0), pid);
    return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

int stage_set_up(UNUSED void **state) {
    alarm(TEST_SECONDS);
    unsetenv(ANDROID_VARIABLE);
    if (stage_is_kernel())
        return 0;
    assert_non_null(mkdtemp(folder));
    assert_int_equal(chmod(folder, 0755), 0);
    setenv(RUNTIME_DIR_VARIABLE, folder, true);
    AUTO_CLOSE int listener = socket_listen(folder, RUNTIME_BROKER_SOCKET, SOCK_STREAM, 0666);
    assert_true(listener >= 0);
    _Static_assert(HANDOFF_FD == 3, "the argument below");
    broker =
        spawn((const char *[]){built("bindermesh-broker"), "--listen-fd", "3", NULL}, listener);
    return 0;
}

static int remove_entry(const char *path, UNUSED const struct stat *status, UNUSED int kind,
                        UNUSED struct FTW *position) {
    return remove(path);
}

int stage_stop_broker(void) {
    const pid_t pid = broker;
    broker = 0;
    return pid > 0 ? kill(pid, SIGTERM) ?: stage_await_exit(pid) : 0;
}

int stage_tear_down(UNUSED void **state) {
    if (stage_is_kernel())
        return 0;
    const int status = stage_stop_broker();
    return nftw(folder, remove_entry, 4, FTW_DEPTH | FTW_PHYS) ?: status;
}

static const char *kernel_device(Domain domain) {
    return domain == DOMAIN_VNDBINDER ? "/dev/vndbinder" : "/dev/binder";
}

bm_connection *stage_connect(bm_domain domain) {
    bm_connection *connection;
    if (bm_connect_to(&connection, stage_is_kernel() ? kernel_device((Domain)domain) : NULL,
                      domain) < 0)
        fail_msg("%s", bm_last_error());
    return connection;
}

static void send_settings(const Daemon *daemon, const char *conf, Domain domain) {
    HandoffFacts facts = {.driver = stage_is_kernel() ? DRIVER_KERNEL : DRIVER_USERSPACE,
                          .domain = domain,
                          .node_uid = geteuid(),
                          .node_gid = STAGE_NODE_GID};
    memcpy(facts.token, stage_token, sizeof facts.token);
    if (stage_is_kernel())
        snprintf(facts.device, sizeof facts.device, "%s", kernel_device(domain));
    CLEANUP(settings_deinit) Settings settings = {0};
    ConfigError error;
    if (config_parse(&settings.config, conf, strlen(conf), "/test.conf", "alpha", &error) < 0)
        fail_msg("%s", error.text);
    assert_int_equal(handoff_send(daemon->fd, &facts, &settings, false, -1), 0);
}

Daemon daemon_start(const char *conf, Domain domain) {
    int pair[2];
    assert_int_equal(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, pair), 0);
    const Daemon daemon = {
        spawn((const char *[]){built("bindermesh-servicemanager"), NULL}, pair[1]), pair[0]};
    close(pair[1]);
    send_settings(&daemon, conf, domain);
    return daemon;
}

void daemon_reload(const Daemon *daemon, const char *conf) {
    send_settings(daemon, conf, DOMAIN_BINDER);
    assert_int_equal(daemon_report(daemon).verb, HANDOFF_ACCEPT);
}

HandoffReport daemon_report(const Daemon *daemon) {
    assert_int_equal(poll(&(struct pollfd){daemon->fd, POLLIN, 0}, 1, STAGE_WAIT_MS), 1);
    HandoffReport report;
    assert_int_equal(handoff_receive_report(daemon->fd, &report), 0);
    return report;
}

int daemon_stop(Daemon *daemon) {
    kill(daemon->pid, SIGTERM);
    const int status = stage_await_exit(daemon->pid);
    fd_close(&daemon->fd);
    return status;
}
