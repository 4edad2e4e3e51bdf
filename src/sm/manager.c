#include "sm/manager.h"
#include "sm/feed.h"
#include "sm/lazy.h"
#include "sm/methods.h"
#include "sm/private.h"
#include "sm/service.h"
#include <assert.h>
#include <bindermesh/object.h>

int manager_init(Manager *manager, Host *host, const Config *config, const HandoffFacts *facts,
                 const struct flat_binder_object *self) {
    *manager = (Manager){.host = host, .config = config, .facts = *facts, .self = *self};
    manager->speakers.users = &manager->users;
    refs_init(&manager->refs, host);
    registry_init(&manager->registry, config->node.name);
    list_init(&manager->feeds);
    list_init(&manager->client_callbacks);

    Offer *offer = registry_insert(&manager->registry, config, MANAGER_NAME, config->node.name);
    if (!offer)
        return -ENOMEM;
    offer->priority = DUMP_PRIORITY_DEFAULT;
    offer->pid = getpid();
    return 0;
}

void manager_deinit(Manager *manager) {
    refs_reap_all(&manager->refs, manager);
    while (manager->registry.offers)
        service_withdraw(manager, manager->registry.offers);
    speakers_deinit(&manager->speakers);
    registry_deinit(&manager->registry);
    assert(!manager->users.by_uid && !manager->refs.by_handle);
}

void manager_reload(Manager *manager, const Config *config, uint64_t now) {
    manager->now = now;
    manager->config = config;
    refs_reap(&manager->refs, manager);
    services_rerank(manager);
    /* New rules change what a list shows. */
    manager->registry.generation++;
}

int manager_serve(Manager *manager, Caller *caller, uint32_t code, FlatReader request,
                  FlatWriter *reply, uint64_t now) {
    /* Unlike other objects, Android's managers answer this with nothing in every release. */
    if (code == BM_CODE_PING)
        return 0;
    if (code > BM_LAST_CODE)
        return BM_UNKNOWN_TRANSACTION;
    manager->now = now;
    refs_reap(&manager->refs, manager);

    Call call = {.manager = manager, .caller = caller, .reply = reply};
    call.speaker = speakers_get(&manager->speakers, caller->pid, caller->uid, now);
    const bool is_private = code >= PRIVATE_HELLO && code < PRIVATE_END;
    const int status = (is_private ? private_serve : methods_serve)(&call, code, request);
    return status ?: reply->error;
}

uint64_t manager_run(Manager *manager, uint64_t now) {
    manager->now = now;
    refs_reap(&manager->refs, manager);
    const uint64_t next_tick = lazy_run(manager);
    const uint64_t next_retry = feeds_run(manager);
    return MIN(next_tick, next_retry);
}
