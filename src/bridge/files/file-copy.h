/* The file that a receiver gets for one that a peer without mirrors has copied into a parcel. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* A read-only, sealed file with this content and offset, or -1. */
int file_copy_open(const uint8_t *bytes, size_t size, uint64_t position);
