/* Something that cannot go on yet, and sits in the list of whatever it waits for. */
#pragma once

#include "base/list.h"

typedef struct Waiter Waiter;
typedef void WaiterResume(Waiter *waiter);

struct Waiter {
    List entry;
    WaiterResume *resume;
};

static inline void waiter_cancel(Waiter *waiter) {
    list_unlink(&waiter->entry);
}

static inline void waiter_init(Waiter *waiter, WaiterResume *resume) {
    list_init(&waiter->entry);
    waiter->resume = resume;
}

/* Keeps its place if it waits already. */
static inline void waiter_wait(Waiter *waiter, List *list) {
    if (!list_is_linked(&waiter->entry))
        list_append(list, &waiter->entry);
}

/* Resumes each waiter once, in order. They may wait again, or cancel one another. */
static inline void waiters_resume(List *list) {
    List due;
    list_append(list, &due);
    list_unlink(list);
    for (Waiter *waiter; (waiter = LIST_POP(&due, Waiter, entry));)
        waiter->resume(waiter);
}
