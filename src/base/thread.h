/* Threads that work behind the scenes, and leave all asynchronous signals to the others. */
#pragma once

#include <pthread.h>

/* `thread` is NULL for one that nobody joins, `stack_size` 0 for the usual. Gives 0 or -errno. */
int thread_start(pthread_t *thread, size_t stack_size, void *(*run)(void *), void *argument);

/* Spares the next thread_start of that size its call of malloc; see private-heap.h. */
void thread_prepare(size_t stack_size);

/* For timed waits whose deadline is by CLOCK_MONOTONIC. */
void condition_init_monotonic(pthread_cond_t *condition);
