/* Why a connection or a session failed, for people and for programs. */
#pragma once

#include "base/macros.h"
#include <stdarg.h>
#include <stdbool.h>

typedef enum Cause {
    CAUSE_NONE,
    CAUSE_UNRESOLVED,
    CAUSE_UNREACHABLE,
    CAUSE_CONNECTION_LOST,
    CAUSE_HANDSHAKE_TIMEOUT,
    CAUSE_NOT_TLS,
    CAUSE_TLS_VERSION,
    CAUSE_NO_CERTIFICATE,
    CAUSE_WRONG_CA,
    CAUSE_CERTIFICATE_DATES,
    CAUSE_REVOKED,
    CAUSE_BAD_CERTIFICATE,
    CAUSE_NOT_LISTED,
    CAUSE_WRONG_NAME,
    CAUSE_TLS_ERROR,
    CAUSE_PROTOCOL_VERSION,
    CAUSE_PROTOCOL_ERROR,
    CAUSE_LIMIT,
    CAUSE_TIMEOUT,
    CAUSE_RESTARTED,
    CAUSE_STOPPED,
    CAUSE_REMOVED,
    CAUSE_SESSION_LOST,
    CAUSE_SUPERSEDED, /* another connection took over, which is no fault */
    CAUSE_UNKNOWN,    /* a later version named it */
} Cause;

enum {
    FAULT_MESSAGE_SIZE = 512
};

typedef struct Fault {
    Cause cause;
    bool remote;                      /* the peer found it, and told us */
    char message[FAULT_MESSAGE_SIZE]; /* may hold a peer's bytes */
} Fault;

/* The names are part of the protocol and of the status. */
const char *cause_name(Cause cause);
Cause cause_from_name(const char *name);

/* Both make a local fault, and return `fault`. */
Fault *fault_set(Fault *fault, Cause cause, const char *format, ...) PRINTF_LIKE(3, 4);
Fault *fault_set_list(Fault *fault, Cause cause, const char *format, va_list arguments)
    PRINTF_LIKE(3, 0);

bool fault_equals(const Fault *a, const Fault *b);
