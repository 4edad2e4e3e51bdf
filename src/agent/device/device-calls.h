/* The system calls that name a device by its descriptor. Each answers the notification. */
#pragma once

#include "agent/seccomp/notification.h"
#include <stdbool.h>

/* False, and no answer, if the descriptor is not a device's. */
bool device_serve_ioctl(const Notification *notification);
/* For poll, select and their kin. */
void device_serve_poll(const Notification *notification);
void device_serve_epoll_ctl(const Notification *notification);
