/* uthash with a secret hash function, since clients choose the keys and could make them collide. */
#pragma once

#include <stddef.h>

unsigned table_hash(const void *key, size_t size);

#define HASH_FUNCTION(key, size, hash) ((hash) = table_hash(key, size))
#include <uthash.h>
