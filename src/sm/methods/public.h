/* The methods of android.os.IServiceManager. */
#pragma once

#include "sm/methods/call.h"

/* Returns 0 with the reply written, or the transport status. */
int public_serve(Call *call, uint32_t code, FlatReader reader);
