#include "base/text.h"
#include "client/ipc/internal.h"
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static _Thread_local char last_error[ERROR_SIZE];
/* Longer than the escaped form, so that a text that is cut ends in dots. */
static _Thread_local char last_message[ERROR_SIZE + 1];

const char *bm_strerror(int status) {
    static const struct {
        int status;
        const char *text;
    } texts[] = {
        {BM_PERMISSION_DENIED, "Permission denied"},
        {BM_NAME_NOT_FOUND, "Name not found"},
        {BM_BAD_VALUE, "Bad value"},
        {BM_DEAD_OBJECT, "Dead object"},
        {BM_INVALID_OPERATION, "Invalid operation"},
        {BM_NOT_ENOUGH_DATA, "Not enough data"},
        {BM_UNKNOWN_TRANSACTION, "Unknown transaction"},
        {BM_TIMED_OUT, "Timed out"},
        {BM_CANCELLED, "Cancelled"},
        {BM_EXCEPTION, "Exception in the reply"},
        {BM_BAD_TYPE, "Bad type"},
        {BM_FAILED_TRANSACTION, "Failed transaction"},
        {BM_FDS_NOT_ALLOWED, "File descriptors not allowed"},
        {BM_UNEXPECTED_NULL, "Unexpected null"},
        {BM_FROZEN_OBJECT, "Frozen object"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(texts); i++)
        if (texts[i].status == status)
            return texts[i].text;
    return status <= 0 && status >= -EHWPOISON ? strerror(-status) : "Unknown error";
}

const char *bm_last_error(void) {
    return last_error;
}

const char *error_message(void) {
    return last_message;
}

const char *bm_version(void) {
    return PACKAGE_VERSION;
}

int error_set(int status, const char *format, ...) {
    /* The last message may be one of the arguments. */
    char raw[sizeof last_message];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(raw, sizeof raw, format, arguments);
    va_end(arguments);
    memcpy(last_message, raw, strlen(raw) + 1);
    text_escape(last_error, sizeof last_error, raw, strlen(raw));
    return status;
}
