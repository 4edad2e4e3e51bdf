#include "driver/link/inbox.h"
#include "base/clock.h"
#include "base/macros.h"
#include "base/spin.h"
#include <errno.h>

void inbox_init(Inbox *inbox) {
    *inbox = (Inbox){.shape = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP};
}

void inbox_deinit(Inbox *inbox) {
    free(inbox->slots);
    pthread_rwlock_destroy(&inbox->shape);
}

static void watch_head(InboxSlot *slot) {
    atomic_store_explicit(&slot->head, ring_head(&slot->link->in), memory_order_relaxed);
}

static bool head_is_set(const InboxSlot *slot) {
    const _Atomic uint32_t *head = atomic_load_explicit(&slot->head, memory_order_relaxed);
    /* A small record and the header after it then arrive together with the news of it. */
    __builtin_prefetch((const uint8_t *)head + RING_ALIGNMENT);
    __builtin_prefetch((const uint8_t *)head + 2 * RING_ALIGNMENT);
    return atomic_load_explicit(head, memory_order_relaxed) != 0;
}

static int grow(Inbox *inbox) {
    const size_t capacity = MAX(2 * inbox->capacity, 4);
    InboxSlot *slots = realloc(inbox->slots, capacity * sizeof *slots);
    if (!slots)
        return -ENOMEM;
    inbox->slots = slots;
    inbox->capacity = capacity;
    return 0;
}

int inbox_add(Inbox *inbox, Link *link) {
    pthread_rwlock_wrlock(&inbox->shape);
    const int r = inbox->count < inbox->capacity ? 0 : grow(inbox);
    if (r == 0) {
        link->slot = inbox->count++;
        inbox->slots[link->slot] = (InboxSlot){.link = link};
        watch_head(&inbox->slots[link->slot]);
    }
    pthread_rwlock_unlock(&inbox->shape);
    return r;
}

void inbox_remove(Inbox *inbox, Link *link) {
    pthread_rwlock_wrlock(&inbox->shape);
    inbox->slots[link->slot] = inbox->slots[--inbox->count];
    inbox->slots[link->slot].link->slot = link->slot;
    pthread_rwlock_unlock(&inbox->shape);
}

void inbox_begin(Inbox *inbox) {
    inbox->round++;
    inbox->cutoff = 0;
    inbox->started = false;
}

static bool peek(InboxSlot *slot) {
    const int r = ring_peek(&slot->link->in, &slot->record);
    watch_head(slot);
    if (r < 0)
        slot->record = (Record){0};
    return slot->peeked = r != 0;
}

/* An honest link cannot hold more than its two segments, so more in one round is a flood. */
static bool has_had_its_share(const Inbox *inbox, const InboxSlot *slot) {
    const Ring *ring = &slot->link->in;
    return slot->round == inbox->round && ring->passed - slot->round_start > 2 * ring->segment_size;
}

Link *inbox_next(Inbox *inbox, Record *record) {
    /* A record found late in a pass may have a cause on a link that the pass had found empty. */
    InboxSlot *oldest = NULL;
    for (size_t limit = inbox->count, found = 0; limit > 0; limit = found ? inbox->count : 0) {
        found = 0;
        for (size_t i = 0; i < limit; i++) {
            InboxSlot *slot = &inbox->slots[i];
            if (!slot->peeked) {
                if (!head_is_set(slot) || !peek(slot))
                    continue;
                found = i;
            }
            if ((!oldest || slot->record.stamp < oldest->record.stamp) &&
                !has_had_its_share(inbox, slot))
                oldest = slot;
        }
    }
    if (!oldest)
        return NULL;

    if (inbox->started) {
        if (inbox->cutoff == 0)
            inbox->cutoff = clock_now();
        if (oldest->record.stamp > inbox->cutoff)
            return NULL;
    }
    inbox->started = true;
    if (oldest->round != inbox->round) {
        oldest->round = inbox->round;
        oldest->round_start = oldest->link->in.passed;
    }
    *record = oldest->record;
    oldest->link->cpu = record->cpu;
    return oldest->link;
}

void inbox_consume(Inbox *inbox, Link *link) {
    InboxSlot *slot = &inbox->slots[link->slot];
    ring_consume(&link->in, &slot->record);
    slot->peeked = false;
    watch_head(slot);
}

void inbox_postpone(Inbox *inbox, const Link *link) {
    inbox->slots[link->slot].round_start = link->in.passed - 2 * link->in.segment_size - 1;
}

bool inbox_trim(Inbox *inbox) {
    bool needs_trim = false;
    for (size_t i = 0; i < inbox->count; i++)
        needs_trim |= ring_trim(&inbox->slots[i].link->out);
    return needs_trim;
}

bool inbox_is_pending(const Inbox *inbox) {
    for (size_t i = 0; i < inbox->count; i++)
        if (head_is_set(&inbox->slots[i]))
            return true;
    return false;
}

bool inbox_has_news(Inbox *inbox, const _Atomic uint32_t *signal, unsigned times) {
    if (pthread_rwlock_tryrdlock(&inbox->shape) != 0)
        return true;
    bool news = false;
    for (size_t looks = 0; !news && looks < times; looks += 1 + inbox->count / 8) {
        if (looks > 0)
            spin_relax();
        news = atomic_load_explicit(signal, memory_order_relaxed) || inbox_is_pending(inbox);
    }
    pthread_rwlock_unlock(&inbox->shape);
    return news;
}
