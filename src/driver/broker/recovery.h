/*
 * Gives a servicemanager the objects that its predecessor held, even under an earlier broker.
 *
 * Each open tells the broker a random key, which it keeps for life. The key and a node's serial
 * therefore name an object for longer than a NodeId does, and the manager writes them down. Only a
 * manager that has shown the node's token learns keys, or may use them. The owner takes no part, so
 * a stopped process loses nothing; its endpoint merely keeps alive what a dead manager held.
 *
 * The first two functions answer with the key and the serial in `node`, ObjectFlags in `a`,
 * Proc.rejoins in `b`, and the owner's pid in the report.
 */
#pragma once

#include "driver/broker/proc.h"

int recovery_identify(const Proc *manager, NodeId id, Answer *answer);

/*
 * `request->node` has a key in place of a process id. -ENOENT: no open has that key. -EAGAIN: the
 * same, but the broker is so new that the open may be about to join it.
 */
int recovery_recover(Proc *manager, const Request *request, Answer *answer);

/*
 * Answers with the uid in `a`, and the pid in the report, of an open that had registered something
 * under an earlier broker, and of which nothing has been recovered. -ENOENT: `index` is too high.
 */
int recovery_find_unclaimed(const Proc *manager, uint64_t index, Answer *answer);
