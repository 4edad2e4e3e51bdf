/* Hash tables whose entries embed a key: a number, or bytes. All zeros is an empty one. */
#pragma once

#include "base/list.h"
#include "base/table.h"

typedef struct IndexEntry {
    UT_hash_handle hh;
    uint64_t number;
} IndexEntry;

typedef struct Index {
    IndexEntry *head;
} Index;

/* The key must not be in the index yet. Bytes are not copied. */
void index_add(Index *index, IndexEntry *entry, uint64_t number);
void index_add_bytes(Index *index, IndexEntry *entry, const void *key, size_t size);
void index_remove(Index *index, IndexEntry *entry);
size_t index_count(const Index *index);

IndexEntry *index_find(const Index *index, uint64_t number);
IndexEntry *index_find_bytes(const Index *index, const void *key, size_t size);

static inline void *index_owner(IndexEntry *entry, size_t offset) {
    return entry ? (char *)entry - offset : NULL;
}

#define INDEX_OWNER(entry, Type, member) ((Type *)index_owner(entry, offsetof(Type, member)))
#define INDEX_FIND(index, number, Type, member) INDEX_OWNER(index_find(index, number), Type, member)
#define INDEX_FIND_TEXT(index, text, Type, member)                                                 \
    INDEX_OWNER(index_find_bytes(index, text, strlen(text)), Type, member)

/* Declares `item` and visits each entry, oldest first. The body may remove `item`, and no other. */
// NOLINTBEGIN(bugprone-macro-parentheses): Type and item are a type and a declarator
#define INDEX_FOR_EACH(item, index, Type, member)                                                  \
    for (Type *item = INDEX_OWNER((index)->head, Type, member), *item##_next = NULL;               \
         item && (item##_next = INDEX_OWNER(item->member.hh.next, Type, member), 1);               \
         item = item##_next)
// NOLINTEND(bugprone-macro-parentheses)
