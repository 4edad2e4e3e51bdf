#include "config/arena.h"
#include <stdlib.h>

struct Arena {
    Arena *older;
    _Alignas(max_align_t) char bytes[];
};

void *arena_allocate(Arena **arena, size_t count, size_t item_size) {
    size_t size = 0;
    if (__builtin_mul_overflow(count, item_size, &size) ||
        __builtin_add_overflow(size, sizeof(Arena), &size))
        return NULL;
    Arena *block = calloc(1, size);
    if (!block)
        return NULL;
    block->older = *arena;
    *arena = block;
    return block->bytes;
}

void arena_free(Arena *arena) {
    while (arena) {
        Arena *older = arena->older;
        free(arena);
        arena = older;
    }
}
