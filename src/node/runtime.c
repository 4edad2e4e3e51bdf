#include "node/runtime.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/socket.h"
#include "config/handoff.h"
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>

/* A node that was just killed takes a moment to clear up. */
#define LOCK_TIMEOUT (2 * NS_PER_SECOND)

enum {
    LOCK_RETRY_US = 20000,
    JOURNAL_NAME_SIZE = 32,
};

/* The type is checked too, in case the folder also holds a user's own files. */
static const struct {
    const char *name;
    mode_t type;
} contents[] = {
    {RUNTIME_ALIASES_FILE, S_IFREG},   {RUNTIME_STATE_FILE, S_IFREG},
    {RUNTIME_SETTINGS_FILE, S_IFREG},  {RUNTIME_CONTROL_SOCKET, S_IFSOCK},
    {RUNTIME_BROKER_SOCKET, S_IFSOCK}, {RUNTIME_BRIDGE_SOCKET, S_IFSOCK},
    {RUNTIME_DEVICE_LINK, S_IFLNK},
};

/* Returns the name of something that is in the way, or NULL. */
static const char *remove_contents(void) {
    const char *foreign = NULL;
    for (size_t i = 0; i < ARRAY_SIZE(contents); i++) {
        struct stat status;
        if (lstat(contents[i].name, &status) < 0)
            continue;
        if ((status.st_mode & S_IFMT) != contents[i].type || unlink(contents[i].name) < 0)
            foreign = contents[i].name;
    }
    return foreign;
}

static int refuse(const Runtime *runtime, const char *reason) {
    log_error("cannot use the runtime folder %s: %s", runtime->path, reason);
    return -EPERM;
}

/* Whoever can write there can put another broker in place of ours. */
static int check_safety(const Runtime *runtime) {
    struct stat name;
    struct stat folder;
    if (lstat(runtime->path, &name) < 0 || stat(".", &folder) < 0)
        return errno == ENOENT ? -EAGAIN : refuse(runtime, strerror(errno));
    if (folder.st_uid != geteuid() || (name.st_uid != geteuid() && name.st_uid != 0))
        return refuse(runtime, "it belongs to another user; remove it or set runtime_dir");
    if (folder.st_mode & (S_IWGRP | S_IWOTH))
        return refuse(runtime, "others can write to it; run chmod go-w on it or set runtime_dir");
    return 0;
}

/* Only a warning: root may well try out a node in a user's folder. */
static void check_parents(const Runtime *runtime) {
    char parent[PATH_MAX];
    memcpy(parent, runtime->path, sizeof parent);
    for (char *slash = NULL; (slash = strrchr(parent, '/')) && slash != parent;) {
        *slash = '\0';
        struct stat status;
        if (stat(parent, &status) < 0)
            continue;
        const bool is_foreign = status.st_uid != 0 && status.st_uid != geteuid();
        if (is_foreign || (status.st_mode & (S_IWOTH | S_ISVTX)) == S_IWOTH) {
            log_warning("another user can change %s, and so lead programs to a false node; set "
                        "runtime_dir to a folder elsewhere",
                        parent);
            return;
        }
    }
}

static bool holds_lock_file(int fd) {
    struct stat held;
    struct stat named;
    return fstat(fd, &held) == 0 && lstat(RUNTIME_LOCK_FILE, &named) == 0 &&
           held.st_ino == named.st_ino;
}

/* -EAGAIN: another node has the folder. -ENOENT: perhaps one has just removed it. */
static int try_to_take(Runtime *runtime, bool is_private) {
    if (is_private && mkdir(runtime->path, 0700) < 0 && errno != EEXIST)
        return refuse(runtime, strerror(errno));
    const int made = file_make_folders(runtime->path);
    runtime->made = MAX(runtime->made, made);
    const int error = made < 0 ? -made : chdir(runtime->path) < 0 ? errno : 0;
    if (error)
        return error == ENOENT ? -ENOENT : refuse(runtime, strerror(error));
    const int r = check_safety(runtime);
    if (r < 0)
        return r;
    AUTO_CLOSE int fd = open(RUNTIME_LOCK_FILE, O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    if (fd < 0)
        return errno == ENOENT ? -ENOENT : refuse(runtime, strerror(errno));
    if (flock(fd, LOCK_EX | LOCK_NB) < 0)
        return errno == EWOULDBLOCK ? -EAGAIN : refuse(runtime, strerror(errno));
    if (!holds_lock_file(fd))
        return -EAGAIN;
    runtime->lock_fd = fd_take(&fd);
    return 0;
}

static int choose_path(Runtime *runtime, const char *path) {
    if (!path)
        return paths_default_runtime_dir(runtime->path);
    size_t length = strlen(path);
    while (length > 1 && path[length - 1] == '/')
        length--;
    snprintf(runtime->path, sizeof runtime->path, "%.*s", (int)length, path);
    return 0;
}

int runtime_open(Runtime *runtime, const char *path) {
    *runtime = (Runtime){.lock_fd = -1, .made = !path};
    int r = choose_path(runtime, path);
    if (r < 0)
        return refuse(runtime, strerror(-r));
    const uint64_t deadline = clock_now() + LOCK_TIMEOUT;
    while ((r = try_to_take(runtime, !path && geteuid() != 0)) == -EAGAIN || r == -ENOENT) {
        if (clock_now() < deadline)
            usleep(LOCK_RETRY_US);
        else if (r == -ENOENT)
            return refuse(runtime, strerror(ENOENT));
        else
            return refuse(runtime, "another node is already running there; for several nodes on "
                                   "one host, set runtime_dir = run/%n in [node]");
    }
    const char *foreign = r == 0 ? remove_contents() : NULL;
    if (foreign) {
        log_error("%s/%s is in the way; move it or set runtime_dir", runtime->path, foreign);
        runtime_close(runtime);
        return -EEXIST;
    }
    if (r == 0)
        check_parents(runtime);
    return r;
}

static const char *journal_name(char name[JOURNAL_NAME_SIZE], Domain domain) {
    snprintf(name, JOURNAL_NAME_SIZE, RUNTIME_JOURNAL_PREFIX "%s", domain_name(domain));
    return name;
}

int runtime_open_journal(Domain domain) {
    char name[JOURNAL_NAME_SIZE];
    const int fd =
        open(journal_name(name, domain), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
    return fd < 0 ? -errno : fd;
}

static void remove_empty_journals(void) {
    for (Domain domain = 0; domain < DOMAIN_COUNT; domain++) {
        char name[JOURNAL_NAME_SIZE];
        struct stat status;
        if (lstat(journal_name(name, domain), &status) == 0 && status.st_size == 0)
            unlink(name);
    }
}

void runtime_close(Runtime *runtime) {
    if (runtime->lock_fd >= 0 && holds_lock_file(runtime->lock_fd)) {
        if (access(RUNTIME_STATE_FILE, F_OK) == 0)
            runtime->made = 0;
        remove_contents();
        remove_empty_journals();
        unlink(RUNTIME_LOCK_FILE);
        for (; runtime->made > 0 && rmdir(runtime->path) == 0; runtime->made--)
            *strrchr(runtime->path, '/') = '\0';
    }
    fd_close(&runtime->lock_fd);
}

int runtime_listen(const char *name, mode_t mode) {
    const int fd = socket_listen(".", name, SOCK_STREAM | SOCK_NONBLOCK, mode);
    if (fd < 0)
        log_error("cannot make the socket \"%s\" in the runtime folder: %s", name, strerror(-fd));
    return fd;
}
