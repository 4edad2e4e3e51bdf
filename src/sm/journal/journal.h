/*
 * A file of small records that outlasts the servicemanager. It is whole at whatever moment the
 * process is killed. It need not survive a power cut, since nothing that it describes does.
 */
#pragma once

#include "base/buffer.h"
#include "base/log.h"

enum {
    JOURNAL_CELL_SIZE = 128,
    JOURNAL_MAX_CELLS = 16, /* of one record */
};

/* Where a record is. All zeros is nowhere. */
typedef struct JournalSlot {
    uint32_t cell;
    uint32_t n_cells;
} JournalSlot;

/* All zeros is one that keeps nothing. */
typedef struct Journal {
    bool is_open;
    int fd;
    uint32_t end; /* in cells; 0 while it is empty */
    /* The last cells, while a batch lasts or the file system is full. */
    Buffer unwritten;
    bool is_in_batch;
    size_t n_records;
    Buffer free_cells[JOURNAL_MAX_CELLS]; /* of uint32_t, for each size of slot */
    LogLimit log_limit;
} Journal;

/* `bytes` last for the call. Returns whether the record is to stay. */
typedef bool JournalReader(void *userdata, JournalSlot slot, const uint8_t *bytes, size_t size);

/* Reads every record. The descriptor stays the caller's. A file that it cannot read is emptied. */
void journal_open(Journal *journal, int fd, JournalReader *reader, void *userdata);
/* Leaves the file as it is from now on. */
void journal_close(Journal *journal);

/* Logs a failure, and may then give no slot. */
JournalSlot journal_add(Journal *journal, const void *bytes, size_t size);
/* What is added between these two is written at once, and a kill before the end may lose it. */
void journal_begin_batch(Journal *journal);
void journal_end_batch(Journal *journal);
/* Leaves no slot. The last record takes the whole file's contents with it. */
void journal_erase(Journal *journal, JournalSlot *slot);
