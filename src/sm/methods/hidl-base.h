/* android.hidl.base@1.0::IBase, as the hwservicemanager's own object answers it. */
#pragma once

#include "client/format/hidl.h"

/* Appends the results. Returns 0 or BM_UNKNOWN_TRANSACTION. */
int hidl_base_serve(uint32_t code, FlatWriter *reply);
