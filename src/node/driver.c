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
#include <sys/resource.h>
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

static int run_as(const Account *account, int (*action)(const DeviceAddress *),
                  const DeviceAddress *address) {
    if (!account->is_set)
        return action(address);
    const pid_t pid = fork();
    if (pid == 0)
        _exit(-(account_become(account) ?: action(address)));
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
    r = run_as(&account, try_open, address);
    if (r < 0)
        snprintf(why, DEVICE_EXPLANATION_SIZE,
                 "uid %u, which %s runs as, cannot open %.255s: %s; run chmod 666 on the device, "
                 "or set [node] user to a user who may open it",
                 account.uid, config->tls.ca ? "the bridge" : "the servicemanager", address->path,
                 strerror(-r));
    return r;
}

/*
 * The kernel sets a binder thread's nice value at every call, and logs each time that an
 * unprivileged one may not set even the value that it has. This allows that value, and no better.
 */
static void allow_present_priority(void) {
    const rlim_t needed = (rlim_t)(NZERO - getpriority(PRIO_PROCESS, 0));
    struct rlimit limit;
    if (getrlimit(RLIMIT_NICE, &limit) < 0 || limit.rlim_cur >= needed)
        return;
    limit = (struct rlimit){needed, MAX(needed, limit.rlim_max)};
    if (setrlimit(RLIMIT_NICE, &limit) < 0)
        log_info("the kernel will log \"RLIMIT_NICE not set\" for calls; run the node with "
                 "`ulimit -e %d` to prevent that",
                 (int)needed);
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
        allow_present_priority();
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

/* The kernel lets go of handle 0 some time after the close, and a death notice tells when. */
static void give_up_handle_0(Device *holder, Device *watcher) {
    const struct __attribute__((packed)) {
        uint32_t hold[2];
        uint32_t watch;
        struct binder_handle_cookie request;
        uint32_t enter;
    } commands = {{BC_INCREFS, 0}, BC_REQUEST_DEATH_NOTIFICATION, {0, 0}, BC_ENTER_LOOPER};
    struct binder_write_read exchange = {.write_size = sizeof commands,
                                         .write_buffer = (uintptr_t)&commands};
    int r = device_exchange(watcher, &exchange);
    device_close(holder);
    /* Each read begins with BR_NOOP. */
    for (uint32_t answers[64] = {0}; r == 0 && answers[1] != BR_DEAD_BINDER;) {
        exchange = (struct binder_write_read){.read_size = sizeof answers,
                                              .read_buffer = (uintptr_t)answers};
        r = device_exchange(watcher, &exchange);
    }
}

/* Returns 0 if handle 0 could be taken, and is free again. */
static int try_handle_0(const DeviceAddress *address) {
    CLEANUP(device_close) Device holder = {.fd = -1};
    CLEANUP(device_close) Device watcher = {.fd = -1};
    int32_t ignored = 0;
    const int r = device_open(&holder, address, PROBE_MAP_SIZE, 0)
                      ?: device_open(&watcher, address, PROBE_MAP_SIZE, 0)
                      ?: device_ioctl(&holder, BINDER_SET_CONTEXT_MGR, &ignored);
    if (r == 0)
        give_up_handle_0(&holder, &watcher);
    return r;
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

/*
 * The kernel logs a ping that finds no manager, which is the usual case, so taking handle 0 is
 * tried first. That binds it to a user for good, who must therefore be the servicemanager's.
 */
bool driver_has_manager(const Config *config, const HandoffFacts *facts) {
    const DeviceAddress address = address_of(facts->device);
    const Account account = account_of_daemons(config);
    Device device;
    if (facts->driver != DRIVER_KERNEL || run_as(&account, try_handle_0, &address) == 0 ||
        device_open(&device, &address, PROBE_MAP_SIZE, 0) < 0)
        return false;
    bool present = manager_takes_ping(&device);
    for (int i = 1; present && i < MANAGER_PROBES; i++) {
        usleep(MANAGER_PROBE_GAP_US);
        present = manager_takes_ping(&device);
    }
    device_close(&device);
    return present;
}
