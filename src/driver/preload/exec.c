/*
 * The functions that start a program. One that this library would not reach is started through the
 * agent's launcher instead, so a script pays for interception only where it is needed. The child of
 * a vfork calls these, so they use the stack alone.
 */
#include "driver/preload/real.h"

#include "attach/attach.h"
#include "attach/executable.h"
#include "base/macros.h"
#include <fcntl.h>
#include <spawn.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum {
    /* The agent's name, its verb, the program's path, and the closing NULL. */
    EXTRA_ARGUMENTS = 4
};

typedef struct Launch {
    const char *agent; /* NULL: the program is started as it is */
    char path[PATH_MAX];
} Launch;

/* The new environment counts: a caller that empties it means to detach the program. */
static const char *find_agent(char *const *environment) {
    static const char key[] = ATTACH_AGENT_VARIABLE "=";
    for (; environment && *environment; environment++)
        if (strncmp(*environment, key, strlen(key)) == 0)
            return *environment + strlen(key);
    return NULL;
}

static size_t count_arguments(char *const *arguments) {
    size_t count = 0;
    while (arguments && arguments[count])
        count++;
    return count;
}

/* Other static tools are left alone, since interception would keep them from using setuid ones. */
static bool needs_agent(const char *path, char *const *arguments) {
    char image[PATH_MAX];
    snprintf(image, sizeof image, "%s", path);
    const ExecutableKind kind = executable_classify(image);
    if (kind != EXECUTABLE_STATIC)
        return kind == EXECUTABLE_OTHER_LIBC || kind == EXECUTABLE_RAW;
    for (size_t i = 1, count = count_arguments(arguments); i < count; i++)
        if (strstr(arguments[i], "/dev/") && strstr(arguments[i], "binder"))
            return true;
    return executable_mentions_binder(image);
}

static void launch_init(Launch *launch, const char *file, bool searches, char *const *arguments,
                        char *const *environment) {
    const char *volatile unchecked = file;
    const int saved_errno = errno;
    launch->agent = unchecked ? find_agent(environment) : NULL;
    const bool is_found =
        launch->agent && (searches ? executable_find(launch->path, file) == 0
                                   : snprintf(launch->path, PATH_MAX, "%s%s",
                                              strchr(file, '/') ? "" : "./", file) < PATH_MAX);
    if (!is_found || eaccess(launch->path, X_OK) < 0 || !needs_agent(launch->path, arguments) ||
        eaccess(launch->agent, X_OK) < 0)
        launch->agent = NULL;
    errno = saved_errno;
}

static char *const *fill_arguments(const char **to, const Launch *launch, char *const *arguments) {
    const size_t count = count_arguments(arguments);
    to[0] = launch->agent;
    to[1] = ATTACH_AGENT_VERB;
    to[2] = launch->path;
    for (size_t i = 0; i < count; i++)
        to[EXTRA_ARGUMENTS - 1 + i] = arguments[i];
    to[EXTRA_ARGUMENTS - 1 + count] = NULL;
    return (char *const *)to;
}

#define AGENT_ARGUMENTS(launch, arguments)                                                         \
    fill_arguments(                                                                                \
        __builtin_alloca((count_arguments(arguments) + EXTRA_ARGUMENTS) * sizeof(char *)), launch, \
        arguments)

/* Returns only if the program needs no agent. */
static void exec_if_needed(const char *file, bool searches, char *const *arguments,
                           char *const *environment) {
    Launch launch;
    launch_init(&launch, file, searches, arguments, environment);
    if (launch.agent)
        REAL(execve)(launch.agent, AGENT_ARGUMENTS(&launch, arguments), environment);
}

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
INTERPOSED int execve(const char *path, char *const arguments[], char *const environment[]) {
    exec_if_needed(path, false, arguments, environment);
    return REAL(execve)(path, arguments, environment);
}

INTERPOSED int execvpe(const char *file, char *const arguments[], char *const environment[]) {
    exec_if_needed(file, true, arguments, environment);
    return REAL(execvpe)(file, arguments, environment);
}

INTERPOSED int execv(const char *path, char *const arguments[]) {
    return execve(path, arguments, environ);
}

INTERPOSED int execvp(const char *file, char *const arguments[]) {
    return execvpe(file, arguments, environ);
}

/* `environment` may take the argument that follows the list from `rest`. */
#define DEFINE_EXEC_LIST(function, vector_function, environment)                                   \
    INTERPOSED int function(const char *file, const char *first, ...) {                            \
        va_list rest;                                                                              \
        size_t count = 1;                                                                          \
        va_start(rest, first);                                                                     \
        for (const char *volatile next = first; next; next = va_arg(rest, const char *))           \
            count++;                                                                               \
        va_end(rest);                                                                              \
        const char **arguments = __builtin_alloca(count * sizeof *arguments);                      \
        va_start(rest, first);                                                                     \
        for (size_t i = 0; i < count; i++)                                                         \
            arguments[i] = i == 0 ? first : va_arg(rest, const char *);                            \
        char *const *variables = environment;                                                      \
        va_end(rest);                                                                              \
        return vector_function(file, (char *const *)arguments, variables);                         \
    }

DEFINE_EXEC_LIST(execl, execve, environ)
DEFINE_EXEC_LIST(execlp, execvpe, environ)
DEFINE_EXEC_LIST(execle, execve, va_arg(rest, char *const *))

#define DEFINE_SPAWN(function, searches)                                                           \
    INTERPOSED int function(                                                                       \
        pid_t *pid, const char *file, const posix_spawn_file_actions_t *actions,                   \
        const posix_spawnattr_t *attributes, char *const arguments[], char *const environment[]) { \
        Launch launch;                                                                             \
        launch_init(&launch, file, searches, arguments, environment);                              \
        return launch.agent                                                                        \
                   ? REAL(function)(pid, launch.agent, actions, attributes,                        \
                                    AGENT_ARGUMENTS(&launch, arguments), environment)              \
                   : REAL(function)(pid, file, actions, attributes, arguments, environment);       \
    }

DEFINE_SPAWN(posix_spawn, false)
DEFINE_SPAWN(posix_spawnp, true)
// NOLINTEND(readability-inconsistent-declaration-parameter-name,bugprone-macro-parentheses)
