#include "bridge/files/mirror/original.h"
#include "base/fd.h"
#include "bridge/files/descriptor-kind.h"
#include "bridge/files/inspector.h"
#include "bridge/files/open-file.h"
#include <errno.h>
#include <linux/magic.h>
#include <sys/uio.h>
#include <sys/vfs.h>
#include <sys/xattr.h>
#include <time.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#ifndef RWF_NOAPPEND
#define RWF_NOAPPEND 0x20
#endif

enum {
    HASH_BLOCK_SIZE = 4 << 10,
    HASH_OF_ZEROS = 0,
    HASH_UNKNOWN = 1,
    SCRATCH_SIZE = CHANGE_MAX_SIZE + HASH_BLOCK_SIZE,
    /* Beyond this, a file that is being written at its end is taken for a log. */
    MAX_LOG_SIZE = 16 << 20,
    WRITE_GAP = 4,
};

typedef struct Original {
    MirrorFile file;
    uid_t sender;
    bool has_begun;
    int reader; /* `file.fd`; if that is for writing only, another open; or -1 if it was empty and
                   may not be read */
    uint32_t file_system; /* its type */
    uint64_t seed;
    uint64_t zeros_hash;
    Buffer hashes; /* of what the copy has in each block; those that are missing are zeros */
    uint64_t cursor;
    struct statx status; /* when the last scan began */
    bool is_settled;     /* any change since then shows in the status */
    uint64_t unapplied;  /* the cost of what the copy had yet to apply, as of the incoming change */
    bool is_displaced;   /* others write at the offset too, so the copy's no longer applies */
} Original;

static uint64_t hash_block(const Original *original, const uint8_t *block) {
    return XXH3_64bits_withSeed(block, HASH_BLOCK_SIZE, original->seed) ^ original->zeros_hash;
}

static uint64_t *stored_hash(Original *original, uint64_t position) {
    Buffer *hashes = &original->hashes;
    const size_t size = (size_t)(position / HASH_BLOCK_SIZE + 1) * sizeof(uint64_t);
    if (size > hashes->size) {
        if (buffer_reserve(hashes, size - hashes->size) < 0)
            memory_exhausted();
        memset(hashes->data + hashes->size, HASH_OF_ZEROS, size - hashes->size);
        hashes->size = size;
    }
    return (uint64_t *)(hashes->data + size) - 1;
}

/* The next scan sends these blocks, whatever they hold. */
static void forget_hashes(Original *original, uint64_t start, uint64_t end) {
    for (uint64_t at = start - start % HASH_BLOCK_SIZE; at < end; at += HASH_BLOCK_SIZE)
        *stored_hash(original, at) = HASH_UNKNOWN;
}

static void set_size(Original *original, uint64_t size) {
    const size_t n_blocks = (size_t)(ALIGN_UP(size, HASH_BLOCK_SIZE) / HASH_BLOCK_SIZE);
    original->hashes.size = MIN(original->hashes.size, n_blocks * sizeof(uint64_t));
    original->file.size = size;
}

static uint64_t current_offset(const Original *original) {
    const off_t offset = lseek(original->file.fd, 0, SEEK_CUR);
    return offset > 0 ? (uint64_t)offset : 0;
}

/* An access control list can shut out a user or a group whatever the mode says. */
static bool is_readable_by_all(int fd, const struct stat *status) {
    const mode_t readable = S_IRUSR | S_IRGRP | S_IROTH;
    return (status->st_mode & readable) == readable &&
           fgetxattr(fd, "system.posix_acl_access", NULL, 0) < 0 &&
           (errno == ENODATA || errno == EOPNOTSUPP);
}

/* The name alone proves nothing, since a mount can give it to any file. */
static bool is_relayed_copy(const Original *original, const struct stat *status) {
    return original->sender == UNKNOWN_SENDER && status->st_uid == geteuid() &&
           original->file.seals >= 0 && open_file_has_name(original->file.fd, "/memfd:" COPY_NAME);
}

/*
 * The copy needs the content, or a write of zeros could not be told from no write. The sender must
 * be able to read it anyway. Its groups and capabilities are not known, so they count for nothing.
 */
static int open_for_reading(const Original *original, const struct stat *status) {
    const int fd = original->file.fd;
    const bool is_log =
        status->st_size > MAX_LOG_SIZE && current_offset(original) == (uint64_t)status->st_size;
    const bool may_read = (original->sender == status->st_uid && (status->st_mode & S_IRUSR)) ||
                          is_readable_by_all(fd, status) || is_relayed_copy(original, status);
    if (!may_read || is_log || (uint64_t)status->st_size > MAX_FILE_SIZE)
        return -1;
    const int reader = fd_reopen(fd, O_RDONLY);
    return reader >= 0 || original->sender != status->st_uid ? MAX(reader, -1)
                                                             : inspector_open_for_reading(fd);
}

static uint32_t file_system_type(int fd) {
    struct statfs system;
    return fstatfs(fd, &system) == 0 ? (uint32_t)system.f_type : 0;
}

static MirrorFault begin_mirroring(Original *original) {
    MirrorFile *file = &original->file;
    struct stat status;
    if (fstat(file->fd, &status) < 0)
        return FAULT_UNREADABLE;
    original->has_begun = true;
    if (file->mode != STREAM_WRITABLE)
        original->reader = file->fd;
    else if (!open_file_has_storage(file->fd) ||
             ((original->reader = open_for_reading(original, &status)) < 0 && status.st_size > 0))
        return FAULT_ONLY_A_STREAM;
    if ((uint64_t)status.st_size > MAX_FILE_SIZE)
        return FAULT_TOO_LARGE;
    original->file_system = file_system_type(file->fd);
    file->is_on_fuse = file_is_on_fuse(file->fd);
    /* A peer that has no room for the file says so before the content is sent. */
    file->size = (uint64_t)status.st_size;
    if (file->size > 0)
        changes_add(&file->outgoing, (Change){.kind = CHANGE_GROW, .position = file->size});
    return FAULT_NONE;
}

static bool have_same_stamps(const struct statx *a, const struct statx *b) {
    return a->stx_size == b->stx_size && a->stx_ctime.tv_sec == b->stx_ctime.tv_sec &&
           a->stx_ctime.tv_nsec == b->stx_ctime.tv_nsec &&
           a->stx_mtime.tv_sec == b->stx_mtime.tv_sec &&
           a->stx_mtime.tv_nsec == b->stx_mtime.tv_nsec;
}

static bool read_status(int fd, int flags, struct statx *status) {
    return statx(fd, "", AT_EMPTY_PATH | flags, STATX_BASIC_STATS, status) == 0;
}

/* A second change within one tick of the file system's clock leaves the time stamps alone. */
static bool has_fresh_stamp(const struct statx *status) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME_COARSE, &now);
    const int64_t seconds = now.tv_sec - status->stx_ctime.tv_sec;
    if (status->stx_ctime.tv_nsec == 0)
        return seconds <= 2;
    return seconds < 0 || (seconds == 0 && now.tv_nsec <= (long)status->stx_ctime.tv_nsec);
}

/*
 * Only a file that is open for writing can be mapped so, and such a file cannot be leased. The
 * kernel lets only a file's owner try that.
 */
static bool is_without_writers(int fd) {
    AUTO_CLOSE int reader = fd_reopen(fd, O_RDONLY | O_NONBLOCK);
    return reader >= 0 && fcntl(reader, F_SETLEASE, F_RDLCK) == 0;
}

/*
 * Whether the cached status will show any change from now on. On a disk, the first write through a
 * new mapping moves the time stamps; in tmpfs it need not. A lease on overlayfs overlooks mappings.
 */
static bool will_show_changes(const Original *original) {
    const MirrorFile *file = &original->file;
    switch (original->file_system) {
    case EXT4_SUPER_MAGIC:
    case XFS_SUPER_MAGIC:
    case BTRFS_SUPER_MAGIC:
    case F2FS_SUPER_MAGIC:
        return !file->takes_writes && is_without_writers(file->fd);
    case SQUASHFS_MAGIC:
    case EROFS_SUPER_MAGIC_V1:
        return true;
    default:
        return file->seals > 0 && (file->seals & F_SEAL_WRITE);
    }
}

/* False if there is nothing to find. */
static bool begin_scan(Original *original) {
    struct statx status = {0};
    original->cursor = 0;
    const bool has_status = read_status(original->file.fd, 0, &status);
    const uint64_t offset = current_offset(original);
    original->is_displaced |= original->file.mode == STREAM_WRITABLE && original->status.stx_mask &&
                              offset != original->file.offset;
    original->file.offset = offset;
    if (has_status && original->is_settled && have_same_stamps(&status, &original->status))
        return false;
    original->status = status;
    original->is_settled = !has_fresh_stamp(&status) && will_show_changes(original);
    return true;
}

static void add_write(Original *original, const uint8_t *chunk, size_t start, size_t end) {
    if (start >= end)
        return;
    const Change change = {CHANGE_WRITE, original->cursor + start,
                           .bytes = {chunk + start, end - start}};
    changes_add(&original->file.outgoing, change);
    original->file.size = MAX(original->file.size, change_end(&change));
}

static void scan_chunk(Original *original, const uint8_t *chunk, size_t size) {
    size_t start = 0;
    for (size_t at = 0; at < size; at += HASH_BLOCK_SIZE) {
        uint64_t *stored = stored_hash(original, original->cursor + at);
        const uint64_t hash = hash_block(original, chunk + at);
        if (hash == *stored) {
            add_write(original, chunk, start, at);
            start = at + HASH_BLOCK_SIZE;
        }
        *stored = hash;
    }
    add_write(original, chunk, start, size);
    original->cursor += size;
}

/*
 * What the sender writes at the end of a file for writing only stays out of the copy. The
 * receiver's offset then stays at the copy's end, and its output overwrites nothing.
 */
static size_t next_chunk_size(const Original *original) {
    const MirrorFile *file = &original->file;
    if (file->mode != STREAM_WRITABLE || file->offset < original->status.stx_size)
        return CHANGE_MAX_SIZE;
    return (size_t)MIN(file->size - MIN(original->cursor, file->size), CHANGE_MAX_SIZE);
}

/* Reads to the end and not to the stated size, which is 0 for the files of /proc. */
static void scan(Original *original, uint8_t *scratch) {
    MirrorFile *file = &original->file;
    file->has_scanned = file->starts_scan && (!begin_scan(original) || original->reader < 0);
    const uint64_t first = original->cursor;
    while (!file->has_scanned && mirror_file_may_scan(file, original->cursor - first)) {
        const size_t size = next_chunk_size(original);
        const ssize_t n = open_file_read_at(original->reader, scratch, size, original->cursor);
        memset(scratch + size, 0, ALIGN_UP(size, HASH_BLOCK_SIZE) - size);
        if (n < 0 || original->cursor + (size_t)n > MAX_FILE_SIZE) {
            file->fault = n < 0 ? FAULT_UNREADABLE : FAULT_TOO_LARGE;
            return;
        }
        scan_chunk(original, scratch, (size_t)n);
        const uint64_t end = original->cursor;
        const uint64_t stated = original->status.stx_size;
        /* A file that keeps growing must not keep the scan going. */
        file->has_scanned = n < CHANGE_MAX_SIZE || (stated > 0 && end > stated);
        if (file->has_scanned && (end > file->size || (end < file->size && n < CHANGE_MAX_SIZE))) {
            changes_add(
                &file->outgoing,
                (Change){.kind = end < file->size ? CHANGE_SHRINK : CHANGE_GROW, .position = end});
            set_size(original, end);
        }
    }
}

/* A write that has crossed one of ours may have been undone in the copy, so it is sent back. */
static bool apply_write(Original *original, const Change *change, uint8_t *scratch) {
    const size_t lead = change->position % HASH_BLOCK_SIZE;
    const uint64_t base = change->position - lead;
    const size_t n_blocks = ALIGN_UP(lead + change->bytes.size, HASH_BLOCK_SIZE) / HASH_BLOCK_SIZE;
    bool is_known[SCRATCH_SIZE / HASH_BLOCK_SIZE];
    if (original->reader < 0)
        return change_write(change, original->file.fd);
    if (open_file_read_at(original->reader, scratch, n_blocks * HASH_BLOCK_SIZE, base) < 0)
        return false;
    for (size_t i = 0; i < n_blocks; i++)
        is_known[i] =
            original->unapplied == 0 && hash_block(original, scratch + i * HASH_BLOCK_SIZE) ==
                                            *stored_hash(original, base + i * HASH_BLOCK_SIZE);
    for (size_t i = 0; i < change->bytes.size; i++)
        if (change_has_byte(change, i))
            scratch[lead + i] = change->bytes.data[i];
    const int flags = fcntl(original->file.fd, F_GETFL) & O_APPEND ? RWF_NOAPPEND : 0;
    for (size_t at = 0, size; (size = change_next_run(change, &at, WRITE_GAP)) > 0; at += size)
        if (!open_file_write_at(original->file.fd, scratch + lead + at, size,
                                (int64_t)(change->position + at), flags))
            return false;
    for (size_t i = 0; i < n_blocks; i++)
        *stored_hash(original, base + i * HASH_BLOCK_SIZE) =
            is_known[i] ? hash_block(original, scratch + i * HASH_BLOCK_SIZE) : HASH_UNKNOWN;
    original->file.size = MAX(original->file.size, change_end(change));
    return true;
}

/* Where a program of this host writes at the end too, neither overwrites the other. */
static bool apply_append(Original *original, const Change *change, uint64_t size) {
    MirrorFile *file = &original->file;
    const bool is_at_end = (fcntl(file->fd, F_GETFL) & O_APPEND) ||
                           (current_offset(original) == size && size >= change->position);
    if (!open_file_write_at(file->fd, change->bytes.data, change->bytes.size,
                            is_at_end ? -1 : (int64_t)change->position, 0))
        return false;
    if (is_at_end)
        file->offset = size + change->bytes.size;
    original->is_displaced |= is_at_end && size != change->position;
    const uint64_t end = MAX(size, change->position) + change->bytes.size;
    forget_hashes(original, change->position, MIN(end, MAX_FILE_SIZE));
    file->size = MAX(file->size, change_end(change));
    return true;
}

static bool apply_size(Original *original, const Change *change, uint64_t size) {
    MirrorFile *file = &original->file;
    const bool grows = change->kind == CHANGE_GROW;
    if (!grows)
        forget_hashes(original, change->position,
                      original->unapplied > 0 ? file->size : change->position);
    if (grows ? change->position > file->size : original->unapplied == 0)
        set_size(original, change->position);
    return (grows ? size >= change->position : size <= change->position) ||
           ftruncate(file->fd, (off_t)change->position) == 0;
}

static bool apply(Original *original, const Change *change, uint8_t *scratch) {
    MirrorFile *file = &original->file;
    struct stat status;
    switch (change->kind) {
    case CHANGE_APPLIED:
        original->unapplied -= MIN(original->unapplied, change->position);
        return true;
    case CHANGE_SEEK:
        /* If a program of this host has moved the offset since, that stands. */
        if (!original->is_displaced && current_offset(original) == file->offset &&
            lseek(file->fd, (off_t)change->position, SEEK_SET) >= 0)
            file->offset = change->position;
        return true;
    case CHANGE_WRITE:
        return apply_write(original, change, scratch);
    default:
        return fstat(file->fd, &status) == 0 &&
               (change->kind == CHANGE_APPEND ? apply_append : apply_size)(
                   original, change, (uint64_t)status.st_size);
    }
}

static void step(FileTask *task) {
    Original *original = CONTAINER_OF(task, Original, file.task);
    MirrorFile *file = &original->file;
    AUTO_FREE uint8_t *scratch = memory_resize(NULL, SCRATCH_SIZE);
    if (!original->has_begun)
        file->fault = begin_mirroring(original);
    Change change;
    for (size_t at = 0; !file->fault && changes_next(&file->incoming, &at, &change);)
        if (!apply(original, &change, scratch))
            file->fault = FAULT_UNWRITABLE;
    if (!file->fault && file->budget > 0)
        scan(original, scratch);
    original->unapplied += file->outgoing.size;
}

static void release(FileTask *task) {
    Original *original = CONTAINER_OF(task, Original, file.task);
    if (original->reader != original->file.fd)
        fd_close(&original->reader);
    fd_close(&original->file.fd);
    buffer_deinit(&original->file.incoming);
    buffer_deinit(&original->file.outgoing);
    buffer_deinit(&original->hashes);
    free(original);
}

MirrorFile *original_new(int fd, StreamMode mode, uid_t sender, uint64_t seed) {
    static const uint8_t zeros[HASH_BLOCK_SIZE];
    const int seals = fcntl(fd, F_GET_SEALS);
    Original *original = memory_zeroed(sizeof *original);
    original->file = (MirrorFile){.task = {step, release},
                                  .fd = fd,
                                  .mode = mode,
                                  .seals = seals,
                                  .takes_writes = mirror_takes_writes(mode, MAX(seals, 0))};
    original->sender = sender;
    original->reader = -1;
    original->seed = seed;
    original->zeros_hash = hash_block(original, zeros);
    return &original->file;
}

bool original_is_immutable(const MirrorFile *file) {
    const int seals = F_SEAL_WRITE | F_SEAL_GROW | F_SEAL_SHRINK;
    return file->seals > 0 && (file->seals & seals) == seals;
}

bool original_is_unchanged(const MirrorFile *file) {
    const Original *original = CONTAINER_OF(file, Original, file);
    struct statx status;
    return original->is_settled && read_status(file->fd, AT_STATX_DONT_SYNC, &status) &&
           have_same_stamps(&status, &original->status);
}
