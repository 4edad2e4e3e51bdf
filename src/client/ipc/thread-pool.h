/* The threads that serve a connection. */
#pragma once

#include <bindermesh/types.h>

/* Answers the driver's request for one more thread. */
void pool_grow(bm_connection *connection);
/* Stops the serving and awaits the library's threads. */
void pool_join(bm_connection *connection);
