/* The system calls that may name one of the driver's files. Each answers the notification. */
#pragma once

#include "agent/seccomp/notification.h"

/* For any call with a path. */
void file_serve(const Notification *notification);
/* For an ioctl that is not a device's, and so may be for binder-control. */
void file_serve_ioctl(const Notification *notification);
