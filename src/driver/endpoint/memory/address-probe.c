#include "driver/endpoint/memory/address-probe.h"
#include "driver/abi.h"
#include <errno.h>
#include <stdatomic.h>
#include <sys/mman.h>
#include <unistd.h>

/* An entry is a page's address, with the generation and the access in its low bits. */
enum {
    PAGE = 4096,
    ENTRIES = 4096,
    READABLE = 1,
    WRITABLE = 2,
    GENERATION = 4,
};

static _Atomic uint64_t entries[ENTRIES];
static _Atomic uint32_t generation;

void probe_forget(void) {
    if ((atomic_fetch_add(&generation, GENERATION) + GENERATION) % PAGE != 0)
        return;
    for (size_t i = 0; i < ENTRIES; i++)
        atomic_store_explicit(&entries[i], 0, memory_order_relaxed);
}

static _Atomic uint64_t *entry_for(uint64_t page) {
    const uint64_t number = page / PAGE;
    return &entries[(number ^ number / ENTRIES ^ number / ENTRIES / ENTRIES) % ENTRIES];
}

static bool populate(uint64_t address, uint64_t end, int advice) {
    const uint64_t start = address & ~((uint64_t)getpagesize() - 1);
    return madvise((void *)(uintptr_t)start, end - start, advice) == 0;
}

static bool ask_kernel(uint64_t address, uint64_t end, unsigned access) {
    const int advice = access & WRITABLE ? MADV_POPULATE_WRITE : MADV_POPULATE_READ;
    if (populate(address, end, advice))
        return true;
    /* Before Linux 5.14 it fails for good memory too, and then only a hole can be told. */
    return errno != ENOMEM && !populate((uintptr_t)entries, (uintptr_t)entries + 1, advice);
}

static inline bool probe(uint64_t address, uint64_t size, unsigned access) {
    const uint64_t end = address + size;
    if (size == 0)
        return true;
    if (address < PAGE || end < address || end > UINTPTR_MAX - PAGE)
        return false;

    const uint64_t tag = atomic_load_explicit(&generation, memory_order_relaxed) % PAGE | access;
    uint64_t page = address / PAGE * PAGE;
    while (page < end && (atomic_load_explicit(entry_for(page), memory_order_relaxed) &
                          ~(uint64_t)(WRITABLE & ~access)) == (page | tag))
        page += PAGE;
    if (page >= end)
        return true;
    if (!ask_kernel(page, end, access))
        return false;
    for (; page < end; page += PAGE)
        atomic_store_explicit(entry_for(page), page | tag, memory_order_relaxed);
    return true;
}

bool probe_readable(uint64_t address, uint64_t size) {
    return probe(address, size, READABLE);
}

bool probe_writable(uint64_t address, uint64_t size) {
    return probe(address, size, READABLE | WRITABLE);
}
