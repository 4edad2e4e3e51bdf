#include "base/account.h"
#include <errno.h>
#include <grp.h>
#include <pwd.h>
#include <sys/prctl.h>
#include <unistd.h>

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
