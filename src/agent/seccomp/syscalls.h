/* The system calls that the agent is told of. One table makes the filter and the OCI profile. */
#pragma once

#include <stddef.h>
#include <stdint.h>

typedef enum SyscallKind {
    SYSCALL_IOCTL,
    SYSCALL_MMAP,
    SYSCALL_POLL,
    SYSCALL_SELECT,
    SYSCALL_EPOLL_CTL,
    SYSCALL_OPEN,
    SYSCALL_OPEN_HOW, /* its flags are behind a pointer */
    SYSCALL_CREAT,
    SYSCALL_MAKE, /* any other kind of file */
    SYSCALL_RENAME,
    SYSCALL_READLINK,
    SYSCALL_ACCESS,
    SYSCALL_STAT,
    SYSCALL_LSTAT,
    SYSCALL_STATX,
    SYSCALL_STATFS,
    SYSCALL_UNLINK,
    SYSCALL_CHMOD,
} SyscallKind;

/* It holds if `(arguments[index] & mask) == value`, and so always if it is all zeros. */
typedef struct SyscallCondition {
    unsigned index;
    uint32_t mask;
    uint32_t value;
} SyscallCondition;

/* Positions of arguments count from 1, and 0 means that the call has no such argument. */
typedef struct Syscall {
    const char *name;
    SyscallKind kind;
    uint8_t folder;
    uint8_t path;
    uint8_t flags;
    uint8_t operand; /* where the result goes, or the mode */
    SyscallCondition condition;
} Syscall;

extern const Syscall syscalls[];
extern const size_t syscall_count;

/* This machine's architecture and its 32-bit form, as libseccomp's tokens; 0 if there is none. */
enum {
    ARCHITECTURE_COUNT = 2
};
uint32_t syscall_architecture(size_t index);

/* Call once, before any notification is received. */
void syscall_resolve_numbers(void);
/* NULL if it is not in the table. */
const Syscall *syscall_find(uint32_t architecture, int number);
