/* Starting programs, and giving orders to workers. */
#pragma once

#include "order.h"
#include <sys/types.h>

typedef struct Worker {
    pid_t pid;
    int socket;
} Worker;

/* The path of a program in the build folder. */
const char *process_locate(char path[PATH_MAX], const char *name);

/*
 * Starts a program that gets SIGTERM when this one ends. `fds` become its standard input, output
 * and error; -1 leaves one as it is.
 */
pid_t process_start(const char *const *arguments, const int fds[3]);
/* Whether it exited with status 0. */
bool process_wait(pid_t pid);

/* Keeps this process, and all that it starts from now on, to one core. */
void process_pin(void);
/* Sets the limit on open files, up to the hard one, for this process and all that it starts. */
void process_limit_files(uint64_t limit);

Worker worker_start(const char *const *arguments);
void worker_stop(Worker *worker);
void worker_send(const Worker *worker, const Order *order);
/* The result lasts until the next call. */
const Outcome *worker_receive(const Worker *worker);
const Outcome *worker_ask(const Worker *worker, const Order *order);
/* Gives them all the order at once. Returns the time when the last had finished. */
uint64_t workers_ask(const Worker *workers, size_t count, const Order *order);
