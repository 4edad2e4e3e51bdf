/*
 * The file at one end of a mirror: the original, or the copy. It is worked on in steps, which run
 * on a file worker. A step applies the changes that have come, and then scans some more of the
 * file for changes to send. While a step runs, the loop reads only the fields that never change.
 */
#pragma once

#include "bridge/blocking/file-worker.h"
#include "bridge/files/descriptor-kind.h"
#include "bridge/files/mirror/change.h"

typedef struct MirrorFile {
    FileTask task;
    /* These never change. */
    int fd;
    StreamMode mode;
    int seals;
    bool takes_writes; /* from the copy to the original */

    /* Set for a step: */
    Buffer incoming;
    size_t budget;    /* it scans until its changes cost about this much; 0 for not at all */
    bool starts_scan; /* at the start of the file */
    bool appends;     /* bytes that the copy gains go to the original's end, wherever that is */

    /* Set by a step: */
    Buffer outgoing;
    bool has_scanned; /* to the end */
    uint64_t size;    /* as the other end knows it */
    uint64_t offset;  /* as the last scan found it */
    bool is_on_fuse;  /* which any user can make hang */
    MirrorFault fault;
} MirrorFile;

enum {
    /* A step that finds no change ends after this much, so that other files get their turn. */
    STEP_SCAN_SIZE = 32 << 20,
};

static inline bool mirror_takes_writes(StreamMode mode, int seals) {
    return (mode & STREAM_WRITABLE) && !(seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE));
}

/* Whether a step that has scanned so much goes on. */
static inline bool mirror_file_may_scan(const MirrorFile *file, uint64_t scanned) {
    return !file->fault && file->outgoing.size < file->budget && scanned < STEP_SCAN_SIZE;
}
