/*
 * android.hidl.manager@1.0 to 1.2::IServiceManager. An interface and an instance together are one
 * name of the registry, INTERFACE/INSTANCE, and a service has such a name for each of its
 * interfaces.
 */
#pragma once

#include "sm/methods/call.h"

int hidl_serve(Call *call, uint32_t code, FlatReader reader);
