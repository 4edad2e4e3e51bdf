#include "cli/commands/cluster/undo.h"
#include "base/file.h"
#include "base/log.h"
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

enum {
    MAX_FILE_SIZE = 256 << 20
};

typedef struct SavedFile {
    List link;
    char path[PATH_MAX];
    bool existed;
    struct stat status;
    Buffer bytes;
} SavedFile;

void undo_begin(Undo *undo) {
    sigset_t all;
    sigfillset(&all);
    sigprocmask(SIG_BLOCK, &all, &undo->old_mask);
    list_init(&undo->files);
}

static SavedFile *save(Undo *undo, const char *path) {
    SavedFile *file = calloc(1, sizeof *file);
    if (!file) {
        log_error("%s", strerror(ENOMEM));
        return NULL;
    }
    if (!realpath(path, file->path))
        snprintf(file->path, sizeof file->path, "%s", path);
    const int r =
        stat(path, &file->status) < 0 ? -errno : file_read(path, MAX_FILE_SIZE, &file->bytes);
    file->existed = r == 0;
    if (r == 0 || r == -ENOENT) {
        list_append(&undo->files, &file->link);
        return file;
    }
    log_error("cannot read %s: %s", path, strerror(-r));
    buffer_deinit(&file->bytes);
    free(file);
    return NULL;
}

bool undo_watch(Undo *undo, const char *path) {
    return save(undo, path) != NULL;
}

static int write_as_before(const SavedFile *file, const Buffer *bytes) {
    const struct stat *old = &file->status;
    const int r =
        file_write(file->path, bytes->data, bytes->size, old->st_mode & ALLPERMS, FILE_REPLACE);
    /* Only root may give a file away. */
    if (r == 0 && chown(file->path, old->st_uid, old->st_gid) < 0 && errno != EPERM)
        log_warning("%s has a new owner: %s", file->path, strerror(errno));
    return r;
}

bool undo_rewrite(Undo *undo, const char *path, const Buffer *bytes) {
    const SavedFile *file = save(undo, path);
    const int r = file ? write_as_before(file, bytes) : 0;
    if (r < 0)
        log_error("cannot write %s: %s", path, strerror(-r));
    return file && r == 0;
}

static int restore(const SavedFile *file) {
    if (!file->existed)
        return access(file->path, F_OK) == 0 && unlink(file->path) < 0 ? -errno : 0;
    CLEANUP(buffer_deinit) Buffer now = {0};
    const bool is_same = file_read(file->path, MAX_FILE_SIZE, &now) == 0 &&
                         now.size == file->bytes.size &&
                         memcmp(now.data, file->bytes.data, now.size) == 0;
    return is_same ? 0 : write_as_before(file, &file->bytes);
}

bool undo_end(Undo *undo, bool keep) {
    bool is_restored = true;
    fflush(stdout);
    LIST_FOR_EACH (file, &undo->files, SavedFile, link) {
        const int r = keep ? 0 : restore(file);
        if (r < 0)
            log_error("cannot put %s back as it was: %s", file->path, strerror(-r));
        is_restored &= r == 0;
        buffer_deinit(&file->bytes);
        free(file);
    }
    if (!keep && is_restored)
        log_info("every file is as it was before");
    sigprocmask(SIG_SETMASK, &undo->old_mask, NULL);
    return keep;
}
