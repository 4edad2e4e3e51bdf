/* What the project's own programs ask of the servicemanager beyond the public interface. */
#pragma once

#include "client/manager-private.h"

/*
 * HELLO_ASK ignores `release`; HELLO_PIN serves `bindermesh run --android`. `info` may be NULL.
 * BM_INVALID_OPERATION: the servicemanager is Android's. BM_DEAD_OBJECT: there is none.
 */
int manager_hello(bm_connection *connection, HelloKind kind, Release release, ManagerInfo *info);

/*
 * Finds, by asking, a dialect that handle 0 understands: the connection's own if that will do.
 * -EPROTO: it understands none.
 */
int manager_find_dialect(bm_connection *connection, const Dialect **dialect);
