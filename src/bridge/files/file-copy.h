/* The file that a receiver gets in place of one that was copied from another host. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* A read-only, sealed file with this content and offset, or -1. */
int file_copy_open(const uint8_t *bytes, size_t size, uint64_t position);
