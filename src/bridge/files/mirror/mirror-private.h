/* The state of a mirror on the loop, which mirrors.c and steps.c share. */
#pragma once

#include "base/clock.h"
#include "bridge/files/mirror/mirror-file.h"
#include "bridge/files/mirror/mirrors.h"

#define SCAN_INTERVAL_NS (400 * NS_PER_MS)

typedef struct PeerMirrors {
    List live;
    size_t n_live;    /* with those that have a fault to report */
    size_t in_flight; /* the cost of changes sent and not applied, and the budgets of steps */
    size_t queued;    /* the cost of changes received and not applied */
    List for_window;
} PeerMirrors;

typedef enum ScanState {
    SCAN_IDLE,
    SCAN_READING,
    SCAN_CONFIRMING, /* its changes have yet to be applied */
} ScanState;

struct Mirror {
    SharedFd base; /* its peer is referenced */
    PeerMirrors *mirrors;
    List entry;
    MirrorFile *file; /* NULL once it has ended */
    MirrorFault fault;
    bool has_unreported_fault; /* it stays a SharedFd until a parcel of its holder has failed */
    uid_t sender;
    dev_t device;
    uint64_t inode;
    size_t n_references;
    uint64_t charged; /* to the pool of copies */

    LoopTask task; /* mirror_advance */
    LoopTimer scan_timer;
    FileJob *job;
    size_t budget;   /* of the job */
    size_t applying; /* likewise: the cost of its incoming changes */
    Waiter for_job;
    Waiter for_room;
    Buffer queue;     /* changes that wait for a step */
    uint64_t applied; /* the cost that the peer has yet to be told of */
    uint64_t unapplied;

    ScanState state;
    bool needs_confirmation; /* a parcel could overtake this scan's changes */
    bool must_scan;          /* even if the file is unchanged, for its offset */
    uint64_t wanted;         /* moments: a scan is to start after this one, */
    uint64_t scanning;       /* the present one started after this, */
    uint64_t synced;         /* and the other end has all from before this */
    uint64_t step_began_at;
    uint64_t unchanged_time; /* that this scan has taken to read what had not changed */
    uint64_t offset;         /* the original's, as of the last scan */
    List waiters;

    uint64_t n_attached;
    uint64_t n_released;

    /* The copy's: */
    int lent; /* the open that the latest parcel has, while any has one; or -1 */
    uint64_t lent_parcel;
    uint64_t lent_offset; /* that it had at first */
    bool returns_offset;
    bool appends;
    LoopTimer hold_timer;
    uint64_t hold_interval;
    uint64_t releases_at; /* a moment, or 0: once that is synced, `n_released` is sent */
};

static inline bool mirror_is_original(const Mirror *mirror) {
    return shared_fd_was_offered_here(&mirror->base);
}

/* In mirrors.c. With `is_reported`, the next parcel of the file's holder fails. */
void mirror_end(Mirror *mirror, MirrorFault fault, bool is_reported);
/* Counts a copy of this size against the pool, if there is room. */
bool mirror_charge(Mirror *mirror, uint64_t size);
/* Whether the file can change at this end in a way that the other must hear of. */
bool mirror_is_watched(const Mirror *mirror);

/* In steps.c. Takes in the last step, and starts the next. The mirror may end. */
void mirror_advance(Mirror *mirror);
/* Takes in a well-formed change from the peer. */
void mirror_receive(Mirror *mirror, const Change *change, WireReader *fields);
/* Gives up its file, and its part of the window. */
void mirror_stop_steps(Mirror *mirror);
