#include "sm/names/manager.h"
#include "sm/names/declaration.h"
#include "sm/names/feed.h"
#include "sm/names/lazy-service.h"
#include "sm/names/loan.h"
#include "sm/names/restoration.h"
#include "sm/names/service.h"
#include "sm/names/unclaimed.h"
#include <assert.h>

static int add_own_names(Manager *manager) {
    static const char *const aidl[] = {MANAGER_NAME, NULL};
    static const char *const hidl[] = {HIDL_MANAGER(0) "/default", HIDL_MANAGER(1) "/default",
                                       HIDL_MANAGER(2) "/default", NULL};
    const Config *config = manager->config;
    for (const char *const *name = manager_is_hidl(manager) ? hidl : aidl; *name; name++) {
        Offer *offer = registry_insert(&manager->registry, config, *name, config->node.name);
        if (!offer)
            return -ENOMEM;
        offer->priority = DUMP_PRIORITY_DEFAULT;
        offer->pid = getpid();
    }
    return 0;
}

int manager_init(Manager *manager, Platform *platform, const Config *config,
                 const HandoffFacts *facts, const struct flat_binder_object *self) {
    *manager = (Manager){.platform = platform, .config = config, .facts = *facts, .self = *self};
    manager->known_callers.users = &manager->users;
    manager->known_callers.journal = &manager->registrations.journal;
    refs_init(&manager->refs, platform);
    registry_init(&manager->registry, config->node.name);
    list_init(&manager->feeds);
    list_init(&manager->unrestored);
    manager->restore_at = UINT64_MAX;
    list_init(&manager->loans);
    list_init(&manager->client_callbacks);

    return add_own_names(manager);
}

void manager_deinit(Manager *manager) {
    restoration_close(manager);
    refs_reap_all(&manager->refs, manager);
    while (manager->registry.offers)
        service_withdraw(manager, manager->registry.offers);
    declarations_clear(manager);
    loans_deinit(manager);
    known_callers_deinit(&manager->known_callers);
    registry_deinit(&manager->registry);
    assert(!manager->users.by_uid && !manager->refs.by_handle);
}

void manager_reload(Manager *manager, const Config *config, uint64_t now) {
    manager->now = now;
    manager->config = config;
    refs_reap(&manager->refs, manager);
    services_rerank(manager);
    restoration_apply(manager);
    /* New rules change what a list shows. */
    manager->registry.generation++;
}

uint64_t manager_run(Manager *manager, uint64_t now) {
    manager->now = now;
    refs_reap(&manager->refs, manager);
    const uint64_t next_restoration = restoration_run(manager);
    const uint64_t next_log = unclaimed_run(manager);
    const uint64_t next_tick = lazy_run(manager);
    const uint64_t next_retry = feeds_run(manager);
    const uint64_t next_return = loans_run(manager);
    return MIN(MIN(MIN(next_restoration, next_log), MIN(next_tick, next_retry)), next_return);
}
