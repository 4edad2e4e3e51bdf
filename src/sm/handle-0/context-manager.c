#include "sm/handle-0/context-manager.h"
#include <poll.h>

enum {
    /* A driver releases a manager that was killed a moment after its process has ended. */
    BUSY_TRIES = 200,
    BUSY_PAUSE_MS = 10,
};

int context_manager_take(bm_object *object) {
    int r = object_become_context_manager(object);
    for (int i = 0; r == -EBUSY && i < BUSY_TRIES; i++) {
        poll(NULL, 0, BUSY_PAUSE_MS);
        r = object_become_context_manager(object);
    }
    return r;
}

void context_manager_refuse(const Handoff *handoff, int error) {
    const char *domain = domain_name(handoff->facts.domain);
    if (error == -EBUSY)
        handoff_refuse(handoff,
                       "%s already has a context manager; stop it, or set `servicemanager = no`",
                       domain);
    else if (error == -EPERM)
        handoff_refuse(handoff,
                       "handle 0 of %s is bound to the user who first took it, and uid %u is "
                       "another; run the node as that user, or give it a new device",
                       domain, geteuid());
    else
        handoff_refuse(handoff, "cannot take handle 0 of %s: %s", domain, bm_strerror(error));
}
