/* What is remembered of each calling process: above all, which releases it may belong to. */
#pragma once

#include "sm/callers/process.h"
#include "sm/callers/quota.h"
#include "sm/journal/journal.h"

/* A bit for each Release. */
typedef uint32_t ReleaseSet;

#define RELEASE_BIT(release) ((ReleaseSet)1 << (release))
#define ALL_RELEASES (RELEASE_BIT(RELEASE_COUNT) - 1)

/* Where a legacy client's list has got to, so that it need not be walked again for each index. */
typedef struct ListCursor {
    uint64_t generation; /* of the registry; 0: no cursor */
    uint32_t mask;
    uint32_t index;
    struct Entry *entry;
} ListCursor;

typedef struct KnownCaller {
    pid_t pid;
    uint64_t start_time;
    uint64_t checked_at; /* when the start time was last compared */
    ReleaseSet shown;    /* the releases that fit its requests so far */
    ReleaseSet pinned;   /* one release, or none */
    JournalSlot slot;
    ReleaseSet saved_shown; /* what the slot holds */
    ReleaseSet saved_pinned;
    ListCursor cursor;
    User *user;
    List link;
    UT_hash_handle hh;
} KnownCaller;

typedef struct KnownCallers {
    KnownCaller *by_pid;
    Users *users;
    Journal *journal;
    size_t n_pinned;
    KnownCaller stranger; /* stands in for a process that cannot be remembered */
} KnownCallers;

void known_callers_deinit(KnownCallers *callers);

/* Never NULL. It is good until the next call. */
KnownCaller *known_callers_get(KnownCallers *callers, pid_t pid, uid_t uid, uint64_t now);
/* Not for the stranger. */
void known_callers_pin(KnownCallers *callers, KnownCaller *known, Release release);

/* Notes that a request fits just these releases. If no earlier one did, it starts afresh. */
void known_caller_learn(KnownCaller *known, ReleaseSet fits);

/*
 * Picks one of `fits`, which is not empty. Each of these narrows the choice unless it would leave
 * none: what the process has shown, its pin, `hint`, and `fallback`. The newest of the rest wins.
 */
Release known_caller_choose(const KnownCaller *known, ReleaseSet fits, ReleaseSet hint,
                            Release fallback);
