#include "driver/endpoint/allowance.h"

enum {
    SPAM_CALLS = 50
};

static uint32_t load(const _Atomic uint32_t *counter) {
    return atomic_load_explicit(counter, memory_order_acquire);
}

uint32_t allowance_untaken(const Peer *peer) {
    return peer->sent.oneway_bytes - load(&peer->link.theirs->oneway_bytes_taken);
}

static uint32_t own_bytes(const Peer *peer) {
    return peer->sent.oneway_bytes - load(&peer->link.theirs->oneway_bytes_freed);
}

/* The total is read first, so a call that is being taken is missed rather than counted twice. */
static uint64_t used_bytes(const Peer *peer) {
    const uint64_t taken_from_all = load(&peer->link.presence->oneway_bytes);
    const uint64_t estimate = taken_from_all + allowance_untaken(peer);
    const uint64_t own = own_bytes(peer);
    return MAX(estimate, own);
}

bool allowance_has_room(const Peer *peer, uint32_t charge, uint32_t map_size) {
    return used_bytes(peer) + charge <= map_size / 2;
}

bool allowance_spend(Peer *peer, uint32_t charge) {
    const uint32_t map_size = load(&peer->link.presence->map_size);
    peer->sent.oneway_bytes += charge;
    peer->sent.oneway_calls++;
    if (used_bytes(peer) + map_size / 10 <= map_size / 2) {
        peer->suspected_of_spam = false;
        return false;
    }
    const uint32_t calls = peer->sent.oneway_calls - load(&peer->link.theirs->oneway_calls_freed);
    if (peer->suspected_of_spam || (calls <= SPAM_CALLS && own_bytes(peer) <= map_size / 4))
        return false;
    return peer->suspected_of_spam = true;
}
