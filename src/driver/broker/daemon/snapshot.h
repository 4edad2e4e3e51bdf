/*
 * All that a broker knows, in a form that the next release's broker can read.
 *
 * A snapshot is a series of records and a list of descriptors. Kinds of record, and members of a
 * record, are only ever added at the end, and zero must mean "as before that member existed". A
 * broker reads the members that a record lacks as zero. It refuses a snapshot that tells it
 * something it does not know of, so going back to an older release fails rather than loses state.
 */
#pragma once

#include "base/buffer.h"
#include "driver/broker/broker.h"

typedef struct Snapshot {
    Buffer records;
    Buffer fds; /* ints, which it does not own */
    bool lacks_memory;
} Snapshot;

void snapshot_deinit(Snapshot *snapshot);

/* Between two requests. It changes nothing in the broker. */
int snapshot_save(Snapshot *snapshot, const Broker *broker);

/*
 * Fills a new broker, which gets the descriptors. It writes to no socket and no shared memory, as
 * the old broker may yet go on. After a failure the process must exit without broker_deinit.
 * -EPROTO: the snapshot is of a later release, or has an open that this broker cannot serve.
 */
int snapshot_restore(Broker *broker, const Snapshot *snapshot);
