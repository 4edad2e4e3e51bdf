#include "base/attach.h"
#include "base/buffer.h"
#include "base/paths.h"
#include <errno.h>
#include <string.h>
#include <unistd.h>

/* Ours goes last, so that a sanitizer's runtime which the user preloads stays first. */
static int append(const char *variable, const char *item, size_t size) {
    const char *old = getenv(variable) ?: "";
    for (const char *at = old; *at; at += strcspn(at, ":"), at += *at == ':')
        if (strcspn(at, ":") == size && memcmp(at, item, size) == 0)
            return 0;
    CLEANUP(buffer_deinit) Buffer value = {0};
    if (buffer_printf(&value, "%s%s%.*s", old, *old ? ":" : "", (int)size, item) < 0)
        return -ENOMEM;
    return setenv(variable, (const char *)value.data, 1) < 0 ? -errno : 0;
}

/* The last word on an option counts, so ours go before the user's. */
static int add_default(const char *variable, const char *option) {
    const char *old = getenv(variable) ?: "";
    if (strstr(old, option))
        return 0;
    CLEANUP(buffer_deinit) Buffer value = {0};
    if (buffer_printf(&value, "%s%s%s", option, *old ? ":" : "", old) < 0)
        return -ENOMEM;
    return setenv(variable, (const char *)value.data, 1) < 0 ? -errno : 0;
}

bool attach_needs_preload(const char *runtime_dir) {
    char path[PATH_MAX];
    return !paths_read_kernel_device(path, sizeof path, runtime_dir) ||
           strcmp(path, "/dev/binder") != 0 ||
           (paths_join(path, runtime_dir, RUNTIME_ALIASES_FILE) == 0 && access(path, F_OK) == 0);
}

int attach_environment(const char *runtime_dir, const char *preload) {
    if (setenv(RUNTIME_DIR_VARIABLE, runtime_dir, 1) < 0)
        return -errno;
    if (!preload)
        return 0;
    const int r = add_default("ASAN_OPTIONS", ATTACH_ASAN_OPTION)
                      ?: add_default("TSAN_OPTIONS", ATTACH_TSAN_OPTION);
    if (r < 0)
        return r;
    if (!strpbrk(preload, " :"))
        return append("LD_PRELOAD", preload, strlen(preload));

    /* A space ends an item of LD_PRELOAD, but not one of the search path. */
    const char *slash = strrchr(preload, '/');
    if (!slash || strpbrk(preload, ":;"))
        return -EINVAL;
    return append("LD_LIBRARY_PATH", preload, (size_t)(slash - preload))
               ?: append("LD_PRELOAD", slash + 1, strlen(slash + 1));
}
