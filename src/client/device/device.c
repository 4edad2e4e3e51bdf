#include "client/device/device.h"
#include "base/macros.h"
#include "base/paths.h"
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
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

static int locate_in_folder(DeviceAddress *address, const char *folder) {
    char link[PATH_MAX];
    char device[PATH_MAX];
    const int r = paths_join(link, folder, RUNTIME_DEVICE_LINK);
    if (r < 0)
        return r;
    const ssize_t length = readlink(link, device, sizeof device - 1);
    if (length <= 0)
        return set_path(address, folder);
    device[length] = '\0';
    return locate_kernel(address, device);
}

static int locate_default(DeviceAddress *address) {
    char folder[PATH_MAX];
    const int r = paths_find_runtime_dir(folder);
    if (r < 0)
        return r;
    const char *chosen = secure_getenv(RUNTIME_DIR_VARIABLE);
    if (!(chosen && *chosen) && access(folder, F_OK) < 0 && errno == ENOENT)
        for (size_t i = 0; i < ARRAY_SIZE(well_known_devices); i++)
            if (access(well_known_devices[i], F_OK) == 0)
                return locate_kernel(address, well_known_devices[i]);
    return locate_in_folder(address, folder);
}

int device_locate(DeviceAddress *address, const char *where, Domain domain) {
    address->kernel = false;
    address->domain = domain;
    address->path[0] = '\0';
    if (!where)
        return locate_default(address);

    struct stat status;
    address->kernel = stat(where, &status) == 0
                          ? S_ISCHR(status.st_mode)
                          : strncmp(where, "/dev/", 5) == 0 && strncmp(where, "/dev/shm/", 9) != 0;
    return address->kernel ? set_path(address, where) : locate_in_folder(address, where);
}

static int open_kernel(Device *device, const char *path, unsigned flags) {
    const int blocking = flags & ENDPOINT_NONBLOCK ? O_NONBLOCK : 0;
    device->fd = open(path, O_RDWR | O_CLOEXEC | O_NOCTTY | blocking);
    if (device->fd < 0)
        return -errno;
    struct binder_version version = {0};
    if (ioctl(device->fd, BINDER_VERSION, &version) < 0)
        return -ENOTTY;
    if (version.protocol_version != BINDER_CURRENT_PROTOCOL_VERSION)
        return -EPROTONOSUPPORT;
    const void *map =
        mmap(NULL, device->map_size, PROT_READ, MAP_PRIVATE | MAP_NORESERVE, device->fd, 0);
    if (map == MAP_FAILED)
        return -errno;
    device->map = map;
    return 0;
}

static int open_endpoint(Device *device, const DeviceAddress *address, unsigned flags) {
    Endpoint *endpoint = NULL;
    const int r = endpoint_open(&endpoint, address->path, address->domain, flags);
    if (r < 0)
        return r;
    device->endpoint = endpoint;
    return endpoint_map(endpoint, device->map_size, &device->map);
}

int device_open(Device *device, const DeviceAddress *address, size_t map_size, unsigned flags) {
    *device = (Device){.fd = -1, .map_size = map_size};
    const int r = address->kernel ? open_kernel(device, address->path, flags)
                                  : open_endpoint(device, address, flags);
    if (r < 0)
        device_close(device);
    return r;
}

void device_close(Device *device) {
    if (device->endpoint)
        endpoint_close(device->endpoint);
    else if (device->map)
        munmap((void *)device->map, device->map_size);
    fd_close(&device->fd);
    *device = (Device){.fd = -1};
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

int device_ioctl(Device *device, uint32_t request, void *argument) {
    int r;
    do {
        if (device->endpoint)
            r = endpoint_ioctl(device->endpoint, request, argument);
        else
            r = ioctl(device->fd, request, argument) < 0 ? -errno : 0;
    } while (r == -EINTR);
    return r;
}

int device_poll_fd(Device *device) {
    if (device->endpoint)
        return endpoint_fd(device->endpoint);
    /* Readiness may turn out to hold nothing, so a read after it must not be able to block. */
    return fcntl(device->fd, F_SETFL, O_NONBLOCK) < 0 ? -errno : device->fd;
}

int device_try(Device *device, struct binder_write_read *exchange) {
    return device->endpoint ? endpoint_try(device->endpoint, exchange)
                            : device_ioctl(device, BINDER_WRITE_READ, exchange);
}

int device_exchange(Device *device, struct binder_write_read *exchange) {
    for (;;) {
        const int r = device_ioctl(device, BINDER_WRITE_READ, exchange);
        if (r != -EAGAIN || device->endpoint)
            return r;
        struct pollfd readable = {.fd = device->fd, .events = POLLIN};
        if (poll(&readable, 1, -1) < 0 && errno != EINTR)
            return -errno;
    }
}

void device_flush(Device *device) {
    if (device->endpoint) {
        endpoint_flush(device->endpoint);
        return;
    }
    int duplicate = fcntl(device->fd, F_DUPFD_CLOEXEC, 0);
    fd_close(&duplicate);
}

/* AppArmor labels processes but not binder calls; these two register a file system when active. */
static bool kernel_labels_calls(void) {
    FILE *file = fopen("/proc/filesystems", "re");
    if (!file)
        return false;
    char line[128];
    bool found = false;
    while (!found && fgets(line, sizeof line, file))
        found = strstr(line, "selinuxfs") || strstr(line, "smackfs");
    fclose(file);
    return found;
}

bool device_has_labels(const Device *device) {
    return device->endpoint || kernel_labels_calls();
}
