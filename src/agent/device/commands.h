/*
 * The commands of a BINDER_WRITE_READ, copied out of an intercepted process with all that they
 * point to. No address or descriptor number of the process is left in the copy, where it would mean
 * one of the agent's. What cannot be copied becomes a null pointer or -1, and the endpoint then
 * reports the fault as it does to any program.
 */
#pragma once

#include "agent/device/program-thread.h"

enum {
    BATCH_ROOM = 1024
};

/* Commands up to the first transaction, so that the agent holds one parcel at a time. */
typedef struct CommandBatch {
    uint8_t original[BATCH_ROOM];
    uint8_t copy[BATCH_ROOM];
    size_t size;
    int error; /* of the command that follows */
    uint8_t *parcel;
    size_t secret_size; /* so many bytes of it are wiped */
    Buffer fds;
} CommandBatch;

/* `size` is what is left of the write buffer, and is not 0. */
void command_batch_init(CommandBatch *batch, ProgramThread *thread, uint64_t address,
                        uint64_t size);
void command_batch_deinit(CommandBatch *batch);
