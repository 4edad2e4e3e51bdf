/* What the endpoint tells the broker about itself, for the views and for other processes' ioctls.
 */
#pragma once

#include "driver/endpoint/endpoint-state.h"

void report_answer_query(Endpoint *endpoint, const QueryEvent *query);
/* The counts of objects made and freed, once all have been freed. */
void report_final_counts(Endpoint *endpoint);
