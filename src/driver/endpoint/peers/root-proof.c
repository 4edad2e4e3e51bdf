#include "driver/endpoint/peers/root-proof.h"
#include "base/clock.h"
#include "driver/link/identity.h"
#include <errno.h>

enum {
    UID_NOBODY = 65534
};

/* Between two looks, or two proofs. */
static const uint64_t interval = 100 * NS_PER_MS;
static const uint64_t proof_life = NS_PER_SECOND;

static int look_up(const Peers *peers, pid_t pid, uid_t *uid) {
    return peers->broker->shares_pids ? identity_read_uid(pid, uid) : -EACCES;
}

void root_check_visibility(Peers *peers) {
    uid_t uid;
    if (look_up(peers, 1, &uid) < 0)
        peers->waits->presence->wants_proof = true;
}

uid_t root_check(PeerProcess *peer) {
    const uint64_t now = clock_now_coarse();
    if (LIKELY(now < peer->uid_valid_until))
        return 0;
    Presence *presence = peer->peers->waits->presence;
    const int r = look_up(peer->peers, peer->pid, &peer->uid);
    if (r == -EACCES)
        presence->wants_proof = true;
    /* Root may send a oneway call and end at once, and nobody may have asked it for a proof. */
    if (r < 0 && presence->wants_proof && peer->proved_until == 0)
        return UID_NOBODY;
    peer->uid_valid_until = now + interval;
    return peer->uid;
}

int root_take_proof(PeerProcess *peer) {
    Peers *peers = peer->peers;
    /* The stamp is in the uids of this process, which a viewer's map says nothing about. */
    const uid_t root = peers->name_spaces.viewer ? 0 : name_spaces_uid(&peers->name_spaces, 0);
    const int r = identity_take_proof(&peer->link, root);
    peers->waits->presence_is_spent = true; /* doorbell bytes came off the socket too */
    peer->proved_until = r == 0 ? clock_now() + proof_life : 0;
    peer->uid_valid_until = 0;
    wait_plan_housekeeping(peers->waits);
    return r == -EBADMSG ? r : 0;
}

void root_expire_proofs(Peers *peers, uint64_t now) {
    if (!peers->waits->presence->wants_proof)
        return;
    /* What was sent in time counts, however late we come to read it. */
    read_links(peers->waits);
    TABLE_FOR_EACH (peer, peers->table, PeerProcess, by_id) {
        if (peer->proved_until > now)
            wait_plan_housekeeping(peers->waits);
        else
            peer->proved_until = 0;
    }
}

int root_prove(PeerProcess *peer) {
    const uint64_t now = clock_now_coarse();
    if (!peer->peers->broker->is_root || now < peer->next_proof_at ||
        program_uid(peer->peers->waits->program) != 0)
        return 0;
    const int r = identity_send_proof(&peer->link);
    /* A stopped receiver has earlier ones yet to read, whose life begins only then. */
    if (r < 0)
        return r == -EAGAIN && peer->next_proof_at != 0 ? 0 : r;
    peer->next_proof_at = now + interval;
    peer_send(peer, MESSAGE_PROOF, "", 0);
    return 0;
}

void root_prove_to_broker(Peers *peers) {
    const Program *program = peers->waits->program;
    if (program && program_uid(program) != 0)
        return;
    if (peers->broker->is_root && link_is_open(&peers->broker->link) &&
        identity_send_proof(&peers->broker->link) == 0)
        broker_notify(peers->broker, REQUEST_PROOF, (Request){0}, NULL, 0);
}
