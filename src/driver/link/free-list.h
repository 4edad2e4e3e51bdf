/*
 * Freed objects of one kind, kept for the next use. Calls come in bursts that are larger than the
 * C library's own cache, and beyond that cache each malloc and free costs as much as half a call.
 */
#pragma once

#include <stdlib.h>

enum {
#ifdef __SANITIZE_ADDRESS__
    MAX_FREE_LIST_LENGTH = 0 /* so that a use after free shows */
#else
    MAX_FREE_LIST_LENGTH = 128
#endif
};

typedef struct FreeListEntry {
    struct FreeListEntry *next;
} FreeListEntry;

/* All zeros is an empty one. */
typedef struct FreeList {
    FreeListEntry *first;
    int count;
} FreeList;

/* As malloc. `size` is the same each time. */
static inline void *free_list_take(FreeList *list, size_t size) {
    FreeListEntry *entry = list->first;
    if (!entry)
        return malloc(size);
    list->first = entry->next;
    list->count--;
    return entry;
}

/* As free, for any memory from malloc that has at least that size. */
static inline void free_list_give(FreeList *list, void *object) {
    if (list->count == MAX_FREE_LIST_LENGTH) {
        free(object);
        return;
    }
    FreeListEntry *entry = object;
    entry->next = list->first;
    list->first = entry;
    list->count++;
}

static inline void free_list_deinit(FreeList *list) {
    while (list->first)
        free(free_list_take(list, sizeof(FreeListEntry)));
}
