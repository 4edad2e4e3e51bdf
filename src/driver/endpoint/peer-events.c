#include "driver/endpoint/peer-events.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/calls/transaction.h"
#include "driver/endpoint/objects/death-freeze-watch.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/objects/object-delivery.h"

typedef struct NewLink {
    Link *broker;
    PeerProcess *peer; /* NULL if memory has run out */
    const LinkEvent *event;
} NewLink;

static int receive_link(void *argument) {
    const NewLink *link = argument;
    int fds[4];
    const bool has_pid_file = link->event->has_pid_file;
    const size_t count = ARRAY_SIZE(fds) - !has_pid_file;
    int r = link_receive_fds(link->broker, fds, count);
    if (r < 0)
        return r;
    if (link->peer) {
        link->peer->seen_pid = has_pid_file
                                   ? name_spaces_pid(&link->peer->peers->name_spaces, fds[3])
                                   : link->peer->pid;
        r = peer_open_link(link->peer, link->event, fds);
    }
    for (size_t i = link->peer ? 1 : 0; i < count; i++)
        close(fds[i]);
    return r;
}

void peer_take_link(Endpoint *endpoint, const LinkEvent *event) {
    PeerProcess *peer = peer_get(&endpoint->peers, event->peer.proc);
    if (peer) {
        peer_disconnect(endpoint, peer);
        peer_update(endpoint, peer, &event->peer);
    }
    const int r = private_table_run(endpoint->waits.table, receive_link,
                                    &(NewLink){&endpoint->broker.link, peer, event});
    endpoint->waits.presence_is_spent = true; /* doorbell bytes came off the socket too */
    if (peer) {
        peer->link_id = event->link;
        peer->link_error = r;
        peer_unpin(peer);
    }
    peer_publish_link_limit(&endpoint->peers);
}

void peer_disconnect(Endpoint *endpoint, PeerProcess *peer) {
    if (!link_is_open(&peer->link))
        return;
    peer_close_link(peer);

    LIST_FOR_EACH (transaction, &peer->incoming, Transaction, in_caller)
        list_unlink(&transaction->in_caller);
    Call *call;
    while ((call = LIST_FIRST_OF(&peer->calls, Call, in_peer)))
        call_fail(call, (FailureReason){OUTCOME_DEAD, 0}, false);
    delivery_drop_all(&endpoint->tables, peer);
}

void peer_update(Endpoint *endpoint, PeerProcess *peer, const PeerState *state) {
    const bool freeze_news =
        (state->flags & PEER_FREEZE_NEWS) || ((state->flags ^ peer->flags) & PEER_FROZEN);
    peer->flags = state->flags;
    peer->pid = state->pid;
    peer->uid = state->uid;
    peer->uid_valid_until = 0;
    if (peer->flags & (PEER_DEAD | PEER_EXITED))
        peer_disconnect(endpoint, peer);
    LIST_FOR_EACH (ref, &peer->refs, BinderRef, in_peer) {
        if (peer->flags & PEER_DEAD)
            ref_update(ref, ref->flags | OBJECT_DEAD);
        else if (freeze_news)
            watch_notice_freeze(ref);
    }
}
