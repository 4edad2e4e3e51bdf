/*
 * The file that a program has sent. Nothing tells of a write through a mapping, so changes are
 * found by comparing a hash of each block with that of the last scan.
 */
#pragma once

#include "bridge/files/mirror/mirror-file.h"

/* Takes the descriptor. `seed` must be unknown to programs. */
MirrorFile *original_new(int fd, StreamMode mode, uid_t sender, uint64_t seed);

/* Whether its seals rule out any change. */
bool original_is_immutable(const MirrorFile *file);
/* Whether it is sure not to have changed since its last scan. It never asks a file system. */
bool original_is_unchanged(const MirrorFile *file);
