/*
 * Closes descriptors that came from a client. The client decides how long that takes: each close
 * of a FUSE file waits for its server, and the last close of a socket may linger, or close the
 * files that are queued on it. So a child process that shares the broker's descriptors does it,
 * one child at a time for each user. Unlike a thread, a child that hangs lets the broker exit.
 */
#pragma once

#include "driver/broker/quota.h"

/* Each takes `fd`, and charges the user for it until it is closed. */
void closer_close(User *user, int fd);
/* For a socket that can receive no more: what is queued on it is thrown away first. */
void closer_empty_and_close(User *user, int fd);

/* Whether so many of the user's descriptors wait that the broker must take no more. */
bool closer_is_full(const User *user);

/* Returns a descriptor that becomes readable when a child ends, or a negative errno. */
int closer_open_notifier(void);
/* Reaps the children that have ended, and starts new ones for what waits. */
void closer_run_all(Broker *broker);
/* Starts a child for all that waits, and forgets them all. */
void closer_abandon_all(Broker *broker);
