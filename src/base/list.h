/* Intrusive circular lists. One type is both head and entry; an unlinked entry points at itself. */
#pragma once

#include "base/macros.h"
#include <stdbool.h>

typedef struct List {
    struct List *next;
    struct List *previous;
} List;

static inline void list_init(List *list) {
    list->next = list;
    list->previous = list;
}

static inline bool list_is_empty(const List *list) {
    return list->next == list;
}

static inline bool list_is_linked(const List *entry) {
    return entry->next != entry;
}

static inline void list_prepend(List *list, List *entry) {
    entry->previous = list;
    entry->next = list->next;
    list->next->previous = entry;
    list->next = entry;
}

static inline void list_append(List *list, List *entry) {
    list_prepend(list->previous, entry);
}

/* Harmless on an entry that is in no list. */
static inline void list_unlink(List *entry) {
    entry->previous->next = entry->next;
    entry->next->previous = entry->previous;
    list_init(entry);
}

/* Unlinks and returns the first entry, or NULL. */
static inline List *list_pop(List *list) {
    List *entry = list->next;
    if (entry == list)
        return NULL;
    list->next = entry->next;
    entry->next->previous = list;
    list_init(entry);
    return entry;
}

static inline void list_move_all(List *from, List *to) {
    for (List *entry; (entry = list_pop(from));)
        list_append(to, entry);
}

static inline void *list_owner(List *entry, size_t offset) {
    return entry ? (char *)entry - offset : NULL;
}

static inline List *list_after(const List *list, const List *entry) {
    return entry->next == list ? NULL : entry->next;
}

/* These two give NULL for an empty list. */
#define LIST_FIRST_OF(list, Type, member)                                                          \
    ((Type *)list_owner(list_after(list, list), offsetof(Type, member)))
#define LIST_POP(list, Type, member) ((Type *)list_owner(list_pop(list), offsetof(Type, member)))

/* Declares `item` and visits each entry. The body may unlink or free `item`, and no other. */
// NOLINTBEGIN(bugprone-macro-parentheses): Type and item are a type and a declarator
#define LIST_FOR_EACH(item, list, Type, member)                                                    \
    for (Type *item = LIST_FIRST_OF(list, Type, member), *item##_next = NULL;                      \
         item &&                                                                                   \
         (item##_next = list_owner(list_after(list, &item->member), offsetof(Type, member)), 1);   \
         item = item##_next)
// NOLINTEND(bugprone-macro-parentheses)
