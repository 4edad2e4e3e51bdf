/* A mapping of the start of some shared memory, which can be widened without a descriptor. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef struct Window {
    uint8_t *start;
    size_t size;
    /* What it was before the last widening. It stays mapped, since other threads may look at it. */
    struct Window *narrower;
} Window;

/* Whether window_widen works here. Valgrind and some emulators lack what it needs. */
bool window_can_widen(void);

/* Maps a few pages from `offset` on, and at most `limit` bytes. False with errno set. */
bool window_init(Window *window, int fd, size_t offset, size_t limit);
void window_deinit(Window *window);

/* Makes it from `size` to `limit` bytes wide, at a new address. The new mapping is not locked. */
bool window_widen(Window *window, size_t size, size_t limit);
