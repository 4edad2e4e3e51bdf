/*
 * Parcels, in Android's encoding. A parcel is for one thread at a time.
 *
 * The first failure sticks: later writes do nothing, later reads give 0, NULL or -1, and sending
 * the parcel returns that status. So write or read everything, then ask bm_parcel_error once. A
 * NULL parcel acts as one that failed with -ENOMEM.
 *
 * What a read returns (strings, bytes, objects, descriptors) is the parcel's and lasts until it is
 * freed or written to. To keep it longer, copy it, bm_object_ref it or dup it.
 */
#pragma once

#include <bindermesh/types.h>

typedef enum bm_exception {
    BM_EX_NONE = 0,
    BM_EX_SECURITY = -1,
    BM_EX_BAD_PARCELABLE = -2,
    BM_EX_ILLEGAL_ARGUMENT = -3,
    BM_EX_NULL_POINTER = -4,
    BM_EX_ILLEGAL_STATE = -5,
    BM_EX_NETWORK_MAIN_THREAD = -6,
    BM_EX_UNSUPPORTED_OPERATION = -7,
    BM_EX_SERVICE_SPECIFIC = -8,
    BM_EX_PARCELABLE = -9
} bm_exception;

/* Starts a request with the token of `interface`, or an empty parcel if that is NULL. */
BM_API bm_parcel *bm_parcel_new(bm_connection *connection, const char *interface);
BM_API void bm_parcel_free(bm_parcel *parcel);
BM_API int bm_parcel_error(const bm_parcel *parcel);

BM_API const void *bm_parcel_data(const bm_parcel *parcel);
BM_API size_t bm_parcel_size(const bm_parcel *parcel);
/* How many bytes are still unread. */
BM_API size_t bm_parcel_remaining(const bm_parcel *parcel);

/* AIDL's byte and char travel as i32. An array is an i32 count (-1: null) and its elements. */
BM_API void bm_parcel_write_bool(bm_parcel *parcel, bool value);
BM_API void bm_parcel_write_i32(bm_parcel *parcel, int32_t value);
BM_API void bm_parcel_write_i64(bm_parcel *parcel, int64_t value);
BM_API void bm_parcel_write_float(bm_parcel *parcel, float value);
BM_API void bm_parcel_write_double(bm_parcel *parcel, double value);
/* AIDL's String: UTF-8 here, UTF-16 in the parcel. Pointers from here on may be NULL for null. */
BM_API void bm_parcel_write_string(bm_parcel *parcel, const char *text);
BM_API void bm_parcel_write_utf16(bm_parcel *parcel, const uint16_t *units, size_t count);
BM_API void bm_parcel_write_string8(bm_parcel *parcel, const char *text);
/* AIDL's byte[]. */
BM_API void bm_parcel_write_bytes(bm_parcel *parcel, const void *bytes, size_t size);
/* The parcel takes a reference. The object must belong to the parcel's connection. */
BM_API void bm_parcel_write_object(bm_parcel *parcel, bm_object *object);
/* AIDL's FileDescriptor and ParcelFileDescriptor (-1: null). The parcel keeps a duplicate. */
BM_API void bm_parcel_write_fd(bm_parcel *parcel, int fd);
BM_API void bm_parcel_write_parcel_fd(bm_parcel *parcel, int fd);
/* Bytes with no length before them, padded to a multiple of 4. */
BM_API void bm_parcel_write_raw(bm_parcel *parcel, const void *bytes, size_t size);

BM_API bool bm_parcel_read_bool(bm_parcel *parcel);
BM_API int32_t bm_parcel_read_i32(bm_parcel *parcel);
BM_API int64_t bm_parcel_read_i64(bm_parcel *parcel);
BM_API float bm_parcel_read_float(bm_parcel *parcel);
BM_API double bm_parcel_read_double(bm_parcel *parcel);
/* An array's count, or -1 for null. Fails if that many elements cannot fit in what remains. */
BM_API int32_t bm_parcel_read_count(bm_parcel *parcel);
/* -EILSEQ if the text holds a NUL or half a surrogate pair; bm_parcel_read_utf16 reads those. */
BM_API const char *bm_parcel_read_string(bm_parcel *parcel);
BM_API const uint16_t *bm_parcel_read_utf16(bm_parcel *parcel, size_t *count);
BM_API const char *bm_parcel_read_string8(bm_parcel *parcel);
BM_API const void *bm_parcel_read_bytes(bm_parcel *parcel, size_t *size);
BM_API bm_object *bm_parcel_read_object(bm_parcel *parcel);
BM_API int bm_parcel_read_fd(bm_parcel *parcel);
BM_API int bm_parcel_read_parcel_fd(bm_parcel *parcel);
BM_API const void *bm_parcel_read_raw(bm_parcel *parcel, size_t size);

/*
 * A structured parcelable is its fields between a begin and an end, which takes what begin gave.
 * A null one is the i32 0, for which the reading begin gives 0. A field that an older writer did
 * not know is absent; the reading end skips those that a newer writer added.
 */
BM_API size_t bm_parcel_write_begin(bm_parcel *parcel);
BM_API void bm_parcel_write_end(bm_parcel *parcel, size_t mark);
BM_API size_t bm_parcel_read_begin(bm_parcel *parcel);
BM_API bool bm_parcel_has_field(const bm_parcel *parcel, size_t mark);
BM_API void bm_parcel_read_end(bm_parcel *parcel, size_t mark);

/* For raw objects: reads a token of any Android release. BM_BAD_TYPE: it names another one. */
BM_API int bm_parcel_read_token(bm_parcel *parcel, const char *interface);

/* These replace a reply's content. They return 0, so a handler can end with `return` and them. */
BM_API int bm_parcel_throw(bm_parcel *reply, bm_exception exception, const char *message);
BM_API int bm_parcel_throw_service_error(bm_parcel *reply, int32_t error, const char *message);

/* Reads an exception header, as bm_call does. After BM_EXCEPTION the next three describe it. */
BM_API int bm_parcel_read_exception(bm_parcel *reply);
/* A bm_exception, or a code that is newer than this library. */
BM_API int32_t bm_parcel_exception(const bm_parcel *reply);
BM_API const char *bm_parcel_exception_message(const bm_parcel *reply);
BM_API int32_t bm_parcel_service_error(const bm_parcel *reply);

/* Who sent a request, as the driver attests. The pid is 0 in a oneway call. */
BM_API pid_t bm_caller_pid(const bm_parcel *request);
BM_API uid_t bm_caller_uid(const bm_parcel *request);
/*
 * NULL without BM_OBJECT_WANTS_LABEL, and on the kernel's driver without SELinux or Smack. Under
 * Smack it is also NULL in a oneway call, and if this process may not read the caller's in /proc.
 */
BM_API const char *bm_caller_label(const bm_parcel *request);
/* False in a oneway call, whose reply goes nowhere. */
BM_API bool bm_caller_waits(const bm_parcel *request);
