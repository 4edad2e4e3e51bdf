/*
 * A pid may be used again, so a KnownCaller also holds its process's start time, which survives
 * exec. Nothing reports a client's exit. Instead each new process has two older ones of its user
 * checked, which keeps the table near the number of live ones at no cost while idle.
 */
#include "sm/callers/known-caller.h"
#include "base/clock.h"

/* Start times count in steps of this, so checking more often could tell nothing more apart. */
#define CHECK_INTERVAL (10 * NS_PER_MS)

enum {
    CHECKS_PER_NEWCOMER = 2,
    MAX_ANCESTORS = 32,
};

TABLE_DEFINE(known_caller_table, KnownCaller, pid, hh)

static void forget(KnownCallers *callers, KnownCaller *known) {
    callers->n_pinned -= known->pinned != 0;
    journal_erase(callers->journal, &known->slot);
    known_caller_table_remove(&callers->by_pid, known);
    list_unlink(&known->link);
    users_refund(callers->users, known->user, QUOTA_KNOWN_CALLERS);
    free(known);
}

void known_callers_deinit(KnownCallers *callers) {
    TABLE_FOR_EACH (known, callers->by_pid, KnownCaller, hh)
        forget(callers, known);
}

/* Forgets the caller, and returns false, if its process has gone. */
static bool check(KnownCallers *callers, KnownCaller *known, uint64_t now) {
    Ancestry ancestry;
    if (process_read_ancestry(known->pid, &ancestry) < 0 ||
        ancestry.start_time != known->start_time) {
        forget(callers, known);
        return false;
    }
    known->checked_at = now;
    list_unlink(&known->link);
    list_append(&known->user->known_callers, &known->link);
    return true;
}

static KnownCaller *least_recently_checked(const KnownCallers *callers, uid_t uid) {
    const User *user = users_find(callers->users, uid);
    return user ? LIST_FIRST_OF(&user->known_callers, KnownCaller, link) : NULL;
}

static void make_room(KnownCallers *callers, uid_t uid, uint64_t now) {
    KnownCaller *known;
    for (int i = 0; i < CHECKS_PER_NEWCOMER && (known = least_recently_checked(callers, uid)); i++)
        check(callers, known, now);
    known = least_recently_checked(callers, uid);
    if (known && known->user->used[QUOTA_KNOWN_CALLERS] == quota_limit(QUOTA_KNOWN_CALLERS))
        forget(callers, known);
}

/* So that a pin reaches the programs that a wrapper script starts. */
static ReleaseSet inherited_pin(const KnownCallers *callers, Ancestry ancestry) {
    for (int i = 0; callers->n_pinned > 0 && ancestry.parent > 0 && i < MAX_ANCESTORS; i++) {
        const KnownCaller *ancestor = known_caller_table_find(callers->by_pid, ancestry.parent);
        if (process_read_ancestry(ancestry.parent, &ancestry) < 0)
            break;
        if (ancestor && ancestor->pinned && ancestor->start_time == ancestry.start_time)
            return ancestor->pinned;
    }
    return 0;
}

static KnownCaller *remember(KnownCallers *callers, pid_t pid, uid_t uid, uint64_t now) {
    Ancestry ancestry;
    if (pid <= 0 || process_read_ancestry(pid, &ancestry) < 0)
        return NULL;
    make_room(callers, uid, now);
    KnownCaller *known = calloc(1, sizeof *known);
    if (!known || users_charge(callers->users, uid, QUOTA_KNOWN_CALLERS, &known->user) < 0) {
        free(known);
        return NULL;
    }
    known->pid = pid;
    if (!known_caller_table_add(&callers->by_pid, known)) {
        users_refund(callers->users, known->user, QUOTA_KNOWN_CALLERS);
        free(known);
        return NULL;
    }
    known->start_time = ancestry.start_time;
    known->checked_at = now;
    known->shown = ALL_RELEASES;
    known->pinned = inherited_pin(callers, ancestry);
    callers->n_pinned += known->pinned != 0;
    list_append(&known->user->known_callers, &known->link);
    return known;
}

KnownCaller *known_callers_get(KnownCallers *callers, pid_t pid, uid_t uid, uint64_t now) {
    KnownCaller *known = known_caller_table_find(callers->by_pid, pid);
    if (known && (now - known->checked_at < CHECK_INTERVAL || check(callers, known, now)))
        return known;
    known = remember(callers, pid, uid, now);
    if (known)
        return known;
    callers->stranger = (KnownCaller){.shown = ALL_RELEASES};
    return &callers->stranger;
}

void known_callers_pin(KnownCallers *callers, KnownCaller *known, Release release) {
    callers->n_pinned += !known->pinned;
    known->pinned = RELEASE_BIT(release);
    /* What it has shown so far was the launcher's, not the program's that it will become. */
    known->shown = ALL_RELEASES;
}

static ReleaseSet narrow(ReleaseSet set, ReleaseSet by) {
    return (set & by) ?: set;
}

void known_caller_learn(KnownCaller *known, ReleaseSet fits) {
    known->shown = narrow(fits, known->shown);
}

Release known_caller_choose(const KnownCaller *known, ReleaseSet fits, ReleaseSet hint,
                            Release fallback) {
    ReleaseSet left = narrow(fits, known->shown);
    left = narrow(left, known->pinned);
    left = narrow(left, hint);
    left = narrow(left, RELEASE_BIT(fallback));
    return (Release)(31 - __builtin_clz(left));
}
