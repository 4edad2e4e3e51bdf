#include "driver/binderfs/entries.h"
#include "base/file.h"
#include "base/macros.h"
#include "base/paths.h"
#include "driver/binderfs/file.h"
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>

#define FEATURES BINDERFS_PATH "/features"
#define LOGS BINDERFS_PATH "/binder_logs"
#define PROCESS_LOGS LOGS "/proc"

enum {
    MAX_ALIASES_SIZE = 1 << 20,
    /* A minor number has 20 bits, and real devices take theirs from the bottom. */
    FIRST_FIXED_NUMBER = 0xfff00,
    FIRST_ADDED_NUMBER = 0x80000,
    FIRST_LOG_NUMBER = 0x100000,
};

static const struct {
    const char *path;
    NameKind kind;
} fixed[] = {
    {BINDERFS_PATH, NAME_FOLDER},
    {BINDERFS_PATH "/binder-control", NAME_CONTROL},
    {FEATURES, NAME_FOLDER},
    {FEATURES "/oneway_spam_detection", NAME_FEATURE},
    {FEATURES "/extended_error", NAME_FEATURE},
    {FEATURES "/freeze_notification", NAME_FEATURE},
    {LOGS, NAME_FOLDER},
    {PROCESS_LOGS, NAME_FOLDER},
};

static size_t fixed_index(const char *path) {
    size_t i = 0;
    while (i < ARRAY_SIZE(fixed) && strcmp(fixed[i].path, path) != 0)
        i++;
    return i;
}

static bool find_fixed(Name *name) {
    const size_t i = fixed_index(name->path);
    if (i < ARRAY_SIZE(fixed))
        name->kind = fixed[i].kind;
    return i < ARRAY_SIZE(fixed);
}

static Domain find_alias(const char *runtime_dir, const char *entry) {
    char path[PATH_MAX];
    CLEANUP(buffer_deinit) Buffer text = {0};
    if (paths_in_runtime_dir(path, runtime_dir, RUNTIME_ALIASES_FILE) < 0 ||
        file_read(path, MAX_ALIASES_SIZE, &text) < 0)
        return DOMAIN_COUNT;
    for (char *rest = (char *)text.data, *line; (line = strsep(&rest, "\n"));)
        if (strcmp(strsep(&line, ":"), entry) == 0 && line)
            return domain_find(line);
    return DOMAIN_COUNT;
}

static bool find_in_dev(const char *runtime_dir, const char *entry, Name *name) {
    Domain domain = domain_find(entry);
    if (domain == DOMAIN_COUNT && !find_fixed(name) &&
        (domain = find_alias(runtime_dir, entry)) == DOMAIN_COUNT)
        return false;
    char device[DEVICE_NAME_SIZE];
    if (!paths_read_kernel_device(device, sizeof device, runtime_dir)) {
        name->context = domain == DOMAIN_COUNT ? 0 : domain;
        return true;
    }
    if (domain == DOMAIN_COUNT)
        return false;
    /* The kernel's other devices lie beside the one for binder. */
    char *slash = strrchr(device, '/');
    if (slash && domain != DOMAIN_BINDER)
        snprintf(slash, sizeof device - (size_t)(slash - device), "/%s", domain_name(domain));
    if (strcmp(device, name->path) == 0)
        return false;
    *name = (Name){.kind = NAME_KERNEL_DEVICE};
    snprintf(name->path, sizeof name->path, "%s", device);
    return true;
}

static bool find_device(const char *runtime_dir, const char *entry, Name *name) {
    const Domain domain = domain_find(entry);
    name->context = domain;
    return domain != DOMAIN_COUNT || binderfs_find_device(runtime_dir, entry, name) == 0;
}

static bool find_process_log(const char *runtime_dir, const char *entry, Name *name) {
    const size_t digits = strspn(entry, "0123456789");
    if (entry[0] == '0' || digits > 9 || entry[digits] != '\0')
        return false;
    name->kind = NAME_PROCESS_LOG;
    name->pid = (pid_t)strtol(entry, NULL, 10);
    AUTO_CLOSE int fd = binderfs_open_file(runtime_dir, name, O_RDONLY | O_CLOEXEC);
    return fd != -ENOENT;
}

bool entries_find(const char *runtime_dir, const char *folder, const char *entry, Name *name) {
    *name = (Name){.kind = NAME_DEVICE};
    if (snprintf(name->path, sizeof name->path, "%s/%s", folder, entry) >= (int)sizeof name->path)
        return false;
    if (strcmp(folder, DEV_PATH) == 0)
        return find_in_dev(runtime_dir, entry, name);
    if (find_fixed(name))
        return true;
    if (strcmp(folder, BINDERFS_PATH) == 0)
        return find_device(runtime_dir, entry, name);
    return strcmp(folder, PROCESS_LOGS) == 0 && find_process_log(runtime_dir, entry, name);
}

const char *name_stand_in(const Name *name) {
    static const char *const paths[] = {
        [NAME_DEVICE] = "/dev/null",      [NAME_CONTROL] = "/dev/null",
        [NAME_FEATURE] = "/proc/version", [NAME_PROCESS_LOG] = "/proc/version",
        [NAME_FOLDER] = DEV_PATH,         [NAME_NOT_A_FOLDER] = "/dev/null/file",
    };
    return name->kind == NAME_KERNEL_DEVICE ? name->path : paths[name->kind];
}

unsigned name_number(const Name *name) {
    if (name_is_added_device(name))
        return FIRST_ADDED_NUMBER + name->context % (FIRST_FIXED_NUMBER - FIRST_ADDED_NUMBER);
    if (name->kind == NAME_PROCESS_LOG)
        return FIRST_LOG_NUMBER + (unsigned)name->pid;
    /* A device is the same file under all of its paths. */
    if (name->kind == NAME_DEVICE)
        return FIRST_FIXED_NUMBER + name->context;
    return FIRST_FIXED_NUMBER + DOMAIN_COUNT + (unsigned)fixed_index(name->path);
}

bool name_is_in_binderfs(const Name *name) {
    return strncmp(name->path, BINDERFS_PATH, strlen(BINDERFS_PATH)) == 0;
}
