/* What becomes of the calls and the work of a binder thread that ends. */
#pragma once

#include "driver/endpoint/calls/calls.h"

/* Fails the calls that it serves, abandons those that it made, and frees it. */
void thread_exit(Calls *calls, Thread *thread);
