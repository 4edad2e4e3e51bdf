/*
 * A path is walked one part at a time, as the kernel would walk it, since a link may lead to a file
 * that only we know. The walk opens no folder, so it uses none of the program's descriptor numbers.
 */
#include "driver/binderfs/name.h"
#include "base/macros.h"
#include "driver/binderfs/entries.h"
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

enum {
    /* Less than PATH_MAX, because this runs on the program's stacks. No longer path is ours. */
    WALK_SIZE = 1024,
    MAX_LINKS = 40,
};

typedef struct Walk {
    const NameScope *scope;
    bool follows_last;
    unsigned links;
    struct stat dev;

    /* The real folder that has been reached: `done` from `base`. It has no links, and ends in /. */
    int base;
    char done[WALK_SIZE];
    bool is_in_dev;
    bool is_ours; /* the walk has gone on from /dev to `name` */
    Name *name;

    /* What is left ends where `text` does, so that a link's target can be put before it. */
    char *rest;
    char text[WALK_SIZE];

    /* A real link under a device's name, such as /dev/binder, wins only if it leads to us. */
    bool has_hidden;
    Name hidden;
} Walk;

static bool prepend(Walk *walk, const char *text, size_t size) {
    if (size >= (size_t)(walk->rest - walk->text))
        return false;
    walk->rest = memmove(walk->rest - size, text, size);
    return true;
}

static const char *root_path(const Walk *walk) {
    return walk->scope->root < 0 ? "/" : "./";
}

static int root_fd(const Walk *walk) {
    return walk->scope->root < 0 ? AT_FDCWD : walk->scope->root;
}

static bool is_at_root(const Walk *walk) {
    return walk->base == root_fd(walk) && strcmp(walk->done, root_path(walk)) == 0;
}

static void go_to_root(Walk *walk) {
    walk->base = root_fd(walk);
    snprintf(walk->done, sizeof walk->done, "%s", root_path(walk));
    walk->is_in_dev = false;
    walk->rest += strspn(walk->rest, "/");
}

static bool is_dev(const Walk *walk, const struct stat *status) {
    return status->st_dev == walk->dev.st_dev && status->st_ino == walk->dev.st_ino;
}

/* `done` names the link, and `folder_size` of it the folder. */
static bool follow(Walk *walk, size_t folder_size) {
    const ssize_t size =
        readlinkat(walk->base, walk->done, walk->text, (size_t)(walk->rest - walk->text));
    if (size <= 0 || ++walk->links > MAX_LINKS || !prepend(walk, walk->text, (size_t)size))
        return false;
    walk->done[folder_size] = '\0';
    if (*walk->rest == '/')
        go_to_root(walk);
    return true;
}

/* Each step returns false if the path cannot be ours. */
static bool step_in_real_folder(Walk *walk, const char *entry) {
    const bool at_root = is_at_root(walk);
    if (at_root && strcmp(entry, "..") == 0)
        return true;
    const size_t size = strlen(walk->done);
    if (size + strlen(entry) + sizeof "/" > sizeof walk->done)
        return false;
    char *end = stpcpy(walk->done + size, entry);
    struct stat status;
    const bool exists = fstatat(walk->base, walk->done, &status, AT_SYMLINK_NOFOLLOW) == 0;
    const bool is_link = exists && S_ISLNK(status.st_mode);

    if (walk->is_in_dev && entries_find(walk->scope->runtime_dir, DEV_PATH, entry, walk->name)) {
        if (!is_link || *walk->rest || walk->name->kind == NAME_FOLDER) {
            walk->done[size] = '\0';
            walk->is_ours = true;
            return true;
        }
        walk->hidden = *walk->name;
        walk->has_hidden = walk->follows_last;
    }
    if (is_link)
        return (*walk->rest || walk->follows_last) && follow(walk, size);
    memcpy(end, "/", sizeof "/");
    /* A chroot may have no /dev of its own. */
    walk->is_in_dev = exists ? is_dev(walk, &status) : at_root && strcmp(entry, "dev") == 0;
    return walk->is_in_dev || (exists && S_ISDIR(status.st_mode));
}

static bool step_in_our_folder(Walk *walk, const char *entry) {
    char folder[sizeof walk->name->path];
    memcpy(folder, walk->name->path, sizeof folder);
    walk->has_hidden = false;
    if (strcmp(entry, "..") == 0) {
        *strrchr(folder, '/') = '\0';
        char *slash = strrchr(folder, '/');
        walk->is_ours = slash != folder;
        if (!walk->is_ours)
            return true;
        *slash = '\0';
        entry = slash + 1;
    }
    return entries_find(walk->scope->runtime_dir, folder, entry, walk->name);
}

static bool walk_to_end(Walk *walk) {
    while (*walk->rest) {
        if (walk->is_ours && walk->name->kind != NAME_FOLDER) {
            *walk->name = (Name){.kind = NAME_NOT_A_FOLDER};
            return true;
        }
        walk->rest += strspn(walk->rest, "/");
        const size_t size = strcspn(walk->rest, "/");
        char entry[NAME_MAX + 1];
        if (size > NAME_MAX)
            return false;
        *(char *)mempcpy(entry, walk->rest, size) = '\0';
        walk->rest += size;
        if (size > 0 && strcmp(entry, ".") != 0 &&
            !(walk->is_ours ? step_in_our_folder : step_in_real_folder)(walk, entry))
            return false;
    }
    return walk->is_ours;
}

/* `start` is NULL, or stands in the place of `folder`. */
__attribute__((noinline)) static bool walk_path(const NameScope *scope, int folder,
                                                const Name *start, const char *path, int flags,
                                                Name *name) {
    Walk walk = {.scope = scope,
                 .follows_last = !(flags & AT_SYMLINK_NOFOLLOW),
                 .base = folder,
                 .name = name};
    walk.rest = walk.text + sizeof walk.text - 1;
    if (!prepend(&walk, path, strlen(path)) ||
        (start && !(prepend(&walk, "/", 1) && prepend(&walk, start->path, strlen(start->path)))))
        return false;
    struct stat status;
    const bool has_dev =
        fstatat(root_fd(&walk), scope->root < 0 ? "/dev" : "dev", &walk.dev, 0) == 0;
    if (*walk.rest == '/')
        go_to_root(&walk);
    else if (has_dev && fstatat(folder, "", &status, AT_EMPTY_PATH) == 0)
        walk.is_in_dev = is_dev(&walk, &status);
    if (walk_to_end(&walk))
        return true;
    *name = walk.hidden;
    return walk.has_hidden;
}

bool name_is_likely(const char *path) {
    for (const char *at = path; (at = strstr(at, "binder"));) {
        at += strlen("binder");
        at += strncmp(at, "fs", 2) == 0 ? 2 : 0;
        if (*at == '\0' || *at == '/')
            return true;
    }
    return false;
}

/* An empty file may be a mount point, or stand in /dev under the name of a device. */
static bool is_ordinary_file(const NameScope *scope, int folder, const char *path, int flags) {
    if (*path == '/' && scope->root >= 0) {
        folder = scope->root;
        path += strspn(path, "/");
    }
    struct stat status;
    return fstatat(folder, path, &status, flags & AT_SYMLINK_NOFOLLOW) == 0 &&
           !S_ISCHR(status.st_mode) && !(S_ISREG(status.st_mode) && status.st_size == 0);
}

bool name_resolve(const NameScope *scope, int folder, const char *path, int flags, Name *name) {
    return (name_is_likely(path) || !is_ordinary_file(scope, folder, path, flags)) &&
           walk_path(scope, folder, NULL, path, flags, name);
}

bool name_resolve_from(const NameScope *scope, const Name *start, const char *path, int flags,
                       Name *name) {
    return walk_path(scope, AT_FDCWD, start, path, flags, name);
}
