#include "bridge/files/mirror/copy.h"
#include "base/fd.h"
#include "bridge/files/open-file.h"
#include <sys/mman.h>
#include <sys/uio.h>

typedef struct Copy {
    MirrorFile file;
    bool is_handed_on;
    uint8_t *map; /* the only way to write once it is sealed against future writes */
    size_t map_size;
    int followed; /* a receiver's open, or -1 */

    /* If it takes writes: */
    int base;         /* what the original has, or will have; `file.size` is its size */
    Buffer unapplied; /* changes that were sent */
    uint64_t cursor;
    uint64_t scan_end;
    bool has_appended; /* which moves the original's offset, even if the receiver used pwrite */
} Copy;

typedef struct Scratch {
    uint8_t base[CHANGE_MAX_SIZE];
    uint8_t own[CHANGE_MAX_SIZE];
    uint8_t mask[CHANGE_MAX_SIZE / 8];
} Scratch;

static Copy *copy_of(const MirrorFile *file) {
    return CONTAINER_OF(file, Copy, file);
}

static uint64_t size_of(int fd) {
    struct stat status;
    return fstat(fd, &status) == 0 ? (uint64_t)status.st_size : 0;
}

static bool grow(int fd, uint64_t size) {
    return size_of(fd) >= size || ftruncate(fd, (off_t)size) == 0;
}

static bool map_at_least(Copy *copy, uint64_t size) {
    if (size <= copy->map_size)
        return true;
    uint8_t *map =
        copy->map ? mremap(copy->map, copy->map_size, (size_t)size, MREMAP_MAYMOVE)
                  : mmap(NULL, (size_t)size, PROT_READ | PROT_WRITE, MAP_SHARED, copy->file.fd, 0);
    if (map == MAP_FAILED)
        return false;
    copy->map = map;
    copy->map_size = (size_t)size;
    return true;
}

/* memcpy would raise SIGBUS if a receiver had made the file shorter. */
static bool write_through_map(Copy *copy, const Change *change) {
    if (!grow(copy->file.fd, change_end(change)) || !map_at_least(copy, change_end(change)))
        return false;
    const size_t size = change->bytes.size;
    const struct iovec from = {(void *)(uintptr_t)change->bytes.data, size};
    const struct iovec to = {copy->map + change->position, size};
    const bool is_written = process_vm_writev(getpid(), &from, 1, &to, 1, 0) == (ssize_t)size;
    const size_t lead = change->position % (size_t)getpagesize();
    madvise(copy->map + change->position - lead, lead + size, MADV_DONTNEED);
    return is_written;
}

/* Clears the bits of the bytes that the original will overwrite with ours. */
static void exclude_unapplied(const Copy *copy, const Change *change, uint8_t *mask) {
    Change ours;
    for (size_t at = 0; changes_next(&copy->unapplied, &at, &ours);) {
        const uint64_t end = MIN(change_end(&ours), change_end(change));
        for (uint64_t position = MAX(ours.position, change->position); position < end; position++) {
            const size_t i = (size_t)(position - change->position);
            if (change_has_byte(&ours, (size_t)(position - ours.position)))
                mask[i / 8] &= (uint8_t) ~(1 << i % 8);
        }
    }
}

/* What a receiver has written, and the original has not seen yet, stays. */
static bool merge_write(Copy *copy, const Change *change) {
    AUTO_FREE Scratch *scratch = memory_resize(NULL, sizeof *scratch);
    const size_t size = change->bytes.size;
    Change merged = *change;
    if (open_file_read_at(copy->base, scratch->base, size, change->position) < 0 ||
        open_file_read_at(copy->file.fd, scratch->own, size, change->position) < 0)
        return false;
    merged.mask = (WireBytes){scratch->mask, ALIGN_UP(size, 8) / 8};
    memset(scratch->mask, 0xff, merged.mask.size);
    exclude_unapplied(copy, change, scratch->mask);
    if (!change_write(&merged, copy->base))
        return false;
    /* Equal bytes are left alone too, since a receiver may be writing them just now. */
    for (size_t i = 0; i < size; i++)
        if (scratch->own[i] != scratch->base[i] || scratch->own[i] == change->bytes.data[i])
            scratch->mask[i / 8] &= (uint8_t) ~(1 << i % 8);
    return change_write(&merged, copy->file.fd) &&
           (change_end(change) <= copy->file.size || grow(copy->file.fd, change_end(change)));
}

static bool apply_write(Copy *copy, const Change *change) {
    if (copy->map)
        return write_through_map(copy, change);
    if (copy->is_handed_on && copy->file.takes_writes)
        return merge_write(copy, change);
    return change_write(change, copy->file.fd) &&
           (copy->base < 0 || change_write(change, copy->base));
}

static bool resize(const Copy *copy, uint64_t size, bool grows) {
    if (grows)
        return grow(copy->file.fd, size) && (copy->base < 0 || grow(copy->base, size));
    return ftruncate(copy->file.fd, (off_t)size) == 0 &&
           (copy->base < 0 || ftruncate(copy->base, (off_t)size) == 0);
}

MirrorFault copy_apply(MirrorFile *file, const Change *change) {
    Copy *copy = copy_of(file);
    Change part = *change;
    /* What a receiver has appended goes first. The original then sends the end of the file anew. */
    if (file->takes_writes && file->appends && change_end(change) > file->size &&
        size_of(file->fd) > file->size) {
        if (change->position >= file->size)
            return FAULT_NONE;
        part.bytes.size = (size_t)(file->size - change->position);
    }
    const uint64_t end = change_end(&part);
    const bool shrinks = part.kind == CHANGE_SHRINK;
    const bool is_needed = shrinks ? end < file->size : end > file->size;
    if (part.kind == CHANGE_WRITE ? !apply_write(copy, &part)
                                  : is_needed && !resize(copy, end, !shrinks))
        return FAULT_UNWRITABLE;
    if (is_needed)
        file->size = end;
    return FAULT_NONE;
}

static void forget_applied(Copy *copy, uint64_t cost) {
    size_t end = 0;
    Change change;
    for (size_t at = 0; changes_next(&copy->unapplied, &at, &change) && at <= cost;)
        end = at;
    buffer_consume(&copy->unapplied, end);
}

/* Gives the span from the first byte that differs to the last. */
static Change find_difference(Scratch *scratch, size_t size, uint64_t position) {
    size_t start = 0;
    while (scratch->own[start] == scratch->base[start])
        start++;
    while (scratch->own[size - 1] == scratch->base[size - 1])
        size--;
    size -= start;
    const size_t mask_size = ALIGN_UP(size, 8) / 8;
    memset(scratch->mask, 0, mask_size);
    for (size_t i = 0; i < size; i++)
        scratch->mask[i / 8] |=
            (uint8_t)((scratch->own[start + i] != scratch->base[start + i]) << i % 8);
    return (Change){
        CHANGE_WRITE, position + start, {scratch->mask, mask_size}, {scratch->own + start, size}};
}

static bool scan_chunk(Copy *copy, Scratch *scratch) {
    MirrorFile *file = &copy->file;
    const uint64_t position = copy->cursor;
    const bool is_appended = file->appends && position >= file->size;
    const uint64_t end =
        file->appends && !is_appended ? MIN(copy->scan_end, file->size) : copy->scan_end;
    const size_t wanted = (size_t)MIN(end - position, CHANGE_MAX_SIZE);
    const ssize_t n = open_file_read_at(file->fd, scratch->own, wanted, position);
    if (n < 0 || open_file_read_at(copy->base, scratch->base, wanted, position) < 0)
        return false;
    const size_t size = (size_t)n;
    copy->cursor += size;
    if (size < wanted)
        copy->scan_end = copy->cursor;
    if (size == 0 || (!is_appended && memcmp(scratch->own, scratch->base, size) == 0))
        return true;
    const Change change = is_appended
                              ? (Change){CHANGE_APPEND, position, .bytes = {scratch->own, size}}
                              : find_difference(scratch, size, position);
    changes_add(&file->outgoing, change);
    copy->has_appended |= is_appended;
    file->size = MAX(file->size, change_end(&change));
    return open_file_write_at(copy->base, change.bytes.data, change.bytes.size,
                              (int64_t)change.position, 0);
}

static bool send_size(Copy *copy, uint64_t size) {
    MirrorFile *file = &copy->file;
    changes_add(&file->outgoing, (Change){.kind = size < file->size ? CHANGE_SHRINK : CHANGE_GROW,
                                          .position = size});
    file->size = size;
    return ftruncate(copy->base, (off_t)size) == 0;
}

static MirrorFault scan(Copy *copy) {
    MirrorFile *file = &copy->file;
    AUTO_FREE Scratch *scratch = memory_resize(NULL, sizeof *scratch);
    const uint64_t size = size_of(file->fd);
    if (size > MAX_FILE_SIZE)
        return FAULT_TOO_LARGE;
    if (size < file->size && !send_size(copy, size))
        return FAULT_UNWRITABLE;
    copy->cursor = file->starts_scan ? 0 : copy->cursor;
    copy->scan_end = file->starts_scan ? size : MIN(copy->scan_end, size);
    const uint64_t first = copy->cursor;
    while (copy->cursor < copy->scan_end && mirror_file_may_scan(file, copy->cursor - first))
        if (!scan_chunk(copy, scratch))
            return FAULT_UNREADABLE;
    file->has_scanned = copy->cursor >= copy->scan_end;
    if (file->has_scanned && copy->scan_end > file->size && !send_size(copy, copy->scan_end))
        return FAULT_UNWRITABLE;
    return FAULT_NONE;
}

static void send_offset(Copy *copy) {
    const off_t offset = lseek(copy->followed, 0, SEEK_CUR);
    if (offset >= 0 && ((uint64_t)offset != copy->file.offset || copy->has_appended))
        changes_add(&copy->file.outgoing,
                    (Change){.kind = CHANGE_SEEK, .position = (uint64_t)offset});
    copy->has_appended = false;
    fd_close(&copy->followed);
}

static void step(FileTask *task) {
    Copy *copy = CONTAINER_OF(task, Copy, file.task);
    MirrorFile *file = &copy->file;
    Change change;
    for (size_t at = 0; !file->fault && changes_next(&file->incoming, &at, &change);) {
        if (change.kind == CHANGE_APPLIED)
            forget_applied(copy, change.position);
        else
            file->fault = copy_apply(file, &change);
    }
    if (file->fault || file->budget == 0)
        return;
    file->has_scanned = !file->takes_writes;
    if (file->takes_writes)
        file->fault = scan(copy);
    if (file->has_scanned && copy->followed >= 0)
        send_offset(copy);
    if (file->takes_writes && file->outgoing.size > 0 &&
        buffer_append(&copy->unapplied, file->outgoing.data, file->outgoing.size) < 0)
        memory_exhausted();
}

static void release(FileTask *task) {
    Copy *copy = CONTAINER_OF(task, Copy, file.task);
    /* Later writes would reach nobody, so they are made to fail. */
    if (copy->file.takes_writes)
        fcntl(copy->file.fd, F_ADD_SEALS, F_SEAL_FUTURE_WRITE | F_SEAL_GROW | F_SEAL_SHRINK);
    if (copy->map)
        munmap(copy->map, copy->map_size);
    fd_close(&copy->followed);
    fd_close(&copy->base);
    fd_close(&copy->file.fd);
    buffer_deinit(&copy->file.incoming);
    buffer_deinit(&copy->file.outgoing);
    buffer_deinit(&copy->unapplied);
    free(copy);
}

MirrorFile *copy_new(StreamMode mode, int seals) {
    const bool takes_writes = mirror_takes_writes(mode, seals);
    /* The kernel does not count memfd_create's own open, which copy_is_held needs it to. */
    AUTO_CLOSE int created = memfd_create(COPY_NAME, MFD_CLOEXEC | MFD_ALLOW_SEALING);
    AUTO_CLOSE int fd = created < 0 ? -1 : fd_reopen(created, O_RDWR);
    AUTO_CLOSE int base = takes_writes ? memfd_create(COPY_NAME, MFD_CLOEXEC) : -1;
    const mode_t others = (mode & STREAM_READABLE ? 044 : 0) | (takes_writes ? 022 : 0);
    if (fd < 0 || (takes_writes && base < 0) || fchmod(fd, 0600 | others) < 0)
        return NULL;
    Copy *copy = memory_zeroed(sizeof *copy);
    copy->file = (MirrorFile){.task = {step, release},
                              .fd = fd_take(&fd),
                              .mode = mode,
                              .seals = seals,
                              .takes_writes = takes_writes};
    copy->base = fd_take(&base);
    copy->followed = -1;
    return &copy->file;
}

bool copy_applies_at_once(const MirrorFile *file) {
    return !file->takes_writes || !copy_of(file)->is_handed_on;
}

/* A copy that takes writes stays open to seals, for when its mirror ends. */
static bool add_seals(Copy *copy) {
    const MirrorFile *file = &copy->file;
    const int seals = file->takes_writes ? file->seals & ~F_SEAL_SEAL : file->seals | F_SEAL_SEAL;
    const bool needs_map = (seals & (F_SEAL_WRITE | F_SEAL_FUTURE_WRITE)) == F_SEAL_FUTURE_WRITE;
    return (!needs_map || map_at_least(copy, MAX(file->size, 1))) &&
           fcntl(file->fd, F_ADD_SEALS, seals) == 0;
}

int copy_open(MirrorFile *file, DescriptorFlags flags, uint64_t offset) {
    Copy *copy = copy_of(file);
    if (!copy->is_handed_on) {
        if (!add_seals(copy))
            return -1;
        copy->is_handed_on = true;
    }
    /* Older kernels refuse to map a sealed file as shared unless it is open for reading alone. */
    const bool is_sealed = (file->seals & F_SEAL_WRITE) && file->mode == STREAM_DUPLEX;
    AUTO_CLOSE int fd = fd_reopen(file->fd, is_sealed ? O_RDONLY : open_file_access(file->mode));
    if (fd < 0 || lseek(fd, (off_t)MIN(offset, INT64_MAX), SEEK_SET) < 0)
        return -1;
    open_file_set_flags(fd, flags);
    return fd_take(&fd);
}

/* The kernel grants a write lease only on a file that has no other open. */
bool copy_is_held(const MirrorFile *file) {
    if (fcntl(file->fd, F_SETLEASE, F_WRLCK) < 0)
        return true;
    fcntl(file->fd, F_SETLEASE, F_UNLCK);
    return false;
}

void copy_follow_offset(MirrorFile *file, int fd, uint64_t known) {
    fd_close(&copy_of(file)->followed);
    copy_of(file)->followed = fd;
    file->offset = known;
}
