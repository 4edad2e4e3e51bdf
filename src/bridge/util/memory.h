/*
 * Allocation that does not fail. What others can make the bridge hold is bounded, so running out
 * means that the host has; the bridge then exits, and bindermeshd starts it again.
 */
#pragma once

#include <stddef.h>

#define NEVER_NULL __attribute__((returns_nonnull))

_Noreturn void memory_exhausted(void);

NEVER_NULL void *memory_zeroed(size_t size);
NEVER_NULL void *memory_resize(void *memory, size_t size);
NEVER_NULL char *memory_copy_text(const char *text);
