#include "bridge/util/index.h"
#include "bridge/util/memory.h"
#include <string.h>

/*
 * uthash makes its table for the first entry and frees it with the last, which calls that come one
 * at a time would pay for each time. So the table is made only for a second entry.
 */
static bool has_lone_entry(const Index *index) {
    return index->head && !index->head->hh.tbl;
}

// NOLINTBEGIN(clang-analyzer-*): it cannot follow uthash's invariants
static void add_to_table(Index *index, IndexEntry *entry, const void *key, size_t size) {
    HASH_ADD_KEYPTR(hh, index->head, key, size, entry);
    if (!entry->hh.tbl)
        memory_exhausted();
}

void index_add_bytes(Index *index, IndexEntry *entry, const void *key, size_t size) {
    IndexEntry *first = index->head;
    if (!first) {
        entry->hh = (UT_hash_handle){.key = key, .keylen = (unsigned)size};
        index->head = entry;
        return;
    }
    if (has_lone_entry(index)) {
        index->head = NULL;
        add_to_table(index, first, first->hh.key, first->hh.keylen);
    }
    add_to_table(index, entry, key, size);
}

void index_remove(Index *index, IndexEntry *entry) {
    if (has_lone_entry(index))
        index->head = NULL;
    else
        HASH_DELETE(hh, index->head, entry);
}

IndexEntry *index_find_bytes(const Index *index, const void *key, size_t size) {
    IndexEntry *entry = index->head;
    if (has_lone_entry(index))
        return entry->hh.keylen == size && memcmp(entry->hh.key, key, size) == 0 ? entry : NULL;
    HASH_FIND(hh, index->head, key, size, entry);
    return entry;
}
// NOLINTEND(clang-analyzer-*)

void index_add(Index *index, IndexEntry *entry, uint64_t number) {
    entry->number = number;
    index_add_bytes(index, entry, &entry->number, sizeof number);
}

IndexEntry *index_find(const Index *index, uint64_t number) {
    return index_find_bytes(index, &number, sizeof number);
}

size_t index_count(const Index *index) {
    return has_lone_entry(index) ? 1 : HASH_COUNT(index->head);
}
