/* Changes to the process that calls must reflect: its uid and its threads' nice values. */
#include "driver/preload/real.h"

#include "driver/endpoint/threads/priority.h"
#include "driver/preload/device.h"
#include <sys/resource.h>
#include <unistd.h>

static void for_each_endpoint(void (*function)(Endpoint *)) {
    const int saved_errno = errno;
    for (Device *device = device_next(NULL); device; device = device_next(device))
        if (!device->inherited && device->pid == getpid())
            function(device->endpoint);
    errno = saved_errno;
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
#define DEFINE_SETUID(function, parameters, arguments)                                             \
    INTERPOSED int function parameters {                                                           \
        for_each_endpoint(endpoint_before_uid_change);                                             \
        const int result = REAL(function) arguments;                                               \
        for_each_endpoint(endpoint_after_uid_change);                                              \
        priority_forget();                                                                         \
        return result;                                                                             \
    }

DEFINE_SETUID(setuid, (uid_t uid), (uid))
DEFINE_SETUID(seteuid, (uid_t uid), (uid))
DEFINE_SETUID(setreuid, (uid_t real, uid_t effective), (real, effective))
DEFINE_SETUID(setresuid, (uid_t real, uid_t effective, uid_t saved), (real, effective, saved))

INTERPOSED int setpriority(__priority_which_t which, id_t who, int value) {
    const int result = REAL(setpriority)(which, who, value);
    priority_forget();
    return result;
}

INTERPOSED int nice(int increment) {
    const int result = REAL(nice)(increment);
    priority_forget();
    return result;
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
