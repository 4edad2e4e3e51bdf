/*
 * Making objects and calling them. Objects are reference-counted, and any thread may use them. If a
 * connection receives the same object twice, it gets the same bm_object both times, so you can
 * compare objects by comparing pointers.
 */
#pragma once

#include <bindermesh/types.h>

/*
 * Each call has a code, which says what method is meant. Your own methods use the codes from
 * BM_FIRST_CODE to BM_LAST_CODE. The other codes here are binder's built-in calls, which the
 * library answers for every object.
 */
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
     * The library checks no interface token and writes no exception header. The handler gets the
     * built-in calls too; it can return BM_UNKNOWN_TRANSACTION to have the library answer one.
     */
    BM_OBJECT_RAW = 1 << 0,
    /* Asks the driver for each caller's security label; see bm_caller_label. */
    BM_OBJECT_WANTS_LABEL = 1 << 1,
    /* Makes the driver refuse calls that carry file descriptors, such as bm_dump. */
    BM_OBJECT_NO_FDS = 1 << 2
};

/* Flags of bm_transact. */
enum {
    BM_ONEWAY = 0x01,       /* do not wait for a reply */
    BM_CLEAR_BUFFERS = 0x20 /* the driver zeroes its copies of the request and the reply */
};

/*
 * The stability level of an object. Android uses the level to decide which of its parts may call
 * the object: the vendor's programs, the system's programs, or both (VINTF).
 */
typedef enum bm_stability {
    BM_STABILITY_VENDOR = 3,
    BM_STABILITY_SYSTEM = 12,
    BM_STABILITY_VINTF = 63
} bm_stability;

/*
 * Serves one call: reads the arguments from `request`, writes the results to `reply`, and returns
 * 0. The library has already checked that the request is for this object's interface, and has begun
 * the reply with a header that says "no exception".
 *
 * If the handler returns a negative status, the caller gets that status instead of the reply. The
 * same happens if a read from `request` or a write to `reply` has failed. The library frees both
 * parcels after the call.
 */
typedef int bm_handler(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply);

/*
 * Serves `bindermesh dump` by writing the object's state to `fd`. Do not close `fd`. argv[argc] is
 * NULL.
 */
typedef int bm_dump_handler(void *userdata, int fd, int argc, const char *const *argv);

/*
 * Serves `bindermesh cmd`, and returns the command's result, which is 0 for success. `fds` are the
 * caller's standard input, output and error.
 */
typedef int bm_shell_handler(void *userdata, const int fds[3], int argc, const char *const *argv);

/* Runs just before a local object is freed, so that you can free its `userdata`. */
typedef void bm_destroy_handler(void *userdata);

/* Runs when the object behind a proxy has died; see bm_link_to_death. */
typedef void bm_death_handler(void *userdata, bm_object *object);

/*
 * Makes a local object whose calls go to `handler`. You hold one reference to the object, which
 * lives until neither you nor a process on any node holds one. Returns NULL if there is no memory,
 * if `connection` is NULL, or if a flag is unknown.
 */
BM_API bm_object *bm_object_new(bm_connection *connection, const char *interface,
                                bm_handler *handler, void *userdata, unsigned flags);

/*
 * These set the optional handlers and the stability level of a local object. Call them before you
 * register the object or send it to another process.
 */
BM_API void bm_object_on_dump(bm_object *object, bm_dump_handler *handler);
BM_API void bm_object_on_shell_command(bm_object *object, bm_shell_handler *handler);
BM_API void bm_object_on_destroy(bm_object *object, bm_destroy_handler *handler);
BM_API void bm_object_set_stability(bm_object *object, bm_stability stability);

/* These add and drop a reference to an object. Both accept NULL. */
BM_API bm_object *bm_object_ref(bm_object *object);
BM_API void bm_object_unref(bm_object *object);

/* These return an object's connection, its stability level, and whether it is a local object. */
BM_API bm_connection *bm_object_connection(const bm_object *object);
BM_API bm_stability bm_object_stability(const bm_object *object);
BM_API bool bm_object_is_local(const bm_object *object);

/* Returns the `userdata` that a local object was made with, or NULL for a proxy. */
BM_API void *bm_object_userdata(const bm_object *object);

/*
 * Returns a reference to the servicemanager, which binder calls handle 0. The object keeps working
 * if another servicemanager takes over. Returns NULL if there is no memory.
 */
BM_API bm_object *bm_context_object(bm_connection *connection);

/*
 * Calls the object and waits for its reply. If the service calls one of this connection's objects
 * back meanwhile, the handler runs on the waiting thread. You still own `request` afterwards, and
 * may send it again.
 *
 * If the status is 0, read the results from *reply. If the status is BM_EXCEPTION, *reply holds the
 * exception that the service threw. In both cases you must free *reply. After any other status
 * *reply is NULL. Pass NULL for `reply` if you do not need it.
 */
BM_API int bm_call(bm_object *object, uint32_t code, const bm_parcel *request, bm_parcel **reply);

/*
 * Sends a call that has no reply, and returns as soon as the driver has queued it. The receiver
 * handles the oneway calls to one object in order, one at a time.
 */
BM_API int bm_call_oneway(bm_object *object, uint32_t code, const bm_parcel *request);

/*
 * Calls the object as bm_call does, but does not read an exception header from the reply. Use this
 * function for protocols whose replies have no such header.
 */
BM_API int bm_transact(bm_object *object, uint32_t code, const bm_parcel *request,
                       bm_parcel **reply, unsigned flags);

/* Makes an empty call, and returns 0 if the object answers. */
BM_API int bm_ping(bm_object *object);

/* Asks the object for the name of its interface. Free *interface with free(). */
BM_API int bm_get_interface(bm_object *object, char **interface);

/* Asks the object to write its state to `fd`, as `bindermesh dump` does. */
BM_API int bm_dump(bm_object *object, int fd, int argc, const char *const *argv);

/*
 * Asks for a death notice. When the object behind the proxy dies, the library calls `handler` once,
 * on a serving thread. If the object is already dead, the handler is called soon. Keep a reference
 * to the proxy, because freeing the proxy cancels the request. Returns BM_INVALID_OPERATION for a
 * local object.
 */
BM_API int bm_link_to_death(bm_object *object, bm_death_handler *handler, void *userdata);

/*
 * Cancels one bm_link_to_death that had the same arguments. Returns BM_NAME_NOT_FOUND if there is
 * no such request, or if its handler has already started.
 */
BM_API int bm_unlink_to_death(bm_object *object, bm_death_handler *handler, void *userdata);
