#include "bridge/core.h"
#include "bridge/files/eventfd/eventfds.h"
#include "bridge/files/stream/streams.h"
#include "bridge/objects/export-revocation.h"
#include "bridge/objects/hand-over.h"
#include "bridge/parcels/peer-parcel.h"

static const struct {
    const char *name;
    MessageHandler *handle;
} messages[MESSAGE_TYPE_END] = {
    [MESSAGE_CALL] = {"CALL", calls_on_call},
    [MESSAGE_ONEWAY] = {"ONEWAY", oneway_on_call},
    [MESSAGE_REPLY] = {"REPLY", calls_on_reply},
    [MESSAGE_FAIL] = {"FAIL", calls_on_fail},
    [MESSAGE_TAKEN] = {"TAKEN", oneway_on_taken},
    [MESSAGE_ATTACH_OBJECT] = {"ATTACH_OBJECT", peer_parcel_on_object},
    [MESSAGE_ATTACH_STREAM] = {"ATTACH_STREAM", peer_parcel_on_stream},
    [MESSAGE_ATTACH_FILE] = {"ATTACH_FILE", peer_parcel_on_file},
    [MESSAGE_RELEASE] = {"RELEASE", grants_on_release},
    [MESSAGE_DEAD] = {"DEAD", routes_on_dead},
    [MESSAGE_CLAIM] = {"CLAIM", hand_over_on_claim},
    [MESSAGE_CLAIMED] = {"CLAIMED", hand_over_on_claimed},
    [MESSAGE_HANDED] = {"HANDED", grants_on_handed},
    [MESSAGE_NAME] = {"NAME", imports_on_name},
    [MESSAGE_NAME_GONE] = {"NAME_GONE", imports_on_gone},
    [MESSAGE_NAME_ASK] = {"NAME_ASK", exports_on_ask},
    [MESSAGE_NAME_OFFER] = {"NAME_OFFER", imports_on_offer},
    [MESSAGE_NAME_CLAIM] = {"NAME_CLAIM", exports_on_claim},
    [MESSAGE_NAME_DECLARE] = {"NAME_DECLARE", imports_on_declare},
    [MESSAGE_NAME_START] = {"NAME_START", exports_on_start},
    [MESSAGE_STREAM_DATA] = {"STREAM_DATA", streams_on_data},
    [MESSAGE_STREAM_CREDIT] = {"STREAM_CREDIT", streams_on_credit},
    [MESSAGE_STREAM_END] = {"STREAM_END", streams_on_end},
    [MESSAGE_STREAM_STOP] = {"STREAM_STOP", streams_on_stop},
    [MESSAGE_WITHDRAW] = {"WITHDRAW", revocation_on_withdraw},
    [MESSAGE_REKEY] = {"REKEY", revocation_on_rekey},
    [MESSAGE_STREAM_WANT] = {"STREAM_WANT", streams_on_want},
    [MESSAGE_STREAM_CONSUMED] = {"STREAM_CONSUMED", streams_on_consumed},
    [MESSAGE_STREAM_DROP] = {"STREAM_DROP", streams_on_drop},
    [MESSAGE_RETURN_STREAM] = {"RETURN_STREAM", peer_parcel_on_returned_stream},
    [MESSAGE_ATTACH_NULL] = {"ATTACH_NULL", peer_parcel_on_null},
    [MESSAGE_ATTACH_MIRROR] = {"ATTACH_MIRROR", peer_parcel_on_mirror},
    [MESSAGE_MIRROR_OPEN] = {"MIRROR_OPEN", mirrors_on_open},
    [MESSAGE_MIRROR_CHANGE] = {"MIRROR_CHANGE", mirrors_on_change},
    [MESSAGE_MIRROR_RELEASE] = {"MIRROR_RELEASE", mirrors_on_release},
    [MESSAGE_MIRROR_END] = {"MIRROR_END", mirrors_on_end},
    [MESSAGE_ATTACH_EVENTFD] = {"ATTACH_EVENTFD", peer_parcel_on_eventfd},
    [MESSAGE_EVENTFD_CHANGE] = {"EVENTFD_CHANGE", eventfds_on_change},
    [MESSAGE_EVENTFD_RELEASE] = {"EVENTFD_RELEASE", eventfds_on_release},
    [MESSAGE_EVENTFD_END] = {"EVENTFD_END", eventfds_on_end},
};

static void begin_session(Core *core, Peer *peer) {
    objects_begin_session(&core->objects, peer);
    shared_fds_begin_session(peer);
    streams_begin_session(peer);
    mirrors_begin_session(peer);
    eventfds_begin_session(peer);
    peer_parcel_begin_session(peer);
    calls_begin_session(&core->calls, peer);
    oneway_begin_session(&core->oneway, peer);
    directory_begin_session(&core->directory, peer);
    hand_over_begin_session(peer);
}

static void on_up(SessionHandler *handler, Session *session) {
    Core *first = CONTAINER_OF(handler, Core, handler);
    const PeerConfig *config = config_find_peer(first->shared.config, session_peer_name(session));
    if (!config) {
        session_fail(session, "it is not in the list of peers");
        return;
    }
    Peer *peer = peer_new(&first->shared, session, config);
    session_set_owner(session, peer);
    begin_session(first, peer);
    for (Core *core = first->next; core && peer_can(peer, ABILITY_CONTEXTS); core = core->next)
        begin_session(core, peer_new_in_context(&core->shared, peer));
}

/* The session's peer in a context, or NULL if the session does not carry that one. */
static Peer *find_peer(const SessionHandler *handler, const Session *session, uint64_t domain) {
    Peer *owner = session_owner(session);
    if (!owner || domain == DOMAIN_BINDER)
        return owner;
    const Core *core = CONTAINER_OF(handler, Core, handler);
    while (core && core->shared.domain != domain)
        core = core->next;
    return core ? peer_find(&core->shared, owner->name) : NULL;
}

static void on_message(SessionHandler *handler, Session *session, WireBytes message) {
    const Core *core = CONTAINER_OF(handler, Core, handler);
    WireReader fields;
    wire_open(&fields, message);
    const uint64_t number = wire_get_u64(&fields);
    const uint64_t type = number % MESSAGE_TYPES_PER_CONTEXT;
    Peer *peer = find_peer(handler, session, number / MESSAGE_TYPES_PER_CONTEXT);
    const bool is_known = peer && type < MESSAGE_TYPE_END && messages[type].handle;
    if (is_known)
        messages[type].handle(peer, &fields);
    if (wire_error(&fields))
        session_fail(session, "a malformed %s message: %s",
                     is_known ? messages[type].name : "bridge", wire_error(&fields));
    else if (core->shared.loop && type <= MESSAGE_REPLY)
        loop_expect_more(core->shared.loop);
}

static void on_drained(SessionHandler *handler, Session *session) {
    /* A different context goes first each time, since the first may fill the session again. */
    const unsigned start = CONTAINER_OF(handler, Core, handler)->n_drains++;
    for (unsigned i = 0; i < DOMAIN_COUNT; i++) {
        Peer *peer = find_peer(handler, session, (start + i) % DOMAIN_COUNT);
        if (peer)
            waiters_resume(&peer->waiters);
    }
}

static void end_session(Peer *peer) {
    if (!peer)
        return;
    const uint64_t timeout_ns = peer->config->timeout_ns;
    peer_end(peer);
    directory_end_session(peer);
    peer_parcel_end_session(peer);
    grants_end_session(peer, timeout_ns);
    routes_end_session(peer);
    hand_over_end_session(peer);
    calls_end_session(peer);
    shared_fds_end_session(peer);
    eventfds_end_session(peer);
    oneway_end_session(peer);
    waiters_resume(&peer->waiters);
    peer_unref(peer);
}

static void on_down(SessionHandler *handler, Session *session) {
    /* The others are found through binder's. */
    for (unsigned domain = DOMAIN_COUNT; domain-- > 0;)
        end_session(find_peer(handler, session, domain));
}

static void on_incoming(BinderThreads *threads, BinderThread *thread,
                        const struct binder_transaction_data *call) {
    Core *core = CONTAINER_OF(threads, Core, threads);
    if (!(call->flags & TF_ONE_WAY))
        calls_from_driver(&core->calls, thread, call);
    else if (call->target.ptr != DRIVER_LISTENER)
        oneway_from_driver(&core->oneway, call);
    else if (core->manager_sync)
        core->manager_sync->hear(core->manager_sync, call);
}

int core_init(Core *core, Driver *driver, Loop *loop, const Config *config) {
    *core = (Core){
        .handler = {on_up, on_message, on_drained, on_down},
        .shared = {.driver = driver, .loop = loop, .config = config, .next_context = &core->shared},
        .failures = {.shared = &core->shared},
        .calls = {&core->shared, &core->threads, &core->failures, {0}}};
    list_init(&core->calls.proxy_waiters);
    objects_init(&core->objects, &core->shared);
    const int r = binder_threads_init(&core->threads, &core->objects, on_incoming);
    oneway_init(&core->oneway, &core->threads, &core->failures);
    directory_init(&core->directory, &core->objects);
    return r == 0 && loop ? file_workers_start(loop) : r;
}

int core_init_next(Core *core, Core *first, Driver *driver, Domain domain) {
    /* The first has started the file workers, which serve the whole process. */
    const int r = core_init(core, driver, NULL, first->shared.config);
    core->shared.loop = first->shared.loop;
    core->shared.domain = domain;
    core->shared.next_context = first->shared.next_context;
    first->shared.next_context = &core->shared;
    core->next = first->next;
    first->next = core;
    return r;
}

int core_deinit(Core *core) {
    /* This answers the calls that wait for an object. */
    core->threads.is_closing = true;
    objects_kill_all(&core->objects);
    waiters_resume(&core->calls.proxy_waiters);
    objects_review(&core->objects);
    binder_threads_deinit(&core->threads);
    if (core->manager_sync)
        core->manager_sync->free(core->manager_sync);
    directory_deinit(&core->directory);
    objects_review(&core->objects);
    if (core->shared.loop && core->shared.domain == DOMAIN_BINDER)
        file_workers_stop();
    return shared_deinit(&core->shared);
}

static void sweep_revoked(Core *core) {
    revocation_sweep(&core->objects);
    INDEX_FOR_EACH (peer, &core->shared.peers, Peer, by_name) {
        shared_fds_revoke(peer);
        peer_parcel_revoke(peer);
    }
}

void core_reload(Core *core, const Config *config) {
    const Config *earlier = core->shared.config;
    core->shared.config = config;
    INDEX_FOR_EACH (peer, &core->shared.peers, Peer, by_name)
        peer->config = config_find_peer(config, peer->name);
    directory_reload(&core->directory, earlier);
    sweep_revoked(core);
    if (core->manager_sync)
        core->manager_sync->refresh(core->manager_sync);
}

/* Each kind of work has a slice of its own, so that none can starve another. */
bool core_poll(Core *core) {
    Driver *driver = core->shared.driver;
    driver_begin_slice(driver);
    waiters_resume(&core->calls.proxy_waiters);
    driver_begin_slice(driver);
    const bool found = binder_threads_poll(&core->threads);
    driver_begin_slice(driver);
    oneway_run_timers(&core->oneway);
    driver_begin_slice(driver);
    grants_expire(&core->objects);
    directory_expire_claims(&core->directory);
    if (revocation_deadline(&core->objects.revocation) <= core->shared.now)
        sweep_revoked(core);
    if (core->manager_sync && core->manager_sync->deadline(core->manager_sync) <= core->shared.now)
        core->manager_sync->run(core->manager_sync);
    objects_review(&core->objects);
    driver_begin_slice(driver);
    return found;
}

uint64_t core_deadline(const Core *core) {
    if (!list_is_empty(&core->objects.to_review) || !list_is_empty(&core->threads.ready))
        return 0;
    const uint64_t oneway = oneway_deadline(&core->oneway);
    const uint64_t grants =
        MIN(grants_deadline(&core->objects), directory_deadline(&core->directory));
    const uint64_t sweep = revocation_deadline(&core->objects.revocation);
    const uint64_t names =
        core->manager_sync ? core->manager_sync->deadline(core->manager_sync) : UINT64_MAX;
    const uint64_t proxies =
        list_is_empty(&core->calls.proxy_waiters) ? UINT64_MAX : core->shared.now + DRIVER_RETRY_NS;
    return MIN(MIN(MIN(oneway, grants), MIN(sweep, names)), proxies);
}
