/*
 * Telling the broker of retired nodes without waiting for it. One batch is under way at a time, so
 * however many there are, they fill no ring, and another request waits behind one batch at most.
 */
#pragma once

#include "driver/endpoint/objects/object-tables.h"

void retirement_add(BinderNode *node);
/* False if the answer is to another question. */
bool retirement_take_answer(ObjectTables *tables, const Answer *answer);
