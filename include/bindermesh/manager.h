/*
 * Names, through the servicemanager at handle 0: bindermesh's own, or Android's of any release.
 *
 * A name gives this node's service if there is one, else the first live peer's; "NAME@NODE" picks
 * a node. An object that a look-up returns is yours to bm_object_unref, and NULL after a failure.
 */
#pragma once

#include <bindermesh/types.h>

/* Flags of bm_add_service_with. The first five are Android's dump priorities. */
enum {
    BM_PRIORITY_CRITICAL = 1 << 0,
    BM_PRIORITY_HIGH = 1 << 1,
    BM_PRIORITY_NORMAL = 1 << 2,
    BM_PRIORITY_DEFAULT = 1 << 3, /* implied if none of the three above is given */
    BM_PRIORITY_PROTO = 1 << 4,
    BM_ALLOW_ISOLATED = 1 << 16 /* Android's isolated uids may find it */
};

/* One node's service of one name. Only the library makes these, and it may add fields. */
typedef struct bm_service_info {
    const char *name;
    const char *node; /* NULL if the servicemanager is Android's */
    pid_t pid;        /* who registered it; 0 if that is another node's process, or not known */
    bool local;
    bool chosen; /* a look-up of the plain name gives this one */
    bool gone;   /* only when watching: it has just gone */
} bm_service_info;

/* `info` and its strings end with the call. */
typedef void bm_service_handler(void *userdata, const bm_service_info *info);

/*
 * Registers the object until its process dies or the name is registered again. A name has 1 to
 * 127 characters of A-Z a-z 0-9 _ - . and /. BM_PERMISSION_DENIED: see bm_last_error for the rule.
 */
BM_API int bm_add_service(bm_connection *connection, const char *name, bm_object *object);
BM_API int bm_add_service_with(bm_connection *connection, const char *name, bm_object *object,
                               unsigned flags);

/* Answers at once. BM_NAME_NOT_FOUND: there is none, or you may not find it. */
BM_API int bm_check_service(bm_connection *connection, const char *name, bm_object **object);

/*
 * Starts the service if the node can, and waits for it, and for a servicemanager too. It needs no
 * serving thread; with one, it wakes as soon as the name appears. BM_TIMED_OUT: it did not come.
 * -ECONNREFUSED: the node is down. The connection works again when it is back.
 */
BM_API int bm_wait_for_service(bm_connection *connection, const char *name, int timeout_ms,
                               bm_object **object);

/* The same for five seconds, as Android's getService, ending in BM_NAME_NOT_FOUND. */
BM_API int bm_get_service(bm_connection *connection, const char *name, bm_object **object);

/* Calls `handler` for each service before it returns, in order of name, the chosen one first. */
BM_API int bm_list_services(bm_connection *connection, bm_service_handler *handler, void *userdata);

/*
 * From now on, and until the connection or the servicemanager ends, calls `handler` on a serving
 * thread as services come and go. Changes to one name that outrun the handler merge into the
 * latest. BM_INVALID_OPERATION: the servicemanager is Android's.
 */
BM_API int bm_watch_services(bm_connection *connection, bm_service_handler *handler,
                             void *userdata);
