/*
 * All the links that one reader has, merged by their records' stamps.
 *
 * If one record was published before another was begun, on whatever links, it is read first. That
 * keeps causal order among senders, and keeps a release or a death from overtaking a call. A false
 * stamp moves only its own link's records.
 */
#pragma once

#include "driver/link/link.h"
#include <pthread.h>

typedef struct InboxSlot {
    const _Atomic uint32_t *_Atomic head; /* what inbox_has_news watches */
    Link *link;
    Record record; /* the link's next, if `peeked` */
    bool peeked;
    uint64_t round; /* the last in which it was read, and its position then */
    uint64_t round_start;
} InboxSlot;

/* The owner serialises all calls but inbox_has_news. */
typedef struct Inbox {
    pthread_rwlock_t shape; /* held to add or remove a link, or to look without the owner's lock */
    InboxSlot *slots;
    size_t count;
    size_t capacity;
    uint64_t round;
    uint64_t cutoff; /* 0 until this round needs one */
    bool started;    /* this round has given a record */
} Inbox;

void inbox_init(Inbox *inbox);
void inbox_deinit(Inbox *inbox);
int inbox_add(Inbox *inbox, Link *link);
void inbox_remove(Inbox *inbox, Link *link);

/* A round gives all that was published before it began, and ends however fast more comes. */
void inbox_begin(Inbox *inbox);
/*
 * The link with the oldest record, or NULL. A record with no body means that the link's memory
 * holds nonsense. Afterwards either consume the record or remove the link.
 */
Link *inbox_next(Inbox *inbox, Record *record);
void inbox_consume(Inbox *inbox, Link *link);
/* Instead of either: leaves the link alone for the rest of this round. */
void inbox_postpone(Inbox *inbox, const Link *link);

/* Trims the rings that the owner writes to. True: some still need it, so come again. */
bool inbox_trim(Inbox *inbox);

/* Whether a round would find something. */
bool inbox_is_pending(const Inbox *inbox);
/* The same for a thread without the owner's lock; it looks `times` times, and may err to true. */
bool inbox_has_news(Inbox *inbox, const _Atomic uint32_t *signal, unsigned times);
