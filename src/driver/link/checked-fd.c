#include "driver/link/checked-fd.h"
#include "base/fd.h"
#include "base/macros.h"
#include "base/socket.h"
#include "driver/link/safe-close.h"
#include <fcntl.h>
#include <sys/ioctl.h>
#include <sys/select.h>

/* All epoll instances have one inode, so they are told apart by an owner that gets no signals. */
CheckedFd checked_fd_of(int number, pid_t owner) {
    const CheckedFd fd = {number, owner, socket_cookie(number)};
    if (fd.cookie == 0)
        fcntl(number, F_SETOWN_EX, &(struct f_owner_ex){F_OWNER_TID, owner});
    return fd;
}

bool checked_fd_is_ours(const CheckedFd *fd) {
    struct f_owner_ex owner = {0};
    if (fd->number < 0)
        return false;
    if (fd->cookie != 0)
        return socket_cookie(fd->number) == fd->cookie;
    return fcntl(fd->number, F_GETOWN_EX, &owner) == 0 && owner.pid == fd->owner;
}

void checked_fd_close(CheckedFd *fd) {
    int unread = 0;
    const bool has_unread =
        checked_fd_is_ours(fd) && ioctl(fd->number, FIONREAD, &unread) == 0 && unread > 0;
    if (has_unread)
        safe_close(&fd->number, 1);
    else if (checked_fd_is_ours(fd))
        close(fd->number);
    fd->number = -1;
}

bool checked_fd_move_high(CheckedFd *fd) {
    const int lowest = (int)MIN(fd_limit(), FD_SETSIZE) / 2;
    if (fd->number >= lowest)
        return true;
    CheckedFd high = *fd;
    high.number = fcntl(fd->number, F_DUPFD_CLOEXEC, lowest);
    if (!checked_fd_is_ours(&high)) {
        /* The program has replaced one of the two. If it was the first, we have copied its file. */
        if (high.number >= 0 && !checked_fd_is_ours(fd))
            close(high.number);
        return false;
    }
    if (checked_fd_is_ours(fd))
        close(fd->number);
    *fd = high;
    return true;
}
