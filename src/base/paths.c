#include "base/paths.h"
#include "base/macros.h"
#include <errno.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

static const struct {
    const char *name;
    const char *installed_in;
    const char *built_in;
} helpers[] = {
    [HELPER_BROKER] = {"bindermesh-broker", PKGLIBEXECDIR, "."},
    [HELPER_SERVICEMANAGER] = {"bindermesh-servicemanager", PKGLIBEXECDIR, "."},
    [HELPER_HANDLE_STORE] = {"bindermesh-handle-store", PKGLIBEXECDIR, "."},
    [HELPER_BRIDGE] = {"bindermesh-bridge", PKGLIBEXECDIR, "."},
    [HELPER_AGENT] = {"bindermesh-agent", PKGLIBEXECDIR, "."},
    [HELPER_PRELOAD] = {"libbindermesh-preload.so", PKGLIBDIR, ".libs"},
};

const char *paths_helper_name(Helper helper) {
    return helpers[helper].name;
}

static int checked(int length) {
    return length < 0 || length >= PATH_MAX ? -ENAMETOOLONG : 0;
}

int paths_join(char out[PATH_MAX], const char *folder, const char *name) {
    return checked(snprintf(out, PATH_MAX, "%s/%s", folder, name));
}

int paths_default_runtime_dir(char out[PATH_MAX]) {
    const char *private = secure_getenv("XDG_RUNTIME_DIR");
    struct stat status;
    if (geteuid() == 0)
        return checked(snprintf(out, PATH_MAX, "%s", SYSTEM_RUNTIME_DIR));
    if (private && stat(private, &status) == 0 && status.st_uid == geteuid())
        return paths_join(out, private, "bindermesh");
    return checked(snprintf(out, PATH_MAX, "/tmp/bindermesh-%u", geteuid()));
}

bool paths_has_node(const char *runtime_dir) {
    char lock[PATH_MAX];
    return paths_join(lock, runtime_dir, RUNTIME_LOCK_FILE) < 0 || access(lock, F_OK) == 0 ||
           errno != ENOENT;
}

int paths_find_runtime_dir(char out[PATH_MAX]) {
    const char *chosen = secure_getenv(RUNTIME_DIR_VARIABLE);
    if (chosen && *chosen)
        return checked(snprintf(out, PATH_MAX, "%s", chosen));

    /* Anyone can make a folder in /tmp, so only one that is ours counts. */
    struct stat status;
    if (paths_default_runtime_dir(out) == 0 && lstat(out, &status) == 0 &&
        S_ISDIR(status.st_mode) && status.st_uid == geteuid() && paths_has_node(out))
        return 0;
    return checked(snprintf(out, PATH_MAX, "%s", SYSTEM_RUNTIME_DIR));
}

int paths_in_runtime_dir(char out[PATH_MAX], const char *runtime_dir, const char *name) {
    if (runtime_dir)
        return paths_join(out, runtime_dir, name);
    const int r = paths_find_runtime_dir(out);
    if (r < 0)
        return r;
    const size_t used = strlen(out);
    return checked((int)used + snprintf(out + used, PATH_MAX - used, "/%s", name));
}

bool paths_read_kernel_device(char *out, size_t room, const char *runtime_dir) {
    char link[PATH_MAX];
    const ssize_t length = paths_in_runtime_dir(link, runtime_dir, RUNTIME_DEVICE_LINK) < 0
                               ? -1
                               : readlink(link, out, room - 1);
    out[MAX(length, 0)] = '\0';
    return length > 0;
}

static bool resolve(char out[PATH_MAX], const char *base, const char *folder, const char *name) {
    char path[PATH_MAX];
    return checked(snprintf(path, sizeof path, "%s/%s/%s", base, folder, name)) == 0 &&
           realpath(path, out);
}

/* The way from one absolute folder to another, as "../lib/x". */
static int relative_path(char out[PATH_MAX], const char *from, const char *to) {
    size_t common = 0;
    for (size_t i = 0; from[i] && from[i] == to[i]; i++)
        if (from[i] == '/')
            common = i;
    int used = 0;
    for (const char *at = from + common; *at && used < PATH_MAX - 4; at++)
        if (at[0] == '/' && at[1] != '/' && at[1] != '\0')
            used += snprintf(out + used, 4, "../");
    return checked(used + snprintf(out + used, (size_t)(PATH_MAX - used), "%s", to + common + 1));
}

int paths_find_helper(char out[PATH_MAX], Helper helper) {
    const char *name = helpers[helper].name;
    char own[PATH_MAX] = "";
    char way[PATH_MAX];
    /* Not realpath: an upgrade may have removed the running program's file. */
    if (readlink("/proc/self/exe", own, sizeof own - 1) > 0 && *own == '/') {
        *strrchr(own, '/') = '\0';
        if (resolve(out, own, helpers[helper].built_in, name))
            return 0;
        if (relative_path(way, BINDIR, helpers[helper].installed_in) == 0 &&
            resolve(out, own, way, name))
            return 0;
    }
    return resolve(out, "", helpers[helper].installed_in, name) ? 0 : -ENOENT;
}
