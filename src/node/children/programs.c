#include "node/children/programs.h"
#include "base/log.h"
#include "base/macros.h"
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <sys/auxv.h>
#include <sys/stat.h>

/* 0: none is held, as that number is taken by standard input. */
static int held[HELPER_COUNT];

void programs_hold(void) {
    for (Helper helper = 0; helper < HELPER_COUNT; helper++) {
        char path[PATH_MAX];
        const int fd = paths_find_helper(path, helper) < 0 ? -1 : open(path, O_PATH | O_CLOEXEC);
        held[helper] = MAX(fd, 0);
    }
}

json_t *programs_describe(void) {
    json_t *described = json_array();
    for (Helper helper = 0; helper < HELPER_COUNT; helper++) {
        fcntl(held[helper], F_SETFD, 0);
        json_array_append_new(described, json_integer(held[helper]));
    }
    return described;
}

void programs_adopt(const json_t *described) {
    for (Helper helper = 0; helper < HELPER_COUNT; helper++) {
        if (held[helper] > 0)
            close(held[helper]);
        held[helper] = (int)json_integer_value(json_array_get(described, helper));
    }
}

void programs_release(const json_t *described) {
    for (size_t i = 0; i < json_array_size(described); i++) {
        const int fd = (int)json_integer_value(json_array_get(described, i));
        if (fd > 0)
            close(fd);
    }
}

static bool is_at(int fd, const char *path) {
    struct stat open;
    struct stat named;
    return fstat(fd, &open) == 0 && stat(path, &named) == 0 && open.st_dev == named.st_dev &&
           open.st_ino == named.st_ino;
}

int programs_find(Program *program, Helper helper) {
    const int r = paths_find_helper(program->path, helper);
    /* A service loads the installed library, as every other program does. */
    const bool is_held = held[helper] > 0 && helper != HELPER_PRELOAD;
    program->fd = is_held && (r < 0 || !is_at(held[helper], program->path)) ? held[helper] : -1;
    if (r < 0 && is_held)
        snprintf(program->path, sizeof program->path, "%s", paths_helper_name(helper));
    else if (r < 0)
        log_error("%s is missing from %s; install the package again", paths_helper_name(helper),
                  helper == HELPER_PRELOAD ? PKGLIBDIR : PKGLIBEXECDIR);
    return is_held ? 0 : r;
}

int program_execute(const Program *program, char *const *arguments, char *const *environment) {
    if (program->fd >= 0)
        fexecve(program->fd, arguments, environment);
    else
        execve(program->path, arguments, environment);
    return -errno;
}

int programs_open_own(void) {
    const int fd = open("/proc/self/exe", O_PATH | O_CLOEXEC);
    return fd < 0 ? -errno : fd;
}

int programs_locate_own(char path[PATH_MAX]) {
    const char *given = (const char *)getauxval(AT_EXECFN);
    char here[PATH_MAX];
    if (*given == '/')
        return paths_join(path, "", given + 1);
    return getcwd(here, sizeof here) ? paths_join(path, here, given) : -errno;
}
