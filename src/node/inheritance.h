/*
 * What a bindermeshd passes on when it executes another in its place: a JSON object in a memfd,
 * whose number is in an environment variable. The object names the descriptors that stay open.
 *
 * The two may be of different releases, in either order. So members are only ever added, and a
 * missing one reads as zero or as no descriptor.
 */
#pragma once

#include "node/children/reaper.h"
#include "node/node.h"

/* What this process was left, or NULL. Call it first, as it also records how it was started. */
json_t *inheritance_take(char **argv);

/* These take `state`, and return only on failure, with a negative errno. */
int inheritance_execute(const Program *program, json_t *state);
/* The same for `bindermeshd --check`, which is to answer with one line of JSON. */
int inheritance_execute_trial(const Program *program, json_t *state);

/* What is described stays open beyond an exec. No child gets it, as each closes all it is not
 * given. */
json_t *inheritance_describe_fd(int fd);
int inheritance_adopt_fd(const json_t *object, const char *key);

json_t *inheritance_describe_settings(const Settings *settings);
int inheritance_adopt_settings(Settings *settings, const json_t *described, ConfigError *error);

/* All of a node but its settings and its clients. */
json_t *inheritance_describe_node(const Node *node);
/* Takes over all but the processes, which a trial leaves alone. */
void inheritance_adopt_node(Node *node, const json_t *state);
/* The daemons come without their roles, and the services with their sections of `config`. */
int inheritance_adopt_processes(Node *node, const json_t *state, const Config *config);

json_t *inheritance_describe_reaper(const Reaper *reaper, const Runtime *runtime);
int inheritance_adopt_reaper(Reaper *reaper, Runtime *runtime, const json_t *state);
