#include "sm/methods/dispatch.h"
#include "sm/methods/hidl.h"
#include "sm/methods/private.h"
#include "sm/methods/public.h"
#include "sm/names/saved-dialect.h"
#include <bindermesh/object.h>

int manager_serve(Manager *manager, Caller *caller, uint32_t code, FlatReader request,
                  FlatWriter *reply, uint64_t now) {
    /* Unlike other objects, Android's managers answer this with nothing in every release. */
    if (code == BM_CODE_PING)
        return 0;
    /* The hwservicemanager answers AIDL too, for the bridge and for libbindermesh. */
    FlatReader token = request;
    const bool is_private = code >= PRIVATE_HELLO && code < PRIVATE_END;
    const bool is_hidl = manager_is_hidl(manager) && !is_private && hidl_read_token(&token);
    if (code > BM_LAST_CODE && !is_hidl)
        return BM_UNKNOWN_TRANSACTION;
    manager->now = now;
    refs_reap(&manager->refs, manager);

    Call call = {.manager = manager, .caller = caller, .reply = reply};
    call.known = known_callers_get(&manager->known_callers, caller->pid, caller->uid, now);
    const int status = (is_private ? private_serve
                        : is_hidl  ? hidl_serve
                                   : public_serve)(&call, code, request);
    /* While a request waits, others may have its caller forgotten. */
    if (manager->now != now)
        call.known =
            known_callers_get(&manager->known_callers, caller->pid, caller->uid, manager->now);
    saved_dialect_update(manager, call.known);
    return status ?: reply->error;
}
