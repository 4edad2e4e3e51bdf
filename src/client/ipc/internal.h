/* What the project's own programs need of libbindermesh beyond its public interface. */
#pragma once

#include "client/device/device.h"
#include "client/format/flat.h"
#include <bindermesh/bindermesh.h>

/* Where a shell command's result goes, as an i32 in a oneway call of the first code. */
#define RESULT_RECEIVER_INTERFACE "com.android.internal.os.IResultReceiver"

/* Chooses the dialect of a new connection. */
#define ANDROID_VARIABLE "BINDERMESH_ANDROID"

enum {
    ERROR_SIZE = 1024
};

/* What a connection has learned about its servicemanager. */
typedef struct ManagerCache {
    _Atomic(const Dialect *) dialect;
    _Atomic bool foreign;
} ManagerCache;

/* Records the text of bm_last_error, escaped, and returns `status`. */
int error_set(int status, const char *format, ...) PRINTF_LIKE(2, 3);
/* bm_last_error before it is escaped, for logs and other output that escapes by itself. */
const char *error_message(void);

Device *connection_device(bm_connection *connection);
/* As bm_fd, for any number of threads that each use poll, and never epoll. */
int connection_poll_fd(bm_connection *connection);
const DeviceAddress *connection_address(const bm_connection *connection);
const Dialect *connection_dialect(const bm_connection *connection);
void connection_set_dialect(bm_connection *connection, const Dialect *dialect);
/* Whether the dialect was set, by the program or by ANDROID_VARIABLE. */
bool connection_dialect_is_chosen(const bm_connection *connection);
/* All zeros at first, and again after the dialect is set. */
ManagerCache *connection_manager_cache(bm_connection *connection);

/* Takes handle 0 for a local object. -EBUSY: it is taken. -EPERM: it is bound to another user. */
int object_become_context_manager(bm_object *object);
/* The strong count of a proxy's node, or a status. Only the context manager may ask. */
int object_strong_count(const bm_object *object);
uint32_t object_handle(const bm_object *proxy);

/* A parcel's two flat sides. The reader is good until the next write. */
FlatReader *parcel_reader(bm_parcel *parcel);
FlatWriter *parcel_writer(bm_parcel *parcel);

/* How later objects are written and read. A reply is read in the form of its request. */
FlatForm *parcel_form(bm_parcel *parcel);
/* As bm_parcel_new, in a form other than the connection's. */
bm_parcel *parcel_new_in_form(bm_connection *connection, const FlatForm *form,
                              const char *interface);

/*
 * The object for what flat_read_object gave from this parcel; it lasts as long as the parcel.
 * NULL for a null binder, and after a failure, which sticks in the parcel. A proxy takes the first
 * `level` other than STABILITY_NONE as its stability.
 */
bm_object *parcel_resolve_object(bm_parcel *parcel, const struct flat_binder_object *flat,
                                 Stability level);

/* An object with no stability word. The writer keeps it alive, and the reader borrows it. */
void parcel_write_bare_object(bm_parcel *parcel, const bm_object *object);
bm_object *parcel_read_bare_object(bm_parcel *parcel);

/* Such as "illegal state", or NULL for an unknown code. */
const char *exception_name(int32_t exception);
/* Puts the exception that was read from a reply in bm_last_error. Returns BM_EXCEPTION. */
int exception_explain(const bm_parcel *reply);

/* For CLEANUP. */
static inline void connection_cleanup(bm_connection **connection) {
    bm_disconnect(*connection);
}

static inline void object_cleanup(bm_object **object) {
    bm_object_unref(*object);
}

static inline void parcel_cleanup(bm_parcel **parcel) {
    bm_parcel_free(*parcel);
}

#define AUTO_DISCONNECT CLEANUP(connection_cleanup)
#define AUTO_OBJECT CLEANUP(object_cleanup)
#define AUTO_PARCEL CLEANUP(parcel_cleanup)
