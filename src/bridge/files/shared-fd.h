/*
 * What streams, mirrors and eventfds have in common: each is a descriptor on one host that the
 * bridges keep in step with one on another. Its number is even for the node that offered it and
 * odd for the other.
 *
 * What a process did to such a descriptor before it sent a parcel must show when the parcel
 * arrives. So the bridge knows which process holds each, and brings those of a parcel's sender up
 * to date before it sends the parcel. Other processes' parcels do not wait.
 */
#pragma once

#include "base/clock.h"
#include "bridge/blocking/file-worker.h"
#include "bridge/objects/grant-origins.h"

/* The kernel's driver gives no pid with a reply or a oneway call. It is then 0. */
typedef struct Sender {
    pid_t pid;
    uid_t uid;
} Sender;

/* Whatever passes through this node on its way between two others. */
#define SENDER_RELAYED ((Sender){-1, UNKNOWN_SENDER})

/* A parcel that is about to be sent, and how that stands. */
typedef struct SyncRequest {
    Sender sender;
    uint64_t moment; /* see shared_next_moment */
    Waiter *waiter;
    bool must_wait;    /* `waiter` will be resumed */
    const char *error; /* why the parcel must fail */
} SyncRequest;

typedef struct SharedFd SharedFd;

typedef struct SharedFdOps {
    /* Sends what has changed. It resumes no waiter, and frees no other. */
    void (*sync)(SharedFd *shared_fd, SyncRequest *request);
    /* Ends it, tells the peer if the session lasts, and calls shared_fd_deinit. */
    void (*cut)(SharedFd *shared_fd);
} SharedFdOps;

struct SharedFd {
    const SharedFdOps *ops;
    Peer *peer;
    IndexEntry by_number;
    Origins origins;
    List synced;
    Sender holder; /* with a pid of 0, any process of that user; or anyone, for UNKNOWN_SENDER */
    bool is_holder_known;
    bool is_on_fuse; /* the peer's file is, so it must not hold up those who only might have it */
    size_t
        n_unknown_holders; /* parcels that have brought it, and whose receivers have not answered */
};

/* What an ATTACH message has brought. */
typedef struct Arrival {
    bool has_room; /* for one more descriptor; set by the caller */
    uint64_t parcel;
    int fd;                 /* for the receiver, or -1 */
    bool keeps_open;        /* until its call ends, since its close would hide what was read */
    uint64_t number;        /* of its SharedFd, or 0 */
    const Origins *origins; /* if it is a descriptor of this host that has come back */
} Arrival;

void shared_fds_begin_session(Peer *peer);
void shared_fds_end_session(Peer *peer);
/* Cuts those whose origins have all been withdrawn. */
void shared_fds_revoke(Peer *peer);
bool shared_fds_need_sync(const Peer *peer, Sender sender);
void shared_fds_sync(Peer *peer, SyncRequest *request);

uint64_t shared_fd_next_number(Peer *peer);
/* A number as the peer writes it. A new one must be the peer's to choose, and not in use. */
uint64_t shared_fd_read_number(WireReader *fields);
uint64_t shared_fd_read_new_number(const Peer *peer, WireReader *fields);
void shared_fd_check_new_number(const Peer *peer, uint64_t number, WireReader *fields);
StreamMode shared_fd_read_mode(WireReader *fields);
/* NULL unless it is of that kind. */
SharedFd *shared_fd_find(const Peer *peer, uint64_t number, const SharedFdOps *ops);

void shared_fd_init(SharedFd *shared_fd, const SharedFdOps *ops, Peer *peer, uint64_t number);
void shared_fd_deinit(SharedFd *shared_fd);
/* Whether its holder's parcels bring it up to date. At first they do not. */
void shared_fd_set_synced(SharedFd *shared_fd, bool is_synced);

/*
 * A write that was lost fails the next parcel of the holder, and never a stranger's. Until then it
 * is checked at this interval whether there is anyone to tell.
 */
#define HOLDER_CHECK_NS (60 * NS_PER_SECOND)
bool shared_fd_is_known_to(const SharedFd *shared_fd, Sender sender);
bool shared_fd_has_known_holder(const SharedFd *shared_fd);

/* These ignore an unknown number. */
void shared_fd_add_holder(Peer *peer, uint64_t number, Sender holder);
/* It came in a call to an object with these origins, or in its reply. */
void shared_fd_add_origins(Peer *peer, uint64_t number, const Origins *origins);

static inline uint64_t shared_fd_number(const SharedFd *shared_fd) {
    return shared_fd->by_number.number;
}

static inline bool shared_fd_number_is_peers(uint64_t number) {
    return number & 1;
}

static inline bool shared_fd_was_offered_here(const SharedFd *shared_fd) {
    return !shared_fd_number_is_peers(shared_fd_number(shared_fd));
}

static inline uint64_t shared_fd_channel(const SharedFd *shared_fd) {
    return channel_of(CHANNEL_STREAM, shared_fd_number(shared_fd));
}
