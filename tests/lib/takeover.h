/*
 * A program that takes over every descriptor number that it does not know, for files of its own,
 * and later checks that nobody has read, written or closed them.
 */
#pragma once

#include "base/macros.h"
#include "lib/testing.h"
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdbool.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>

typedef enum TakeoverWay {
    TAKE_BY_CLOSE,
    TAKE_BY_SYSTEM_CALL,
    TAKE_BY_CLOSE_RANGE,
    TAKE_BY_CLOSEFROM,
    TAKE_BY_DUP2,
    TAKE_BY_DUP3,
    TAKE_WAY_COUNT,
} TakeoverWay;

/* Each kind accepts some of the system calls that a driver makes on descriptors of its own. */
typedef enum TakeoverKind {
    TAKE_FOR_FILE,
    TAKE_FOR_SOCKET,
    TAKE_FOR_EPOLL,
    TAKE_KIND_COUNT,
} TakeoverKind;

enum {
    TAKEOVER_LOW = 64, /* these are taken whether they are open or not */
    TAKEOVER_END = 1000,
};

/* Every number that was taken leads to one file, which has one thing waiting to be read. */
typedef struct Takeover {
    TakeoverKind kind;
    int file;
    int sockets[2];
    bool taken[TAKEOVER_END];
} Takeover;

static inline void require_private_table(void) {
#ifdef __SANITIZE_THREAD__
    print_message("skipped: under ThreadSanitizer the driver shares the program's descriptors\n");
    skip();
#endif
}

static inline void takeover_list(Takeover *takeover, int known) {
    DIR *folder = opendir("/proc/self/fd");
    assert_non_null(folder);
    for (const struct dirent *entry; (entry = readdir(folder));) {
        const long fd = strtol(entry->d_name, NULL, 10);
        if (fd < TAKEOVER_END)
            takeover->taken[fd] = true;
    }
    closedir(folder);
    for (int fd = 0; fd < TAKEOVER_LOW; fd++)
        takeover->taken[fd] = fd > STDERR_FILENO;
    if (known >= 0)
        takeover->taken[known] = false;
}

static inline void takeover_close(const Takeover *takeover, TakeoverWay way, int known) {
    const int last_known = MAX(known, STDERR_FILENO);
    if (way == TAKE_BY_CLOSE_RANGE)
        assert_return_code(close_range((unsigned)last_known + 1, ~0U, 0), errno);
    else if (way == TAKE_BY_CLOSEFROM)
        closefrom(last_known + 1);
    for (int fd = 0; fd < TAKEOVER_END; fd++) {
        if (takeover->taken[fd] && way == TAKE_BY_SYSTEM_CALL)
            syscall(SYS_close, fd);
        else if (takeover->taken[fd] && (way == TAKE_BY_CLOSE || fd < last_known))
            close(fd);
    }
}

static inline int takeover_move_away(int fd, int number) {
    assert_int_equal(dup2(fd, TAKEOVER_END + number), TAKEOVER_END + number);
    close(fd);
    return TAKEOVER_END + number;
}

static inline void takeover_make_file(Takeover *takeover) {
    assert_return_code(socketpair(AF_UNIX, SOCK_STREAM, 0, takeover->sockets), errno);
    for (int i = 0; i < 2; i++)
        takeover->sockets[i] = takeover_move_away(takeover->sockets[i], i);
    /* A zero byte is what a doorbell looks like. */
    assert_int_equal(write(takeover->sockets[1], "", 1), 1);
    takeover->file = takeover->sockets[0];
    if (takeover->kind == TAKE_FOR_FILE) {
        takeover->file = takeover_move_away(memfd_create("the program's", 0), 2);
        assert_int_equal(pwrite(takeover->file, "x", 1, 0), 1);
    } else if (takeover->kind == TAKE_FOR_EPOLL) {
        takeover->file = takeover_move_away(epoll_create1(0), 2);
        struct epoll_event event = {.events = EPOLLIN | EPOLLET};
        assert_return_code(epoll_ctl(takeover->file, EPOLL_CTL_ADD, takeover->sockets[0], &event),
                           errno);
    }
}

/* `known` is the one descriptor that is spared besides the standard three, or -1. */
static inline void takeover_begin(Takeover *takeover, TakeoverWay way, TakeoverKind kind,
                                  int known) {
    *takeover = (Takeover){.kind = kind};
    takeover_list(takeover, known);
    takeover_close(takeover, way, known);
    takeover_make_file(takeover);
    for (int fd = 0; fd < TAKEOVER_END; fd++) {
        /* EBUSY means that another thread is being given the number just then. */
        while (takeover->taken[fd] &&
               (way == TAKE_BY_DUP2 ? dup2(takeover->file, fd)
                                    : syscall(SYS_dup3, takeover->file, fd, 0)) < 0)
            assert_int_equal(errno, EBUSY);
    }
}

static inline void takeover_check(const Takeover *takeover) {
    struct stat own, found;
    assert_return_code(fstat(takeover->file, &own), errno);
    for (int fd = 0; fd < TAKEOVER_END; fd++) {
        if (takeover->taken[fd]) {
            assert_return_code(fstat(fd, &found), errno);
            assert_int_equal(found.st_ino, own.st_ino);
            assert_int_equal(fcntl(fd, F_GETFD), 0);
        }
    }
    for (int i = 0; i < 2; i++) {
        int unread = -1;
        assert_return_code(ioctl(takeover->sockets[i], FIONREAD, &unread), errno);
        assert_int_equal(unread, i == 0);
        assert_int_equal(poll(&(struct pollfd){takeover->sockets[i], POLLRDHUP, 0}, 1, 0), 0);
    }
    if (takeover->kind == TAKE_FOR_FILE) {
        assert_int_equal(own.st_size, 1);
        assert_int_equal(lseek(takeover->file, 0, SEEK_CUR), 0);
    } else if (takeover->kind == TAKE_FOR_EPOLL) {
        assert_int_equal(poll(&(struct pollfd){takeover->file, POLLIN, 0}, 1, 0), 1);
    }
}
