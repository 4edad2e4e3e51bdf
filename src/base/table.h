/*
 * uthash, set up so that running out of memory is an error and not an exit, with a hash function
 * that suits keys made of whole 64-bit words. The adder chooses some keys, so the hash is salted
 * with an address, which differs between runs.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

static inline unsigned table_hash(const void *key, size_t size) {
    uint64_t hash = (uintptr_t)&strlen;
    for (size_t at = 0; at < size; at += sizeof(uint64_t)) {
        uint64_t word = 0;
        memcpy(&word, (const char *)key + at, size - at < sizeof word ? size - at : sizeof word);
        hash = (hash ^ word) * UINT64_C(0x9e3779b97f4a7c15);
        hash = (hash ^ hash >> 32) * UINT64_C(0xd6e8feb86659fd93);
    }
    return (unsigned)(hash >> 32);
}

#define HASH_NONFATAL_OOM 1
#define HASH_FUNCTION(key, size, hash) ((hash) = table_hash(key, size))
#include <uthash.h>

/*
 * Defines NAME_find, NAME_add and NAME_remove for a table of Type, keyed by its member `key`
 * through its UT_hash_handle `handle`. NAME_add gives false when memory runs out.
 */
// NOLINTBEGIN(bugprone-macro-parentheses,clang-analyzer-*): it cannot follow uthash's invariants
#define TABLE_DEFINE(name, Type, key, handle)                                                      \
    static inline Type *name##_find(Type *table, __typeof__(((Type *)0)->key) wanted) {            \
        Type *found = NULL;                                                                        \
        HASH_FIND(handle, table, &wanted, sizeof wanted, found);                                   \
        return found;                                                                              \
    }                                                                                              \
    static inline bool name##_add(Type **table, Type *item) {                                      \
        HASH_ADD(handle, *table, key, sizeof item->key, item);                                     \
        return item->handle.tbl != NULL;                                                           \
    }                                                                                              \
    static inline void name##_remove(Type **table, Type *item) {                                   \
        HASH_DELETE(handle, *table, item);                                                         \
    }

/* Declares `item` and visits each entry. The body may remove and free `item`, and no other. */
#define TABLE_FOR_EACH(item, table, Type, handle)                                                  \
    for (Type *item = (table), *item##_next = NULL; item && (item##_next = item->handle.next, 1);  \
         item = item##_next)
// NOLINTEND(bugprone-macro-parentheses,clang-analyzer-*)
