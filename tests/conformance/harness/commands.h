/* The protocol's commands by name. The numbers come from the kernel, not from our driver. */
#pragma once

#include "driver/abi.h"
#include <stdint.h>

/* Newer than the header of Linux 6.1, where they are enumerators. */
#define BR_TRANSACTION_PENDING_FROZEN 0x7214U
#define BR_FROZEN_BINDER 0x80107215U
#define BR_CLEAR_FREEZE_NOTIFICATION_DONE 0x80087216U
#define BC_REQUEST_FREEZE_NOTIFICATION 0x400c6313U
#define BC_CLEAR_FREEZE_NOTIFICATION 0x400c6314U
#define BC_FREEZE_NOTIFICATION_DONE 0x40086315U

const char *command_name(uint32_t command);
