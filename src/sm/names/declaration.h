/* Declared names: those in `provides` on this node, and on the peers that export them to it. */
#pragma once

#include "sm/names/manager.h"

/* Takes a RECORD_DECLARATION of the bridge's. Returns 0, -EDQUOT or -ENOMEM. */
int declaration_import(Manager *manager, const NameRecord *record);
/* Forgets those of the peers. */
void declarations_clear(Manager *manager);

bool declaration_exists(const Manager *manager, const Target *target);
/* Has the service started: on this node if it declares it, or else on the first peer that does. */
void declaration_start(Manager *manager, const Target *target);

/*
 * Appends, as `const char *`, each declared name of the form INTERFACE/INSTANCE once: this node's
 * in the conf file's order, and then the peers'. They last until the next change. 0 or -ENOMEM.
 */
int declarations_list(const Manager *manager, const char *interface, Buffer *names);
