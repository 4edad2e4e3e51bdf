/* A pipe whose lines go to the log under a service's name. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum {
    /* Longer lines are logged in parts, each of which fits a log line even if all is escaped. */
    OUTPUT_LINE_SIZE = 900
};

typedef struct Output {
    int read_fd;  /* to poll; -1 while closed */
    int write_fd; /* for the service; it outlasts each run, as the service's children may */
    size_t used;
    char line[OUTPUT_LINE_SIZE];
} Output;

#define OUTPUT_CLOSED ((Output){.read_fd = -1, .write_fd = -1})

/* Does nothing if it is open. Returns 0 or a negative errno. */
int output_open(Output *output);
void output_close(Output *output);

/* Logs the whole lines of one read; false if there was nothing. */
bool output_forward(Output *output, const char *name);
/* Logs what the pipe holds, with an unfinished last line. */
void output_flush(Output *output, const char *name);
