#include "agent/seccomp/syscalls.h"
#include "base/macros.h"
#include <seccomp.h>
#include <sys/epoll.h>
#include <sys/mman.h>

/*
 * Polls are here since each binder thread has its own readiness, and since a descriptor that has
 * just been mapped must be put back before it is polled; see mapping.c.
 */
const Syscall syscalls[] = {
    {"ioctl", SYSCALL_IOCTL, .condition = {1, 0xff00, 'b' << 8}},
    {"mmap", SYSCALL_MMAP, .condition = {3, MAP_ANONYMOUS, 0}},
    {"mmap2", SYSCALL_MMAP, .condition = {3, MAP_ANONYMOUS, 0}},
    {"poll", .kind = SYSCALL_POLL},
    {"ppoll", .kind = SYSCALL_POLL},
    {"ppoll_time64", .kind = SYSCALL_POLL},
    {"select", .kind = SYSCALL_SELECT},
    {"_newselect", .kind = SYSCALL_SELECT},
    {"pselect6", .kind = SYSCALL_SELECT},
    {"pselect6_time64", .kind = SYSCALL_SELECT},
    {"epoll_ctl", SYSCALL_EPOLL_CTL, .condition = {1, 3, EPOLL_CTL_ADD}},
    {"open", SYSCALL_OPEN, .path = 1, .flags = 2},
    {"openat", SYSCALL_OPEN, .folder = 1, .path = 2, .flags = 3},
    {"openat2", SYSCALL_OPEN_HOW, .folder = 1, .path = 2, .flags = 3},
    {"creat", SYSCALL_CREAT, .path = 1},
    {"mkdir", SYSCALL_MAKE, .path = 1},
    {"mkdirat", SYSCALL_MAKE, .folder = 1, .path = 2},
    {"mknod", SYSCALL_MAKE, .path = 1},
    {"mknodat", SYSCALL_MAKE, .folder = 1, .path = 2},
    {"symlink", SYSCALL_MAKE, .path = 2},
    {"symlinkat", SYSCALL_MAKE, .folder = 2, .path = 3},
    {"rename", SYSCALL_RENAME, .path = 1},
    {"renameat", SYSCALL_RENAME, .folder = 1, .path = 2},
    {"renameat2", SYSCALL_RENAME, .folder = 1, .path = 2},
    {"readlink", SYSCALL_READLINK, .path = 1},
    {"readlinkat", SYSCALL_READLINK, .folder = 1, .path = 2},
    {"access", SYSCALL_ACCESS, .path = 1, .operand = 2},
    {"faccessat", SYSCALL_ACCESS, .folder = 1, .path = 2, .operand = 3},
    {"faccessat2", SYSCALL_ACCESS, .folder = 1, .path = 2, .operand = 3, .flags = 4},
    {"stat", SYSCALL_STAT, .path = 1, .operand = 2},
    {"lstat", SYSCALL_LSTAT, .path = 1, .operand = 2},
    {"fstat", SYSCALL_STAT, .folder = 1, .operand = 2},
    {"newfstatat", SYSCALL_STAT, .folder = 1, .path = 2, .operand = 3, .flags = 4},
    {"statx", SYSCALL_STATX, .folder = 1, .path = 2, .flags = 3, .operand = 5},
    {"statfs", SYSCALL_STATFS, .path = 1, .operand = 2},
    {"unlink", SYSCALL_UNLINK, .path = 1},
    {"unlinkat", SYSCALL_UNLINK, .folder = 1, .path = 2},
    {"chmod", SYSCALL_CHMOD, .path = 1, .operand = 2},
    {"fchmodat", SYSCALL_CHMOD, .folder = 1, .path = 2, .operand = 3},
};
const size_t syscall_count = ARRAY_SIZE(syscalls);

static int numbers[ARCHITECTURE_COUNT][ARRAY_SIZE(syscalls)];

uint32_t syscall_architecture(size_t index) {
    const uint32_t native = seccomp_arch_native();
    if (index == 0)
        return native;
    if (native == SCMP_ARCH_X86_64)
        return SCMP_ARCH_X86;
    return native == SCMP_ARCH_AARCH64 ? SCMP_ARCH_ARM : 0;
}

void syscall_resolve_numbers(void) {
    for (size_t i = 0; i < ARCHITECTURE_COUNT && syscall_architecture(i); i++)
        for (size_t k = 0; k < syscall_count; k++)
            numbers[i][k] =
                seccomp_syscall_resolve_name_arch(syscall_architecture(i), syscalls[k].name);
}

const Syscall *syscall_find(uint32_t architecture, int number) {
    for (size_t i = 0; i < ARCHITECTURE_COUNT; i++)
        for (size_t k = 0; k < syscall_count && architecture == syscall_architecture(i); k++)
            if (numbers[i][k] == number)
                return &syscalls[k];
    return NULL;
}
