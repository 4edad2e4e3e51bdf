#include "node/driver.h"
#include "base/account.h"
#include "base/log.h"
#include "base/paths.h"
#include "client/device/device.h"
#include "node/settings.h"
#include <errno.h>
#include <mntent.h>
#include <stdio.h>
#include <string.h>
#include <sys/wait.h>

enum {
    PING_CODE = B_PACK_CHARS('_', 'P', 'N', 'G'),
    PROBE_MAP_SIZE = 4096,
    /* The kernel lets go of a dead manager a little after its process has gone. */
    MANAGER_PROBES = 10,
    MANAGER_PROBE_GAP_US = 20000,
};

static DeviceAddress address_of(const char *path) {
    DeviceAddress address = {.kernel = true};
    snprintf(address.path, sizeof address.path, "%s", path);
    return address;
}

static int try_open(const DeviceAddress *address) {
    Device device;
    const int r = device_open(&device, address, PROBE_MAP_SIZE, 0);
    if (r == 0)
        device_close(&device);
    return r;
}

static int try_open_as(const DeviceAddress *address, const Account *account) {
    if (!account->is_set)
        return try_open(address);
    const pid_t pid = fork();
    if (pid == 0)
        _exit(-(account_become(account) ?: try_open(address)));
    int status = 0;
    if (pid < 0 || waitpid(pid, &status, 0) < 0)
        return -errno;
    return WIFEXITED(status) ? -WEXITSTATUS(status) : -EIO;
}

/* A device that is missing from /dev may have that name in a mounted binderfs. */
static DeviceAddress find_device(const char *configured) {
    const char *name = strrchr(configured, '/') + 1;
    const bool in_dev = name == configured + strlen("/dev/") && !strncmp(configured, "/dev/", 5);
    FILE *mounts = in_dev && access(configured, F_OK) < 0 ? setmntent("/proc/mounts", "re") : NULL;
    if (!mounts)
        return address_of(configured);
    DeviceAddress address = {.kernel = true};
    bool found = false;
    for (const struct mntent *mount = NULL; !found && (mount = getmntent(mounts));)
        found = strcmp(mount->mnt_type, "binder") == 0 &&
                paths_join(address.path, mount->mnt_dir, name) == 0 &&
                access(address.path, F_OK) == 0;
    endmntent(mounts);
    return found ? address : address_of(configured);
}

/* The bridge opens the device again and again, long after it has given up root. */
static int check_device(const Config *config, const DeviceAddress *address,
                        char why[DEVICE_EXPLANATION_SIZE]) {
    int r = try_open(address);
    if (r == 0 && strlen(address->path) + sizeof "vndbinder" > sizeof((HandoffFacts){0}).device)
        r = -ENAMETOOLONG;
    if (r < 0) {
        device_explain(why, address, r);
        return r;
    }
    const Account account = config->tls.ca ? account_of_bridge(config) : account_of_daemons(config);
    r = try_open_as(address, &account);
    if (r < 0)
        snprintf(why, DEVICE_EXPLANATION_SIZE,
                 "uid %u, which %s runs as, cannot open %.255s: %s; run chmod 666 on the device, "
                 "or set [node] user to a user who may open it",
                 account.uid, config->tls.ca ? "the bridge" : "the servicemanager", address->path,
                 strerror(-r));
    return r;
}

int driver_choose(const Config *config, HandoffFacts *facts) {
    facts->driver = DRIVER_USERSPACE;
    if (config->node.driver == DRIVER_USERSPACE)
        return 0;
    const DeviceAddress address = find_device(config->node.device);
    char why[DEVICE_EXPLANATION_SIZE];
    const int r = check_device(config, &address, why);
    if (r == 0) {
        facts->driver = DRIVER_KERNEL;
        snprintf(facts->device, sizeof facts->device, "%.255s", address.path);
    } else if (config->node.driver == DRIVER_KERNEL) {
        log_error("driver = kernel: %s", why);
        return r;
    } else if (r != -ENOENT) {
        log_warning("using the userspace driver: %s", why);
    }
    return 0;
}

void driver_locate(HandoffFacts *facts, Domain domain) {
    facts->domain = domain;
    char *slash = strrchr(facts->device, '/');
    if (slash && domain != DOMAIN_BINDER)
        snprintf(slash, sizeof facts->device - (size_t)(slash - facts->device), "/%s",
                 domain_name(domain));
}

/* Without a manager the driver refuses a oneway ping at once, as dead. */
static bool manager_takes_ping(Device *device) {
    const struct __attribute__((packed)) {
        uint32_t command;
        struct binder_transaction_data call;
    } ping = {BC_TRANSACTION, {.code = PING_CODE, .flags = TF_ONE_WAY}};
    uint32_t answers[64] = {0}; /* the driver gives nothing unless a whole call would fit */
    struct binder_write_read exchange = {
        .write_size = sizeof ping,
        .write_buffer = (uintptr_t)&ping,
        .read_size = sizeof answers,
        .read_buffer = (uintptr_t)answers,
    };
    if (device_exchange(device, &exchange) < 0)
        return false;
    for (size_t i = 0; i < exchange.read_consumed / sizeof *answers; i++)
        if (answers[i] == BR_DEAD_REPLY)
            return false;
    return true;
}

bool driver_has_manager(const HandoffFacts *facts) {
    const DeviceAddress address = address_of(facts->device);
    Device device;
    if (facts->driver != DRIVER_KERNEL || device_open(&device, &address, PROBE_MAP_SIZE, 0) < 0)
        return false;
    bool present = manager_takes_ping(&device);
    for (int i = 1; present && i < MANAGER_PROBES; i++) {
        usleep(MANAGER_PROBE_GAP_US);
        present = manager_takes_ping(&device);
    }
    device_close(&device);
    return present;
}
