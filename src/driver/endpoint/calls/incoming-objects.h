/* Fills in the objects of a transaction that has been copied into the map. */
#pragma once

#include "driver/endpoint/calls/transaction.h"

/* -EINVAL: the bytes do not match the handles and descriptors that came with them. */
int incoming_objects_fill(Transaction *transaction);
