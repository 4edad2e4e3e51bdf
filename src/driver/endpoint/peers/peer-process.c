#include "driver/endpoint/peers/peer-process.h"
#include "base/fd.h"
#include <errno.h>

enum {
    /* The kernel allows a process about 65,000 mappings, so further links take as few as they can.
     */
    MAX_WINDOWED_LINKS = 1024
};

enum {
    SPILLED_BYTES_PER_USER = 128 << 20,
    MAX_CONNECT_PAUSE_US = 50000,
};

PeerProcess *peer_get(Peers *peers, uint64_t id) {
    PeerProcess *peer = peer_table_find(peers->table, id);
    if (peer)
        return peer_pin(peer);
    peer = counted_new(peers->counts, KIND_PEER, sizeof *peer);
    if (!peer)
        return NULL;
    *peer = (PeerProcess){.peers = peers, .id = id, .pins = 1};
    list_init(&peer->refs);
    list_init(&peer->deliveries);
    list_init(&peer->calls);
    list_init(&peer->incoming);
    if (peer_table_add(&peers->table, peer))
        return peer;
    counted_free(peers->counts, KIND_PEER, peer);
    return NULL;
}

void peer_free(PeerProcess *peer) {
    Peers *peers = peer->peers;
    if (peers->manager.node.proc == peer->id)
        peers->manager = (Object){0};
    peer_table_remove(&peers->table, peer);
    free(peer->label);
    counted_free(peers->counts, KIND_PEER, peer);
}

int peer_connect(PeerProcess *peer, NodeId node, bool may_wait) {
    Peers *peers = peer->peers;
    uint64_t known_link = peer->link_id;
    for (useconds_t pause = 1000; !link_is_open(&peer->link);) {
        if (peer->flags & (PEER_DEAD | PEER_EXITED))
            return -EPIPE;
        peer->link_error = 0;
        const int r = broker_request(peers->broker, REQUEST_CONNECT,
                                     (Request){.node = node, .a = known_link}, NULL, 0, NULL);
        if (r == -EAGAIN && !may_wait)
            return -ENOSPC;
        if (r == -EAGAIN) {
            wait_unlock(peers->waits);
            program_before_sleep(peers->waits->program);
            usleep(pause);
            wait_lock(peers->waits);
            pause = MIN(2 * pause, MAX_CONNECT_PAUSE_US);
        } else if (r < 0 || peer->link_error < 0) {
            return r < 0 ? r : peer->link_error;
        } else if (known_link == UINT64_MAX && !link_is_open(&peer->link)) {
            return -EPIPE;
        } else {
            known_link = UINT64_MAX; /* should the link that the broker knows have broken */
        }
    }
    /* Now, so that no later call adds a descriptor to the program's. */
    private_table_borrow(peer->link.table, peer->link.socket);
    return 0;
}

int peer_open_link(PeerProcess *peer, const LinkEvent *event, const int fds[3]) {
    Peers *peers = peer->peers;
    if (!peer->label)
        peer->label = strndup(event->label, sizeof event->label - 1);
    const LinkOptions options = {
        .segment_size = LINK_PEER_SEGMENT,
        .first = peers->broker->id < peer->id,
        .prefers_windows = peers->waits->inbox.count < MAX_WINDOWED_LINKS,
        .clock_offset = peers->broker->clock_offset,
    };
    int r = peer->label ? link_init_as(&peer->link, fds[0], fds[1], fds[2], options) : -ENOMEM;
    if (r < 0) {
        close(fds[0]);
        return r;
    }
    r = wait_add_link(peers->waits, &peer->link, peer->id);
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

void peer_close_link(PeerProcess *peer) {
    Peers *peers = peer->peers;
    wait_close_link(peers->waits, &peer->link);
    peer_publish_fds(peer);
    peer->pins--;
    if (peers->manager.node.proc == peer->id)
        peers->manager = (Object){0};
}

void peer_send(PeerProcess *peer, MessageType type, const void *body, size_t size) {
    Link *link = &peer->link;
    if (!link_is_open(link))
        return;
    if (link_write(link, type, body, size, NULL, 0) < 0)
        link_shut_down(link);
    link_ring(link, link_look(link));
    wait_plan_trim(peer->peers->waits, link);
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
    const Peers *peers = peer->peers;
    size_t bytes = 0;
    size_t fds = 0;
    TABLE_FOR_EACH (other, peers->table, PeerProcess, by_id) {
        if (other->uid == peer->uid) {
            bytes += other->spilled_bytes;
            fds += other->unread_fds + link_is_open(&other->link);
        }
    }
    return bytes > SPILLED_BYTES_PER_USER ||
           (peer->unread_fds > 0 && fds > presence_fds_per_user(peers->waits->presence));
}

bool peer_fds_are_scarce(const Peers *peers) {
    return peers->unread_fds + peers->waits->inbox.count >
           presence_fds_per_user(peers->waits->presence);
}

void peer_publish_fds(PeerProcess *peer) {
    const Peers *peers = peer->peers;
    peers->waits->presence->unread_fds = peers->unread_fds;
    peers->waits->presence->links = (uint32_t)peers->waits->inbox.count;
    if (!link_is_open(&peer->link))
        return;
    peer->link.mine->fds_taken = peer->taken.fds;
    peer->link.mine->fds_passed_on = peer->released.fds;
}

void peer_publish_link_limit(Peers *peers) {
    const uint64_t limit = MIN(fd_limit(), UINT32_MAX) / 4 * 3;
    atomic_store_explicit(&peers->waits->presence->links_per_user, (uint32_t)limit,
                          memory_order_relaxed);
}
