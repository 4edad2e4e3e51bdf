#include "attach/attach.h"
#include "attach/executable.h"
#include "base/buffer.h"
#include "base/log.h"
#include "base/paths.h"
#include <errno.h>
#include <string.h>
#include <strings.h>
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

const char *attach_mode_name(AttachMode mode) {
    static const char *const names[] = {"auto", "preload", "intercept"};
    return names[mode];
}

int attach_mode_parse(const char *text, AttachMode *mode) {
    for (*mode = ATTACH_AUTO; *mode <= ATTACH_INTERCEPT; ++*mode)
        if (strcasecmp(text, attach_mode_name(*mode)) == 0)
            return 0;
    return -EINVAL;
}

static void warn_of_escape(AttachMode mode, ExecutableKind kind, const char *path) {
    static const char *const reasons[] = {
        [EXECUTABLE_STATIC] = "is statically linked, or built for another word size",
        [EXECUTABLE_OTHER_LIBC] = "does not use glibc",
        [EXECUTABLE_RAW] = "makes its system calls without the C library",
    };
    if (kind == EXECUTABLE_PRIVILEGED && mode != ATTACH_INTERCEPT)
        log_warning("%s is setuid or setgid, or has file capabilities, so it escapes the preload "
                    "library and will not find /dev/binder; run it as the user that it would "
                    "become, or use libbindermesh or the kernel's driver",
                    path);
    else if (kind != EXECUTABLE_ORDINARY && mode == ATTACH_PRELOAD)
        log_warning("%s %s, so it escapes the preload library and will not find /dev/binder; "
                    "attach it with auto or intercept",
                    path, reasons[kind]);
}

static int exec_intercepted(const char *agent, const char *path, char *const *arguments) {
    size_t count = 0;
    while (arguments[count])
        count++;
    const char *const head[] = {agent, ATTACH_AGENT_VERB, path};
    const char **all = calloc(ARRAY_SIZE(head) + count + 1, sizeof *all);
    if (!all)
        return -ENOMEM;
    memcpy(mempcpy(all, head, sizeof head), arguments, count * sizeof *all);
    execv(agent, (char *const *)all);
    const int error = errno;
    free(all);
    return -error;
}

int attach_exec(AttachMode mode, char *const *arguments) {
    char path[PATH_MAX];
    char image[PATH_MAX];
    char agent[PATH_MAX];
    if (paths_read_kernel_device(path, sizeof path, NULL)) {
        execvp(arguments[0], arguments);
        return -errno;
    }
    const bool can_run = executable_find(path, arguments[0]) == 0 && eaccess(path, X_OK) == 0;
    const ExecutableKind kind =
        can_run ? executable_classify(memcpy(image, path, sizeof path)) : EXECUTABLE_ORDINARY;
    warn_of_escape(mode, kind, image);
    const bool escapes = kind != EXECUTABLE_ORDINARY && kind != EXECUTABLE_PRIVILEGED;
    const bool intercepts = can_run && (mode == ATTACH_AUTO ? escapes : mode == ATTACH_INTERCEPT);
    const bool has_agent = mode != ATTACH_PRELOAD && paths_find_helper(agent, HELPER_AGENT) == 0;
    if (intercepts && !has_agent) {
        log_error("bindermesh-agent is missing from " PKGLIBEXECDIR "; install bindermesh again");
        return -ENOPKG;
    }
    if (intercepts)
        return attach_drop_preload() ?: exec_intercepted(agent, path, arguments);
    if ((has_agent ? setenv(ATTACH_AGENT_VARIABLE, agent, 1) : unsetenv(ATTACH_AGENT_VARIABLE)) ==
        0)
        execvp(arguments[0], arguments);
    return -errno;
}

int attach_drop_preload(void) {
    static const char ours[] = "libbindermesh-preload.so";
    CLEANUP(buffer_deinit) Buffer kept = {0};
    for (const char *at = getenv("LD_PRELOAD") ?: ""; *at; at += strspn(at, ": ")) {
        const size_t size = strcspn(at, ": ");
        if (size > 0 && !memmem(at, size, ours, strlen(ours)) &&
            buffer_printf(&kept, "%s%.*s", kept.size > 0 ? ":" : "", (int)size, at) < 0)
            return -ENOMEM;
        at += size;
    }
    unsetenv(ATTACH_AGENT_VARIABLE);
    const int r =
        kept.size > 0 ? setenv("LD_PRELOAD", (const char *)kept.data, 1) : unsetenv("LD_PRELOAD");
    return r < 0 ? -errno : 0;
}
