#include "driver/endpoint/peers/peer-process.h"
#include "driver/endpoint/broker-client/broker-request.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/calls/transaction.h"
#include "driver/endpoint/objects/death-freeze-watch.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/objects/object-delivery.h"
#include "driver/endpoint/waiting/wait.h"
#include <errno.h>
#include <sys/resource.h>

enum {
    SPILLED_BYTES_PER_USER = 128 << 20,
    MAX_CONNECT_PAUSE_US = 50000,
};

PeerProcess *peer_get(Endpoint *endpoint, uint64_t id) {
    PeerProcess *peer = peer_table_find(endpoint->peers, id);
    if (peer)
        return peer_pin(peer);
    peer = counted_new(&endpoint->counts, KIND_PEER, sizeof *peer);
    if (!peer)
        return NULL;
    *peer = (PeerProcess){.endpoint = endpoint, .id = id, .pins = 1};
    list_init(&peer->refs);
    list_init(&peer->deliveries);
    list_init(&peer->calls);
    list_init(&peer->incoming);
    if (peer_table_add(&endpoint->peers, peer))
        return peer;
    counted_free(&endpoint->counts, KIND_PEER, peer);
    return NULL;
}

void peer_free(PeerProcess *peer) {
    Endpoint *endpoint = peer->endpoint;
    if (endpoint->manager.node.proc == peer->id)
        endpoint->manager = (Object){0};
    peer_table_remove(&endpoint->peers, peer);
    free(peer->label);
    counted_free(&endpoint->counts, KIND_PEER, peer);
}

int peer_connect(PeerProcess *peer, NodeId node, bool may_wait) {
    Endpoint *endpoint = peer->endpoint;
    uint64_t known_link = peer->link_id;
    for (useconds_t pause = 1000; !link_is_open(&peer->link);) {
        if (peer->flags & (PEER_DEAD | PEER_EXITED))
            return -EPIPE;
        peer->link_error = 0;
        const int r = broker_request(endpoint, REQUEST_CONNECT,
                                     (Request){.node = node, .a = known_link}, NULL, 0, NULL);
        if (r == -EAGAIN && !may_wait)
            return -ENOSPC;
        if (r == -EAGAIN) {
            endpoint_unlock(endpoint);
            usleep(pause);
            endpoint_lock(endpoint);
            pause = MIN(2 * pause, MAX_CONNECT_PAUSE_US);
        } else if (r < 0 || peer->link_error < 0) {
            return r < 0 ? r : peer->link_error;
        } else if (known_link == UINT64_MAX && !link_is_open(&peer->link)) {
            return -EPIPE;
        } else {
            known_link = UINT64_MAX; /* should the link that the broker knows have broken */
        }
    }
    return 0;
}

static int open_link(PeerProcess *peer, const LinkEvent *event, const int fds[3]) {
    Endpoint *endpoint = peer->endpoint;
    if (!peer->label)
        peer->label = strndup(event->label, sizeof event->label - 1);
    int r = -ENOMEM;
    if (peer->label)
        r = link_init(&peer->link, fds[0], fds[1], fds[2], LINK_PEER_SEGMENT,
                      endpoint->id < peer->id);
    if (r < 0) {
        close(fds[0]);
        return r;
    }
    r = wait_add_link(endpoint, &peer->link, peer->id);
    if (r < 0) {
        link_deinit(&peer->link);
        return r;
    }
    peer->sent = peer->taken = peer->released = (Flow){0};
    peer->allowance = (Allowance){0};
    peer->next_proof_at = 0;
    peer_publish_fds(peer);
    peer_pin(peer);
    return 0;
}

void peer_take_link(Endpoint *endpoint, const LinkEvent *event) {
    int fds[3] = {-1, -1, -1};
    int r = link_receive_fds(&endpoint->broker, fds, ARRAY_SIZE(fds));
    const bool received = r == 0;
    endpoint->presence_is_spent = true; /* doorbell bytes came off the socket too */
    PeerProcess *peer = peer_get(endpoint, event->peer.proc);
    if (peer) {
        peer_close_link(peer);
        peer_update(peer, &event->peer);
        peer->link_id = event->link;
        peer->link_error = received ? open_link(peer, event, fds) : r;
        peer_unpin(peer);
    }
    for (size_t i = peer ? 1 : 0; received && i < ARRAY_SIZE(fds); i++)
        close(fds[i]);
    peer_publish_link_limit(endpoint);
}

void peer_close_link(PeerProcess *peer) {
    Endpoint *endpoint = peer->endpoint;
    if (!link_is_open(&peer->link))
        return;
    wait_close_link(endpoint, &peer->link);
    peer_publish_fds(peer);
    peer->pins--;
    if (endpoint->manager.node.proc == peer->id)
        endpoint->manager = (Object){0};

    LIST_FOR_EACH (transaction, &peer->incoming, Transaction, in_caller)
        list_unlink(&transaction->in_caller);
    Call *call;
    while ((call = LIST_FIRST_OF(&peer->calls, Call, in_peer)))
        call_fail(call, (FailureReason){OUTCOME_DEAD, 0}, false);
    delivery_drop_all(peer);
}

void peer_update(PeerProcess *peer, const PeerState *state) {

    const bool freeze_news =
        (state->flags & PEER_FREEZE_NEWS) || ((state->flags ^ peer->flags) & PEER_FROZEN);
    peer->flags = state->flags;
    peer->pid = state->pid;
    peer->uid = state->uid;
    peer->uid_valid_until = 0;
    if (peer->flags & (PEER_DEAD | PEER_EXITED))
        peer_close_link(peer);
    LIST_FOR_EACH (ref, &peer->refs, BinderRef, in_peer) {
        if (peer->flags & PEER_DEAD)
            ref_update(ref, ref->flags | OBJECT_DEAD);
        else if (freeze_news)
            watch_notice_freeze(ref);
    }
}

void peer_send(PeerProcess *peer, MessageType type, const void *body, size_t size) {
    Link *link = &peer->link;
    if (!link_is_open(link))
        return;
    if (link_write(link, type, body, size, NULL, 0) < 0)
        shutdown(link->socket, SHUT_RDWR);
    link_ring(link, link_look(link));
    wait_plan_trim(peer->endpoint, link);
}

void peer_publish_flow(PeerProcess *peer) {
    if (!link_is_open(&peer->link))
        return;
    LinkSide *side = peer->link.mine;
    atomic_store_explicit(&side->oneway_bytes_taken, peer->taken.oneway_bytes,
                          memory_order_release);
    atomic_store_explicit(&side->oneway_bytes_freed, peer->released.oneway_bytes,
                          memory_order_release);
    atomic_store_explicit(&side->oneway_calls_freed, peer->released.oneway_calls,
                          memory_order_release);
}

bool peer_user_is_over_quota(const PeerProcess *peer) {
    const Endpoint *endpoint = peer->endpoint;
    size_t bytes = 0;
    size_t fds = 0;
    TABLE_FOR_EACH (other, endpoint->peers, PeerProcess, by_id) {
        if (other->uid == peer->uid) {
            bytes += other->spilled_bytes;
            fds += other->unread_fds + link_is_open(&other->link);
        }
    }
    return bytes > SPILLED_BYTES_PER_USER ||
           (peer->unread_fds > 0 && fds > presence_fds_per_user(endpoint->presence));
}

bool peer_fds_are_scarce(const Endpoint *endpoint) {
    return endpoint->unread_fds + endpoint->inbox.count > presence_fds_per_user(endpoint->presence);
}

void peer_publish_fds(PeerProcess *peer) {
    const Endpoint *endpoint = peer->endpoint;
    endpoint->presence->unread_fds = endpoint->unread_fds;
    endpoint->presence->links = (uint32_t)endpoint->inbox.count;
    if (!link_is_open(&peer->link))
        return;
    peer->link.mine->fds_taken = peer->taken.fds;
    peer->link.mine->fds_passed_on = peer->released.fds;
}

void peer_publish_link_limit(Endpoint *endpoint) {
    struct rlimit files = {0};
    getrlimit(RLIMIT_NOFILE, &files);
    const rlim_t limit = MIN(files.rlim_cur, UINT32_MAX) / 4 * 3;
    atomic_store_explicit(&endpoint->presence->links_per_user, (uint32_t)limit,
                          memory_order_relaxed);
}
