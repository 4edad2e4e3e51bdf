/* What a running bindermeshd has written in its runtime folder. */
#pragma once

#include "config/handoff.h"
#include <jansson.h>
#include <limits.h>

/* Reads RUNTIME_STATE_FILE or RUNTIME_SETTINGS_FILE, or gives NULL. */
json_t *state_read(const char *runtime_dir, const char *name);

/* An object's member as the path that it stands for, or NULL. */
const char *state_path(char path[PATH_MAX], const json_t *object, const char *key);

/* Whether the node was started with that conf file, which need not exist any more. */
bool state_has_conf(const json_t *state, const char *path);

/*
 * Looks among the processes for the node that was started with this conf file and --name, which may
 * be NULL. A node started with `own_name`, the name in the file, does for one without --name.
 */
bool state_find_node(char runtime_dir[PATH_MAX], const char *conf_path, const char *name,
                     const char *own_name);

/* The node's conf file as a reload would read it now. Returns as config_load does. */
int state_load_conf_file(Config **config, const json_t *state, ConfigError *error);

/* The conf that the node runs with, or its file for a user who may not know that, or NULL. */
Config *state_load_config(const char *runtime_dir, const json_t *state);
