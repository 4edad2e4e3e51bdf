/*
 * Objects and calls. Objects are counted and may be used from any thread. A connection has one
 * bm_object for each object that it knows, so comparing pointers compares identity.
 */
#pragma once

#include <bindermesh/types.h>

/* Ordinary calls have the codes from BM_FIRST_CODE to BM_LAST_CODE. Every object has the rest. */
enum {
    BM_FIRST_CODE = 1,
    BM_LAST_CODE = 0x00ffffff,
    BM_CODE_PING = 0x5f504e47,
    BM_CODE_INTERFACE = 0x5f4e5446,
    BM_CODE_DUMP = 0x5f444d50,
    BM_CODE_SHELL_COMMAND = 0x5f434d44,
    BM_CODE_EXTENSION = 0x5f455854,
    BM_CODE_DEBUG_PID = 0x5f504944,
    BM_CODE_SYSPROPS = 0x5f535052
};

/* Flags of bm_object_new. */
enum {
    /*
     * The handler gets every code with the request untouched, and writes the whole reply. Where it
     * returns BM_UNKNOWN_TRANSACTION for a meta transaction, the library answers.
     */
    BM_OBJECT_RAW = 1 << 0,
    /* Asks for each caller's security label, where the driver can give one. */
    BM_OBJECT_WANTS_LABEL = 1 << 1,
    /* The driver refuses calls that carry descriptors, which includes dumps. */
    BM_OBJECT_NO_FDS = 1 << 2
};

/* Flags of bm_transact. */
enum {
    BM_ONEWAY = 0x01,
    BM_CLEAR_BUFFERS = 0x20 /* the driver zeroes its copies of the request and the reply */
};

/* Which of Android's partitions may call an object. */
typedef enum bm_stability {
    BM_STABILITY_VENDOR = 3,
    BM_STABILITY_SYSTEM = 12,
    BM_STABILITY_VINTF = 63
} bm_stability;

/*
 * Serves one call. The library has checked the interface token and begun the reply with "no
 * exception". A status, or an error left in either parcel, goes to the caller in place of the
 * reply. Both parcels are the library's and end with the call.
 */
typedef int bm_handler(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply);
/* Writes the object's state to `fd`, which stays the library's. argv[argc] is NULL. */
typedef int bm_dump_handler(void *userdata, int fd, int argc, const char *const *argv);
/* `fds` are the caller's standard input, output and error. Returns the command's result. */
typedef int bm_shell_handler(void *userdata, const int fds[3], int argc, const char *const *argv);
typedef void bm_destroy_handler(void *userdata);
typedef void bm_death_handler(void *userdata, bm_object *object);

/* Makes a local object, which lives while anyone anywhere holds it. NULL: no memory, bad flags. */
BM_API bm_object *bm_object_new(bm_connection *connection, const char *interface,
                                bm_handler *handler, void *userdata, unsigned flags);

/* For a local object, before it is first sent. */
BM_API void bm_object_on_dump(bm_object *object, bm_dump_handler *handler);
BM_API void bm_object_on_shell_command(bm_object *object, bm_shell_handler *handler);
BM_API void bm_object_on_destroy(bm_object *object, bm_destroy_handler *handler);
BM_API void bm_object_set_stability(bm_object *object, bm_stability stability);

/* Both accept NULL. */
BM_API bm_object *bm_object_ref(bm_object *object);
BM_API void bm_object_unref(bm_object *object);

BM_API bm_connection *bm_object_connection(const bm_object *object);
BM_API bm_stability bm_object_stability(const bm_object *object);
BM_API bool bm_object_is_local(const bm_object *object);
/* NULL for a proxy. */
BM_API void *bm_object_userdata(const bm_object *object);

/* The proxy for handle 0, whoever holds that role now or later. NULL: no memory. */
BM_API bm_object *bm_context_object(bm_connection *connection);

/*
 * Calls, waits, and reads the reply's exception header. The request stays yours and may be sent
 * again. `reply` may be NULL; otherwise *reply is yours to free, and is NULL after any status but
 * BM_EXCEPTION. Calls made back to this connection meanwhile run on the waiting thread.
 */
BM_API int bm_call(bm_object *object, uint32_t code, const bm_parcel *request, bm_parcel **reply);

/* Returns once the call is queued. Oneway calls to one object run in order, one at a time. */
BM_API int bm_call_oneway(bm_object *object, uint32_t code, const bm_parcel *request);

/* A call whose reply is left unread, for protocols without exception headers. */
BM_API int bm_transact(bm_object *object, uint32_t code, const bm_parcel *request,
                       bm_parcel **reply, unsigned flags);

BM_API int bm_ping(bm_object *object);
/* Asks for the interface's name; free(*interface) afterwards. */
BM_API int bm_get_interface(bm_object *object, char **interface);
/* Has the object write its state to `fd`. */
BM_API int bm_dump(bm_object *object, int fd, int argc, const char *const *argv);

/*
 * Calls `handler` once, on a serving thread, when the proxy's object dies, or soon if it is dead.
 * The link holds no reference: it ends with the proxy. BM_INVALID_OPERATION for a local object.
 */
BM_API int bm_link_to_death(bm_object *object, bm_death_handler *handler, void *userdata);
/* Removes one such link. BM_NAME_NOT_FOUND: there is none, or its handler has been started. */
BM_API int bm_unlink_to_death(bm_object *object, bm_death_handler *handler, void *userdata);
