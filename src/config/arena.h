/* Memory that is freed all at once. A NULL pointer is an empty arena. */
#pragma once

#include <stddef.h>

typedef struct Arena Arena;

/* Zeroed room for `count` items, or NULL. */
void *arena_allocate(Arena **arena, size_t count, size_t item_size);
void arena_free(Arena *arena);
