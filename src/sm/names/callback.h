/* A client's binder that waits on one name: what notifications and client callbacks share. */
#pragma once

#include "sm/names/manager.h"

enum {
    MARKER_HIDL = 0x4849444c /* in the form of a callback that is called in HIDL */
};

typedef struct Callback {
    Hold hold;
    JournalSlot slot;
    Entry *entry;
    List link;     /* in one of the entry's lists */
    FlatForm form; /* its process accepts no other marker or stability word */
    User *user;
    Quota quota;
    pid_t pid;
} Callback;

typedef struct CallbackRequest {
    const Caller *caller;
    const FlatForm *form;
    const char *name;
    const struct flat_binder_object *object;
    bool is_restored;  /* an earlier manager has told it how things are */
    bool told_clients; /* and this is what it told a client callback */
} CallbackRequest;

/* Returns 0, -EDQUOT, -ENOMEM or -EINVAL. After 0, put `link` in a list of the entry. */
int callback_init(Callback *callback, Manager *manager, const CallbackRequest *request, Quota quota,
                  DeathHandler *on_death);
/* Writes it to the journal, adding to `registration` what all callbacks have. */
void callback_save(Callback *callback, Manager *manager, Registration registration);
void callback_deinit(Callback *callback, Manager *manager);

/* Sends what `request` holds, and logs a refusal. Returns whether the driver took the call. */
bool callback_send(const Callback *callback, Manager *manager, FlatWriter *request);
