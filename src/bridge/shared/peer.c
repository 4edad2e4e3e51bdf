#include "bridge/shared/peer.h"
#include <assert.h>
#include <stdio.h>

void name_to_lower_case(char *name) {
    for (; *name; name++)
        if (*name >= 'A' && *name <= 'Z')
            *name = (char)(*name - 'A' + 'a');
}

static Index *quotas_of(Shared *shared) {
    while (shared->domain != DOMAIN_BINDER)
        shared = shared->next_context;
    return &shared->quotas;
}

static Quota *quota_get(Shared *shared, const char *peer_name) {
    char name[CONFIG_NAME_MAX + 1];
    snprintf(name, sizeof name, "%s", peer_name);
    name_to_lower_case(name);
    Quota *quota = INDEX_FIND_TEXT(quotas_of(shared), name, Quota, by_name);
    if (!quota) {
        const size_t length = strlen(name);
        quota = memory_zeroed(sizeof *quota + length + 1);
        memcpy(quota->name, name, length);
        index_add_bytes(quotas_of(shared), &quota->by_name, quota->name, length);
    }
    quota->n_sessions++;
    return quota;
}

Peer *peer_new(Shared *shared, Session *session, const PeerConfig *config) {
    Peer *peer = shared_allocate(shared, COUNTER_PEERS, sizeof *peer);
    peer->shared = shared;
    peer->n_references = 1;
    peer->next_context = peer;
    peer->quota = quota_get(shared, config->name);
    peer->name = peer->quota->name;
    peer->session = session;
    peer->config = config;
    peer->abilities = session_abilities(session);
    list_init(&peer->waiters);
    index_add_bytes(&shared->peers, &peer->by_name, peer->name, strlen(peer->name));
    return peer;
}

Peer *peer_new_in_context(Shared *shared, Peer *first) {
    Peer *peer = peer_new(shared, first->session, first->config);
    peer->next_context = first->next_context;
    return first->next_context = peer;
}

void *peer_add_state(Peer *peer, PeerKey *key, size_t size) {
    static size_t n_keys;
    if (key->number == 0)
        key->number = ++n_keys;
    assert(key->number <= MAX_PEER_STATES);
    return peer->states[key->number - 1] = memory_zeroed(size);
}

void peer_end(Peer *peer) {
    index_remove(&peer->shared->peers, &peer->by_name);
    Peer *previous = peer;
    while (previous->next_context != peer)
        previous = previous->next_context;
    previous->next_context = peer->next_context;
    peer->next_context = peer;
    peer->session = NULL;
    peer->config = NULL;
}

Peer *peer_ref(Peer *peer) {
    peer->n_references++;
    return peer;
}

void peer_unref(Peer *peer) {
    if (!peer || --peer->n_references > 0)
        return;
    if (--peer->quota->n_sessions == 0) {
        index_remove(quotas_of(peer->shared), &peer->quota->by_name);
        free(peer->quota);
    }
    for (size_t i = 0; i < MAX_PEER_STATES; i++)
        free(peer->states[i]);
    shared_release(peer->shared, COUNTER_PEERS, peer);
}

Peer *peer_find(const Shared *shared, const char *name) {
    return INDEX_FIND_TEXT(&shared->peers, name, Peer, by_name);
}

bool peer_is_same_node(const Peer *a, const Peer *b) {
    return a->quota == b->quota;
}

WireWriter *peer_begin(Peer *peer, MessageType type, size_t n_fields) {
    WireWriter *writer = &peer->shared->writer;
    wire_writer_reset(writer);
    wire_put_array(writer, 1 + n_fields);
    wire_put_uint(writer, type + MESSAGE_TYPES_PER_CONTEXT * peer->shared->domain);
    return writer;
}

void peer_send_on(Peer *peer, uint64_t channel, WireBytes tail) {
    if (peer->session)
        session_send(peer->session, channel, &peer->shared->writer, tail);
}

void peer_send_control(Peer *peer) {
    peer_send_on(peer, channel_of(CHANNEL_CONTROL, 0), (WireBytes){0});
}

void peer_send_numbers(Peer *peer, MessageType type, const uint64_t *numbers, size_t count) {
    WireWriter *writer = peer_begin(peer, type, count);
    for (size_t i = 0; i < count; i++)
        wire_put_uint(writer, numbers[i]);
    peer_send_control(peer);
}
