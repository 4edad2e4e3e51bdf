/* The first cell holds the signature. Each slot after it begins with a SlotHeader. */
#include "sm/journal/journal.h"
#include "base/clock.h"
#include <errno.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>

static const char signature[] = "bindermesh names 1\n";

typedef struct SlotHeader {
    uint32_t n_cells;
    uint32_t size; /* of the record; 0: the slot is free */
} SlotHeader;

static void complain(Journal *journal) {
    const int error = errno;
    if (log_limit_allows(&journal->log_limit, clock_now()))
        log_error("cannot write to the journal of names in the runtime folder: %s; if the "
                  "servicemanager restarts, names may be lost",
                  strerror(error));
}

static bool write_file(Journal *journal, off_t position, const void *bytes, size_t size) {
    errno = ENOSPC; /* what a short write means */
    if (pwrite(journal->fd, bytes, size, position) == (ssize_t)size)
        return true;
    complain(journal);
    return false;
}

static off_t written_size(const Journal *journal) {
    return (off_t)journal->end * JOURNAL_CELL_SIZE - (off_t)journal->unwritten.size;
}

static void truncate_file(Journal *journal) {
    if (ftruncate(journal->fd, written_size(journal)) < 0)
        complain(journal);
}

/* If SIGKILL cuts this short, the file ends within a record, and the reader stops there. */
static void flush(Journal *journal) {
    Buffer *unwritten = &journal->unwritten;
    if (unwritten->size == 0 ||
        write_file(journal, written_size(journal), unwritten->data, unwritten->size))
        buffer_deinit(unwritten);
    else
        truncate_file(journal);
}

/* Changes a slot that exists. What was added before must reach the file first. */
static bool write_at(Journal *journal, uint32_t cell, size_t offset, const void *bytes,
                     size_t size) {
    flush(journal);
    const off_t position = (off_t)cell * JOURNAL_CELL_SIZE + (off_t)offset;
    if (journal->unwritten.size == 0 || position < written_size(journal))
        return write_file(journal, position, bytes, size);
    memcpy(journal->unwritten.data + (position - written_size(journal)), bytes, size);
    return true;
}

/* Gives zeroed cells at the end of the journal, or NULL if there is no memory. */
static uint8_t *append_cells(Journal *journal, uint32_t n_cells) {
    Buffer *unwritten = &journal->unwritten;
    const size_t size = (size_t)n_cells * JOURNAL_CELL_SIZE;
    if (buffer_reserve(unwritten, size) < 0) {
        errno = ENOMEM;
        complain(journal);
        return NULL;
    }
    unwritten->size += size;
    journal->end += n_cells;
    return memset(unwritten->data + unwritten->size - size, 0, size);
}

static void forget_free_slots(Journal *journal) {
    for (size_t i = 0; i < JOURNAL_MAX_CELLS; i++)
        buffer_deinit(&journal->free_cells[i]);
}

/* Without memory the slot stays unused until the next start. */
static void note_free_slot(Journal *journal, JournalSlot slot) {
    buffer_append(&journal->free_cells[slot.n_cells - 1], &slot.cell, sizeof slot.cell);
}

static void free_slot(Journal *journal, JournalSlot slot) {
    write_at(journal, slot.cell, 0, &(SlotHeader){slot.n_cells, 0}, sizeof(SlotHeader));
    note_free_slot(journal, slot);
}

static void trim(Journal *journal) {
    if (journal->n_records == 0) {
        journal->end = 0;
        buffer_deinit(&journal->unwritten);
        forget_free_slots(journal);
    }
    truncate_file(journal);
}

/* Stops at a slot whose header was never written, which can only be the last. */
static void read_slots(Journal *journal, const uint8_t *file, size_t size, JournalReader *reader,
                       void *userdata) {
    SlotHeader header;
    for (journal->end = 1;; journal->end += header.n_cells) {
        const size_t at = (size_t)journal->end * JOURNAL_CELL_SIZE + sizeof header;
        if (at > size)
            return;
        memcpy(&header, file + at - sizeof header, sizeof header);
        if (header.n_cells == 0 || header.n_cells > JOURNAL_MAX_CELLS || header.size > size - at ||
            header.size + sizeof header > (size_t)header.n_cells * JOURNAL_CELL_SIZE)
            return;
        const JournalSlot slot = {journal->end, header.n_cells};
        if (header.size == 0)
            note_free_slot(journal, slot);
        else if (reader(userdata, slot, file + at, header.size))
            journal->n_records++;
        else
            free_slot(journal, slot);
    }
}

void journal_open(Journal *journal, int fd, JournalReader *reader, void *userdata) {
    *journal = (Journal){.is_open = true, .fd = fd};
    struct stat status = {0};
    if (fstat(fd, &status) == 0 && status.st_size == 0)
        return;
    const size_t size = (size_t)status.st_size;
    uint8_t *file = mmap(NULL, size, PROT_READ, MAP_SHARED, fd, 0);
    if (file != MAP_FAILED && size >= sizeof signature &&
        memcmp(file, signature, sizeof signature) == 0)
        read_slots(journal, file, size, reader, userdata);
    else
        log_error("the journal of names in the runtime folder cannot be read, so no name is "
                  "restored; restart the programs that had names");
    if (file != MAP_FAILED)
        munmap(file, size);
    trim(journal);
}

void journal_close(Journal *journal) {
    flush(journal);
    buffer_deinit(&journal->unwritten);
    forget_free_slots(journal);
    journal->is_open = false;
}

static JournalSlot add_at_end(Journal *journal, SlotHeader header, const void *bytes) {
    const bool is_first = journal->end == 0;
    uint8_t *cells = append_cells(journal, is_first + header.n_cells);
    if (!cells)
        return (JournalSlot){0};
    if (is_first) {
        memcpy(cells, signature, sizeof signature);
        cells += JOURNAL_CELL_SIZE;
    }
    memcpy(cells, &header, sizeof header);
    memcpy(cells + sizeof header, bytes, header.size);
    if (!journal->is_in_batch)
        flush(journal);
    return (JournalSlot){journal->end - header.n_cells, header.n_cells};
}

static JournalSlot add_in_free_slot(Journal *journal, SlotHeader header, const void *bytes) {
    Buffer *free_cells = &journal->free_cells[header.n_cells - 1];
    uint32_t cell;
    memcpy(&cell, free_cells->data + free_cells->size - sizeof cell, sizeof cell);
    /* The header comes last: a longer write can be cut short by SIGKILL. */
    if (!write_at(journal, cell, sizeof header, bytes, header.size) ||
        !write_at(journal, cell, 0, &header, sizeof header))
        return (JournalSlot){0};
    free_cells->size -= sizeof cell;
    return (JournalSlot){cell, header.n_cells};
}

JournalSlot journal_add(Journal *journal, const void *bytes, size_t size) {
    if (!journal->is_open)
        return (JournalSlot){0};
    const SlotHeader header = {
        (uint32_t)((sizeof header + size + JOURNAL_CELL_SIZE - 1) / JOURNAL_CELL_SIZE),
        (uint32_t)size};
    const JournalSlot slot = journal->free_cells[header.n_cells - 1].size > 0
                                 ? add_in_free_slot(journal, header, bytes)
                                 : add_at_end(journal, header, bytes);
    journal->n_records += slot.n_cells > 0;
    return slot;
}

void journal_begin_batch(Journal *journal) {
    journal->is_in_batch = true;
}

void journal_end_batch(Journal *journal) {
    journal->is_in_batch = false;
    flush(journal);
}

void journal_erase(Journal *journal, JournalSlot *slot) {
    if (journal->is_open && slot->n_cells > 0) {
        free_slot(journal, *slot);
        if (--journal->n_records == 0)
            trim(journal);
    }
    *slot = (JournalSlot){0};
}
