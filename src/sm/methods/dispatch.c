#include "sm/methods/dispatch.h"
#include "sm/methods/private.h"
#include "sm/methods/public.h"
#include "sm/names/saved-dialect.h"
#include <bindermesh/object.h>

int manager_serve(Manager *manager, Caller *caller, uint32_t code, FlatReader request,
                  FlatWriter *reply, uint64_t now) {
    /* Unlike other objects, Android's managers answer this with nothing in every release. */
    if (code == BM_CODE_PING)
        return 0;
    if (code > BM_LAST_CODE)
        return BM_UNKNOWN_TRANSACTION;
    manager->now = now;
    refs_reap(&manager->refs, manager);

    Call call = {.manager = manager, .caller = caller, .reply = reply};
    call.known = known_callers_get(&manager->known_callers, caller->pid, caller->uid, now);
    const bool is_private = code >= PRIVATE_HELLO && code < PRIVATE_END;
    const int status = (is_private ? private_serve : public_serve)(&call, code, request);
    saved_dialect_update(manager, call.known);
    return status ?: reply->error;
}
