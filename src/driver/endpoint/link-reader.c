#include "driver/endpoint/link-reader.h"
#include "base/clock.h"
#include "driver/endpoint/calls/call-trace.h"
#include "driver/endpoint/calls/oneway-queue.h"
#include "driver/endpoint/calls/receive.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/objects/node-retirement.h"
#include "driver/endpoint/objects/object-delivery.h"
#include "driver/endpoint/peer-events.h"
#include "driver/endpoint/state-report.h"
#include <sched.h>

static const uint64_t other_core_span = 500 * NS_PER_US;

static void take_peer_state(Endpoint *endpoint, const PeerState *state) {
    PeerProcess *peer = peer_table_find(endpoint->peers.table, state->proc);
    if (state->proc == endpoint->broker.id) {
        endpoint->broker.flags = state->flags;
        endpoint->broker.is_root = state->uid == 0;
    } else if (peer) {
        peer_update(endpoint, peer_pin(peer), state);
        peer_unpin(peer);
    }
}

static void take_cancel(Endpoint *endpoint, const Ticket *ticket) {
    PeerProcess *sender = peer_table_find(endpoint->peers.table, ticket->sender);
    if (sender)
        delivery_free(&endpoint->tables, delivery_claim(sender, ticket->number));
}

static void take_node_state(Endpoint *endpoint, const Object *object) {
    BinderRef *ref = ref_table_find(endpoint->tables.refs, object->node);
    if (ref)
        ref_update(ref, object->flags);
}

static void take_retired(Endpoint *endpoint, const uint64_t *words, size_t count) {
    for (size_t i = 1; i < count; i++) {
        BinderRef *ref = ref_table_find(endpoint->tables.refs, (NodeId){words[0], words[i]});
        if (ref)
            ref_update(ref, ref->flags | OBJECT_DEAD);
    }
}

/* Only the broker can write to this ring, so its records are read in place. */
static void take_event(Endpoint *endpoint, const Record *record) {
    const void *body = record->body;
    switch ((EventType)record->type) {
    case EVENT_ANSWER:
        if (!retirement_take_answer(&endpoint->tables, body))
            broker_request_take_answer(&endpoint->broker, body);
        break;
    case EVENT_LINK:
        peer_take_link(endpoint, body);
        break;
    case EVENT_PEER:
        take_peer_state(endpoint, body);
        break;
    case EVENT_DELIVERY:
        delivery_accept(&endpoint->tables, body, (const Object *)(record->body + sizeof(Ticket)),
                        (record->size - sizeof(Ticket)) / sizeof(Object));
        break;
    case EVENT_CANCEL:
        take_cancel(endpoint, body);
        break;
    case EVENT_HOLDER:
        node_set_holding(&endpoint->tables, body);
        break;
    case EVENT_NODE:
        take_node_state(endpoint, body);
        break;
    case EVENT_QUERY:
        report_answer_query(endpoint, body);
        break;
    case EVENT_UID_MAP:
        name_spaces_set_uid_map(&endpoint->peers.name_spaces,
                                (const UidRange *)(record->body + sizeof(uint64_t)),
                                *(const uint64_t *)body);
        break;
    case EVENT_TRACE:
        trace_attach(&endpoint->calls, body);
        break;
    case EVENT_TRACE_END:
        trace_detach(&endpoint->calls, ((const TraceEvent *)body)->slot);
        break;
    case EVENT_RETIRED:
        take_retired(endpoint, body, record->size / sizeof(uint64_t));
        break;
    }
}

static void cut_off(Endpoint *endpoint, PeerProcess *peer) {
    peer_disconnect(endpoint, peer_pin(peer));
    peer_unpin(peer);
}

/* While somebody calls from another core, waiting for that one beats yielding to one on ours. */
static void note_caller(Endpoint *endpoint, const PeerProcess *peer, const Record *record) {
    endpoint->waits.spins[WAIT_WORK].is_relayed = peer->flags & PEER_BRIDGE;
    if (record->cpu != sched_getcpu())
        endpoint->called_from_other_core_at = record->stamp;
    else if (record->stamp - endpoint->called_from_other_core_at < other_core_span)
        return;
    endpoint->waits.caller_cpu = record->cpu;
}

void link_reader_read(Endpoint *endpoint) {
    Record record;
    Link *link;
    inbox_begin(&endpoint->waits.inbox);
    while ((link = inbox_next(&endpoint->waits.inbox, &record))) {
        if (link == &endpoint->broker.link) {
            if (!record.body) {
                link_reader_lose_broker(endpoint);
                return;
            }
            take_event(endpoint, &record);
        } else {
            PeerProcess *peer = CONTAINER_OF(link, PeerProcess, link);
            if (record.type == MESSAGE_CALL)
                note_caller(endpoint, peer, &record);
            if (!record.body || receive_record(&endpoint->calls, peer, &record) < 0) {
                cut_off(endpoint, peer);
                continue;
            }
        }
        inbox_consume(&endpoint->waits.inbox, link);
    }
    if (UNLIKELY(!list_is_empty(&endpoint->calls.starved)))
        oneway_feed_starved(&endpoint->calls);
}

void link_reader_doorbell(Endpoint *endpoint, uint64_t id, bool hung_up) {
    PeerProcess *peer = peer_table_find(endpoint->peers.table, id);
    Link *link = peer ? &peer->link : &endpoint->broker.link;
    if ((id != 0 && !peer) || !link_is_open(link))
        return;
    /* The event may be about an earlier link to the same peer. */
    if (!hung_up || !link_has_hung_up(link))
        link_drain(link);
    else if (peer)
        cut_off(endpoint, peer);
    else
        link_reader_lose_broker(endpoint);
}

void link_reader_lose_broker(Endpoint *endpoint) {
    if (link_is_open(&endpoint->broker.link))
        wait_close_link(&endpoint->waits, &endpoint->broker.link);
    /* One peer's end can free others, so all are pinned first. */
    TABLE_FOR_EACH (peer, endpoint->peers.table, PeerProcess, by_id)
        peer_pin(peer);
    TABLE_FOR_EACH (peer, endpoint->peers.table, PeerProcess, by_id) {
        peer_update(endpoint, peer,
                    &(PeerState){.pid = peer->pid, .uid = peer->uid, .flags = PEER_DEAD});
        node_forget_holder(peer);
    }
    TABLE_FOR_EACH (peer, endpoint->peers.table, PeerProcess, by_id)
        peer_unpin(peer);
    trace_detach_all(&endpoint->calls);
    broker_request_fail_all(&endpoint->broker);
    membership_lose_broker(endpoint);
    LIST_FOR_EACH (thread, &endpoint->threads.idle, Thread, in_waiting)
        thread_wake(thread);
}
