/*
 * Closing descriptors that a stranger has sent. The last close of a lingering socket, or of a
 * socket that has one queued, blocks for as long as the stranger likes, except in a thread that is
 * exiting. So such a thread is made to hold the last copy.
 */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <sys/types.h>

void safe_close(const int *fds, size_t count);

/*
 * Every close of a file from a FUSE mount waits for that mount. A daemon that must never wait names
 * a function to take all of these descriptors instead, before it starts a thread.
 */
void safe_close_delegate(void (*take)(int fd));
bool safe_close_is_delegated(void);

/* The sender of the descriptors that are given to safe_close. */
#define UNWANTED_SENDER ((uid_t)-2)

/*
 * A file that hangs keeps its descriptor, so such a daemon must also stop taking descriptors from
 * a sender whose files do not close.
 */
typedef struct CloseQuota {
    bool (*has_room)(uid_t sender);
    void (*close)(int *fd, uid_t sender);
    /* As recv, which has the kernel drop the descriptors. It must not wait for them to close. */
    ssize_t (*receive_bytes)(int socket, void *bytes, size_t size);
} CloseQuota;

/* NULL unless the daemon has set it, before it started a thread. */
extern const CloseQuota *safe_close_quota;

/* As safe_close. If there is a quota, those that hang are charged to the sender. */
void safe_close_from(uid_t sender, const int *fds, size_t count);

static inline bool safe_close_has_room(uid_t sender) {
    return !safe_close_quota || safe_close_quota->has_room(sender);
}
