/*
 * Memory for the threads that we add to a user's process.
 *
 * glibc reserves 64 MiB of address space for each thread that calls malloc or free. mlockall counts
 * all of it, and fails under an ordinary RLIMIT_MEMLOCK. So our two libraries are linked with
 * PRIVATE_HEAP_FLAGS, which sends their own calls of malloc, free and the like through this file.
 * On the program's threads, and where the program has another allocator, those go on as they were.
 */
#pragma once

/* From now on the calling thread leaves glibc's allocator alone. Users must not get its memory. */
void private_heap_enter(void);
