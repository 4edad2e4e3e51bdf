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

static bool write_at(const Journal *journal, uint32_t cell, size_t offset, const void *bytes,
                     size_t size) {
    errno = ENOSPC; /* what a short write means */
    return pwrite(journal->fd, bytes, size, (off_t)cell * JOURNAL_CELL_SIZE + (off_t)offset) ==
           (ssize_t)size;
}

static void complain(Journal *journal) {
    const int error = errno;
    if (log_limit_allows(&journal->log_limit, clock_now()))
        log_error("cannot write to the journal of names in the runtime folder: %s; if the "
                  "servicemanager restarts, names may be lost",
                  strerror(error));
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
    if (!write_at(journal, slot.cell, 0, &(SlotHeader){slot.n_cells, 0}, sizeof(SlotHeader)))
        complain(journal);
    note_free_slot(journal, slot);
}

static void trim(Journal *journal) {
    if (journal->n_records == 0) {
        journal->end = 0;
        forget_free_slots(journal);
    }
    if (ftruncate(journal->fd, (off_t)journal->end * JOURNAL_CELL_SIZE) < 0)
        complain(journal);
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
    forget_free_slots(journal);
    journal->is_open = false;
}

JournalSlot journal_add(Journal *journal, const void *bytes, size_t size) {
    if (!journal->is_open)
        return (JournalSlot){0};
    const SlotHeader header = {
        (uint32_t)((sizeof header + size + JOURNAL_CELL_SIZE - 1) / JOURNAL_CELL_SIZE),
        (uint32_t)size};
    Buffer *free_cells = &journal->free_cells[header.n_cells - 1];
    JournalSlot slot = {MAX(journal->end, 1), header.n_cells};
    if (free_cells->size > 0)
        memcpy(&slot.cell, free_cells->data + free_cells->size - sizeof slot.cell,
               sizeof slot.cell);
    /* The header comes last: a longer write can be cut short by SIGKILL. */
    if ((journal->end == 0 && !write_at(journal, 0, 0, signature, sizeof signature)) ||
        !write_at(journal, slot.cell, sizeof header, bytes, size) ||
        !write_at(journal, slot.cell, 0, &header, sizeof header)) {
        complain(journal);
        trim(journal);
        return (JournalSlot){0};
    }
    if (free_cells->size > 0)
        free_cells->size -= sizeof slot.cell;
    journal->end = MAX(journal->end, slot.cell + slot.n_cells);
    journal->n_records++;
    return slot;
}

void journal_erase(Journal *journal, JournalSlot *slot) {
    if (journal->is_open && slot->n_cells > 0) {
        free_slot(journal, *slot);
        if (--journal->n_records == 0)
            trim(journal);
    }
    *slot = (JournalSlot){0};
}
