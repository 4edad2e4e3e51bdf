/*
 * Writing and reading parcels, in Android's encoding. Values must be read in the order in which
 * they were written. Only one thread at a time may use a parcel.
 *
 * A parcel remembers its first failure. After that failure, writes do nothing, reads return 0, NULL
 * or -1, and a call with the parcel fails with the same status. You can therefore write or read all
 * values first, and check bm_parcel_error once at the end. A NULL parcel behaves like a parcel that
 * has failed with -ENOMEM.
 *
 * The strings, bytes, objects and file descriptors that you read belong to the parcel. They are
 * valid until the parcel is freed or written to. To keep one longer, copy it, or call bm_object_ref
 * or dup on it.
 */
#pragma once

#include <bindermesh/types.h>

/* The exceptions that a service can send in place of its results. */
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

/*
 * Makes a request that starts with an interface token, the header that tells the service which
 * interface the caller expects. If `interface` is NULL, the parcel starts empty.
 */
BM_API bm_parcel *bm_parcel_new(bm_connection *connection, const char *interface);

/* Frees a parcel and everything that belongs to it. NULL is ignored. */
BM_API void bm_parcel_free(bm_parcel *parcel);

/* Returns the status of the parcel's first failure, or 0 if nothing has failed. */
BM_API int bm_parcel_error(const bm_parcel *parcel);

/* These return the parcel's bytes, their number, and the number that have not been read yet. */
BM_API const void *bm_parcel_data(const bm_parcel *parcel);
BM_API size_t bm_parcel_size(const bm_parcel *parcel);
BM_API size_t bm_parcel_remaining(const bm_parcel *parcel);

/*
 * These append one number. Write AIDL's byte and char types as i32. For an array, write the number
 * of elements as i32, or -1 for a null array, and then write each element.
 */
BM_API void bm_parcel_write_bool(bm_parcel *parcel, bool value);
BM_API void bm_parcel_write_i32(bm_parcel *parcel, int32_t value);
BM_API void bm_parcel_write_i64(bm_parcel *parcel, int64_t value);
BM_API void bm_parcel_write_float(bm_parcel *parcel, float value);
BM_API void bm_parcel_write_double(bm_parcel *parcel, double value);

/*
 * These append a string, or a null string if the pointer is NULL. bm_parcel_write_string takes
 * UTF-8 and writes AIDL's String, which is UTF-16. bm_parcel_write_utf16 writes the same type from
 * UTF-16. bm_parcel_write_string8 writes Android's String8, which stays UTF-8.
 */
BM_API void bm_parcel_write_string(bm_parcel *parcel, const char *text);
BM_API void bm_parcel_write_utf16(bm_parcel *parcel, const uint16_t *units, size_t count);
BM_API void bm_parcel_write_string8(bm_parcel *parcel, const char *text);

/* Appends AIDL's byte[], or a null array if `bytes` is NULL. */
BM_API void bm_parcel_write_bytes(bm_parcel *parcel, const void *bytes, size_t size);

/*
 * Appends an object, which may be NULL. The parcel takes its own reference. The object must belong
 * to the parcel's connection.
 */
BM_API void bm_parcel_write_object(bm_parcel *parcel, bm_object *object);

/*
 * These append AIDL's FileDescriptor and ParcelFileDescriptor. The parcel keeps a duplicate, so you
 * may close `fd` afterwards. Only a ParcelFileDescriptor can be null, which you write as -1.
 */
BM_API void bm_parcel_write_fd(bm_parcel *parcel, int fd);
BM_API void bm_parcel_write_parcel_fd(bm_parcel *parcel, int fd);

/* Appends bytes without their length, and pads them to a multiple of 4. */
BM_API void bm_parcel_write_raw(bm_parcel *parcel, const void *bytes, size_t size);

/* These read the next number. */
BM_API bool bm_parcel_read_bool(bm_parcel *parcel);
BM_API int32_t bm_parcel_read_i32(bm_parcel *parcel);
BM_API int64_t bm_parcel_read_i64(bm_parcel *parcel);
BM_API float bm_parcel_read_float(bm_parcel *parcel);
BM_API double bm_parcel_read_double(bm_parcel *parcel);

/*
 * Reads the number of elements of an array, or returns -1 for a null array. The read fails if the
 * rest of the parcel is too short for that many elements.
 */
BM_API int32_t bm_parcel_read_count(bm_parcel *parcel);

/*
 * Reads a String as UTF-8, or returns NULL for a null string. The read fails with -EILSEQ if the
 * text holds a NUL or half a surrogate pair. Use bm_parcel_read_utf16 for such text.
 */
BM_API const char *bm_parcel_read_string(bm_parcel *parcel);

/* Each of these reads what the bm_parcel_write function of the same name wrote. */
BM_API const uint16_t *bm_parcel_read_utf16(bm_parcel *parcel, size_t *count);
BM_API const char *bm_parcel_read_string8(bm_parcel *parcel);
BM_API const void *bm_parcel_read_bytes(bm_parcel *parcel, size_t *size);
BM_API bm_object *bm_parcel_read_object(bm_parcel *parcel);
BM_API int bm_parcel_read_fd(bm_parcel *parcel);
BM_API int bm_parcel_read_parcel_fd(bm_parcel *parcel);
BM_API const void *bm_parcel_read_raw(bm_parcel *parcel, size_t size);

/*
 * To write a parcelable, which is AIDL's word for a struct, call bm_parcel_write_begin and write
 * the fields. Then pass the mark that bm_parcel_write_begin returned to bm_parcel_write_end. For a
 * null parcelable, write the i32 0 instead.
 */
BM_API size_t bm_parcel_write_begin(bm_parcel *parcel);
BM_API void bm_parcel_write_end(bm_parcel *parcel, size_t mark);

/*
 * To read a parcelable, call bm_parcel_read_begin, which returns a mark, or 0 if the parcelable is
 * null. Check bm_parcel_has_field before each field, because a sender with an older version of the
 * type writes fewer fields. Last call bm_parcel_read_end, which skips any extra fields from a newer
 * sender.
 */
BM_API size_t bm_parcel_read_begin(bm_parcel *parcel);
BM_API bool bm_parcel_has_field(const bm_parcel *parcel, size_t mark);
BM_API void bm_parcel_read_end(bm_parcel *parcel, size_t mark);

/*
 * Reads the interface token at the start of a request, in the format of any Android release. Only
 * the handler of a BM_OBJECT_RAW object needs this function. Returns BM_BAD_TYPE if the token names
 * a different interface.
 */
BM_API int bm_parcel_read_token(bm_parcel *parcel, const char *interface);

/*
 * These replace everything in a reply with an exception. The second function throws
 * BM_EX_SERVICE_SPECIFIC with an error number of your choice. Both return 0, so a handler can end
 * with `return bm_parcel_throw(...)`.
 */
BM_API int bm_parcel_throw(bm_parcel *reply, bm_exception exception, const char *message);
BM_API int bm_parcel_throw_service_error(bm_parcel *reply, int32_t error, const char *message);

/*
 * Reads the header at the start of a reply, and returns BM_EXCEPTION if the service threw an
 * exception. bm_call does this for you; bm_transact does not.
 */
BM_API int bm_parcel_read_exception(bm_parcel *reply);

/*
 * After BM_EXCEPTION, these return the kind of exception, its message, and the error number of a
 * BM_EX_SERVICE_SPECIFIC. The kind is a bm_exception, unless the service threw a kind that this
 * library does not know.
 */
BM_API int32_t bm_parcel_exception(const bm_parcel *reply);
BM_API const char *bm_parcel_exception_message(const bm_parcel *reply);
BM_API int32_t bm_parcel_service_error(const bm_parcel *reply);

/*
 * These return the pid and the effective uid of the process that sent a request. The driver
 * supplies both, so a caller cannot forge them. The pid is 0 in a oneway call. A caller on another
 * node has the pid of this node's bridge, and the uid that the uid_map setting gives it.
 */
BM_API pid_t bm_caller_pid(const bm_parcel *request);
BM_API uid_t bm_caller_uid(const bm_parcel *request);

/*
 * Returns the caller's security label, if the object was made with BM_OBJECT_WANTS_LABEL, and
 * otherwise NULL. The kernel's driver gives labels only under SELinux or Smack. Under Smack the
 * result is also NULL in a oneway call, and if this process may not read the caller's label in
 * /proc.
 */
BM_API const char *bm_caller_label(const bm_parcel *request);

/* Returns false in a oneway call, whose reply the library discards. */
BM_API bool bm_caller_waits(const bm_parcel *request);
