#include "bridge/lib/world.h"
#include "base/clock.h"
#include "bridge/lib/lazy.h"

// NOLINTNEXTLINE(bugprone-macro-parentheses): `each` is a declarator
#define CONTEXT_FOR_EACH(each, any) for (World *each = (any)->first; each; each = each->next)

typedef struct Note {
    uint64_t domain;
    uint32_t errand;
    uint32_t target;
    uint32_t stream;
    uint32_t sequence;
    uint32_t things[WORLD_CARRIED];
    struct flat_binder_object objects[WORLD_CARRIED];
} Note;

/* The two contexts of AIDL have the same names, for different things. */
static const char *name_text(const Host *host, unsigned name) {
    static const char *const texts[2][WORLD_NAMES] = {{"0", "1", "2"},
                                                      {"a@1.0::I/0", "a@1.0::I/1", "a@1.0::I/2"}};
    return texts[host->world->domain == DOMAIN_HWBINDER][name];
}

static unsigned name_number(const Host *host, const char *text) {
    for (unsigned name = 0;; name++) {
        REQUIRE(name < WORLD_NAMES);
        if (strcmp(text, name_text(host, name)) == 0)
            return name;
    }
}

bool holding_is_dead(Host *host, Holding holding) {
    return holding.proxy ? fake_proxy(&host->driver, holding.proxy)->is_retired
                         : !host->world->things[holding.thing].host;
}

static void count_holding(Host *host, Holding holding, int change) {
    if (holding.proxy)
        fake_hold(&host->driver, holding.proxy, holding.strong, change);
}

void host_drop(Host *host, size_t index) {
    count_holding(host, host->holdings[index], -1);
    host->holdings[index] = host->holdings[--host->n_holdings];
}

static Holding keep(Host *host, Holding holding) {
    if (host->n_holdings == HOST_HOLDINGS)
        host_drop(host, network_random(host->world->network, HOST_HOLDINGS));
    count_holding(host, holding, 1);
    return host->holdings[host->n_holdings++] = holding;
}

Holding host_find(const Host *host, uint32_t thing) {
    for (size_t i = host->n_holdings; i-- > 0;)
        if (host->holdings[i].thing == thing)
            return host->holdings[i];
    return (Holding){0};
}

static struct flat_binder_object flat_of(Holding holding) {
    return holding.proxy ? local_binder(holding.proxy, holding.strong)
                         : fake_handle_object(holding.thing, holding.strong);
}

static Holding holding_of(const Host *host, uint32_t thing, const struct flat_binder_object *flat) {
    const uint64_t proxy = host->driver.base.ops->recognise(host->core.shared.driver, flat);
    REQUIRE(proxy || flat->handle == thing);
    return (Holding){thing, proxy, flat_is_strong(flat->hdr.type)};
}

/* The result points into static memory, which the fake driver copies. */
static struct binder_transaction_data write_note(const Host *host, Note note, const Load *load) {
    static const binder_size_t offsets[WORLD_CARRIED] = {offsetof(Note, objects[0]),
                                                         offsetof(Note, objects[1])};
    static uint8_t bytes[1 << 20];
    note.domain = host->world->domain;
    for (uint32_t i = 0; i < load->n_carried; i++) {
        note.things[i] = load->carried[i].thing;
        note.objects[i] = flat_of(load->carried[i]);
    }
    memcpy(bytes, &note, sizeof note);
    return (struct binder_transaction_data){.data_size = sizeof note + load->padding,
                                            .offsets_size = load->n_carried * sizeof offsets[0],
                                            .data.ptr = {(uintptr_t)bytes, (uintptr_t)offsets}};
}

static Note read_note(const Host *host, const FakeTransaction *transaction) {
    Note note;
    REQUIRE(transaction->transaction_data.data_size >= sizeof note);
    memcpy(&note, (const void *)transaction->transaction_data.data.ptr.buffer, sizeof note);
    REQUIRE(note.domain == host->world->domain);
    return note;
}

static void keep_carried(Host *host, const Note *note) {
    for (size_t i = 0; i < WORLD_CARRIED && note->things[i]; i++)
        keep(host, holding_of(host, note->things[i], &note->objects[i]));
}

static void require_one_thread(const Host *host, const FakeThread *chosen, uint32_t chain) {
    LIST_FOR_EACH (thread, &host->driver.threads, FakeThread, entry)
        if (thread->depth > 0)
            REQUIRE((((const Errand *)thread->stack[0])->chain == chain) == (thread == chosen));
}

static void *on_call(FakeDriver *driver, FakeThread *thread, const FakeTransaction *call,
                     uid_t uid) {
    Host *host = CONTAINER_OF(driver, Host, driver);
    World *world = host->world;
    const Note note = read_note(host, call);
    REQUIRE(call->transaction_data.target.handle == note.target && uid == CONFIG_NOBODY);
    if (call->transaction_data.flags & TF_ONE_WAY) {
        if (world->things[note.target].is_stalled)
            return NULL;
        REQUIRE(note.sequence == world->streams[note.stream].received++);
        keep_carried(host, &note);
        return host;
    }
    Errand *errand = &world->errands[note.errand];
    REQUIRE(!errand->has_run);
    if (world->is_calm)
        require_one_thread(host, thread, errand->chain);
    errand->has_run = true;
    errand->callee = host;
    errand->thread = thread;
    keep_carried(host, &note);
    return errand;
}

static void on_reply(FakeDriver *driver, void *tag, const FakeTransaction *reply) {
    Host *host = CONTAINER_OF(driver, Host, driver);
    Errand *errand = tag;
    if (!host->is_running)
        return;
    REQUIRE(!errand->has_ended && errand->caller == host);
    errand->has_ended = true;
    errand->has_failed = !reply || reply->transaction_data.data_size < sizeof(Note);
    REQUIRE(!errand->has_failed || !host->world->is_calm);
    if (errand->parent)
        errand->parent->is_waiting = false;
    if (!errand->has_failed) {
        const Note note = read_note(host, reply);
        REQUIRE(note.errand == errand->number && errand->has_run);
        keep_carried(host, &note);
    }
}

Errand *host_call(Host *host, Errand *parent, Holding target, const Load *load) {
    World *world = host->world;
    REQUIRE(world->n_errands < WORLD_CALLS);
    const uint32_t number = world->n_errands++;
    Errand *errand = &world->errands[number];
    *errand = (Errand){.number = number,
                       .chain = parent ? parent->chain : number,
                       .caller = host,
                       .parent = parent,
                       .thing = target.thing};
    struct binder_transaction_data call =
        write_note(host, (Note){.errand = number, .target = target.thing}, load);
    call.target.ptr = target.proxy;
    if (parent)
        parent->is_waiting = true;
    fake_call(&host->driver, parent ? parent->thread : NULL, &call, errand);
    return errand;
}

static uint32_t stream_of(Host *host, uint64_t proxy) {
    static const uint32_t none = 0;
    while (host->streams.size <= proxy * sizeof none)
        REQUIRE(buffer_append(&host->streams, &none, sizeof none) == 0);
    uint32_t *stream = (uint32_t *)host->streams.data + proxy;
    if (!*stream)
        *stream = ++host->world->n_streams;
    return *stream;
}

bool host_call_oneway(Host *host, Holding target, const Load *load) {
    if (fake_proxy(&host->driver, target.proxy)->refuses_oneway)
        return false;
    const uint32_t stream = stream_of(host, target.proxy);
    const Note note = {
        .target = target.thing, .stream = stream, .sequence = host->world->streams[stream].sent++};
    struct binder_transaction_data call = write_note(host, note, load);
    call.target.ptr = target.proxy;
    call.flags = TF_ONE_WAY;
    fake_call(&host->driver, NULL, &call, NULL);
    return true;
}

bool errand_can_go_on(const Errand *errand) {
    return errand->callee && !errand->is_waiting;
}

void errand_answer(Errand *errand, const Load *load) {
    const struct binder_transaction_data reply =
        write_note(errand->callee, (Note){.errand = errand->number}, load);
    REQUIRE(errand->thread->stack[errand->thread->depth - 1] == errand);
    fake_reply(errand->thread, errand->callee->world->things[errand->thing].host ? &reply : NULL);
    errand->callee = NULL;
}

Holding host_make_thing(Host *host) {
    World *world = host->world;
    REQUIRE(world->n_things + 1 < FAKE_HANDLES);
    world->things[++world->n_things].host = host;
    return keep(host, (Holding){.thing = world->n_things, .strong = true});
}

void thing_kill(World *world, uint32_t thing) {
    if (world->things[thing].host)
        fake_kill(&world->things[thing].host->driver, thing);
    world->things[thing].host = NULL;
}

bool thing_is_held(const World *world, uint32_t thing, bool strong) {
    return world->things[thing].host->driver.handles[thing].counts[strong] > 0;
}

static void announce_name(Host *host, unsigned name) {
    const Holding holding = host->names[name];
    const struct flat_binder_object flat = flat_of(holding);
    /* The priority tells whoever looks the name up which thing it must be. */
    const Service service = {holding.thing ? object_from_flat(&host->core.objects, &flat) : NULL,
                             .priority = holding.thing};
    directory_set_local(&host->core.directory, name_text(host, name), &service);
}

void host_set_name(Host *host, unsigned name, Holding holding) {
    count_holding(host, holding, 1);
    count_holding(host, host->names[name], -1);
    host->names[name] = holding;
    announce_name(host, name);
}

Object *host_take_name_changes(Host *host) {
    Object *lent = NULL;
    NameChange change;
    while (directory_take_change(&host->core.directory, &change)) {
        if (lazy_take_change(host, &change))
            continue;
        Service *import = &host->imports[change.node[1] - '0'][name_number(host, change.name)];
        Object **held = change.kind == NAME_LENT ? &lent : &import->object;
        object_drop(*held, true);
        *held = change.service.object;
        import->priority = change.service.priority;
    }
    return lent;
}

Holding host_look_up(Host *host, unsigned from, unsigned name) {
    const Service *service = &host->imports[from][name];
    Object *object = service->object;
    object_hold(object, true);
    /* A claim gives whatever has the name by then, and the test must know which thing that is. */
    if (!object && service->priority == host->world->hosts[from].names[name].thing) {
        directory_borrow(&host->core.directory, name_text(host, name),
                         (char[]){'n', (char)('0' + from), '\0'});
        object = host_take_name_changes(host);
    }
    Holding holding = {0};
    struct flat_binder_object flat;
    if (object && !object->is_dead) {
        REQUIRE(object_to_flat(object, true, &flat) == 0);
        holding = keep(host, holding_of(host, service->priority, &flat));
    }
    object_drop(object, true);
    return holding;
}

bool world_has_open_claims(const World *world) {
    for (unsigned i = 0; i < world->n_hosts; i++)
        if (world->hosts[i].is_running)
            INDEX_FOR_EACH (peer, &world->hosts[i].core.shared.peers, Peer, by_name)
                if (peer_objects(peer)->n_claims > 0)
                    return true;
    return false;
}

/* As a servicemanager does. */
static bool answer_demands(Host *host) {
    Demand demand;
    bool found = false;
    for (; directory_take_demand(&host->core.directory, &demand); found = true)
        if (!lazy_answer_demand(host, &demand))
            announce_name(host, name_number(host, demand.name));
    return found;
}

/*
 * One thing is one proxy on a host, and none on its own. That holds only while all is calm: a home
 * that has lost a session gives the thing a new identity, maybe before the holder has noticed.
 */
static void check_identity(Host *host) {
    for (size_t i = 0; i < host->n_holdings && host->world->is_calm; i++) {
        const Holding one = host->holdings[i];
        REQUIRE(!holding_is_dead(host, one));
        if (!one.proxy)
            continue;
        REQUIRE(host->world->things[one.thing].host != host);
        for (size_t j = 0; j < i; j++)
            REQUIRE((host->holdings[j].thing == one.thing) ==
                    (host->holdings[j].proxy == one.proxy));
    }
}

static void host_poll(Host *host) {
    host->core.shared.now = network_now(host->world->network);
    while (core_poll(&host->core) || core_deadline(&host->core) == 0 || answer_demands(host))
        continue;
    REQUIRE(host->core.shared.error == 0);
    for (unsigned name = 0; name < WORLD_NAMES; name++)
        if (host->names[name].thing && holding_is_dead(host, host->names[name]))
            host_set_name(host, name, (Holding){0});
    host_take_name_changes(host);
    check_identity(host);
}

static void poll_hosts(World *any) {
    CONTEXT_FOR_EACH (world, any)
        for (unsigned i = 0; i < world->n_hosts; i++)
            if (world->hosts[i].is_running)
                host_poll(&world->hosts[i]);
}

void world_run(World *world, uint64_t duration_ns) {
    poll_hosts(world);
    network_run(world->network, duration_ns);
    poll_hosts(world);
}

/* A bridge that has sent something since its writer was reset still has that in there. */
static bool is_quiet(const World *any) {
    CONTEXT_FOR_EACH (world, any)
        for (unsigned i = 0; i < world->n_hosts; i++) {
            const Host *host = &world->hosts[i];
            if (host->is_running && (host->core.shared.writer.buffer.size > 0 ||
                                     !list_is_empty(&host->core.oneway.unacknowledged) ||
                                     !list_is_empty(&host->core.objects.to_review)))
                return false;
        }
    return true;
}

void world_settle(World *world) {
    for (unsigned quiet_rounds = 0, round = 0; quiet_rounds < 2; round++) {
        REQUIRE(round < 1000);
        CONTEXT_FOR_EACH (each, world)
            for (unsigned i = 0; i < world->n_hosts; i++)
                wire_writer_reset(&each->hosts[i].core.shared.writer);
        world_run(world, 40 * NS_PER_MS);
        REQUIRE(network_settle(world->network));
        poll_hosts(world);
        quiet_rounds = is_quiet(world) ? quiet_rounds + 1 : 0;
    }
}

static void make_configs(Host *host) {
    static const char *patterns[2][DOMAIN_COUNT] = {{"*", "hwbinder:*", "vndbinder:*"},
                                                    {"0", "hwbinder:*/0", "vndbinder:0"}};
    host->provider = (ServiceConfig){.name = "lazy", .provides = {host->provides, 0}};
    for (Domain domain = 0; domain < DOMAIN_COUNT; domain++)
        if (lazy_provided_name(host->index, domain))
            host->provides[host->provider.provides.count++] =
                lazy_provided_name(host->index, domain);
    for (int restricted = 0; restricted < 2; restricted++) {
        Config *config = &host->configs[restricted];
        *config = (Config){.node = {network_node_name(host->index), .android = RELEASE_DEFAULT},
                           .peers = host->peers[restricted],
                           .services = &host->provider,
                           .n_services = 1};
        for (unsigned other = 0; other < host->world->n_hosts; other++)
            if (other != host->index && !host->world->are_strangers[host->index][other])
                config->peers[config->n_peers++] =
                    (PeerConfig){.name = network_node_name(other),
                                 .exports = {patterns[restricted], DOMAIN_COUNT},
                                 .imports = {patterns[0], DOMAIN_COUNT},
                                 .timeout_ns = NETWORK_TIMEOUT_MS * NS_PER_MS};
    }
}

void host_restrict(Host *any, bool is_restricted) {
    const Config *config = &any->world->first->hosts[any->index].configs[is_restricted];
    CONTEXT_FOR_EACH (world, any->world) {
        Host *host = &world->hosts[any->index];
        host->is_restricted = is_restricted;
        core_reload(&host->core, config);
        for (unsigned name = 0; name < WORLD_NAMES; name++)
            announce_name(host, name);
        lazy_announce(host);
    }
}

static void start_context(World *world, unsigned index) {
    Host *host = &world->hosts[index];
    Host *first = &world->first->hosts[index];
    memset(host, 0, sizeof *host);
    host->world = world;
    host->index = index;
    host->is_running = true;
    make_configs(host);
    fake_driver_init(&host->driver);
    host->driver.on_call = on_call;
    host->driver.on_reply = on_reply;
    if (host == first)
        REQUIRE(core_init(&host->core, &host->driver.base, NULL, &host->configs[0]) == 0);
    else
        REQUIRE(core_init_next(&host->core, &first->core, &host->driver.base, world->domain) == 0);
    host->core.directory.is_on_demand = true;
    host->core.shared.now = network_now(world->network);
}

void host_start(Host *host) {
    World *first = host->world->first;
    const unsigned index = host->index;
    CONTEXT_FOR_EACH (world, first)
        start_context(world, index);
    network_start(first->network, index, ++first->last_incarnation,
                  &first->hosts[index].core.handler);
}

static void stop_context(Host *host) {
    World *world = host->world;
    host->is_running = false;
    for (uint32_t i = 0; i < world->n_errands; i++) {
        Errand *errand = &world->errands[i];
        errand->has_ended |= errand->caller == host;
        if (errand->callee == host)
            errand->callee = NULL;
    }
    for (uint32_t thing = 1; thing <= world->n_things; thing++)
        if (world->things[thing].host == host)
            world->things[thing].host = NULL;
    for (unsigned from = 0; from < WORLD_HOSTS; from++) {
        object_drop(host->lazy_imports[from].client, true);
        for (unsigned name = 0; name < WORLD_NAMES; name++)
            object_drop(host->imports[from][name].object, true);
    }
    REQUIRE(core_deinit(&host->core) == 0);
    fake_driver_deinit(&host->driver);
    buffer_deinit(&host->streams);
}

void host_stop(Host *host, bool clean) {
    network_stop(host->world->network, host->index, clean);
    CONTEXT_FOR_EACH (world, host->world)
        stop_context(&world->hosts[host->index]);
}

static World *context_new(Network *network, unsigned n_hosts) {
    World *world = memory_zeroed(sizeof *world);
    world->network = network;
    world->first = world;
    world->n_hosts = n_hosts;
    for (unsigned i = 0; i < n_hosts; i++) {
        world->hosts[i].world = world;
        world->hosts[i].index = i;
    }
    return world;
}

World *world_new(uint64_t seed, unsigned n_hosts) {
    return context_new(network_new(seed, n_hosts), n_hosts);
}

void world_add_context(World *first, Domain domain) {
    World *world = context_new(first->network, first->n_hosts);
    world->domain = domain;
    world->first = first;
    world->is_calm = first->is_calm;
    memcpy(world->are_strangers, first->are_strangers, sizeof world->are_strangers);
    world->next = first->next;
    first->next = world;
}

void world_separate(World *world, unsigned a, unsigned b) {
    network_forbid(world->network, a, b);
    world->are_strangers[a][b] = world->are_strangers[b][a] = true;
}

static void answer_all(World *world) {
    for (bool has_answered = true; has_answered;) {
        world_settle(world);
        has_answered = false;
        for (uint32_t i = 0; i < world->n_errands; i++) {
            if (errand_can_go_on(&world->errands[i])) {
                errand_answer(&world->errands[i], &(Load){0});
                has_answered = true;
            }
        }
    }
    for (uint32_t i = 0; i < world->n_errands; i++)
        REQUIRE(world->errands[i].has_ended);
}

static void require_names_known(Host *host, const Host *from) {
    const bool are_peers = host != from && !host->world->are_strangers[host->index][from->index];
    for (unsigned name = 0; name < WORLD_NAMES; name++) {
        const bool is_offered = are_peers && (name == 0 || !from->is_restricted);
        REQUIRE(host_look_up(host, from->index, name).thing ==
                (is_offered ? from->names[name].thing : 0));
    }
}

static void let_go(Host *host) {
    while (host->n_holdings > 0)
        host_drop(host, 0);
    for (unsigned name = 0; name < WORLD_NAMES; name++)
        host_set_name(host, name, (Holding){0});
}

static void finish_context(World *world) {
    Host *const end = world->hosts + world->n_hosts;
    for (uint32_t thing = 1; thing <= world->n_things; thing++)
        world->things[thing].is_stalled = false;
    for (Host *host = world->hosts; host < end; host++)
        if (!host->is_running)
            host_start(host);
    answer_all(world);
    for (uint32_t i = 1; i <= world->n_streams && world->is_calm; i++)
        REQUIRE(world->streams[i].received == world->streams[i].sent);
    for (Host *host = world->hosts; host < end; host++)
        for (const Host *from = world->hosts; from < end; from++)
            require_names_known(host, from);
    if (world->has_lazy_clients)
        lazy_finish(world);
    for (Host *host = world->hosts; host < end; host++)
        let_go(host);
    if (!world->is_calm)
        world_run(world, NETWORK_TIMEOUT_MS * NS_PER_MS);
    world_settle(world);
    for (Host *host = world->hosts; host < end; host++) {
        size_t n_declarations = 0;
        for (unsigned from = 0; from < WORLD_HOSTS; from++)
            n_declarations += host->lazy_imports[from].is_declared;
        REQUIRE(fake_driver_is_clear(&host->driver));
        REQUIRE(host->core.shared.alive[COUNTER_PEERS] == host->configs[0].n_peers);
        for (Counter counter = COUNTER_OBJECTS; counter < N_COUNTERS; counter++)
            REQUIRE(host->core.shared.alive[counter] ==
                    (counter == COUNTER_NAMES ? n_declarations : 0));
    }
}

void world_finish(World *first) {
    CONTEXT_FOR_EACH (world, first)
        finish_context(world);
    for (unsigned i = 0; i < first->n_hosts; i++)
        host_stop(&first->hosts[i], true);
    network_free(first->network);
    for (World *world = first, *next; world; world = next) {
        next = world->next;
        free(world);
    }
}
