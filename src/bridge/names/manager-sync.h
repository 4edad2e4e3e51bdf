/* Keeps the directory and this host's servicemanager in step. It makes one call at a time. */
#pragma once

#include "bridge/drivers/driver.h"
#include "bridge/shared/peer.h"

typedef struct Registrar Registrar;

struct Registrar {
    /* When `run` is next needed: 0 for at once, UINT64_MAX for never. */
    uint64_t (*deadline)(const Registrar *registrar);
    void (*run)(Registrar *registrar);
    /* A oneway call to DRIVER_LISTENER. */
    void (*hear)(Registrar *registrar, const struct binder_transaction_data *transaction);
    /* The conf file has changed, so the directory must be given every local name again. */
    void (*refresh)(Registrar *registrar);
    /* Its call has ended by now. */
    void (*free)(Registrar *registrar);
};

/* For bindermesh's servicemanager, through its private transactions. */
Registrar *registrar_new_own(Core *core, const uint8_t token[BRIDGE_TOKEN_SIZE]);
/* For any other, through its public calls. `form` is read at each use. */
Registrar *registrar_new_foreign(Core *core, const FlatForm *form);
