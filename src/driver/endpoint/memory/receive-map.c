#include "driver/endpoint/memory/receive-map.h"
#include "driver/link/memory.h"
#include "driver/link/messages.h"
#include <errno.h>
#include <sys/mman.h>

enum {
    GRAIN = 8,
    /* Once something fits, a better fit is sought among only so many more blocks. */
    MAX_CANDIDATES = 32,
};

/* Primes, so that blocks of one size spread over all the buckets. */
static const uint32_t bucket_counts[] = {1021, 8191, 65521, 524287};

static unsigned bin_of(uint32_t size) {
    return 31 - (unsigned)__builtin_clz(size);
}

static void bin_add(Map *map, Block *block) {
    list_prepend(&map->bins[bin_of(block->size)], &block->in_bin);
    map->filled_bins |= 1U << bin_of(block->size);
}

static void bin_remove(Map *map, Block *block) {
    list_unlink(&block->in_bin);
    if (list_is_empty(&map->bins[bin_of(block->size)]))
        map->filled_bins &= ~(1U << bin_of(block->size));
}

static Block **bucket_of(const Map *map, uint32_t offset) {
    return &map->index[offset / GRAIN % bucket_counts[map->index_step]];
}

static void index_add(const Map *map, Block *block) {
    Block **bucket = bucket_of(map, block->offset);
    block->next_in_bucket = *bucket;
    *bucket = block;
}

/* A program may hold tens of thousands of blocks. Without memory, only speed is lost. */
static void index_grow(Map *map) {
    const unsigned step = map->index_step + 1;
    Block **index =
        step < ARRAY_SIZE(bucket_counts) ? calloc(bucket_counts[step], sizeof(Block *)) : NULL;
    if (!index)
        return;
    free(map->index);
    map->index = index;
    map->index_step = step;
    LIST_FOR_EACH (block, &map->blocks, Block, by_offset)
        if (block->is_indexed)
            index_add(map, block);
}

/* What points at the indexed block with that offset, or the null at the end of its bucket. */
static Block **index_find(const Map *map, uint32_t offset) {
    Block **at = bucket_of(map, offset);
    while (*at && (*at)->offset != offset)
        at = &(*at)->next_in_bucket;
    return at;
}

/* The kernel's map is never locked, so both views of ours are unlocked in case of
 * mlockall(MCL_FUTURE). */
static int map_memory(Map *map, size_t length, void *hint, int flags, Program *program) {
    void *writable = NULL;
    AUTO_CLOSE int fd = memory_create_owned("binder", map->size, &writable);
    if (fd < 0)
        return fd;
    map->writable = writable;
    munlock(writable, map->size);
    map->index = calloc(bucket_counts[0], sizeof(Block *));
    if (!map->index)
        return -ENOMEM;
    if (program) {
        map->is_elsewhere = true;
        map->length = length;
        return program->calls->map(program, fd, &map->readable);
    }
    void *readable = mmap(hint, length, PROT_READ,
                          MAP_SHARED | (flags & (MAP_FIXED | MAP_FIXED_NOREPLACE)), fd, 0);
    if (readable == MAP_FAILED)
        return -errno;
    munlock(readable, length);
    madvise(readable, length, MADV_DONTFORK);
    map->readable = readable;
    map->length = length;
    return 0;
}

uint32_t map_usable_size(size_t length) {
    const size_t page = (size_t)getpagesize();
    return (uint32_t)ALIGN_UP(MIN(length, MAP_SIZE_LIMIT), page);
}

static int init(Map *map, size_t length, void *hint, int flags, Program *program) {
    if (length == 0)
        return -EINVAL;
    *map = (Map){.size = map_usable_size(length)};
    list_init(&map->blocks);
    for (size_t i = 0; i < MAP_BINS; i++)
        list_init(&map->bins[i]);

    Block *all = malloc(sizeof *all);
    const int r = all ? map_memory(map, length, hint, flags, program) : -ENOMEM;
    if (r < 0) {
        free(all);
        map_deinit(map);
        return r;
    }
    *all = (Block){.size = map->size};
    list_append(&map->blocks, &all->by_offset);
    bin_add(map, all);
    map->free_bytes = map->size;
    return 0;
}

int map_init(Map *map, size_t length, void *hint, int flags) {
    return init(map, length, hint, flags, NULL);
}

int map_init_for(Map *map, size_t length, Program *program) {
    return init(map, length, NULL, 0, program);
}

void map_deinit(Map *map) {
    if (map->writable) {
        LIST_FOR_EACH (block, &map->blocks, Block, by_offset)
            free(block);
        munmap(map->writable, map->size);
    }
    free(map->index);
    free_list_deinit(&map->spare_blocks);
    if (map->length > 0 && !map->is_elsewhere)
        munmap((void *)map->readable, map->length);
    *map = (Map){0};
}

static Block *best_in_bin(List *bin, uint32_t size) {
    Block *best = NULL;
    unsigned looked = 0;
    LIST_FOR_EACH (block, bin, Block, in_bin) {
        if (block->size >= size && (!best || block->size < best->size))
            best = block;
        if (best && (best->size == size || ++looked > MAX_CANDIDATES))
            break;
    }
    return best;
}

Block *map_allocate(Map *map, uint32_t size, Transaction *owner) {
    if (size > map->free_bytes)
        return NULL;
    Block *found = NULL;
    for (uint32_t bins = map->filled_bins >> bin_of(size) << bin_of(size); bins && !found;
         bins &= bins - 1)
        found = best_in_bin(&map->bins[__builtin_ctz(bins)], size);
    if (!found)
        return NULL;

    Block *block = found->size == size ? found : free_list_take(&map->spare_blocks, sizeof *block);
    if (!block)
        return NULL;
    bin_remove(map, found);
    if (block != found) {
        *block = (Block){.offset = found->offset, .size = size};
        list_append(&found->by_offset, &block->by_offset);
        found->offset += size;
        found->size -= size;
        bin_add(map, found);
    }
    block->owner = owner;
    map->free_bytes -= size;
    return block;
}

void map_index(Map *map, Block *block) {
    block->is_indexed = true;
    index_add(map, block);
    if (++map->n_indexed > bucket_counts[map->index_step])
        index_grow(map);
}

static void absorb_if_free(Map *map, Block *block, List *beside) {
    Block *neighbour = CONTAINER_OF(beside, Block, by_offset);
    if (beside == &map->blocks || neighbour->owner)
        return;
    bin_remove(map, neighbour);
    list_unlink(beside);
    block->offset = MIN(block->offset, neighbour->offset);
    block->size += neighbour->size;
    free_list_give(&map->spare_blocks, neighbour);
}

void map_release(Map *map, Block *block) {
    if (block->is_indexed) {
        *index_find(map, block->offset) = block->next_in_bucket;
        map->n_indexed--;
    }
    block->is_indexed = false;
    map->free_bytes += block->size;
    block->owner = NULL;
    absorb_if_free(map, block, block->by_offset.previous);
    absorb_if_free(map, block, block->by_offset.next);
    bin_add(map, block);
}

Transaction *map_find(const Map *map, uint64_t address) {
    const uint64_t offset = address - (uintptr_t)map->readable;
    if (offset >= map->size)
        return NULL;
    const Block *block = *index_find(map, (uint32_t)offset);
    return block ? block->owner : NULL;
}
