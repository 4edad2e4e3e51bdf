#include "base/private-heap.h"
#include "base/macros.h"
#include <errno.h>
#include <malloc.h>
#include <pthread.h>
#include <stdalign.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>

/* The linker defines the first four where it wraps. Elsewhere nothing calls the wrappers. */
__attribute__((weak)) void *__real_malloc(size_t size);
__attribute__((weak)) void *__real_calloc(size_t count, size_t size);
__attribute__((weak)) void *__real_realloc(void *old, size_t size);
__attribute__((weak)) void __real_free(void *memory);
void *__libc_malloc(size_t size);
void *__wrap_malloc(size_t size);
void *__wrap_calloc(size_t count, size_t size);
void *__wrap_realloc(void *old, size_t size);
char *__wrap_strndup(const char *text, size_t limit);
void __wrap_free(void *memory);

enum {
    SMALLEST_ORDER = 5,
    ORDERS = 31,
    FIRST_REGION = 128 << 10,
    REGIONS = 16,
    /* A free block of this size or more gives its pages back. */
    LARGE = 256 << 10,
};

/* A block takes 2^order bytes, with this at its start. */
typedef struct Block {
    alignas(max_align_t) unsigned order;
    struct Block *next_free;
} Block;

/* Memory from malloc that a private thread has freed, which waits for a thread of the program. */
typedef struct Deferred {
    struct Deferred *next;
} Deferred;

static _Thread_local bool is_private;
static Deferred *_Atomic deferred;

/* Regions are only ever added, each at least twice as large as the last. */
static struct {
    uint8_t *start;
    size_t size;
} regions[REGIONS];
static _Atomic size_t n_regions;

/* Guards the rest, and the adding of a region. No other lock is taken under it. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static size_t used; /* of the last region */
static Block *free_blocks[ORDERS];

static void take_lock(void) {
    pthread_mutex_lock(&lock);
}

static void drop_lock(void) {
    pthread_mutex_unlock(&lock);
}

/* The handlers that are registered first take their locks last. */
__attribute__((constructor(101))) static void watch_forks(void) {
    pthread_atfork(take_lock, drop_lock, drop_lock);
}

void private_heap_enter(void) {
    void *(*volatile allocator)(size_t) = __real_malloc;
    is_private = allocator == __libc_malloc;
}

static Block *block_of(void *memory) {
    for (size_t i = atomic_load_explicit(&n_regions, memory_order_acquire); i-- > 0;)
        if ((uintptr_t)memory - (uintptr_t)regions[i].start < regions[i].size)
            return (Block *)memory - 1;
    return NULL;
}

static Block *carve(size_t size) {
    size_t count = n_regions;
    if (count == 0 || size > regions[count - 1].size - used) {
        const size_t wanted = MAX(size, count > 0 ? 2 * regions[count - 1].size : FIRST_REGION);
        void *start = count == REGIONS ? MAP_FAILED
                                       : mmap(NULL, wanted, PROT_READ | PROT_WRITE,
                                              MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        if (start == MAP_FAILED)
            return NULL;
        regions[count].start = start;
        regions[count].size = wanted;
        used = 0;
        n_regions = ++count;
    }
    used += size;
    return (Block *)(regions[count - 1].start + used - size);
}

static void *allocate(size_t size) {
    unsigned order = SMALLEST_ORDER;
    while (order < ORDERS && ((size_t)1 << order) - sizeof(Block) < size)
        order++;
    Block *block = NULL;
    if (order < ORDERS) {
        take_lock();
        block = free_blocks[order];
        if (block)
            free_blocks[order] = block->next_free;
        else
            block = carve((size_t)1 << order);
        drop_lock();
    }
    if (!block) {
        errno = ENOMEM;
        return NULL;
    }
    block->order = order;
    return block + 1;
}

static void release(Block *block) {
    const size_t size = (size_t)1 << block->order;
    if (size >= LARGE) {
        const int saved_errno = errno;
        const uintptr_t page = (uintptr_t)getpagesize();
        madvise((void *)ALIGN_UP((uintptr_t)(block + 1), page), size - 2 * page, MADV_DONTNEED);
        errno = saved_errno;
    }
    take_lock();
    block->next_free = free_blocks[block->order];
    free_blocks[block->order] = block;
    drop_lock();
}

static void defer(Deferred *memory) {
    Deferred *first = atomic_load(&deferred);
    do
        memory->next = first;
    while (!atomic_compare_exchange_weak(&deferred, &first, memory));
}

static void free_deferred(void) {
    if (LIKELY(!atomic_load_explicit(&deferred, memory_order_relaxed)))
        return;
    for (Deferred *memory = atomic_exchange(&deferred, NULL), *next; memory; memory = next) {
        next = memory->next;
        __real_free(memory);
    }
}

void *__wrap_malloc(size_t size) {
    if (UNLIKELY(is_private))
        return allocate(size);
    free_deferred();
    return __real_malloc(size);
}

void __wrap_free(void *memory) {
    Block *block = block_of(memory);
    if (block)
        release(block);
    else if (UNLIKELY(is_private) && memory)
        defer(memory);
    else
        __real_free(memory);
}

void *__wrap_calloc(size_t count, size_t size) {
    if (!is_private)
        return __real_calloc(count, size);
    size_t total;
    void *memory = allocate(__builtin_mul_overflow(count, size, &total) ? SIZE_MAX : total);
    return memory ? memset(memory, 0, total) : NULL;
}

void *__wrap_realloc(void *old, size_t size) {
    const Block *block = block_of(old);
    if (!block && !is_private)
        return __real_realloc(old, size);
    const size_t room =
        block ? ((size_t)1 << block->order) - sizeof *block : malloc_usable_size(old);
    if (old && size <= room)
        return old;
    void *memory = __wrap_malloc(size);
    if (memory && old) {
        memcpy(memory, old, room);
        __wrap_free(old);
    }
    return memory;
}

char *__wrap_strndup(const char *text, size_t limit) {
    const size_t length = strnlen(text, limit);
    char *copy = __wrap_malloc(length + 1);
    if (copy) {
        memcpy(copy, text, length);
        copy[length] = '\0';
    }
    return copy;
}
