/* Opening, mapping, flushing and closing. */
#include "base/private-heap.h"
#include "driver/endpoint/broker-client/pending-release.h"
#include "driver/endpoint/calls/call-trace.h"
#include "driver/endpoint/calls/incoming-fds.h"
#include "driver/endpoint/calls/thread-exit.h"
#include "driver/endpoint/calls/transaction.h"
#include "driver/endpoint/device-file.h"
#include "driver/endpoint/endpoint-state.h"
#include "driver/endpoint/link-reader.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/death-freeze-watch.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/peer-events.h"
#include "driver/endpoint/peers/root-proof.h"
#include "driver/endpoint/state-report.h"
#include "driver/endpoint/threads/poll-level.h"
#include <errno.h>
#include <sys/random.h>

static Endpoint *owner_of(Waits *waits) {
    return CONTAINER_OF(waits, Endpoint, waits);
}

static void on_read_links(Waits *waits) {
    link_reader_read(owner_of(waits));
}

static void on_doorbell(Waits *waits, uint64_t peer, bool hung_up) {
    link_reader_doorbell(owner_of(waits), peer, hung_up);
}

static void on_lose_links(Waits *waits) {
    owner_of(waits)->membership.is_final = true;
    link_reader_lose_broker(owner_of(waits));
}

static void on_dispatch(Waits *waits) {
    thread_dispatch(&owner_of(waits)->threads);
}

static void on_before_unlock(Waits *waits) {
    incoming_fds_hide_unread(&owner_of(waits)->calls);
    on_dispatch(waits);
    poll_update_level(&owner_of(waits)->threads);
}

static const Waiter *on_next_looper(Waits *waits) {
    const Thread *next = LIST_FIRST_OF(&owner_of(waits)->threads.idle, Thread, in_waiting);
    return next ? next->waiter : NULL;
}

static void on_housekeeping(Waits *waits, uint64_t now) {
    pending_release_flush(&owner_of(waits)->broker);
    root_expire_proofs(&owner_of(waits)->peers, now);
}

static uint64_t on_background(Waits *waits, uint64_t now) {
    return membership_rejoin(owner_of(waits), now);
}

static const WaitCallbacks wait_callbacks = {
    .read_links = on_read_links,
    .doorbell = on_doorbell,
    .lose_links = on_lose_links,
    .dispatch = on_dispatch,
    .before_unlock = on_before_unlock,
    .next_looper = on_next_looper,
    .housekeeping = on_housekeeping,
    .background = on_background,
};

static Endpoint *endpoint_new(Program *program, unsigned flags) {
    Endpoint *endpoint = calloc(1, sizeof *endpoint);
    if (!endpoint)
        return NULL;
    endpoint->nonblock = flags & (ENDPOINT_NONBLOCK | ENDPOINT_DRIVEN);
    wait_init(&endpoint->waits, &wait_callbacks, flags & ENDPOINT_DRIVEN);
    endpoint->waits.program = program;
    endpoint->waits.always_polled = program != NULL;
    broker_client_init(&endpoint->broker, &endpoint->waits, flags & ENDPOINT_UID_REPORTED);
    membership_init(&endpoint->membership, flags & ENDPOINT_DRIVEN);
    threads_init(&endpoint->threads, &endpoint->broker, &endpoint->counts);
    endpoint->peers = (Peers){
        .waits = &endpoint->waits, .broker = &endpoint->broker, .counts = &endpoint->counts};
    endpoint->peers.name_spaces.viewer = program ? program->pid : 0;
    object_tables_init(&endpoint->tables, &endpoint->threads, &endpoint->peers);
    calls_init(&endpoint->calls, &endpoint->tables);
    return endpoint;
}

typedef struct Opening {
    Endpoint *endpoint;
    const char *runtime_dir;
    ContextId context;
} Opening;

static int open_files(void *argument) {
    const Opening *opening = argument;
    Waits *waits = &opening->endpoint->waits;
    if (waits->table)
        private_heap_enter();
    int r = wait_open_fds(waits);
    if (r == 0)
        r = membership_join(opening->endpoint, opening->runtime_dir, opening->context);
    return r < 0 || waits->driven ? r : wait_start_background(waits);
}

static int endpoint_init(Endpoint *endpoint, const char *runtime_dir, ContextId context) {
    Waits *waits = &endpoint->waits;
    if (TEMP_FAILURE_RETRY(getrandom(endpoint->calls.secret, sizeof endpoint->calls.secret, 0)) < 0)
        return -errno;
    /* An event loop knows all the descriptors of its process, and so does an agent. */
    int r = waits->driven || waits->program ? 0 : private_table_new(&waits->table);
    if (waits->table)
        wait_prepare_background();
    if (r == 0)
        r = private_table_run(waits->table, open_files, &(Opening){endpoint, runtime_dir, context});
    if (r < 0 || !waits->table)
        return r;
    wait_borrow_fds(waits);
    wait_lock(waits);
    if (link_is_open(&endpoint->broker.link))
        private_table_borrow(waits->table, endpoint->broker.link.socket);
    wait_unlock(waits);
    return 0;
}

static int open_as(Endpoint **result, Program *program, const char *runtime_dir, ContextId context,
                   unsigned flags) {
    DEFER_CANCELLATION;
    Endpoint *endpoint = endpoint_new(program, flags);
    if (!endpoint)
        return -ENOMEM;
    const int r = endpoint_init(endpoint, runtime_dir, context);
    if (r < 0)
        endpoint_close(endpoint);
    else
        *result = endpoint;
    return r;
}

int endpoint_open(Endpoint **result, const char *runtime_dir, ContextId context, unsigned flags) {
    return open_as(result, NULL, runtime_dir, context, flags);
}

int endpoint_open_for(Endpoint **result, Program *program, const char *runtime_dir,
                      ContextId context) {
    return open_as(result, program, runtime_dir, context, 0);
}

static void free_objects(Endpoint *endpoint) {
    endpoint->broker.closing = true;
    TABLE_FOR_EACH (peer, endpoint->peers.table, PeerProcess, by_id)
        peer_pin(peer);
    TABLE_FOR_EACH (peer, endpoint->peers.table, PeerProcess, by_id) {
        peer_disconnect(endpoint, peer);
        node_forget_holder(peer);
    }
    TABLE_FOR_EACH (thread, endpoint->threads.table, Thread, by_key)
        thread_exit(&endpoint->calls, thread);
    transaction_free_all(&endpoint->calls);
    ref_free_all(&endpoint->tables);
    watch_free_all(&endpoint->tables);
    node_free_all(&endpoint->tables);
    TABLE_FOR_EACH (peer, endpoint->peers.table, PeerProcess, by_id)
        peer_unpin(peer);
}

static int leave_broker(void *argument) {
    Link *link = argument;
    /* A forked child may keep the socket open, and with it our nodes alive. */
    shutdown(link->socket, SHUT_WR);
    fd_close(&link->socket);
    return 0;
}

static int stop_rejoining(void *membership) {
    membership_close_fds(membership);
    return 0;
}

void endpoint_close(Endpoint *endpoint) {
    DEFER_CANCELLATION;
    wait_stop_background(&endpoint->waits);
    free_objects(endpoint);
    trace_detach_all(&endpoint->calls);
    if (link_is_open(&endpoint->broker.link)) {
        report_final_counts(endpoint);
        private_table_run(endpoint->waits.table, leave_broker, &endpoint->broker.link);
        link_deinit(&endpoint->broker.link);
    } else {
        private_table_run(endpoint->waits.table, stop_rejoining, &endpoint->membership);
    }
    free(endpoint->membership.runtime_dir);
    map_deinit(&endpoint->calls.map);
    wait_deinit(&endpoint->waits);
    name_spaces_forget_uid_map(&endpoint->peers.name_spaces);
    free(endpoint);
}

typedef struct Mapping {
    Map *map;
    Waits *waits;
    size_t size;
    void *hint;
    int flags;
} Mapping;

static int make_map(void *argument) {
    const Mapping *mapping = argument;
    Waits *waits = mapping->waits;
    if (!waits->program)
        return map_init(mapping->map, mapping->size, mapping->hint, mapping->flags);
    /* The program runs on before this returns, and may be called at once. */
    const uint32_t size = map_usable_size(mapping->size);
    atomic_store(&waits->presence->room, size);
    atomic_store(&waits->presence->map_size, size);
    const int r = map_init_for(mapping->map, mapping->size, waits->program);
    if (r < 0)
        atomic_store(&waits->presence->map_size, 0);
    return r;
}

int endpoint_map_at(Endpoint *endpoint, size_t size, void *hint, int flags, const void **address) {
    const int cancel_state = endpoint_enter(endpoint);
    Mapping mapping = {&endpoint->calls.map, &endpoint->waits, size, hint, flags};
    const int r = mapping.map->writable
                      ? -EBUSY
                      : private_table_run(endpoint->waits.table, make_map, &mapping);
    if (r == 0) {
        *address = endpoint->calls.map.readable;
        transaction_publish_room(&endpoint->calls);
        atomic_store(&endpoint->waits.presence->map_size, endpoint->calls.map.size);
    }
    endpoint_leave(endpoint, cancel_state);
    return r;
}

int endpoint_map(Endpoint *endpoint, size_t size, const void **address) {
    return endpoint_map_at(endpoint, size, NULL, 0, address);
}

void endpoint_flush(Endpoint *endpoint) {
    const int cancel_state = endpoint_enter(endpoint);
    read_links(&endpoint->waits);
    TABLE_FOR_EACH (thread, endpoint->threads.table, Thread, by_key) {
        thread->must_return = !thread->is_virtual;
        if (thread->must_return)
            thread_wake(thread);
    }
    endpoint_leave(endpoint, cancel_state);
}
