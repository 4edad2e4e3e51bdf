/*
 * The types that the whole library uses, and its status codes. Unless its description says
 * otherwise, a function that returns int returns 0 on success and a negative status on failure.
 */
#pragma once

#include <errno.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>

#ifdef __cplusplus
#define BM_API extern "C" __attribute__((visibility("default")))
#else
#define BM_API __attribute__((visibility("default")))
#endif

/* A connection to the binder driver. The driver treats each connection as a separate process. */
typedef struct bm_connection bm_connection;

/*
 * Something that can be called. A local object is one that you made on this connection. A proxy
 * stands for an object of another connection, which is usually in another process.
 */
typedef struct bm_object bm_object;

/* A buffer that holds the arguments of a call (the request) or its results (the reply). */
typedef struct bm_parcel bm_parcel;

/*
 * A status is any negative errno value, or one of these values. The statuses that Android also
 * has keep their Android values.
 */
enum {
    BM_PERMISSION_DENIED = -EPERM,
    BM_NAME_NOT_FOUND = -ENOENT,
    BM_BAD_VALUE = -EINVAL,
    BM_DEAD_OBJECT = -EPIPE,
    BM_INVALID_OPERATION = -ENOSYS,
    BM_NOT_ENOUGH_DATA = -ENODATA,
    BM_UNKNOWN_TRANSACTION = -EBADMSG,
    BM_TIMED_OUT = -ETIMEDOUT,
    BM_CANCELLED = -ECANCELED,
    BM_EXCEPTION = -EREMOTEIO, /* the reply holds an exception */
    BM_UNKNOWN_ERROR = INT32_MIN,
    BM_BAD_TYPE = INT32_MIN + 1,
    BM_FAILED_TRANSACTION = INT32_MIN + 2,
    BM_FDS_NOT_ALLOWED = INT32_MIN + 7,
    BM_UNEXPECTED_NULL = INT32_MIN + 8,
    BM_FROZEN_OBJECT = INT32_MIN + 9
};

/* Pass this as a timeout_ms argument to have no time limit. */
enum {
    BM_WAIT_FOREVER = -1
};

/* Returns a short description of a status, as strerror does for an errno value. */
BM_API const char *bm_strerror(int status);

/*
 * Returns one printable line that says why this thread last failed to connect, to make a call or to
 * use the servicemanager. The line also says how to fix the problem, if that is known. The thread's
 * next failure overwrites the line.
 */
BM_API const char *bm_last_error(void);

/* Returns the version of the library that is loaded, such as "0.1.0". */
BM_API const char *bm_version(void);
