/* Keeps the directory and this host's servicemanager in step. It makes one call at a time. */
#pragma once

#include "bridge/calls/binder-thread.h"
#include "bridge/names/directory.h"

typedef struct ManagerSync ManagerSync;

struct ManagerSync {
    /* When `run` is next needed: 0 for at once, UINT64_MAX for never. */
    uint64_t (*deadline)(const ManagerSync *manager_sync);
    void (*run)(ManagerSync *manager_sync);
    /* A oneway call to DRIVER_LISTENER. */
    void (*hear)(ManagerSync *manager_sync, const struct binder_transaction_data *transaction);
    /* The conf file has changed, so the directory must be given every local name again. */
    void (*refresh)(ManagerSync *manager_sync);
    /* Its call has ended by now. */
    void (*free)(ManagerSync *manager_sync);
};

/* For bindermesh's servicemanager, through its private transactions. */
ManagerSync *manager_sync_new_own(Directory *directory, BinderThreads *threads,
                                  const uint8_t token[BRIDGE_TOKEN_SIZE]);
/* For any other, through its public calls. `form` is read at each use. */
ManagerSync *manager_sync_new_foreign(Directory *directory, BinderThreads *threads,
                                      const FlatForm *form);
