#include "bridge/util/index.h"
#include "bridge/util/memory.h"

// NOLINTBEGIN(clang-analyzer-*): it cannot follow uthash's invariants
void index_add_bytes(Index *index, IndexEntry *entry, const void *key, size_t size) {
    HASH_ADD_KEYPTR(hh, index->head, key, size, entry);
    if (!entry->hh.tbl)
        memory_exhausted();
}

void index_remove(Index *index, IndexEntry *entry) {
    HASH_DELETE(hh, index->head, entry);
}

IndexEntry *index_find_bytes(const Index *index, const void *key, size_t size) {
    IndexEntry *entry;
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
    return HASH_COUNT(index->head);
}
