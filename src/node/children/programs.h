/*
 * The programs that this bindermeshd belongs with.
 *
 * Their files are held open from the start. An upgrade may replace them at any time, and until a
 * restart has succeeded the node must still be able to start the old ones.
 */
#pragma once

#include "base/paths.h"
#include <jansson.h>

/* Holds the helpers that are installed now. */
void programs_hold(void);

/* For a later programs_adopt or programs_release, beyond an exec. */
json_t *programs_describe(void);
void programs_adopt(const json_t *described);
void programs_release(const json_t *described);

typedef struct Program {
    char path[PATH_MAX];
    int fd; /* the file that is held, or -1 if that is the one at `path` */
} Program;

/* On failure it has logged why. */
int programs_find(Program *program, Helper helper);

/* Returns only on failure, with a negative errno. */
int program_execute(const Program *program, char *const *arguments, char *const *environment);

/* The running program's file, or a negative errno. */
int programs_open_own(void);
/* The absolute path by which this process was started. A link in it may lead elsewhere later. */
int programs_locate_own(char path[PATH_MAX]);
