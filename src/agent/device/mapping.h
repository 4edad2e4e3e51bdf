/*
 * mmap of the device by an intercepted process.
 *
 * The agent cannot change a system call's arguments, so it changes what they mean: it swaps the
 * receive map's memfd in at the device's number, lets the call run, and looks the address up in
 * /proc. It swaps the pipe back at the process's next notification, and every use of the device
 * causes one, polls included.
 */
#pragma once

#include "agent/device/program-thread.h"

void mapping_serve(const Notification *notification);
/* Call for each notification, before anything looks at the process's descriptors. */
void mapping_swap_back(const Notification *notification);

/* For ProgramCalls. It answers the notification if it gets that far. */
int mapping_swap_in(ProgramThread *thread, int memory, const uint8_t **address);
/* There is nothing left to swap back. Needs `swap_lock`. */
void mapping_forget_swap(OpenDevice *device);
