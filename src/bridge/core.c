#include "bridge/core.h"
#include "bridge/files/streams.h"
#include "bridge/objects/hand-over.h"
#include "bridge/parcels/peer-parcel.h"
#include <sys/random.h>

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
    [MESSAGE_NAME] = {"NAME", directory_on_name},
    [MESSAGE_NAME_GONE] = {"NAME_GONE", directory_on_gone},
    [MESSAGE_NAME_ASK] = {"NAME_ASK", directory_on_ask},
    [MESSAGE_STREAM_DATA] = {"STREAM_DATA", streams_on_data},
    [MESSAGE_STREAM_CREDIT] = {"STREAM_CREDIT", streams_on_credit},
    [MESSAGE_STREAM_END] = {"STREAM_END", streams_on_end},
    [MESSAGE_STREAM_STOP] = {"STREAM_STOP", streams_on_stop},
    [MESSAGE_WITHDRAW] = {"WITHDRAW", revocation_on_withdraw},
    [MESSAGE_REKEY] = {"REKEY", revocation_on_rekey},
};

const char *counter_name(Counter counter) {
    static const char *const names[N_COUNTERS] = {
        [COUNTER_PEERS] = "sessions",
        [COUNTER_OBJECTS] = "objects",
        [COUNTER_GRANTS] = "grants",
        [COUNTER_CALLS] = "calls",
        [COUNTER_ONEWAY_CALLS] = "oneway_calls",
        [COUNTER_STAGED_PARCELS] = "staged_parcels",
        [COUNTER_STREAMS] = "streams",
        [COUNTER_NAMES] = "names",
    };
    return names[counter];
}

void *core_allocate(Core *core, Counter counter, size_t size) {
    core->alive[counter]++;
    return memory_zeroed(size);
}

void core_release(Core *core, Counter counter, void *memory) {
    core->alive[counter]--;
    free(memory);
}

uint64_t core_random(Core *core) {
    if (core->n_random == 0) {
        if (TEMP_FAILURE_RETRY(getrandom(core->random, sizeof core->random, 0)) !=
            sizeof core->random) {
            log_error("the kernel gives no random numbers: %s", strerror(errno));
            _exit(1);
        }
        core->n_random = ARRAY_SIZE(core->random);
    }
    return core->random[--core->n_random] | 1;
}

static void on_up(SessionHandler *handler, Session *session) {
    Core *core = CONTAINER_OF(handler, Core, handler);
    const PeerConfig *config = config_find_peer(core->config, session_peer_name(session));
    if (!config) {
        session_fail(session, "it is not in the list of peers");
        return;
    }
    Peer *peer = peer_new(core, session, config);
    session_set_owner(session, peer);
    directory_begin_session(peer);
    hand_over_begin_session(peer);
}

static void on_message(SessionHandler *handler, Session *session, WireBytes message) {
    const Core *core = CONTAINER_OF(handler, Core, handler);
    WireReader fields;
    wire_open(&fields, message);
    const uint64_t type = wire_get_u64(&fields);
    const bool is_known = type < MESSAGE_TYPE_END && messages[type].handle;
    if (is_known)
        messages[type].handle(session_owner(session), &fields);
    if (wire_error(&fields))
        session_fail(session, "a malformed %s message: %s",
                     is_known ? messages[type].name : "bridge", wire_error(&fields));
    else if (core->loop && type <= MESSAGE_REPLY)
        loop_expect_more(core->loop);
}

static void on_drained(UNUSED SessionHandler *handler, Session *session) {
    Peer *peer = session_owner(session);
    waiters_resume(&peer->waiters);
}

static void on_down(UNUSED SessionHandler *handler, Session *session) {
    Peer *peer = session_owner(session);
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
    streams_end_session(peer);
    oneway_end_session(peer);
    waiters_resume(&peer->waiters);
    peer_unref(peer);
}

int core_init(Core *core, Driver *driver, Loop *loop, const Config *config) {
    *core = (Core){.handler = {on_up, on_message, on_drained, on_down},
                   .driver = driver,
                   .loop = loop,
                   .config = config};
    objects_init(&core->objects);
    oneway_init(&core->oneway);
    directory_init(&core->directory);
    const int r = binder_threads_init(core);
    return r == 0 && loop ? file_workers_start(loop) : r;
}

int core_deinit(Core *core) {
    /* This answers the calls that wait for an object. */
    core->threads.is_closing = true;
    objects_kill_all(core);
    objects_review(core);
    binder_threads_deinit(core);
    if (core->manager_sync)
        core->manager_sync->free(core->manager_sync);
    directory_deinit(core);
    objects_review(core);
    wire_writer_deinit(&core->writer);
    if (core->loop)
        file_workers_stop();
    int result = 0;
    for (Counter counter = 0; counter < N_COUNTERS; counter++) {
        if (core->alive[counter] > 0) {
            log_error("%zu %s were made and not freed", core->alive[counter],
                      counter_name(counter));
            result = -EBUSY;
        }
    }
    return result;
}

void core_reload(Core *core, const Config *config) {
    core->config = config;
    INDEX_FOR_EACH (peer, &core->peers, Peer, by_name) {
        const PeerConfig *earlier = peer->config;
        peer->config = config_find_peer(config, peer->name);
        directory_reload_peer(peer, earlier);
    }
    directory_forget_unexported(core);
    revocation_sweep(core);
    if (core->manager_sync)
        core->manager_sync->refresh(core->manager_sync);
}

bool core_poll(Core *core) {
    const bool found = binder_threads_poll(core);
    oneway_run_timers(core);
    grants_expire(core);
    if (revocation_deadline(&core->revocation) <= core->now)
        revocation_sweep(core);
    if (core->manager_sync && core->manager_sync->deadline(core->manager_sync) <= core->now)
        core->manager_sync->run(core->manager_sync);
    objects_review(core);
    return found;
}

uint64_t core_deadline(const Core *core) {
    if (!list_is_empty(&core->objects.to_review) || !list_is_empty(&core->threads.ready))
        return 0;
    const uint64_t oneway = oneway_deadline(&core->oneway);
    const uint64_t grants = grants_deadline(core);
    const uint64_t sweep = revocation_deadline(&core->revocation);
    const uint64_t names =
        core->manager_sync ? core->manager_sync->deadline(core->manager_sync) : UINT64_MAX;
    return MIN(MIN(oneway, grants), MIN(sweep, names));
}
