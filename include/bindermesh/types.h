/* The library's types and status codes. A function that returns int gives 0 or a status. */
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

/* One open of a binder device. To the driver, each is a process of its own. */
typedef struct bm_connection bm_connection;
/* Something to call: one of this connection's own objects, or a proxy for another's. */
typedef struct bm_object bm_object;
/* The arguments or the results of a call. */
typedef struct bm_parcel bm_parcel;

/* Any negative errno is a status. These have a meaning in binder, and Android's values. */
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

/* In place of a time in milliseconds. */
enum {
    BM_WAIT_FOREVER = -1
};

/* A short text for a status. */
BM_API const char *bm_strerror(int status);

/*
 * Why this thread's latest failed attempt to connect, call or use the servicemanager failed, with
 * the cure where one is known. It is one printable line, valid until the thread's next failure.
 */
BM_API const char *bm_last_error(void);

/* The version of the library that is loaded, such as "0.1.0". */
BM_API const char *bm_version(void);
