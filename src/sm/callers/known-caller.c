/*
 * A pid may be used again, so a Speaker also holds its process's start time, which survives exec.
 * Nothing reports a client's exit. Instead each new process has two older ones of its user checked,
 * which keeps the table near the number of live ones at no cost while idle.
 */
#include "sm/callers/known-caller.h"
#include "base/clock.h"

/* Start times count in steps of this, so checking more often could tell nothing more apart. */
#define CHECK_INTERVAL (10 * NS_PER_MS)

enum {
    CHECKS_PER_NEWCOMER = 2,
    MAX_ANCESTORS = 32,
};

TABLE_DEFINE(speaker_table, Speaker, pid, hh)

static void forget(Speakers *speakers, Speaker *speaker) {
    speakers->n_pinned -= speaker->pinned != 0;
    speaker_table_remove(&speakers->by_pid, speaker);
    list_unlink(&speaker->link);
    users_refund(speakers->users, speaker->user, QUOTA_SPEAKERS);
    free(speaker);
}

void speakers_deinit(Speakers *speakers) {
    TABLE_FOR_EACH (speaker, speakers->by_pid, Speaker, hh)
        forget(speakers, speaker);
}

/* Forgets the speaker, and returns false, if its process has gone. */
static bool check(Speakers *speakers, Speaker *speaker, uint64_t now) {
    Lineage lineage;
    if (host_read_lineage(speaker->pid, &lineage) < 0 ||
        lineage.start_time != speaker->start_time) {
        forget(speakers, speaker);
        return false;
    }
    speaker->checked_at = now;
    list_unlink(&speaker->link);
    list_append(&speaker->user->speakers, &speaker->link);
    return true;
}

static Speaker *stalest(const Speakers *speakers, uid_t uid) {
    const User *user = users_find(speakers->users, uid);
    return user ? LIST_FIRST_OF(&user->speakers, Speaker, link) : NULL;
}

static void make_room(Speakers *speakers, uid_t uid, uint64_t now) {
    Speaker *speaker;
    for (int i = 0; i < CHECKS_PER_NEWCOMER && (speaker = stalest(speakers, uid)); i++)
        check(speakers, speaker, now);
    speaker = stalest(speakers, uid);
    if (speaker && speaker->user->used[QUOTA_SPEAKERS] == quota_limit(QUOTA_SPEAKERS))
        forget(speakers, speaker);
}

/* So that a pin reaches the programs that a wrapper script starts. */
static ReleaseSet inherited_pin(const Speakers *speakers, Lineage lineage) {
    for (int i = 0; speakers->n_pinned > 0 && lineage.parent > 0 && i < MAX_ANCESTORS; i++) {
        const Speaker *ancestor = speaker_table_find(speakers->by_pid, lineage.parent);
        if (host_read_lineage(lineage.parent, &lineage) < 0)
            break;
        if (ancestor && ancestor->pinned && ancestor->start_time == lineage.start_time)
            return ancestor->pinned;
    }
    return 0;
}

static Speaker *remember(Speakers *speakers, pid_t pid, uid_t uid, uint64_t now) {
    Lineage lineage;
    if (pid <= 0 || host_read_lineage(pid, &lineage) < 0)
        return NULL;
    make_room(speakers, uid, now);
    Speaker *speaker = calloc(1, sizeof *speaker);
    if (!speaker || users_charge(speakers->users, uid, QUOTA_SPEAKERS, &speaker->user) < 0) {
        free(speaker);
        return NULL;
    }
    speaker->pid = pid;
    if (!speaker_table_add(&speakers->by_pid, speaker)) {
        users_refund(speakers->users, speaker->user, QUOTA_SPEAKERS);
        free(speaker);
        return NULL;
    }
    speaker->start_time = lineage.start_time;
    speaker->checked_at = now;
    speaker->shown = ALL_RELEASES;
    speaker->pinned = inherited_pin(speakers, lineage);
    speakers->n_pinned += speaker->pinned != 0;
    list_append(&speaker->user->speakers, &speaker->link);
    return speaker;
}

Speaker *speakers_get(Speakers *speakers, pid_t pid, uid_t uid, uint64_t now) {
    Speaker *speaker = speaker_table_find(speakers->by_pid, pid);
    if (speaker && (now - speaker->checked_at < CHECK_INTERVAL || check(speakers, speaker, now)))
        return speaker;
    speaker = remember(speakers, pid, uid, now);
    if (speaker)
        return speaker;
    speakers->stranger = (Speaker){.shown = ALL_RELEASES};
    return &speakers->stranger;
}

void speakers_pin(Speakers *speakers, Speaker *speaker, Release release) {
    speakers->n_pinned += !speaker->pinned;
    speaker->pinned = RELEASE_BIT(release);
    /* What it has shown so far was the launcher's, not the program's that it will become. */
    speaker->shown = ALL_RELEASES;
}

static ReleaseSet narrow(ReleaseSet set, ReleaseSet by) {
    return (set & by) ?: set;
}

void speaker_learn(Speaker *speaker, ReleaseSet fits) {
    speaker->shown = narrow(fits, speaker->shown);
}

Release speaker_choose(const Speaker *speaker, ReleaseSet fits, ReleaseSet hint, Release fallback) {
    ReleaseSet left = narrow(fits, speaker->shown);
    left = narrow(left, speaker->pinned);
    left = narrow(left, hint);
    left = narrow(left, RELEASE_BIT(fallback));
    return (Release)(31 - __builtin_clz(left));
}
