/* The header of an AIDL reply. */
#include "client/ipc/parcel.h"

enum {
    /* Each introduces a block that is of interest to Android's Java code alone. */
    HEADER_STRICT_MODE = -128,
    HEADER_NOTED_OPERATIONS = -127,
};

static int write_exception(bm_parcel *reply, int32_t exception, int32_t detail,
                           const char *message) {
    if (!reply || reply->kind != PARCEL_WRITTEN)
        return BM_BAD_VALUE;
    /* The message may be a string of the reply's own, so the old content goes last. */
    FlatWriter header = {0};
    flat_write_i32(&header, exception);
    if (exception != BM_EX_NONE) {
        flat_write_string(&header, message);
        if (reply->form->dialect->has_stack_size)
            flat_write_i32(&header, 0);
    }
    if (exception == BM_EX_SERVICE_SPECIFIC || exception == BM_EX_PARCELABLE)
        flat_write_i32(&header, detail);
    parcel_clear(reply);
    reply->writer = header;
    reply->thrown.exception = exception;
    return 0;
}

int bm_parcel_throw(bm_parcel *reply, bm_exception exception, const char *message) {
    return write_exception(reply, exception, 0, message);
}

int bm_parcel_throw_service_error(bm_parcel *reply, int32_t error, const char *message) {
    return write_exception(reply, BM_EX_SERVICE_SPECIFIC, error, message);
}

/* A block's size counts its own word, and may be 0 for an empty one. */
static void skip_block(FlatReader *reader) {
    const int32_t size = flat_read_i32(reader);
    if (size < 0)
        flat_reader_fail(reader, BM_BAD_VALUE);
    if (size > (int32_t)sizeof size)
        flat_read_raw(reader, (size_t)size - sizeof size);
}

static int32_t read_code(FlatReader *reader) {
    int32_t code = flat_read_i32(reader);
    if (code == HEADER_NOTED_OPERATIONS) {
        skip_block(reader);
        code = flat_read_i32(reader);
    }
    if (code != HEADER_STRICT_MODE)
        return code;
    skip_block(reader);
    return BM_EX_NONE;
}

int bm_parcel_read_exception(bm_parcel *reply) {
    FlatReader *reader = parcel_reader(reply);
    Thrown thrown = {.exception = read_code(reader)};
    if (thrown.exception == BM_EX_NONE)
        return reader->error;

    /* A message that cannot be shown is no reason to lose the exception. */
    parcel_keep_string(reply, flat_read_string16(reader), &thrown.message);
    if (reply->form->dialect->has_stack_size && flat_remaining(reader) > 0)
        skip_block(reader);
    if (thrown.exception == BM_EX_SERVICE_SPECIFIC)
        thrown.service_error = flat_read_i32(reader);
    if (reader->error)
        return reader->error;
    reply->thrown = thrown;
    return BM_EXCEPTION;
}

int32_t bm_parcel_exception(const bm_parcel *reply) {
    return reply ? reply->thrown.exception : BM_EX_NONE;
}

const char *bm_parcel_exception_message(const bm_parcel *reply) {
    return reply && reply->thrown.message ? reply->thrown.message : "";
}

int32_t bm_parcel_service_error(const bm_parcel *reply) {
    return reply ? reply->thrown.service_error : 0;
}

const char *exception_name(int32_t exception) {
    static const char *const names[] = {
        [-BM_EX_SECURITY] = "security",
        [-BM_EX_BAD_PARCELABLE] = "bad parcelable",
        [-BM_EX_ILLEGAL_ARGUMENT] = "illegal argument",
        [-BM_EX_NULL_POINTER] = "null pointer",
        [-BM_EX_ILLEGAL_STATE] = "illegal state",
        [-BM_EX_NETWORK_MAIN_THREAD] = "network on main thread",
        [-BM_EX_UNSUPPORTED_OPERATION] = "unsupported operation",
        [-BM_EX_SERVICE_SPECIFIC] = "service-specific",
        [-BM_EX_PARCELABLE] = "parcelable",
    };
    return exception < 0 && exception > -(int32_t)ARRAY_SIZE(names) ? names[-exception] : NULL;
}

int exception_explain(const bm_parcel *reply) {
    const Thrown *thrown = &reply->thrown;
    const char *name = exception_name(thrown->exception);
    const char *message = bm_parcel_exception_message(reply);
    if (thrown->exception == BM_EX_SERVICE_SPECIFIC)
        return error_set(BM_EXCEPTION, "service error %d: %s", thrown->service_error, message);
    return name ? error_set(BM_EXCEPTION, "%s exception: %s", name, message)
                : error_set(BM_EXCEPTION, "exception %d: %s", thrown->exception, message);
}
