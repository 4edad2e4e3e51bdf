/* Decodes a call to android.os.IServiceManager, and works out its dialect on the way. */
#pragma once

#include "sm/callers/known-caller.h"

typedef struct Request {
    FlatForm form; /* how to answer; set after a failure too */
    Method method;
    bool from_gbinder;
    /* The arguments of each kind, in the order in which they came; a CallerContext's included. */
    String16 strings[3];
    ServiceBinder binders[2];
    int32_t numbers[2];
    size_t n_numbers;
    const char *failure; /* after a failure: the likely cause */
} Request;

/*
 * Returns 0, or what a generated stub would: BM_BAD_TYPE, BM_UNKNOWN_TRANSACTION,
 * BM_NOT_ENOUGH_DATA, BM_UNEXPECTED_NULL or BM_BAD_VALUE; or -E2BIG for bytes left at the end.
 */
int request_decode(Request *request, uint32_t code, FlatReader reader, KnownCaller *known,
                   Release fallback);
