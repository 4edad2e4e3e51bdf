#include "bridge/lib/lazy.h"
#include "base/clock.h"

static const char *const provided_names[DOMAIN_COUNT] = {
    [DOMAIN_BINDER] = "binder:lazy",
    [DOMAIN_HWBINDER] = "hwbinder:a@1.0::I/lazy",
    [DOMAIN_VNDBINDER] = "vndbinder:lazy",
};

const char *lazy_provided_name(unsigned host, Domain domain) {
    return (host + domain) % 3 == 2 ? NULL : provided_names[domain];
}

static const char *name_of(const Host *host) {
    return strchr(provided_names[host->world->domain], ':') + 1;
}

static bool declares_to(const Host *from, const Host *host) {
    return lazy_provided_name(from->index, from->world->domain) && !from->is_restricted &&
           host != from && !host->world->are_strangers[host->index][from->index];
}

static bool is_running(const Host *host) {
    return host->lazy_thing && host->world->things[host->lazy_thing].host;
}

bool lazy_take_change(Host *host, const NameChange *change) {
    if (strcmp(change->name, name_of(host)) != 0)
        return false;
    const unsigned from = (unsigned)(change->node[1] - '0');
    LazyImport *import = &host->lazy_imports[from];
    REQUIRE(lazy_provided_name(from, host->world->domain));
    if (change->kind == NAME_DECLARED || change->kind == NAME_UNDECLARED) {
        REQUIRE(import->is_declared == (change->kind == NAME_UNDECLARED));
        REQUIRE(change->kind == NAME_DECLARED || !host->world->is_calm);
        import->is_declared = !import->is_declared;
    } else if (change->kind == NAME_LENT) {
        REQUIRE(!import->client);
        import->client = change->service.object;
    } else {
        REQUIRE(!change->service.object);
        import->is_registered = change->kind == NAME_REGISTERED;
    }
    return true;
}

void lazy_announce(Host *host) {
    const struct flat_binder_object flat = fake_handle_object(host->lazy_thing, true);
    const Service service = {
        .object = is_running(host) ? object_from_flat(&host->core.objects, &flat) : NULL};
    directory_set_local(&host->core.directory, name_of(host), &service);
}

bool lazy_answer_demand(Host *host, const Demand *demand) {
    World *world = host->world;
    if (strcmp(demand->name, name_of(host)) != 0)
        return false;
    REQUIRE(lazy_provided_name(host->index, world->domain) && !host->is_restricted);
    /* Each look-up is heard of once at most, however often its message is sent. */
    REQUIRE(demand->wants_object || world->n_lazy_look_ups[host->index]-- > 0);
    if (demand->may_start && !is_running(host)) {
        REQUIRE(world->n_things + 1 < FAKE_HANDLES);
        host->lazy_thing = ++world->n_things;
        world->things[host->lazy_thing].host = host;
    }
    lazy_announce(host);
    return true;
}

void lazy_look_up(Host *host, unsigned from) {
    const LazyImport *import = &host->lazy_imports[from];
    if (import->client || (!import->is_registered && !import->is_declared))
        return;
    host->world->has_lazy_clients = true;
    host->world->n_lazy_look_ups[from]++;
    (import->is_registered ? directory_borrow : directory_start)(
        &host->core.directory, name_of(host), network_node_name(from));
    host_take_name_changes(host);
}

void lazy_release(Host *host, unsigned from) {
    LazyImport *import = &host->lazy_imports[from];
    /* Even if the service exited just as it was looked up. */
    REQUIRE(!import->client || !import->client->is_dead || !host->world->is_calm);
    object_drop(import->client, true);
    import->client = NULL;
}

void lazy_try_exit(Host *host) {
    if (!is_running(host) || thing_is_held(host->world, host->lazy_thing, true))
        return;
    const uint32_t thing = host->lazy_thing;
    host->lazy_thing = 0;
    lazy_announce(host);
    thing_kill(host->world, thing);
}

/* With no client on any host, no bridge keeps a service running. */
static void require_all_exit(World *world) {
    for (unsigned i = 0; i < world->n_hosts; i++)
        for (unsigned from = 0; from < world->n_hosts; from++)
            lazy_release(&world->hosts[i], from);
    if (!world->is_calm)
        world_run(world, NETWORK_TIMEOUT_MS * NS_PER_MS);
    world_settle(world);
    for (unsigned i = 0; i < world->n_hosts; i++) {
        lazy_try_exit(&world->hosts[i]);
        REQUIRE(!is_running(&world->hosts[i]));
    }
    world_settle(world);
}

static void look_up_all(Host *host) {
    for (unsigned from = 0; from < host->world->n_hosts; from++)
        lazy_look_up(host, from);
    world_settle(host->world);
}

void lazy_finish(World *world) {
    Host *const end = world->hosts + world->n_hosts;
    require_all_exit(world);
    for (const Host *host = world->hosts; host < end; host++) {
        for (const Host *from = world->hosts; from < end; from++) {
            const LazyImport *import = &host->lazy_imports[from->index];
            REQUIRE(import->is_declared == declares_to(from, host) && !import->is_registered);
        }
    }

    /* The first look-up starts a service, and the second makes a client that keeps it running. */
    Host *client = &world->hosts[network_random(world->network, world->n_hosts)];
    look_up_all(client);
    look_up_all(client);
    for (Host *from = world->hosts; from < end; from++) {
        lazy_try_exit(from);
        REQUIRE(is_running(from) == declares_to(from, client));
    }
    require_all_exit(world);
}
