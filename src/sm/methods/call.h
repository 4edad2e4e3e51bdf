/* One request being served, and the ways of refusing it. */
#pragma once

#include "sm/methods/request.h"
#include "sm/names/manager.h"
#include <bindermesh/parcel.h>

#define HIDL_NAME_RULE                                                                             \
    "a name on hwbinder has the form INTERFACE/INSTANCE, has no @ in INSTANCE, and is not the "    \
    "manager's"

typedef struct Call {
    Manager *manager;
    Caller *caller;
    KnownCaller *known;
    FlatWriter *reply;
    Request request;    /* of a public call */
    bool logged_denial; /* a list is logged once, not for each name that it hides */
} Call;

/*
 * Replaces the reply with the dialect's form of a failure, and logs it if the call is an add.
 * Returns what the method should.
 */
int call_throw(Call *call, bm_exception exception, const char *format, ...) PRINTF_LIKE(3, 4);

/* Logs a line about the caller, within the limit for denials. */
void call_log_denial(Call *call, const char *format, ...) PRINTF_LIKE(2, 3);

/* As service_allows, logging a denial. */
bool call_allows(Call *call, Action action, const char *name);
/*
 * A look-up: gives the offer that the caller may have, or NULL. With `starts`, a declared service
 * that is not there is started. It may wait, and returns, as loan_find does.
 */
int call_look_up(Call *call, const Target *target, bool starts, Offer **offer);
/* Throws the denial that call_allows has just found. */
int call_throw_denial(Call *call, Action action, const char *name);
/* Logs and throws a denial that no [access] section decided. */
int call_refuse(Call *call, const char *format, ...) PRINTF_LIKE(2, 3);
/* Throws an error of service_publish or callback_init. */
int call_throw_error(Call *call, int error, Quota quota);

/* Logs and counts a request that request_decode refused, and answers it. */
int call_throw_bad_request(Call *call, uint32_t code, int status);
