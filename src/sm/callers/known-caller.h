/* What is remembered of each calling process: above all, which releases it may belong to. */
#pragma once

#include "sm/callers/process.h"
#include "sm/callers/quota.h"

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

typedef struct Speaker {
    pid_t pid;
    uint64_t start_time;
    uint64_t checked_at; /* when the start time was last compared */
    ReleaseSet shown;    /* the releases that fit its requests so far */
    ReleaseSet pinned;   /* one release, or none */
    ListCursor cursor;
    User *user;
    List link;
    UT_hash_handle hh;
} Speaker;

typedef struct Speakers {
    Speaker *by_pid;
    Users *users;
    size_t n_pinned;
    Speaker stranger; /* stands in for a process that cannot be remembered */
} Speakers;

void speakers_deinit(Speakers *speakers);

/* Never NULL. It is good until the next call. */
Speaker *speakers_get(Speakers *speakers, pid_t pid, uid_t uid, uint64_t now);
/* Not for the stranger. */
void speakers_pin(Speakers *speakers, Speaker *speaker, Release release);

/* Notes that a request fits just these releases. If no earlier one did, it starts afresh. */
void speaker_learn(Speaker *speaker, ReleaseSet fits);

/*
 * Picks one of `fits`, which is not empty. Each of these narrows the choice unless it would leave
 * none: what the process has shown, its pin, `hint`, and `fallback`. The newest of the rest wins.
 */
Release speaker_choose(const Speaker *speaker, ReleaseSet fits, ReleaseSet hint, Release fallback);
