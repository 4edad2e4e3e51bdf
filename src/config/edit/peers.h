/*
 * Changes to the bytes of a conf file or a drop-in. The file keeps its encoding, its line ends, and
 * every line that is not a header or a key of the section concerned.
 */
#pragma once

#include "config/config.h"

/* Appends a [peer] section. 0 or -ENOMEM. */
int config_edit_add_peer(Buffer *file, const char *name, const Address *address);

/* Does nothing if the file has no such section. 0, or a negative errno with `error` filled in. */
int config_edit_remove_peer(Buffer *file, const char *path, const char *name, ConfigError *error);
