#include "base/account.h"
#include "base/file.h"
#include <errno.h>
#include <grp.h>
#include <linux/capability.h>
#include <pwd.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

enum {
    MAP_MAX_SIZE = 16384
};

int account_become(const Account *account) {
    const uid_t uid = account->uid;
    const gid_t gid = account->gid;
    if (geteuid() == uid && getegid() == gid)
        return 0;

    int death_signal = 0;
    const pid_t parent = getppid();
    prctl(PR_GET_PDEATHSIG, &death_signal);
    const struct passwd *user = getpwuid(uid);
    if (geteuid() == 0 && (user ? initgroups(user->pw_name, gid) : setgroups(0, NULL)) < 0)
        return -errno;
    if (setresgid(gid, gid, gid) < 0 || setresuid(uid, uid, uid) < 0)
        return -errno;
    /* The kernel forgets the signal whenever the user changes. */
    prctl(PR_SET_PDEATHSIG, death_signal);
    return getppid() == parent ? 0 : -ESRCH;
}

/* Each line is "FIRST-INSIDE FIRST-OUTSIDE COUNT". Without the file there are no name spaces. */
static bool is_mapped(const char *map_path, unsigned long long id) {
    CLEANUP(buffer_deinit) Buffer map = {0};
    if (file_read(map_path, MAP_MAX_SIZE, &map) < 0)
        return true;
    for (char *rest = (char *)map.data, *at; (at = strsep(&rest, "\n"));) {
        const unsigned long long first = strtoull(at, &at, 10);
        strtoull(at, &at, 10);
        const unsigned long long count = strtoull(at, &at, 10);
        if (id >= first && id - first < count)
            return true;
    }
    return false;
}

bool account_is_available(const Account *account) {
    CLEANUP(buffer_deinit) Buffer groups = {0};
    const bool groups_are_fixed = file_read("/proc/self/setgroups", MAP_MAX_SIZE, &groups) == 0 &&
                                  strcmp((const char *)groups.data, "deny\n") == 0;
    return !groups_are_fixed && is_mapped("/proc/self/uid_map", account->uid) &&
           is_mapped("/proc/self/gid_map", account->gid);
}

int account_drop_capabilities(uint32_t kept) {
    for (unsigned long capability = 0; prctl(PR_CAPBSET_DROP, capability) == 0; capability++)
        continue;
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct present[_LINUX_CAPABILITY_U32S_3] = {0};
    if (kept != 0 && syscall(SYS_capget, &header, present) < 0)
        return -errno;
    kept &= present[0].permitted;
    const struct __user_cap_data_struct left[_LINUX_CAPABILITY_U32S_3] = {
        {.effective = kept, .permitted = kept}};
    return syscall(SYS_capset, &header, left) < 0 ? -errno : 0;
}
