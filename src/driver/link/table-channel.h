/*
 * Passes descriptors between the program's table and a worker's, over a socket with an end in each.
 * The socket is made on first use, and again whenever the program has closed its end.
 */
#pragma once

#include "driver/link/checked-fd.h"
#include "driver/link/table-worker.h"
#include <stddef.h>

typedef struct TableChannel {
    TableWorker *worker;
    int private_end;
    CheckedFd program_end;
} TableChannel;

typedef enum TableDirection {
    TO_PRIVATE_TABLE,
    TO_PROGRAM_TABLE,
} TableDirection;

/*
 * For a program's thread. It fills `copies` with new numbers for `fds` in the other table, for all
 * or for none. Returns 0 or a negative errno.
 */
int table_channel_copy(TableChannel *channel, TableDirection direction, const int *fds, int *copies,
                       size_t count);
