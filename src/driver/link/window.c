#include "driver/link/window.h"
#include "base/macros.h"
#include "driver/link/memory.h"
#include <sys/mman.h>

enum {
    FIRST_SIZE = 8 << 10
};

static size_t page_size(void) {
    return (size_t)getpagesize();
}

/* From an old size of 0, mremap makes a second mapping of shared pages, with the same flags. */
static void *map_again(void *page) {
    return mremap(page, 0, page_size(), MREMAP_MAYMOVE);
}

bool window_can_widen(void) {
    static _Atomic bool works;
    if (works)
        return true;
    void *page = mmap(NULL, page_size(), PROT_NONE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    if (page == MAP_FAILED)
        return false;
    void *again = map_again(page);
    munmap(page, page_size());
    if (again == MAP_FAILED)
        return false;
    munmap(again, page_size());
    works = true;
    return true;
}

bool window_init(Window *window, int fd, size_t offset, size_t limit) {
    const size_t size = MIN(MAX((size_t)FIRST_SIZE, page_size()), limit);
    *window = (Window){.start = memory_map(fd, offset, size, PROT_READ | PROT_WRITE), .size = size};
    return window->start != NULL;
}

void window_deinit(Window *window) {
    if (window->start)
        munmap(window->start, window->size);
    for (Window *old = window->narrower, *older; old; old = older) {
        older = old->narrower;
        munmap(old->start, old->size);
        free(old);
    }
    *window = (Window){0};
}

bool window_widen(Window *window, size_t size, size_t limit) {
    Window *narrower = malloc(sizeof *narrower);
    void *page = narrower ? map_again(window->start) : MAP_FAILED;
    if (page == MAP_FAILED) {
        free(narrower);
        return false;
    }
    /* Unlocked while it is one page, it can grow past the limit on locked memory. */
    munlock(page, page_size());
    const size_t wider = MIN(MAX(ALIGN_UP(size, page_size()), 2 * window->size), limit);
    void *start = mremap(page, page_size(), wider, MREMAP_MAYMOVE);
    if (start == MAP_FAILED) {
        munmap(page, page_size());
        free(narrower);
        return false;
    }
    *narrower = *window;
    window->start = start;
    window->size = wider;
    window->narrower = narrower;
    return true;
}
