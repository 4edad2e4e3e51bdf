/*
 * Brings back what the journal says that an earlier servicemanager had.
 *
 * Each registration has its object recovered, and is then made again under today's access rules.
 * A name that cannot come back yet stays listed here for as long as its process lives. If that
 * process has not joined the node, the name is kept for its user. If the rules refuse it, it
 * returns with the reload that allows it.
 */
#pragma once

#include "sm/names/manager.h"

/* Reads the journal, and keeps it from now on. The descriptor stays the caller's. */
void restoration_open(Manager *manager, int journal_fd);

/* Recovers the objects that are there. True: others are expected in a moment, so call it again. */
bool restoration_recover(Manager *manager);
/* Registers what has been recovered, and tries again what was refused. */
void restoration_apply(Manager *manager);
/* Does both for processes that join late. Returns when it is next due, or UINT64_MAX. */
uint64_t restoration_run(Manager *manager);

/* Whether the name is kept for another user. */
bool restoration_keeps_name(const Manager *manager, const char *name, uid_t uid);
/* Somebody has registered the name, so it is not to come back. */
void restoration_forget_name(Manager *manager, const char *name);

/* Writes an UnrestoredName for those that the caller may list, up to about BATCH_SIZE bytes. */
void restoration_describe(Manager *manager, Caller *caller, uint32_t skipped, FlatWriter *writer);

/* Before the end: leaves in the journal only what a successor could use, and closes it. */
void restoration_close(Manager *manager);
