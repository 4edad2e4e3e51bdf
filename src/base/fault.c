#include "base/fault.h"
#include <stdio.h>
#include <string.h>

static const char *const names[] = {
    [CAUSE_NONE] = "none",
    [CAUSE_UNRESOLVED] = "unresolved",
    [CAUSE_UNREACHABLE] = "unreachable",
    [CAUSE_CONNECTION_LOST] = "connection_lost",
    [CAUSE_HANDSHAKE_TIMEOUT] = "handshake_timeout",
    [CAUSE_NOT_TLS] = "not_tls",
    [CAUSE_TLS_VERSION] = "tls_version",
    [CAUSE_NO_CERTIFICATE] = "no_certificate",
    [CAUSE_WRONG_CA] = "wrong_ca",
    [CAUSE_CERTIFICATE_DATES] = "certificate_dates",
    [CAUSE_REVOKED] = "revoked",
    [CAUSE_BAD_CERTIFICATE] = "bad_certificate",
    [CAUSE_NOT_LISTED] = "not_listed",
    [CAUSE_WRONG_NAME] = "wrong_name",
    [CAUSE_TLS_ERROR] = "tls_error",
    [CAUSE_PROTOCOL_VERSION] = "protocol_version",
    [CAUSE_PROTOCOL_ERROR] = "protocol_error",
    [CAUSE_LIMIT] = "limit",
    [CAUSE_TIMEOUT] = "timeout",
    [CAUSE_RESTARTED] = "restarted",
    [CAUSE_STOPPED] = "stopped",
    [CAUSE_REMOVED] = "removed",
    [CAUSE_SESSION_LOST] = "session_lost",
    [CAUSE_SUPERSEDED] = "superseded",
    [CAUSE_UNKNOWN] = "unknown",
};

const char *cause_name(Cause cause) {
    return names[cause];
}

Cause cause_from_name(const char *name) {
    for (Cause cause = CAUSE_NONE + 1; cause < CAUSE_UNKNOWN; cause++)
        if (strcmp(name, names[cause]) == 0)
            return cause;
    return CAUSE_UNKNOWN;
}

Fault *fault_set(Fault *fault, Cause cause, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fault_set_list(fault, cause, format, arguments);
    va_end(arguments);
    return fault;
}

Fault *fault_set_list(Fault *fault, Cause cause, const char *format, va_list arguments) {
    fault->cause = cause;
    fault->remote = false;
    vsnprintf(fault->message, sizeof fault->message, format, arguments);
    return fault;
}

bool fault_equals(const Fault *a, const Fault *b) {
    return a->cause == b->cause && a->remote == b->remote && strcmp(a->message, b->message) == 0;
}
