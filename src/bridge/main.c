/* bindermesh-bridge: joins the mesh below to the objects and calls above, on one event loop. */
#include "base/clock.h"
#include "base/fd.h"
#include "base/log.h"
#include "base/spin.h"
#include "bridge/blocking/blocking-guard.h"
#include "bridge/blocking/file-worker.h"
#include "bridge/blocking/helper-process.h"
#include "bridge/bridge.h"
#include "bridge/files/eventfd/holders.h"
#include "bridge/files/inspector.h"
#include "bridge/status/status.h"
#include "driver/link/safe-close.h"
#include <errno.h>
#include <signal.h>
#include <string.h>

typedef struct Daemon {
    Handoff handoff;
    int signal_fd;
    Loop *loop;
    Bridge *bridge;
    Mesh *mesh;
    Status *status;
    LoopWatch signal_watch;
    LoopWatch handoff_watch;
} Daemon;

static void on_signal(LoopWatch *watch, UNUSED uint32_t events) {
    loop_exit(watch->loop, 0);
}

static void on_handoff(LoopWatch *watch, UNUSED uint32_t events) {
    Daemon *daemon = CONTAINER_OF(watch, Daemon, handoff_watch);
    Handoff *handoff = &daemon->handoff;
    Settings next;
    const int r = handoff_receive_reload(handoff, &next);
    if (r < 0) {
        if (r != -EAGAIN)
            loop_exit(daemon->loop, 0);
        return;
    }
    Fault fault;
    if (mesh_configure(daemon->mesh, &next, &fault) < 0) {
        settings_deinit(&next);
        handoff_refuse(handoff, "%s", fault.message);
        return;
    }
    bridge_reload(daemon->bridge, next.config);
    settings_deinit(&handoff->settings);
    handoff->settings = next;
    handoff_accept(handoff);
}

static void extend_report(void *bridge, json_t *report, uid_t asker) {
    bridge_report(bridge, report, asker);
}

static bool explain_failure(void *bridge, pid_t pid, uid_t uid, uint32_t code, Buffer *text) {
    return bridge_explain_failure(bridge, pid, uid, code, text);
}

static void close_unwanted(int fd) {
    guarded_close(&fd, UNWANTED_SENDER);
}

static bool takes_descriptors(uid_t sender) {
    static LogLimit log_limit;
    const bool has_room = file_workers_have_room(sender);
    if (!has_room && sender != UNWANTED_SENDER && log_limit_allows(&log_limit, clock_now()))
        log_warning("descriptors from uid %u are refused, because too many of its files hang",
                    sender);
    return has_room;
}

/* Before any thread starts, so that each inherits the blocked signal. */
static int prepare_process(Daemon *daemon) {
    static const CloseQuota quota = {takes_descriptors, guarded_close, guarded_receive};
    fd_limit_raise();
    safe_close_delegate(close_unwanted);
    safe_close_quota = &quota;
    signal(SIGPIPE, SIG_IGN);
    daemon->signal_fd = fd_open_signals((const int[]){SIGTERM, 0});
    return MIN(daemon->signal_fd, 0);
}

static int make_parts(Daemon *daemon) {
    const Handoff *handoff = &daemon->handoff;
    int r = prepare_process(daemon);
    if (r == 0)
        r = loop_new(&daemon->loop);
    if (r == 0 && spin_is_enabled())
        loop_allow_spinning(daemon->loop);
    if (r == 0)
        r = loop_watch_start(&daemon->signal_watch, daemon->loop, daemon->signal_fd, EPOLLIN,
                             on_signal);
    if (r == 0)
        r = loop_watch_start(&daemon->handoff_watch, daemon->loop, handoff->fd, EPOLLIN,
                             on_handoff);
    if (r == 0)
        r = bridge_new(&daemon->bridge, daemon->loop, &handoff->facts, handoff->settings.config);
    if (r == 0)
        r = mesh_new(&daemon->mesh, daemon->loop, bridge_handler(daemon->bridge));
    if (r == 0)
        r = status_new(&daemon->status, daemon->loop, daemon->mesh, handoff->status_fd,
                       (StatusCallbacks){extend_report, explain_failure, daemon->bridge});
    return r;
}

static bool run(Daemon *daemon) {
    const Handoff *handoff = &daemon->handoff;
    Fault fault;
    const int r = make_parts(daemon);
    if (r < 0) {
        handoff_refuse(handoff, "the bridge cannot start: %s", strerror(-r));
        return false;
    }
    if (mesh_configure(daemon->mesh, &handoff->settings, &fault) < 0) {
        handoff_refuse(handoff, "%s", fault.message);
        return false;
    }
    handoff_accept(handoff);
    const int result = loop_run(daemon->loop);
    if (result < 0)
        log_error("stopping: %s", strerror(-result));
    return result == 0;
}

static bool check(const Handoff *handoff) {
    Fault fault;
    const bool is_good = mesh_check(&handoff->settings, &fault);
    if (is_good)
        handoff_accept(handoff);
    else
        handoff_refuse(handoff, "%s", fault.message);
    return is_good;
}

int main(void) {
    log_set_name("bridge");
    inspector_start(holder_search_serve);
    Daemon daemon = {.signal_fd = -1};
    if (handoff_start(&daemon.handoff) < 0)
        return EXIT_FAILURE;
    bool succeeded = daemon.handoff.facts.check_only ? check(&daemon.handoff) : run(&daemon);

    status_free(daemon.status);
    mesh_free(daemon.mesh);
    if (daemon.bridge && bridge_free(daemon.bridge) < 0)
        succeeded = false;
    loop_free(daemon.loop);
    fd_close(&daemon.signal_fd);
    handoff_deinit(&daemon.handoff);
    const int status = succeeded ? EXIT_SUCCESS : EXIT_FAILURE;
    if (file_workers_are_busy()) {
        helper_process_close_after_exit();
        /* An exit handler may wait for all threads to stand still, as a leak checker's does. */
        _exit(status);
    }
    return status;
}
