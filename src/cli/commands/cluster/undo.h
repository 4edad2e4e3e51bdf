/* Makes a change to several files all or nothing, by putting their old contents back. */
#pragma once

#include "base/buffer.h"
#include "base/list.h"
#include <signal.h>
#include <stdbool.h>

typedef struct Undo {
    List files;
    sigset_t old_mask;
} Undo;

/* Signals wait until undo_end, so that none ends the change halfway. */
void undo_begin(Undo *undo);
/* Restores every watched file unless `keep`. Returns `keep`. */
bool undo_end(Undo *undo, bool keep);

/* Those that give false have logged why. */

/* Call this before the file is made or changed. */
bool undo_watch(Undo *undo, const char *path);
/* Watches an existing file and rewrites it. It keeps its owner, its mode and symbolic links to it.
 */
bool undo_rewrite(Undo *undo, const char *path, const Buffer *bytes);
