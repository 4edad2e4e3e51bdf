/*
 * The receive map and its best-fit allocator. The memory is mapped twice: read-only for the
 * program, and writable for the endpoint. No other process ever has it, but for an agent.
 */
#pragma once

#include "base/list.h"
#include "driver/link/free-list.h"
#include "driver/link/program.h"
#include <stdint.h>

typedef struct Transaction Transaction;

enum {
    MAP_BINS = 23 /* free blocks, by the highest bit of their size */
};

typedef struct Block {
    List by_offset;
    List in_bin;
    uint32_t offset;
    uint32_t size;
    Transaction *owner; /* NULL: free */
    bool is_indexed;
    struct Block *next_in_bucket;
} Block;

typedef struct Map {
    uint8_t *writable; /* NULL until mapped */
    const uint8_t *readable;
    bool is_elsewhere; /* `readable` is an address of an intercepted program's */
    size_t length;     /* of the readable mapping; 0 once the program has unmapped it */
    uint32_t size;     /* the part in use */
    uint32_t free_bytes;
    Block **index;       /* the blocks that the program has been given, hashed by offset */
    unsigned index_step; /* how often it has grown */
    uint32_t n_indexed;
    List blocks;
    List bins[MAP_BINS];
    uint32_t filled_bins;
    FreeList spare_blocks;
} Map;

/* `hint` and the MAP_FIXED flags among `flags` are as for mmap. */
int map_init(Map *map, size_t length, void *hint, int flags);
int map_init_for(Map *map, size_t length, Program *program);
void map_deinit(Map *map);
uint32_t map_usable_size(size_t length);

/* `size` is a non-zero multiple of 8. NULL: no room. */
Block *map_allocate(Map *map, uint32_t size, Transaction *owner);
/* Lets map_find find it. Calls that are only queued stay out, which keeps the index short. */
void map_index(Map *map, Block *block);
void map_release(Map *map, Block *block);
/* The owner of the indexed block that starts at an address of the readable mapping, or NULL. */
Transaction *map_find(const Map *map, uint64_t address);
