/* Reading and judging the conf file and the certificates, at the start and for each reload. */
#pragma once

#include "base/paths.h"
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

/* Has a daemon judge the settings, and waits for its answer. -ENOEXEC: it gave none. */
int settings_check_helper(const Settings *settings, const HandoffFacts *facts, Helper helper,
                          ConfigError *error);
/* The same with a bridge, if there is any TLS material. */
int settings_check_tls(const Settings *settings, const HandoffFacts *facts, ConfigError *error);

/* These fail if the file of `next` is empty, or with -EBUSY if it takes more to apply it. */
int settings_check_reloadable(const Config *now, const Config *next, const HandoffFacts *facts,
                              ConfigError *error);
int settings_check_restartable(const Config *now, const Config *next, const HandoffFacts *facts,
                               ConfigError *error);

/* Fills in the facts that say who runs as whom. */
void settings_choose_accounts(const Config *config, HandoffFacts *facts);

/* Whom each process becomes; not set if it stays as bindermeshd is. */
Account account_of_daemons(const Config *config);
Account account_of_bridge(const Config *config);
Account account_of_service(const Config *config, const ServiceConfig *service);
