/* What the project's own programs ask of the servicemanager beyond the public interface. */
#pragma once

#include "client/manager/private-protocol.h"

/*
 * HELLO_ASK ignores `release`; HELLO_PIN serves `bindermesh run --android`. `info` may be NULL.
 * BM_INVALID_OPERATION: the servicemanager is Android's. BM_DEAD_OBJECT: there is none.
 */
int manager_hello(bm_connection *connection, HelloKind kind, Release release, ManagerInfo *info);

typedef void UnrestoredHandler(void *userdata, const UnrestoredName *name);

/* Fails if the servicemanager is Android's. */
int manager_list_unrestored(bm_connection *connection, UnrestoredHandler *handler, void *userdata);

/*
 * Finds, by asking, a dialect that handle 0 understands: the connection's own if that will do.
 * -EPROTO: it understands none.
 */
int manager_find_dialect(bm_connection *connection, const Dialect **dialect);

/*
 * For the library's own files. A ManagerCall is one request to handle 0, in the dialect that the
 * manager there understands: begin it, write to `request`, send it, and read `reader`.
 */
typedef struct ManagerCall {
    bm_connection *connection;
    FlatForm form;
    bool foreign;
    FlatWriter request;
    bm_parcel *reply;
    FlatReader reader;
} ManagerCall;

int manager_call_begin(ManagerCall *call, bm_connection *connection);
/* Leaves `request` empty, so the call can be written and sent again. */
int manager_call_send(ManagerCall *call, uint32_t code);
/* Turns a reader's status, an exception above all, into the library's, and records why. */
int manager_call_explain(ManagerCall *call, int status);
void manager_call_end(ManagerCall *call);

#define AUTO_MANAGER_CALL CLEANUP(manager_call_end)
