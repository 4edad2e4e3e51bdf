#include "driver/link/checked-fd.h"
#include "base/fd.h"
#include "base/macros.h"
#include "base/socket.h"
#include "driver/link/safe-close.h"
#include <fcntl.h>
#include <stdatomic.h>
#include <sys/ioctl.h>
#include <sys/select.h>

enum {
    LISTED_NUMBERS = 1 << 16,
    /* An entry of the list has these, and the low bits of the file's cookie or owner. */
    ENTRY_IN_USE = 1 << 30,
    ENTRY_GIVEN_UP = 1 << 29,
};

/* The files that we have put at each number. It has no lock, since any close must look at it. */
static _Atomic uint32_t entries[LISTED_NUMBERS];
static _Atomic unsigned entries_end; /* it only grows */
static _Thread_local bool is_closing __attribute__((tls_model("initial-exec")));

static uint32_t entry_for(const CheckedFd *fd) {
    return ENTRY_IN_USE | (uint32_t)((fd->cookie ?: (uint64_t)fd->owner) % ENTRY_GIVEN_UP);
}

static bool is_listable(const CheckedFd *fd) {
    return (unsigned)fd->number < LISTED_NUMBERS;
}

static void list_number(const CheckedFd *fd) {
    if (!is_listable(fd))
        return;
    entries[fd->number] = entry_for(fd);
    for (unsigned end = entries_end; end <= (unsigned)fd->number;)
        if (atomic_compare_exchange_weak(&entries_end, &end, (unsigned)fd->number + 1))
            break;
}

/* The number stays listed until it is closed, so that a thread that wants it waits for that. */
static void close_listed(const CheckedFd *fd, bool may_block) {
    is_closing = true;
    if (may_block)
        safe_close(&fd->number, 1);
    else
        close(fd->number);
    is_closing = false;
    uint32_t entry = entry_for(fd);
    if (is_listable(fd))
        atomic_compare_exchange_strong(&entries[fd->number], &entry, 0);
}

/* All epoll instances have one inode, so they are told apart by an owner that gets no signals. */
CheckedFd checked_fd_of(int number, pid_t owner) {
    const CheckedFd fd = {number, owner, socket_cookie(number)};
    if (fd.cookie == 0)
        fcntl(number, F_SETOWN_EX, &(struct f_owner_ex){F_OWNER_TID, owner});
    return fd;
}

bool checked_fd_is_ours(const CheckedFd *fd) {
    struct f_owner_ex owner = {0};
    if (fd->number < 0 ||
        (is_listable(fd) && entries[fd->number] == (entry_for(fd) | ENTRY_GIVEN_UP)))
        return false;
    if (fd->cookie != 0)
        return socket_cookie(fd->number) == fd->cookie;
    return fcntl(fd->number, F_GETOWN_EX, &owner) == 0 && owner.pid == fd->owner;
}

void checked_fd_close(CheckedFd *fd) {
    int unread = 0;
    const bool has_unread =
        checked_fd_is_ours(fd) && ioctl(fd->number, FIONREAD, &unread) == 0 && unread > 0;
    if (has_unread || checked_fd_is_ours(fd))
        close_listed(fd, has_unread);
    fd->number = -1;
}

bool checked_fd_move_high(CheckedFd *fd) {
    const int lowest = (int)MIN(fd_limit(), FD_SETSIZE) / 2;
    list_number(fd);
    if (fd->number >= lowest)
        return true;
    CheckedFd high = *fd;
    high.number = fcntl(fd->number, F_DUPFD_CLOEXEC, lowest);
    list_number(&high);
    if (!checked_fd_is_ours(&high)) {
        /* The program has replaced one of the two. If it was the first, we have copied its file. */
        if (high.number >= 0 && !checked_fd_is_ours(fd))
            close_listed(&high, false);
        return false;
    }
    if (checked_fd_is_ours(fd))
        close_listed(fd, false);
    *fd = high;
    return true;
}

static bool is_in_use(uint32_t entry) {
    return (entry & (ENTRY_IN_USE | ENTRY_GIVEN_UP)) == ENTRY_IN_USE;
}

bool checked_fd_is_listed(unsigned first, unsigned last) {
    for (unsigned number = first; number <= last && number < entries_end; number++)
        if (is_in_use(entries[number]))
            return !is_closing;
    return false;
}

/* A raw system call may have replaced the file long ago. */
static bool holds_listed_file(int number, uint32_t entry) {
    struct f_owner_ex owner = {0};
    const uint64_t cookie = socket_cookie(number);
    return (cookie != 0 || fcntl(number, F_GETOWN_EX, &owner) == 0) &&
           entry_for(&(CheckedFd){number, owner.pid, cookie}) == entry;
}

bool checked_fd_give_up(unsigned first, unsigned last) {
    bool has_found = false;
    for (unsigned number = first; number <= last && number < entries_end; number++) {
        uint32_t entry = entries[number];
        if (!is_in_use(entry))
            continue;
        has_found |= holds_listed_file((int)number, entry);
        atomic_compare_exchange_strong(&entries[number], &entry, entry | ENTRY_GIVEN_UP);
    }
    return has_found;
}
