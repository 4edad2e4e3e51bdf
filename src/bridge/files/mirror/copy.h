/*
 * The memfd that a receiver gets in place of another host's file. If the receiver may write to it,
 * a second memfd holds what the original is known to have, and the two are compared byte by byte.
 * Programs on both hosts can then write to different bytes of one page at the same time.
 */
#pragma once

#include "bridge/files/mirror/mirror-file.h"

/* NULL if there is no descriptor to spare. */
MirrorFile *copy_new(StreamMode mode, int seals);

/* Whether changes can be applied on the loop, since no receiver can hold them up. */
bool copy_applies_at_once(const MirrorFile *file);
MirrorFault copy_apply(MirrorFile *file, const Change *change);

/* A new open for a receiver, or -1. From the first one on, the copy has the original's seals. */
int copy_open(MirrorFile *file, DescriptorFlags flags, uint64_t offset);
/* Whether anyone but the bridge has it open or mapped. */
bool copy_is_held(const MirrorFile *file);
/* Has the next step send the offset of this open, unless that is `known`. Takes the descriptor. */
void copy_follow_offset(MirrorFile *file, int fd, uint64_t known);
