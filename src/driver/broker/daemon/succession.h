/*
 * A new broker takes the place of a running one, and no endpoint notices more than a pause.
 *
 * bindermeshd holds one end of each broker's succession socket, and gives it to the successor. The
 * successor sends a fresh channel through it, and on that channel gets a snapshot. It says when it
 * has restored the snapshot, and serves only once the old broker has answered that it is leaving.
 * Until then either may fail, and the old broker goes on as if nothing had happened.
 */
#pragma once

#include "driver/broker/broker.h"

/*
 * For when the succession socket is readable. 0: the successor has everything, and this process
 * must exit without broker_deinit. -ENOTCONN: nobody holds the other end any more.
 */
int succession_hand_over(Broker *broker, int succession_fd);

/* For a new broker. After a failure the process must exit without broker_deinit. */
int succession_take_over(Broker *broker, int predecessor_fd);
