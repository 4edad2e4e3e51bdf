/*
 * Whether the program's pointers can be followed, so that a bad one gives EFAULT and not a crash.
 * The kernel is asked once about each page; good answers are remembered.
 */
#pragma once

#include <stdbool.h>
#include <stdint.h>

bool probe_readable(uint64_t address, uint64_t size);
bool probe_writable(uint64_t address, uint64_t size);

/* Some memory may have been unmapped or protected. */
void probe_forget(void);
