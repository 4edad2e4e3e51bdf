/*
 * The threads that answer notifications.
 *
 * The kernel wakes every thread that waits on a listener, so only one does: the receiver. It
 * answers what it has received by itself, and a call then passes between no threads of the agent.
 * Before it does anything that may take long, it makes another worker the receiver.
 */
#pragma once

#include "agent/seccomp/notification.h"

typedef void NotificationHandler(const Notification *notification);

/* Returns 0 or a negative errno. The workers run until the process ends. */
int workers_start(int listener, NotificationHandler *handler);

/* The calling thread is about to wait. It does nothing unless that thread is the receiver. */
void workers_hand_over(void);
/* Whether the receiver's last two notifications came from different threads. */
bool workers_are_contended(void);
