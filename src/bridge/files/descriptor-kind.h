/* Which file descriptors can cross to another host, and as what. */
#pragma once

#include "bridge/shared/messages.h"
#include <stdbool.h>

typedef struct DescriptorKind {
    bool is_copied; /* otherwise it crosses as a stream */
    StreamMode mode;
} DescriptorKind;

/* Gives NULL, or why the descriptor cannot cross. It never asks a file system. */
const char *descriptor_classify(int fd, DescriptorKind *kind);
