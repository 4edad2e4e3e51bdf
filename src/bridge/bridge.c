/* Connects the state machine of core.h to the event loop, the clock and a real driver. */
#include "bridge/bridge.h"
#include "base/clock.h"
#include "base/paths.h"
#include "bridge/drivers/kernel-fd-arrays.h"
#include "bridge/status-report.h"
#include <malloc.h>
#include <signal.h>
#include <stdio.h>

/* After so long without a call, the memory that the last ones needed goes back to the system. */
#define REST_NS (2 * NS_PER_SECOND)

struct Bridge {
    Core core;
    FlatForm form; /* in which the context manager is spoken to */
    LoopHook hook;
    LoopWatch watch;
    uint64_t trim_at; /* UINT64_MAX if there has been no call since the last time */
    uid_t node_uid;
    bool is_on_kernel;
};

static bool on_poll(LoopHook *hook) {
    Bridge *bridge = CONTAINER_OF(hook, Bridge, hook);
    Core *core = &bridge->core;
    if (core->shared.error < 0)
        return false;
    core->shared.now = MAX(core->shared.now, loop_now(core->shared.loop));
    const bool found = core_poll(core);
    if (core->shared.error < 0) {
        log_error("the binder driver has gone: %s", strerror(-core->shared.error));
        loop_exit(core->shared.loop, core->shared.error);
    }
    if (found) {
        bridge->trim_at = core->shared.now + REST_NS;
    } else if (bridge->trim_at <= core->shared.now) {
        bridge->trim_at = UINT64_MAX;
        malloc_trim(0);
    }
    return found;
}

static bool on_sleep(LoopHook *hook, uint64_t *deadline) {
    Bridge *bridge = CONTAINER_OF(hook, Bridge, hook);
    Core *core = &bridge->core;
    const uint64_t own = MIN(core_deadline(core), bridge->trim_at);
    *deadline = MIN(*deadline, own);
    return own > core->shared.now && core->shared.driver->ops->sleep(core->shared.driver, deadline);
}

static void on_wake(LoopHook *hook) {
    Core *core = &CONTAINER_OF(hook, Bridge, hook)->core;
    core->shared.now = clock_now();
    core->shared.driver->ops->wake(core->shared.driver);
}

static void on_readable(LoopWatch *watch, UNUSED uint32_t events) {
    Driver *driver = CONTAINER_OF(watch, Bridge, watch)->core.shared.driver;
    driver->ops->notice(driver);
}

static int open_driver(Bridge *bridge, const HandoffFacts *facts, Driver **driver) {
    DeviceAddress address = {.kernel = bridge->is_on_kernel, .domain = facts->domain};
    int r;
    if (address.kernel && geteuid() == 0) {
        log_error("on the kernel's driver remote callers appear as the bridge's user, so it must "
                  "not run as root; set `user` in [node] to another");
        return -EPERM;
    }
    if (address.kernel) {
        snprintf(address.path, sizeof address.path, "%s", facts->device);
        r = fd_arrays_start();
        if (r < 0)
            log_warning("a file in an array of descriptors can hold up the bridge, which cannot "
                        "give a thread a table of its own: %s",
                        strerror(-r));
        r = driver_open_kernel(driver, &address, &bridge->form);
    } else {
        r = paths_find_runtime_dir(address.path);
        if (r == 0)
            r = driver_open_userspace(driver, &address, facts->token);
    }
    if (r < 0) {
        char explanation[DEVICE_EXPLANATION_SIZE];
        log_error("%s", device_explain(explanation, &address, r));
    }
    return r;
}

static void note_config(Bridge *bridge, const Config *config) {
    bridge->form = (FlatForm){dialect_of(config->node.android), MARKER_SYSTEM};
    for (size_t i = 0; i < config->n_peers && bridge->is_on_kernel; i++)
        if (config->peers[i].uid_map.count > 0)
            log_warning("on the kernel's driver callers from %s appear as uid %u, whatever its "
                        "uid_map says",
                        config->peers[i].name, geteuid());
}

int bridge_new(Bridge **result, Loop *loop, const HandoffFacts *facts, const Config *config) {
    Bridge *bridge = memory_zeroed(sizeof *bridge);
    Core *core = &bridge->core;
    Driver *driver = NULL;
    bridge->is_on_kernel = facts->driver == DRIVER_KERNEL;
    note_config(bridge, config);
    int r = open_driver(bridge, facts, &driver);
    if (!driver) {
        fd_arrays_stop();
        free(bridge);
        return r;
    }
    /* A stream may be the terminal in whose background the node runs. */
    signal(SIGTTIN, SIG_IGN);
    signal(SIGTTOU, SIG_IGN);
    /* It comes if a file is opened in the instant for which the bridge has a lease on it. */
    signal(SIGIO, SIG_IGN);
    bridge->trim_at = UINT64_MAX;
    bridge->node_uid = facts->node_uid;
    bridge->hook = (LoopHook){.poll = on_poll, .sleep = on_sleep, .wake = on_wake};
    loop_hook_add(&bridge->hook, loop);
    r = core_init(core, driver, loop, config);
    core->shared.now = clock_now();
    core->manager_sync =
        facts->foreign_manager
            ? manager_sync_new_foreign(&core->directory, &core->threads, &bridge->form)
            : manager_sync_new_own(&core->directory, &core->threads, facts->token);
    if (r == 0)
        r = loop_watch_start(&bridge->watch, loop, driver->fd, EPOLLIN, on_readable);
    if (r < 0) {
        log_error("cannot start the bridge: %s", strerror(-r));
        bridge_free(bridge);
        return r;
    }
    *result = bridge;
    return 0;
}

int bridge_free(Bridge *bridge) {
    Driver *driver = bridge->core.shared.driver;
    loop_hook_remove(&bridge->hook);
    loop_watch_stop(&bridge->watch);
    const int r = core_deinit(&bridge->core);
    driver->ops->free(driver);
    fd_arrays_stop();
    free(bridge);
    return r;
}

SessionHandler *bridge_handler(Bridge *bridge) {
    return &bridge->core.handler;
}

void bridge_reload(Bridge *bridge, const Config *config) {
    note_config(bridge, config);
    core_reload(&bridge->core, config);
}

void bridge_report(Bridge *bridge, json_t *status, uid_t asker) {
    status_report_add(&bridge->core, status, asker, asker == 0 || asker == bridge->node_uid);
}
