/* The transactions of client/manager/private-protocol.h. */
#pragma once

#include "sm/methods/call.h"

/* `code` is a PrivateCode. Returns 0 with the reply written, or the transport status. */
int private_serve(Call *call, uint32_t code, FlatReader reader);
