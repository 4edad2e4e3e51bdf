/* The files that OP_FILE sends. */
#pragma once

#include "worker.h"

/* A new read-only open of this process's file of `order->file_size`, which ends with the message.
 */
int file_open_with(const Order *order, const Message *message);
