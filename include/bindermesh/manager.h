/*
 * Registering services and looking them up by name. These functions call the servicemanager, the
 * process that keeps the names. They work with bindermesh's servicemanager and with that of any
 * Android release.
 *
 * A look-up returns this node's service if there is one. Otherwise it returns the service of the
 * first connected peer in the conf file that has the name. To choose a node, look up "NAME@NODE".
 * Release the object that a look-up returns with bm_object_unref. A failed look-up sets *object to
 * NULL.
 */
#pragma once

#include <bindermesh/types.h>

/*
 * Flags of bm_add_service_with. Android's dumpsys tool selects services by the BM_PRIORITY flags.
 * They do not affect how calls are scheduled.
 */
enum {
    BM_PRIORITY_CRITICAL = 1 << 0,
    BM_PRIORITY_HIGH = 1 << 1,
    BM_PRIORITY_NORMAL = 1 << 2,
    BM_PRIORITY_DEFAULT = 1 << 3, /* implied if none of the three above is given */
    BM_PRIORITY_PROTO = 1 << 4,
    BM_ALLOW_ISOLATED = 1 << 16 /* Android's sandboxed (isolated) processes may look it up */
};

/*
 * Describes one service on one node. Do not make this struct yourself, because a later version of
 * the library may add fields.
 */
typedef struct bm_service_info {
    const char *name;
    const char *node; /* NULL if the servicemanager is Android's */
    pid_t pid;        /* of the process that registered it; 0 if remote or unknown */
    bool local;       /* the service runs on this node */
    bool chosen;      /* a look-up without @NODE returns this service */
    bool gone;        /* for bm_watch_services: the service has just disappeared */
    bool lazy;        /* it exits when it has no clients, and whoever looks it up is one */
} bm_service_info;

/* Receives one service. `info` and its strings are valid only until the handler returns. */
typedef void bm_service_handler(void *userdata, const bm_service_info *info);

/*
 * Registers the object under a name. The name stays until the object's process ends, or until
 * another object is registered under it. A name has 1 to 127 characters, which may be A-Z, a-z,
 * 0-9, "_", "-", "." and "/". If an access rule forbids the name to you, the status is
 * BM_PERMISSION_DENIED and bm_last_error gives the reason.
 */
BM_API int bm_add_service(bm_connection *connection, const char *name, bm_object *object);
BM_API int bm_add_service_with(bm_connection *connection, const char *name, bm_object *object,
                               unsigned flags);

/*
 * Looks a name up without waiting. Returns BM_NAME_NOT_FOUND if no service has the name, or if an
 * access rule hides the name from you.
 */
BM_API int bm_check_service(bm_connection *connection, const char *name, bm_object **object);

/*
 * Looks a name up, and waits up to `timeout_ms` for it to be registered. If the conf file says
 * which program provides the name, the node starts that program. The function also waits if no
 * servicemanager is running yet. It polls for the name; if the connection has a thread pool, it is
 * also woken as soon as the name appears.
 *
 * Returns BM_TIMED_OUT if the name did not appear in time. Returns -ECONNREFUSED if the node has
 * stopped; the connection works again once the node is back.
 */
BM_API int bm_wait_for_service(bm_connection *connection, const char *name, int timeout_ms,
                               bm_object **object);

/*
 * Works as bm_wait_for_service does with a limit of five seconds, like Android's getService. If the
 * name does not appear in that time, the status is BM_NAME_NOT_FOUND.
 */
BM_API int bm_get_service(bm_connection *connection, const char *name, bm_object **object);

/*
 * Calls `handler` for each service, in order of name, and then returns. If several nodes have the
 * same name, the service that a look-up would return comes first.
 */
BM_API int bm_list_services(bm_connection *connection, bm_service_handler *handler, void *userdata);

/*
 * Calls `handler` on a serving thread whenever a service appears or disappears, until the
 * connection is closed or the servicemanager ends. If one name changes faster than the handler
 * runs, the handler sees only the latest change. Returns BM_INVALID_OPERATION if the servicemanager
 * is Android's, which does not report changes.
 */
BM_API int bm_watch_services(bm_connection *connection, bm_service_handler *handler,
                             void *userdata);
