/* Where a device is, and why it could not be opened there. */
#include "base/macros.h"
#include "base/paths.h"
#include "client/device/device.h"
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

static const char *const well_known_devices[] = {"/dev/binderfs/binder", "/dev/binder"};

static int set_path(DeviceAddress *address, const char *path) {
    return snprintf(address->path, PATH_MAX, "%s", path) < PATH_MAX ? 0 : -ENAMETOOLONG;
}

/* `device` is that of the binder domain. */
static int locate_kernel(DeviceAddress *address, const char *device) {
    address->kernel = true;
    if (address->domain == DOMAIN_BINDER)
        return set_path(address, device);
    const char *slash = strrchr(device, '/');
    const int length =
        snprintf(address->path, PATH_MAX, "%.*s%s", slash ? (int)(slash + 1 - device) : 0, device,
                 domain_name(address->domain));
    return length < PATH_MAX ? 0 : -ENAMETOOLONG;
}

static bool has_journal(const char *folder, Domain domain) {
    char path[PATH_MAX];
    return snprintf(path, sizeof path, "%s/" RUNTIME_JOURNAL_PREFIX "%s", folder,
                    domain_name(domain)) < PATH_MAX &&
           access(path, F_OK) == 0;
}

static int locate_in_folder(DeviceAddress *address, const char *folder) {
    char link[PATH_MAX];
    char device[PATH_MAX];
    const int r = paths_join(link, folder, RUNTIME_DEVICE_LINK);
    if (r < 0)
        return r;
    snprintf(address->folder, sizeof address->folder, "%s", folder);
    const ssize_t length = readlink(link, device, sizeof device - 1);
    if (length <= 0)
        return set_path(address, folder);
    device[length] = '\0';
    address->has_nodes_manager = has_journal(folder, address->domain);
    return locate_kernel(address, device);
}

static int locate_default(DeviceAddress *address) {
    char folder[PATH_MAX];
    const int r = paths_find_runtime_dir(folder);
    if (r < 0)
        return r;
    const char *chosen = secure_getenv(RUNTIME_DIR_VARIABLE);
    if (!(chosen && *chosen) && !paths_has_node(folder))
        for (size_t i = 0; i < ARRAY_SIZE(well_known_devices); i++)
            if (access(well_known_devices[i], F_OK) == 0)
                return locate_kernel(address, well_known_devices[i]);
    return locate_in_folder(address, folder);
}

int device_locate(DeviceAddress *address, const char *where, Domain domain) {
    address->kernel = address->has_nodes_manager = false;
    address->domain = domain;
    address->path[0] = address->folder[0] = '\0';
    if (!where)
        return locate_default(address);

    struct stat status;
    address->kernel = stat(where, &status) == 0
                          ? S_ISCHR(status.st_mode)
                          : strncmp(where, "/dev/", 5) == 0 && strncmp(where, "/dev/shm/", 9) != 0;
    return address->kernel ? set_path(address, where) : locate_in_folder(address, where);
}

typedef struct Explanation {
    bool kernel;
    int errors[2];
    const char *before_path;
    const char *after_path;
} Explanation;

static const Explanation explanations[] = {
    {false,
     {ENOENT, ENOTDIR},
     "no node is running in ",
     "; start bindermeshd, or point " RUNTIME_DIR_VARIABLE " at your node's runtime_dir"},
    {false,
     {ECONNREFUSED, ECONNRESET},
     "no node is running in ",
     " any more; start bindermeshd again"},
    {false,
     {EACCES, EPERM},
     "no permission to reach the node in ",
     "; let this user search that folder and those above it, or run as the node's user"},
    {false,
     {EMFILE, ENFILE},
     "too many open files or binder connections for the node in ",
     "; close some, or raise `ulimit -n`"},
    {true,
     {ENOENT, ENOTDIR},
     "there is no binder device at ",
     "; load binder_linux or mount binderfs, or set `driver = userspace` in the conf file"},
    {true,
     {ENXIO, ENODEV},
     "no driver is behind the device ",
     "; load binder_linux, or set `driver = userspace` in the conf file"},
    {true,
     {EACCES, EPERM},
     "no permission to open the device ",
     "; let this user read and write it (Android's mode is 0666)"},
    {true, {ENOTTY, EISDIR}, "", " is not a binder device; check `device` in the conf file"},
    {true,
     {EPROTONOSUPPORT},
     "",
     " speaks another binder protocol than version 8; set `driver = userspace` in the conf file"},
};

char *device_explain(char out[DEVICE_EXPLANATION_SIZE], const DeviceAddress *address, int error) {
    for (size_t i = 0; i < ARRAY_SIZE(explanations); i++) {
        const Explanation *known = &explanations[i];
        if (known->kernel == address->kernel &&
            (error == -known->errors[0] || error == -known->errors[1])) {
            snprintf(out, DEVICE_EXPLANATION_SIZE, "%s%s%s", known->before_path, address->path,
                     known->after_path);
            return out;
        }
    }
    snprintf(out, DEVICE_EXPLANATION_SIZE, "cannot open the %s %s: %s",
             address->kernel ? "device" : "node in", address->path, strerror(-error));
    return out;
}
