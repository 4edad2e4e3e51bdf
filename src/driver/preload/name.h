/*
 * Whether a path that the program uses is one of ours (see driver/binderfs/name.h).
 *
 * Other files must cost the program nothing. So before a call only the path's text is looked at,
 * and links and aliases are searched for once the call has found no file.
 */
#pragma once

#include "driver/binderfs/name.h"

/* Where the path leads, with the arguments of fstatat; NULL if it does not seem to be ours. */
const Name *name_find_at(int folder, const char *path, int flags);
const Name *name_find(const char *path);
/* The same whatever the path looks like, for a call that might create a file in our place. */
const Name *name_search(int folder, const char *path, int flags);
/* The same after a real call has failed. It leaves errno alone. */
const Name *name_find_missing(int folder, const char *path, int flags);
/* The name of the descriptor that a path such as /proc/self/fd/3 stands for, or NULL. */
const Name *name_find_link(const char *path);
/* The same file as it is now, if it still has that name. */
const Name *name_refresh(const Name *name);

/* Returns a descriptor or a negative errno. `flags` are those of open. */
int name_open(const Name *name, int flags);
