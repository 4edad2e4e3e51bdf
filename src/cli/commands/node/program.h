/* Whether the dynamic loader will put our preload library into a program. */
#pragma once

#include <limits.h>

/* Finds a program as execvp does. Returns 0 or -ENOENT. */
int program_find(char path[PATH_MAX], const char *name);

/*
 * NULL if the library will be loaded or nothing can be told; otherwise why not, such as "is
 * statically linked". For a script, `path` becomes that of its interpreter.
 */
const char *program_escapes(char path[PATH_MAX]);
