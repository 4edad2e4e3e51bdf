/* Android releases write the stability word after a binder in different forms. */
#pragma once

#include "bridge/parcels/parcel.h"

/* Rewrites stability words that are in the sending node's form, if `form` is another. */
void parcel_convert_stability(Parcel *parcel, StabilityForm form);
