/*
 * The declared, lazy services of world.h. Most hosts have one in each context. This plays the
 * servicemanagers' part in them, and aborts if one is started or reported when it must not be.
 */
#pragma once

#include "bridge/lib/world.h"

/* As the conf file's `provides` has it, or NULL if the host has no such service. */
const char *lazy_provided_name(unsigned host, Domain domain);

/* These two return false if the name is another. */
bool lazy_take_change(Host *host, const NameChange *change);
bool lazy_answer_demand(Host *host, const Demand *demand);
/* As a servicemanager does after a reload. */
void lazy_announce(Host *host);

/* A program looks up the service of `from`, and keeps it or has it started. */
void lazy_look_up(Host *host, unsigned from);
void lazy_release(Host *host, unsigned from);
/* The service exits, unless it has a client. */
void lazy_try_exit(Host *host);

/* For a world whose hosts all run. It leaves each service stopped. */
void lazy_finish(World *world);
