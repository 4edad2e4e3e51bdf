#include "sm/methods/call.h"
#include "base/text.h"
#include "sm/names/declaration.h"
#include "sm/names/loan.h"
#include "sm/names/service.h"
#include <stdarg.h>
#include <stdio.h>

enum {
    LEGACY_FAILURE = -1
};

static int throw_text(Call *call, bm_exception exception, const char *message) {
    const Request *request = &call->request;
    if (!request->form.dialect->aidl)
        return LEGACY_FAILURE;
    /* libgbinder skips the exception, and would take a refused name for a registered one. */
    if (request->from_gbinder && request->method == METHOD_ADD_SERVICE)
        return exception == BM_EX_SECURITY ? BM_PERMISSION_DENIED : BM_BAD_VALUE;

    /* A name in the message may have been cut in the middle of a character. */
    char printable[DENIAL_SIZE];
    flat_writer_deinit(call->reply);
    flat_write_i32(call->reply, exception);
    flat_write_string(call->reply,
                      text_escape(printable, sizeof printable, message, strlen(message)));
    flat_write_i32(call->reply, 0); /* the size of a stack trace */
    return 0;
}

static void log_denial(Call *call, const char *denial) {
    if (!call->logged_denial && log_limit_allows(&call->manager->denial_limit, call->manager->now))
        log_warning("denied: %s", denial);
    call->logged_denial = true;
}

PRINTF_LIKE(4, 0)
static void log_callers_denial(Call *call, char *denial, size_t room, const char *format,
                               va_list arguments) {
    const int used =
        snprintf(denial, room, "uid %u (pid %d) ", call->caller->uid, call->caller->pid);
    vsnprintf(denial + used, room - (size_t)used, format, arguments);
    log_denial(call, denial);
}

void call_log_denial(Call *call, const char *format, ...) {
    char denial[2 * DENIAL_SIZE];
    va_list arguments;
    va_start(arguments, format);
    log_callers_denial(call, denial, sizeof denial, format, arguments);
    va_end(arguments);
}

/* Legacy clients and libgbinder get no message, so the log is the only place for the reason. */
static void log_refused_add(Call *call, const char *reason) {
    char name[SERVICE_NAME_SIZE];
    if (string16_to_utf8(call->request.strings[0], name, sizeof name) >= 0)
        call_log_denial(call, "cannot add \"%s\": %s", name, reason);
    else
        call_log_denial(call, "cannot add a name that is too long or is not text: %s", reason);
}

int call_throw(Call *call, bm_exception exception, const char *format, ...) {
    char message[DENIAL_SIZE];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    if (call->request.method == METHOD_ADD_SERVICE)
        log_refused_add(call, message);
    return throw_text(call, exception, message);
}

bool call_allows(Call *call, Action action, const char *name) {
    if (service_allows(call->manager, call->caller, action, name))
        return true;
    if (!call->logged_denial && strcmp(name, BRIDGE_SERVICE_NAME) != 0) {
        char denial[DENIAL_SIZE];
        log_denial(call, access_explain(denial, call->manager->config, call->manager->facts.domain,
                                        call->caller, action, name));
    }
    return false;
}

static bool is_hidden(const Call *call, const Offer *offer) {
    return offer && !offer->allow_isolated && caller_is_isolated(call->caller);
}

int call_look_up(Call *call, const Target *target, bool starts, Offer **offer) {
    Manager *manager = call->manager;
    *offer = NULL;
    if (!call_allows(call, ACTION_FIND, target->name) ||
        is_hidden(call, registry_find_offer(&manager->registry, target->name, target->node)))
        return 0;
    const int error = loan_find(manager, target, offer);
    if (error == 0 && !*offer && starts)
        declaration_start(manager, target);
    /* Another node's service may have taken over meanwhile. */
    if (is_hidden(call, *offer))
        *offer = NULL;
    return error;
}

int call_throw_denial(Call *call, Action action, const char *name) {
    if (strcmp(name, BRIDGE_SERVICE_NAME) == 0)
        return call_refuse(call, "may not %s \"%s\": the name is the node's own",
                           action_name(action), name);
    char denial[DENIAL_SIZE];
    return throw_text(call, BM_EX_SECURITY,
                      access_explain(denial, call->manager->config, call->manager->facts.domain,
                                     call->caller, action, name));
}

int call_refuse(Call *call, const char *format, ...) {
    char denial[DENIAL_SIZE];
    va_list arguments;
    va_start(arguments, format);
    log_callers_denial(call, denial, sizeof denial, format, arguments);
    va_end(arguments);
    return throw_text(call, BM_EX_SECURITY, denial);
}

int call_throw_error(Call *call, int error, Quota quota) {
    if (error == -EINVAL)
        return call_throw(call, BM_EX_ILLEGAL_STATE, "that binder is the servicemanager itself");
    if (error == -EBUSY)
        return call_refuse(call, "may not add that name: it is kept for another user's process, "
                                 "which had it before the node restarted");
    if (error != -EDQUOT)
        return call_throw(call, BM_EX_ILLEGAL_STATE, "the servicemanager is out of memory");
    char denial[DENIAL_SIZE];
    snprintf(denial, sizeof denial, "uid %u (pid %d) has reached the limit of %u %s",
             call->caller->uid, call->caller->pid, quota_limit(quota), quota_name(quota));
    log_denial(call, denial);
    return throw_text(call, BM_EX_ILLEGAL_STATE, denial);
}

int call_throw_bad_request(Call *call, uint32_t code, int status) {
    Manager *manager = call->manager;
    const Request *request = &call->request;
    BadRequests *bad_requests = &manager->bad_requests;
    bad_requests->count++;
    bad_requests->latest_at = manager->now;
    snprintf(bad_requests->latest, sizeof bad_requests->latest,
             "code %u from pid %d, read as Android %s: %s", code, call->caller->pid,
             release_name(request->form.dialect->release), request->failure);
    User *user = users_find(&manager->users, call->caller->uid);
    if (user) {
        const uint32_t count = user->bad_requests.count + 1;
        user->bad_requests = *bad_requests;
        user->bad_requests.count = count;
    }
    if (log_limit_allows(&manager->bad_request_limit, manager->now))
        log_warning("a request fits no dialect: %s", bad_requests->latest);

    if (status == BM_UNEXPECTED_NULL)
        return throw_text(call, BM_EX_NULL_POINTER, request->failure);
    if (status == -E2BIG)
        return throw_text(call, BM_EX_BAD_PARCELABLE, request->failure);
    return request->form.dialect->aidl ? status : LEGACY_FAILURE;
}
