#include "driver/broker/linked-pair.h"
#include "base/clock.h"
#include "driver/broker/binder-node.h"
#include "driver/broker/client-socket.h"
#include "driver/broker/closer.h"
#include "driver/link/id-translation.h"
#include "driver/link/memory.h"
#include <errno.h>

TABLE_DEFINE(end_table, PairEnd, other_id, by_other)

bool pair_exists(const Proc *proc, const Proc *other) {
    return end_table_find(proc->pairs, other->id) != NULL;
}

/* Each link costs the owner a descriptor, and one user must not be able to take them all. */
static bool has_room_for(const Proc *owner, const User *user) {
    const uint32_t limit =
        atomic_load_explicit(&owner->link.presence->links_per_user, memory_order_relaxed);
    if (HASH_CNT(by_other, owner->pairs) < limit)
        return true;
    uint32_t count = 0;
    TABLE_FOR_EACH (end, owner->pairs, PairEnd, by_other)
        count += end->other->user == user;
    if (count >= limit && log_limit_allows(&owner->broker->log_limit, clock_now()))
        log_warning("pid %d takes no more than %u links from one user; raise its limit of open "
                    "files",
                    owner->pid, limit);
    return count < limit;
}

LinkedPair *pair_add(Proc *asker, Proc *owner) {
    ObjectCounts *counts = &asker->broker->counts;
    LinkedPair *pair = counted_new(counts, KIND_LINK, sizeof *pair);
    if (!pair)
        return NULL;
    *pair = (LinkedPair){.ends = {{.other_id = owner->id, .other = owner, .pair = pair},
                                  {.other_id = asker->id, .other = asker, .pair = pair}}};
    if (end_table_add(&asker->pairs, &pair->ends[0])) {
        if (end_table_add(&owner->pairs, &pair->ends[1]))
            return pair;
        end_table_remove(&asker->pairs, &pair->ends[0]);
    }
    counted_free(counts, KIND_LINK, pair);
    return NULL;
}

static int pair_new(LinkedPair **result, Proc *asker, Proc *owner) {
    if (!has_room_for(owner, asker->user) || !user_charge(asker->user, QUOTA_LINKS))
        return -EMFILE;
    *result = pair_add(asker, owner);
    if (*result)
        return 0;
    user_refund(asker->user, QUOTA_LINKS);
    return -ENOMEM;
}

void pair_free_all(Proc *proc) {
    TABLE_FOR_EACH (end, proc->pairs, PairEnd, by_other) {
        LinkedPair *pair = end->pair;
        Proc *asker = pair->ends[1].other;
        end_table_remove(&asker->pairs, &pair->ends[0]);
        end_table_remove(&pair->ends[0].other->pairs, &pair->ends[1]);
        user_refund(asker->user, QUOTA_LINKS);
        counted_free(&proc->broker->counts, KIND_LINK, pair);
    }
}

static int hand_over(Proc *to, const Proc *peer, uint64_t link, int socket, int memory) {
    const bool has_pid_file = to->link.presence->wants_pid_files;
    AUTO_CLOSE int pid_file = has_pid_file ? id_translation_make_pid_file(peer->pid) : -1;
    if (has_pid_file && pid_file < 0)
        return pid_file;
    const int fds[] = {socket, memory, peer->presence_fd, pid_file};
    const int r = link_send_fds(&to->link, fds, ARRAY_SIZE(fds) - !has_pid_file);
    if (r < 0)
        return r == -ETOOMANYREFS ? -EAGAIN : r;
    proc_count_handover(to);
    LinkEvent event = {.peer = proc_state(peer), .link = link, .has_pid_file = has_pid_file};
    memcpy(event.label, peer->label, sizeof event.label);
    proc_send(to, EVENT_LINK, WAKE_NOW, &event, sizeof event, NULL, 0);
    return 0;
}

/* The owner may have queued files on it already, and the asker may have closed its own copy. */
static void close_askers_end(User *owner, int socket, bool was_handed_over) {
    int unread = 0;
    if (!was_handed_over)
        client_socket_close(owner, &socket);
    else if (ioctl(socket, FIONREAD, &unread) == 0 && unread == 0)
        close(socket);
    else
        closer_close(owner, socket);
}

static int make_link(LinkedPair *pair, Proc *asker, Proc *owner) {
    if (!proc_may_be_handed_files(asker) || !proc_may_be_handed_files(owner))
        return -EAGAIN;
    AUTO_CLOSE int memory = memory_create("binder-link", link_memory_size(LINK_PEER_SEGMENT));
    if (memory < 0)
        return memory;
    int sockets[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, sockets) < 0)
        return -errno;
    link_socket_init(sockets[1]);

    /* The owner first: it must know of the link before anything can be sent on it. */
    const uint64_t link = ++asker->broker->last_id;
    int r = hand_over(owner, asker, link, sockets[0], memory);
    close(sockets[0]);
    if (r == 0)
        r = hand_over(asker, owner, link, sockets[1], memory);
    pair->link = r == 0 ? link : 0;
    close_askers_end(owner->user, sockets[1], r == 0);
    return r;
}

int pair_connect(Proc *asker, NodeId node, uint64_t known_link) {
    Proc *owner = proc_find_peer(asker, node.proc);
    if (!owner || (owner->flags & PEER_EXITED))
        return -EPIPE;
    const BrokerNode *manager = asker->context->manager.node;
    if (owner == asker ||
        (!ref_table_find(asker->refs, node) && !(manager && manager->owner == owner)))
        return -EINVAL;

    const PairEnd *end = end_table_find(asker->pairs, owner->id);
    LinkedPair *pair = end ? end->pair : NULL;
    if (pair && pair->link > known_link)
        return 0;
    const int r = pair ? 0 : pair_new(&pair, asker, owner);
    return r < 0 ? r : make_link(pair, asker, owner);
}
