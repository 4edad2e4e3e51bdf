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

/* One of binder, hwbinder and vndbinder. It is in use if its core has a driver. */
typedef struct BridgedContext {
    Core core;
    LoopHook hook;
    LoopWatch watch;
    uint64_t trim_at; /* UINT64_MAX if there has been no call since the last time */
} BridgedContext;

struct Bridge {
    BridgedContext contexts[DOMAIN_COUNT];
    FlatForm form; /* in which the context managers are spoken to */
    uid_t node_uid;
    bool is_on_kernel;
};

static bool on_poll(LoopHook *hook) {
    BridgedContext *context = CONTAINER_OF(hook, BridgedContext, hook);
    Core *core = &context->core;
    if (core->shared.error < 0)
        return false;
    core->shared.now = MAX(core->shared.now, loop_now(core->shared.loop));
    const bool found = core_poll(core);
    if (core->shared.error < 0) {
        log_error("the binder driver has gone: %s", strerror(-core->shared.error));
        loop_exit(core->shared.loop, core->shared.error);
    }
    if (found) {
        context->trim_at = core->shared.now + REST_NS;
    } else if (context->trim_at <= core->shared.now) {
        context->trim_at = UINT64_MAX;
        malloc_trim(0);
    }
    return found;
}

static bool on_sleep(LoopHook *hook, uint64_t *deadline) {
    BridgedContext *context = CONTAINER_OF(hook, BridgedContext, hook);
    Core *core = &context->core;
    const uint64_t own = MIN(core_deadline(core), context->trim_at);
    *deadline = MIN(*deadline, own);
    return own > core->shared.now && core->shared.driver->ops->sleep(core->shared.driver, deadline);
}

static void on_wake(LoopHook *hook) {
    Core *core = &CONTAINER_OF(hook, BridgedContext, hook)->core;
    core->shared.now = clock_now();
    core->shared.driver->ops->wake(core->shared.driver);
}

static void on_readable(LoopWatch *watch, UNUSED uint32_t events) {
    Driver *driver = CONTAINER_OF(watch, BridgedContext, watch)->core.shared.driver;
    driver->ops->notice(driver);
}

static int prepare_kernel(void) {
    if (geteuid() == 0) {
        log_error("on the kernel's driver remote callers appear as the bridge's user, so it must "
                  "not run as root; set `user` in [node] to another");
        return -EPERM;
    }
    const int r = fd_arrays_start();
    if (r < 0)
        log_warning("a file in an array of descriptors can hold up the bridge, which cannot "
                    "give a thread a table of its own: %s",
                    strerror(-r));
    return 0;
}

static int open_driver(Bridge *bridge, const HandoffFacts *facts, Domain domain, Driver **driver) {
    DeviceAddress address = {.kernel = bridge->is_on_kernel, .domain = domain};
    int r;
    if (address.kernel) {
        /* The other contexts' devices lie beside binder's. */
        const char *slash = strrchr(facts->device, '/');
        if (domain != DOMAIN_BINDER && slash)
            snprintf(address.path, sizeof address.path, "%.*s/%s", (int)(slash - facts->device),
                     facts->device, domain_name(domain));
        else
            snprintf(address.path, sizeof address.path, "%s", facts->device);
        r = driver_open_kernel(driver, &address, &bridge->form);
    } else {
        r = paths_find_runtime_dir(address.path);
        if (r == 0)
            r = driver_open_userspace(driver, &address, facts->token);
    }
    char explanation[DEVICE_EXPLANATION_SIZE];
    if (r < 0 && domain == DOMAIN_BINDER)
        log_error("%s", device_explain(explanation, &address, r));
    else if (r < 0)
        log_warning("the names of %s stay on this host: %s", domain_name(domain),
                    device_explain(explanation, &address, r));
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

static Core *first_core(Bridge *bridge) {
    return &bridge->contexts[DOMAIN_BINDER].core;
}

static int start_context(Bridge *bridge, Loop *loop, const HandoffFacts *facts,
                         const Config *config, Domain domain) {
    BridgedContext *context = &bridge->contexts[domain];
    Core *core = &context->core;
    const bool is_first = domain == DOMAIN_BINDER;
    Driver *driver = NULL;
    int r = open_driver(bridge, facts, domain, &driver);
    if (!driver)
        return is_first ? r : 0;
    context->trim_at = UINT64_MAX;
    context->hook = (LoopHook){.poll = on_poll, .sleep = on_sleep, .wake = on_wake};
    loop_hook_add(&context->hook, loop);
    r = is_first ? core_init(core, driver, loop, config)
                 : core_init_next(core, first_core(bridge), driver, domain);
    core->shared.now = clock_now();
    core->manager_sync =
        is_first && facts->foreign_manager
            ? manager_sync_new_foreign(&core->directory, &core->threads, &bridge->form)
            : manager_sync_new_own(&core->directory, &core->threads, facts->token);
    if (r == 0)
        r = loop_watch_start(&context->watch, loop, driver->fd, EPOLLIN, on_readable);
    if (r < 0)
        log_error("cannot start the bridge: %s", strerror(-r));
    return r;
}

int bridge_new(Bridge **result, Loop *loop, const HandoffFacts *facts, const Config *config) {
    Bridge *bridge = memory_zeroed(sizeof *bridge);
    bridge->is_on_kernel = facts->driver == DRIVER_KERNEL;
    bridge->node_uid = facts->node_uid;
    note_config(bridge, config);
    /* A stream may be the terminal in whose background the node runs. */
    signal(SIGTTIN, SIG_IGN);
    signal(SIGTTOU, SIG_IGN);
    /* It comes if a file is opened in the instant for which the bridge has a lease on it. */
    signal(SIGIO, SIG_IGN);
    int r = bridge->is_on_kernel ? prepare_kernel() : 0;
    for (Domain domain = 0; domain < DOMAIN_COUNT && r == 0; domain++)
        if (domain == DOMAIN_BINDER || facts->other_contexts[domain])
            r = start_context(bridge, loop, facts, config, domain);
    if (r < 0) {
        bridge_free(bridge);
        return r;
    }
    *result = bridge;
    return 0;
}

int bridge_free(Bridge *bridge) {
    int result = 0;
    for (unsigned domain = DOMAIN_COUNT; domain-- > 0;) {
        BridgedContext *context = &bridge->contexts[domain];
        Driver *driver = context->core.shared.driver;
        if (!driver)
            continue;
        loop_hook_remove(&context->hook);
        loop_watch_stop(&context->watch);
        const int r = core_deinit(&context->core);
        result = MIN(result, r);
        driver->ops->free(driver);
    }
    fd_arrays_stop();
    free(bridge);
    return result;
}

SessionHandler *bridge_handler(Bridge *bridge) {
    return &first_core(bridge)->handler;
}

void bridge_reload(Bridge *bridge, const Config *config) {
    note_config(bridge, config);
    for (Core *core = first_core(bridge); core; core = core->next)
        core_reload(core, config);
}

void bridge_report(Bridge *bridge, json_t *status, uid_t asker) {
    for (const Core *core = first_core(bridge); core; core = core->next)
        status_report_add(core, status, asker, asker == 0 || asker == bridge->node_uid);
}

bool bridge_explain_failure(Bridge *bridge, pid_t pid, uid_t uid, uint32_t code, Buffer *text) {
    for (Core *core = first_core(bridge); core; core = core->next) {
        const FailureRecord *record = failure_log_claim(&core->failures, pid, uid, code);
        if (record)
            return buffer_printf(text, "the call to %s%s failed: %s",
                                 record->peer[0] ? "peer " : "another node", record->peer,
                                 record->reason) == 0;
    }
    return false;
}
