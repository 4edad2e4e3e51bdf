/* The kernel's binder header, and the names that headers older than Linux 6.12 lack. */
#pragma once

#include <linux/android/binder.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>

/* From clone3 on, system calls have the same order on every architecture. */
#ifndef SYS_close_range
#define SYS_close_range (SYS_clone3 + 1)
#endif
#ifndef SYS_openat2
#define SYS_openat2 (SYS_clone3 + 2)
#endif
#ifndef SYS_pidfd_getfd
#define SYS_pidfd_getfd (SYS_clone3 + 3)
#endif
#ifndef SYS_faccessat2
#define SYS_faccessat2 (SYS_clone3 + 4)
#endif
#ifndef SYS_epoll_pwait2
#define SYS_epoll_pwait2 (SYS_clone3 + 6)
#endif
#ifndef MADV_POPULATE_READ
#define MADV_POPULATE_READ 22
#define MADV_POPULATE_WRITE 23
#endif

/*
 * Headers from Linux 5.4 on will do. The preprocessor cannot see enumerators, so these macros stand
 * in for them whether the header has them or not.
 */
#define TF_CLEAR_BUF 0x20
#define TF_UPDATE_TXN 0x40
#define BR_FROZEN_REPLY ((uint32_t)_IO('r', 18))
#define BR_ONEWAY_SPAM_SUSPECT ((uint32_t)_IO('r', 19))

/* Recent headers, which have all of these, make the requests enumerators too. */
#ifdef BINDER_WRITE_READ
#ifndef BINDER_FREEZE
struct binder_freeze_info {
    uint32_t pid;
    uint32_t enable;
    uint32_t timeout_ms;
};
#define BINDER_FREEZE _IOW('b', 14, struct binder_freeze_info)
#endif

#ifndef BINDER_GET_FROZEN_INFO
struct binder_frozen_status_info {
    uint32_t pid;
    uint32_t sync_recv;
    uint32_t async_recv;
};
#define BINDER_GET_FROZEN_INFO _IOWR('b', 15, struct binder_frozen_status_info)
#endif

#ifndef BINDER_ENABLE_ONEWAY_SPAM_DETECTION
#define BINDER_ENABLE_ONEWAY_SPAM_DETECTION _IOW('b', 16, uint32_t)
#endif

#ifndef BINDER_GET_EXTENDED_ERROR
struct binder_extended_error {
    uint32_t id;
    uint32_t command;
    int32_t param;
};
#define BINDER_GET_EXTENDED_ERROR _IOWR('b', 17, struct binder_extended_error)
#endif
#endif

/* What came after Linux 6.1. */
typedef struct AbiFrozenState {
    binder_uintptr_t cookie;
    uint32_t is_frozen;
    uint32_t reserved;
} AbiFrozenState;

#define ABI_BR_TRANSACTION_PENDING_FROZEN _IO('r', 20)
#define ABI_BR_FROZEN_BINDER _IOR('r', 21, AbiFrozenState)
#define ABI_BR_CLEAR_FREEZE_NOTIFICATION_DONE _IOR('r', 22, binder_uintptr_t)
#define ABI_BC_REQUEST_FREEZE_NOTIFICATION _IOW('c', 19, struct binder_handle_cookie)
#define ABI_BC_CLEAR_FREEZE_NOTIFICATION _IOW('c', 20, struct binder_handle_cookie)
#define ABI_BC_FREEZE_NOTIFICATION_DONE _IOW('c', 21, binder_uintptr_t)

/* The bytes that an object takes in a transaction's data; 0 for an unknown type. */
static inline size_t abi_object_size(uint32_t type) {
    switch (type) {
    case BINDER_TYPE_BINDER:
    case BINDER_TYPE_WEAK_BINDER:
    case BINDER_TYPE_HANDLE:
    case BINDER_TYPE_WEAK_HANDLE:
        return sizeof(struct flat_binder_object);
    case BINDER_TYPE_FD:
        return sizeof(struct binder_fd_object);
    case BINDER_TYPE_FDA:
        return sizeof(struct binder_fd_array_object);
    case BINDER_TYPE_PTR:
        return sizeof(struct binder_buffer_object);
    default:
        return 0;
    }
}

/* The devices of one host. Each has its own handle 0, and objects do not cross between them. */
typedef enum Domain {
    DOMAIN_BINDER,
    DOMAIN_HWBINDER,
    DOMAIN_VNDBINDER,
    DOMAIN_COUNT,
} Domain;

static inline const char *domain_name(Domain domain) {
    static const char *const names[DOMAIN_COUNT] = {"binder", "hwbinder", "vndbinder"};
    return names[domain];
}

/* DOMAIN_COUNT if no domain has that name. */
static inline Domain domain_find(const char *name) {
    Domain domain = 0;
    while (domain < DOMAIN_COUNT && strcmp(name, domain_name(domain)) != 0)
        domain++;
    return domain;
}

/* A context of the userspace driver: a Domain, or a higher number for a device that was added. */
typedef uint32_t ContextId;

enum {
    DEVICE_NAME_SIZE = 256,
    /* bindermeshd draws this many random bytes, by which the bridge proves itself. */
    BRIDGE_TOKEN_SIZE = 32
};
