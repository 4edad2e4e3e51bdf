/* Reading and judging the conf file and the certificates, at the start and for each reload. */
#pragma once

#include "config/handoff.h"

/* What the command line says. Each may be NULL. */
typedef struct Source {
    const char *path;
    const char *name;
    const char *user; /* stands in for [node] user where that is unset */
} Source;

/* Each returns 0, or a negative errno with `error` filled in. */

int settings_load_conf(Settings *settings, const Source *source, ConfigError *error);

/* Reads the files of [tls], and checks that the services' users can be had. */
int settings_complete(Settings *settings, ConfigError *error);

/* Has a bridge judge the TLS material, if there is any, and waits for its answer. */
int settings_check_tls(const Settings *settings, const HandoffFacts *facts, ConfigError *error);

/* Fails if the file of `next` is empty, or with -EBUSY if only a restart can apply it. */
int settings_check_reloadable(const Config *now, const Config *next, ConfigError *error);

/* Fills in the facts that say who runs as whom. */
void settings_choose_accounts(const Config *config, HandoffFacts *facts);

/* Whom each process becomes; not set if it stays as bindermeshd is. */
Account account_of_daemons(const Config *config);
Account account_of_bridge(const Config *config);
Account account_of_service(const Config *config, const ServiceConfig *service);
