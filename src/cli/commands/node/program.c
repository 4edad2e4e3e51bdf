#include "cli/commands/node/program.h"
#include "base/macros.h"
#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>

enum {
    MAX_INTERPRETERS = 4, /* the kernel's limit for scripts that run scripts */
    OWN_CLASS = sizeof(void *) == 8 ? ELFCLASS64 : ELFCLASS32,
};

typedef union Head {
    ElfW(Ehdr) elf;
    char text[256];
} Head;

static bool is_executable(const char *path) {
    struct stat status;
    return stat(path, &status) == 0 && S_ISREG(status.st_mode) && eaccess(path, X_OK) == 0;
}

int program_find(char path[PATH_MAX], const char *name) {
    if (strchr(name, '/'))
        return snprintf(path, PATH_MAX, "%s", name) < PATH_MAX ? 0 : -ENOENT;
    const char *folders = getenv("PATH");
    for (folders = folders ? folders : "/bin:/usr/bin";; folders++) {
        const int length = (int)strcspn(folders, ":");
        if (snprintf(path, PATH_MAX, "%.*s%s%s", length, folders, length ? "/" : "", name) <
                PATH_MAX &&
            is_executable(path))
            return 0;
        folders += length;
        if (!*folders)
            return -ENOENT;
    }
}

/* The loader ignores LD_PRELOAD in a program that gains anything by being run. */
static const char *privilege_gained(const char *path) {
    struct stat status;
    if (stat(path, &status) < 0)
        return NULL;
    if ((status.st_mode & S_ISUID) && status.st_uid != getuid())
        return "is setuid";
    if ((status.st_mode & S_ISGID) && (status.st_mode & S_IXGRP) && status.st_gid != getgid())
        return "is setgid";
    if (getuid() != 0 && getxattr(path, "security.capability", NULL, 0) > 0)
        return "has file capabilities";
    return NULL;
}

static const char *judge_elf(int fd, const ElfW(Ehdr) * elf) {
    if (elf->e_ident[EI_CLASS] != OWN_CLASS)
        return "is built for another word size";
    for (unsigned i = 0; i < elf->e_phnum; i++) {
        ElfW(Phdr) segment;
        const off_t offset = (off_t)(elf->e_phoff + i * elf->e_phentsize);
        if (pread(fd, &segment, sizeof segment, offset) != sizeof segment ||
            segment.p_type == PT_INTERP)
            return NULL;
    }
    return "is statically linked";
}

const char *program_escapes(char path[PATH_MAX]) {
    for (int depth = 0; depth <= MAX_INTERPRETERS; depth++) {
        Head head = {.text = ""};
        AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
        const ssize_t size = fd < 0 ? -1 : read(fd, head.text, sizeof head.text - 1);
        if (size < 2 || strncmp(head.text, "#!", 2) != 0) {
            const char *gained = privilege_gained(path);
            const bool is_elf =
                size >= (ssize_t)sizeof head.elf && memcmp(head.text, ELFMAG, SELFMAG) == 0;
            return gained || !is_elf ? gained : judge_elf(fd, &head.elf);
        }
        const char *interpreter = head.text + 2 + strspn(head.text + 2, " \t");
        snprintf(path, PATH_MAX, "%.*s", (int)strcspn(interpreter, " \t\n"), interpreter);
    }
    return NULL;
}
