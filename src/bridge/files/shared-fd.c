#include "bridge/files/shared-fd.h"
#include <errno.h>
#include <signal.h>

typedef struct PeerSharedFds {
    Index all;
    List synced;
} PeerSharedFds;

static const Sender anyone = {0, UNKNOWN_SENDER};

static PeerKey peer_key;

static PeerSharedFds *peer_shared_fds(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

void shared_fds_begin_session(Peer *peer) {
    PeerSharedFds *state = peer_add_state(peer, &peer_key, sizeof *state);
    list_init(&state->synced);
}

/* Cutting one resumes calls, which may end others; so the walk starts anew each time. */
void shared_fds_end_session(Peer *peer) {
    const Index *all = &peer_shared_fds(peer)->all;
    for (SharedFd *first; (first = INDEX_OWNER(all->head, SharedFd, by_number));)
        first->ops->cut(first);
}

static SharedFd *find_any(const Peer *peer, uint64_t number) {
    return INDEX_FIND(&peer_shared_fds(peer)->all, number, SharedFd, by_number);
}

void shared_fds_revoke(Peer *peer) {
    const Index *all = &peer_shared_fds(peer)->all;
    AUTO_FREE uint64_t *revoked = memory_zeroed((index_count(all) + 1) * sizeof *revoked);
    size_t count = 0;
    INDEX_FOR_EACH (shared_fd, all, SharedFd, by_number)
        if (!origins_prune(&shared_fd->origins, peer->shared->config))
            revoked[count++] = shared_fd_number(shared_fd);
    for (size_t i = 0; i < count; i++) {
        SharedFd *shared_fd = find_any(peer, revoked[i]);
        if (shared_fd)
            shared_fd->ops->cut(shared_fd);
    }
}

static bool may_be_same(Sender holder, Sender sender) {
    if (holder.pid != 0 && sender.pid != 0)
        return holder.pid == sender.pid;
    return holder.uid == sender.uid || (holder.pid == 0 && holder.uid == UNKNOWN_SENDER);
}

static bool may_hold(const SharedFd *shared_fd, Sender sender) {
    if (shared_fd->is_on_fuse)
        return shared_fd_is_known_to(shared_fd, sender);
    return shared_fd->n_unknown_holders > 0 || may_be_same(shared_fd->holder, sender);
}

bool shared_fds_need_sync(const Peer *peer, Sender sender) {
    LIST_FOR_EACH (shared_fd, &peer_shared_fds(peer)->synced, SharedFd, synced)
        if (may_hold(shared_fd, sender))
            return true;
    return false;
}

void shared_fds_sync(Peer *peer, SyncRequest *request) {
    LIST_FOR_EACH (shared_fd, &peer_shared_fds(peer)->synced, SharedFd, synced)
        if (may_hold(shared_fd, request->sender))
            shared_fd->ops->sync(shared_fd, request);
}

uint64_t shared_fd_next_number(Peer *peer) {
    return 2 * peer_next_number(peer);
}

uint64_t shared_fd_read_number(WireReader *fields) {
    return wire_get_u64(fields) ^ 1;
}

void shared_fd_check_new_number(const Peer *peer, uint64_t number, WireReader *fields) {
    if (!(number & 1) || find_any(peer, number))
        wire_fail(fields, "a new descriptor's number is taken");
}

uint64_t shared_fd_read_new_number(const Peer *peer, WireReader *fields) {
    const uint64_t number = shared_fd_read_number(fields);
    shared_fd_check_new_number(peer, number, fields);
    return number;
}

StreamMode shared_fd_read_mode(WireReader *fields) {
    const uint64_t mode = wire_get_u64(fields);
    if (mode == 0 || mode > STREAM_DUPLEX)
        wire_fail(fields, "a descriptor has no known direction");
    return (StreamMode)(mode & STREAM_DUPLEX);
}

SharedFd *shared_fd_find(const Peer *peer, uint64_t number, const SharedFdOps *ops) {
    SharedFd *shared_fd = find_any(peer, number);
    return shared_fd && shared_fd->ops == ops ? shared_fd : NULL;
}

void shared_fd_init(SharedFd *shared_fd, const SharedFdOps *ops, Peer *peer, uint64_t number) {
    *shared_fd = (SharedFd){.ops = ops, .peer = peer, .holder = anyone};
    list_init(&shared_fd->synced);
    index_add(&peer_shared_fds(peer)->all, &shared_fd->by_number, number);
}

void shared_fd_deinit(SharedFd *shared_fd) {
    index_remove(&peer_shared_fds(shared_fd->peer)->all, &shared_fd->by_number);
    list_unlink(&shared_fd->synced);
    origins_deinit(&shared_fd->origins);
}

void shared_fd_set_synced(SharedFd *shared_fd, bool is_synced) {
    if (!is_synced)
        list_unlink(&shared_fd->synced);
    else if (!list_is_linked(&shared_fd->synced))
        list_append(&peer_shared_fds(shared_fd->peer)->synced, &shared_fd->synced);
}

bool shared_fd_is_known_to(const SharedFd *shared_fd, Sender sender) {
    return shared_fd->is_holder_known && may_be_same(shared_fd->holder, sender);
}

bool shared_fd_has_known_holder(const SharedFd *shared_fd) {
    const pid_t pid = shared_fd->holder.pid;
    return shared_fd->is_holder_known && (pid <= 0 || kill(pid, 0) == 0 || errno != ESRCH);
}

void shared_fd_add_holder(Peer *peer, uint64_t number, Sender holder) {
    SharedFd *shared_fd = find_any(peer, number);
    if (!shared_fd)
        return;
    if (!shared_fd->is_holder_known)
        shared_fd->holder = holder;
    else if (shared_fd->holder.uid != holder.uid)
        shared_fd->holder = anyone;
    else if (shared_fd->holder.pid != holder.pid)
        shared_fd->holder.pid = 0;
    shared_fd->is_holder_known = true;
}

void shared_fd_add_origins(Peer *peer, uint64_t number, const Origins *origins) {
    SharedFd *shared_fd = find_any(peer, number);
    if (shared_fd)
        origins_add_all(&shared_fd->origins, origins);
}
