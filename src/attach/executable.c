#include "attach/executable.h"
#include "base/macros.h"
#include <errno.h>
#include <fcntl.h>
#include <link.h>
#include <linux/android/binder.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/xattr.h>

enum {
    MAX_INTERPRETERS = 4, /* the kernel's limit for scripts that run scripts */
    SCRIPT_HEAD_SIZE = 256,
    OWN_CLASS = sizeof(void *) == 8 ? ELFCLASS64 : ELFCLASS32,
    /* How far before a system call instruction its number is looked for. */
    NUMBER_DISTANCE = 40,
};

typedef struct Image {
    const char *bytes;
    size_t size;
} Image;

static void image_deinit(Image *image) {
    if (image->size > 0)
        munmap((void *)image->bytes, image->size);
}

/* It is empty if the file cannot be read. */
static Image image_of(const char *path) {
    struct stat status;
    if (stat(path, &status) < 0 || !S_ISREG(status.st_mode))
        return (Image){"", 0};
    AUTO_CLOSE int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0 || fstat(fd, &status) < 0)
        return (Image){"", 0};
    const char *bytes = mmap(NULL, (size_t)status.st_size, PROT_READ, MAP_PRIVATE, fd, 0);
    return bytes == MAP_FAILED ? (Image){"", 0} : (Image){bytes, (size_t)status.st_size};
}

static bool holds(Image image, const void *bytes, size_t size) {
    return memmem(image.bytes, image.size, bytes, size) != NULL;
}

#define HOLDS_TEXT(image, text) holds(image, text, sizeof(text) - 1)

static bool is_executable(const char *path) {
    struct stat status;
    return stat(path, &status) == 0 && S_ISREG(status.st_mode) && eaccess(path, X_OK) == 0;
}

int executable_find(char path[PATH_MAX], const char *name) {
    if (strchr(name, '/'))
        return snprintf(path, PATH_MAX, "%s", name) < PATH_MAX ? 0 : -ENOENT;
    const char *folders = getenv("PATH");
    for (folders = folders ? folders : "/bin:/usr/bin";; folders++) {
        const int length = (int)strcspn(folders, ":");
        if (snprintf(path, PATH_MAX, "%.*s/%s", length ?: 1, length ? folders : ".", name) <
                PATH_MAX &&
            is_executable(path))
            return 0;
        folders += length;
        if (!*folders)
            return -ENOENT;
    }
}

static bool gains_privilege(const char *path) {
    struct stat status;
    return stat(path, &status) == 0 &&
           (((status.st_mode & S_ISUID) && status.st_uid != getuid()) ||
            ((status.st_mode & S_ISGID) && (status.st_mode & S_IXGRP) &&
             status.st_gid != getgid()) ||
            (getuid() != 0 && getxattr(path, "security.capability", NULL, 0) > 0));
}

static bool holds_write_read(Image image) {
    const uint32_t request = BINDER_WRITE_READ;
    return holds(image, &request, sizeof request);
}

static bool mentions_binder(Image image) {
    const char *end = image.bytes + image.size;
    for (const char *at = image.bytes; (at = memmem(at, (size_t)(end - at), "binder", 6)); at++) {
        const Image before = {at - MIN(at - image.bytes, 3), (size_t)MIN(at - image.bytes, 3)};
        const Image whole = {at, (size_t)MIN(end - at, 10)};
        /* Our own name is in every program that merely links libbindermesh. */
        if (!HOLDS_TEXT(whole, "bindermesh") &&
            (HOLDS_TEXT(whole, "binderfs") || HOLDS_TEXT(before, "hw") ||
             HOLDS_TEXT(before, "vnd") || (at > image.bytes && (at[-1] == '/' || at[-1] == '-'))))
            return true;
    }
    return holds_write_read(image);
}

bool executable_mentions_binder(const char *path) {
    CLEANUP(image_deinit) Image image = image_of(path);
    return mentions_binder(image);
}

/* Whether the code loads the number of ioctl shortly before it enters the kernel. */
static bool has_inline_ioctl(Image image) {
#if defined(__x86_64__)
    static const char enter[] = {0x0f, 0x05};
    static const uint8_t load[] = {0xb8, SYS_ioctl, 0, 0, 0};
#elif defined(__aarch64__)
    static const uint32_t enter[] = {0xd4000001};
    static const uint32_t load[] = {0xd2800008 | SYS_ioctl << 5};
#else
    return false;
#endif
#if defined(__x86_64__) || defined(__aarch64__)
    const char *end = image.bytes + image.size;
    for (const char *at = image.bytes; (at = memmem(at, (size_t)(end - at), load, sizeof load));
         at++)
        if (holds((Image){at, (size_t)MIN(end - at, NUMBER_DISTANCE)}, enter, sizeof enter))
            return true;
    return false;
#endif
}

/* Go never calls glibc for this, and neither does Rust's rustix unless it is told to. */
static bool makes_raw_calls(Image image) {
    return mentions_binder(image) && (HOLDS_TEXT(image, "\xff Go buildinf:") ||
                                      HOLDS_TEXT(image, "linux_raw") || has_inline_ioctl(image) ||
                                      (holds_write_read(image) && !HOLDS_TEXT(image, "ioctl\0") &&
                                       !HOLDS_TEXT(image, "\0syscall\0")));
}

static ExecutableKind classify_elf(Image image) {
    ElfW(Ehdr) elf;
    memcpy(&elf, image.bytes, sizeof elf);
    if (elf.e_ident[EI_CLASS] != OWN_CLASS)
        return EXECUTABLE_STATIC;
    for (size_t i = 0; i < elf.e_phnum; i++) {
        ElfW(Phdr) segment;
        const size_t offset = elf.e_phoff + i * elf.e_phentsize;
        if (offset > image.size || image.size - offset < sizeof segment)
            return EXECUTABLE_ORDINARY;
        memcpy(&segment, image.bytes + offset, sizeof segment);
        if (segment.p_type != PT_INTERP)
            continue;
        if (segment.p_offset > image.size || image.size - segment.p_offset < segment.p_filesz)
            return EXECUTABLE_ORDINARY;
        const Image loader = {image.bytes + segment.p_offset, segment.p_filesz};
        if (!HOLDS_TEXT(loader, "/ld-linux") && !HOLDS_TEXT(loader, "/ld64.so") &&
            !HOLDS_TEXT(loader, "/ld.so"))
            return EXECUTABLE_OTHER_LIBC;
        return makes_raw_calls(image) ? EXECUTABLE_RAW : EXECUTABLE_ORDINARY;
    }
    /* glibc's loader can be run as a program, and has no loader itself. */
    if (HOLDS_TEXT(image, "\0_rtld_global_ro\0") && HOLDS_TEXT(image, "--library-path"))
        return EXECUTABLE_ORDINARY;
    return HOLDS_TEXT(image, "musl libc (") ? EXECUTABLE_OTHER_LIBC : EXECUTABLE_STATIC;
}

ExecutableKind executable_classify(char path[PATH_MAX]) {
    for (int depth = 0; depth <= MAX_INTERPRETERS; depth++) {
        CLEANUP(image_deinit) Image image = image_of(path);
        if (image.size < 2 || memcmp(image.bytes, "#!", 2) != 0) {
            if (gains_privilege(path))
                return EXECUTABLE_PRIVILEGED;
            return image.size >= sizeof(ElfW(Ehdr)) && memcmp(image.bytes, ELFMAG, SELFMAG) == 0
                       ? classify_elf(image)
                       : EXECUTABLE_ORDINARY;
        }
        char head[SCRIPT_HEAD_SIZE] = "";
        memcpy(head, image.bytes, MIN(image.size, sizeof head - 1));
        const char *interpreter = head + 2 + strspn(head + 2, " \t");
        snprintf(path, PATH_MAX, "%.*s", (int)strcspn(interpreter, " \t\n"), interpreter);
    }
    return EXECUTABLE_ORDINARY;
}
