#include "driver/endpoint/peers/oneway-allowance.h"
#include "base/clock.h"

enum {
    SPAM_CALLS = 50,
    BYTES_PER_LOOK = 8192,
};

/* The receiver writes its counters for every call, so in a burst we read them only now and then. */
static const uint64_t look_span = 20 * NS_PER_US;

static uint32_t load(const _Atomic uint32_t *counter) {
    return atomic_load_explicit(counter, memory_order_acquire);
}

uint32_t allowance_untaken(const PeerProcess *peer) {
    return peer->sent.oneway_bytes - peer->allowance.taken;
}

static uint32_t own_bytes(const PeerProcess *peer) {
    return peer->sent.oneway_bytes - load(&peer->link.theirs->oneway_bytes_freed);
}

/* The total is read first, so a call that is being taken is missed rather than counted twice. */
static void look(PeerProcess *peer, uint64_t now) {
    Allowance *seen = &peer->allowance;
    const uint64_t taken_from_all = load(&peer->link.presence->oneway_bytes);
    seen->taken = load(&peer->link.theirs->oneway_bytes_taken);
    const uint64_t own = own_bytes(peer);
    seen->used = MAX(taken_from_all + allowance_untaken(peer), own);
    seen->sent = peer->sent.oneway_bytes;
    seen->valid_until = now + look_span;
}

static uint32_t sent_since_look(const PeerProcess *peer) {
    return peer->sent.oneway_bytes - peer->allowance.sent;
}

static uint64_t used_bytes(const PeerProcess *peer) {
    return peer->allowance.used + sent_since_look(peer);
}

static bool is_nearly_spent(uint64_t used, uint32_t map_size) {
    return used + map_size / 10 > map_size / 2;
}

bool allowance_has_room(PeerProcess *peer, uint32_t charge, uint32_t map_size, uint64_t now) {
    const bool spam_matters = peer->peers->detects_spam && !peer->suspected_of_spam;
    if (now >= peer->allowance.valid_until || sent_since_look(peer) >= BYTES_PER_LOOK ||
        used_bytes(peer) + charge > map_size / 2 ||
        (spam_matters && is_nearly_spent(used_bytes(peer) + charge, map_size)))
        look(peer, now);
    return used_bytes(peer) + charge <= map_size / 2;
}

bool allowance_has_room_for_fds(const PeerProcess *peer, uint32_t count) {
    const Presence *presence = peer->link.presence;
    const uint32_t untaken = peer->sent.fds - load(&peer->link.theirs->fds_taken);
    const uint64_t unread = (uint64_t)untaken + load(&presence->unread_fds);
    const uint64_t share = presence_fds_per_user(presence);
    const uint32_t links = load(&presence->links);
    const uint64_t room = share - MIN(links, share);
    return unread + count <= (unread == 0 ? room : room / 2);
}

bool allowance_spend(PeerProcess *peer, uint32_t charge) {
    const uint32_t map_size = load(&peer->link.presence->map_size);
    peer->sent.oneway_bytes += charge;
    peer->sent.oneway_calls++;
    if (!is_nearly_spent(used_bytes(peer), map_size))
        peer->suspected_of_spam = false;
    if (!is_nearly_spent(used_bytes(peer), map_size) || peer->suspected_of_spam)
        return false;
    const uint32_t calls = peer->sent.oneway_calls - load(&peer->link.theirs->oneway_calls_freed);
    return peer->suspected_of_spam = calls > SPAM_CALLS || own_bytes(peer) > map_size / 4;
}
