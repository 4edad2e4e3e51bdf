#include "driver/broker/client-socket.h"
#include "base/socket.h"
#include "driver/broker/closer.h"
#include "driver/link/identity.h"
#include "driver/link/memory.h"
#include <errno.h>
#include <fcntl.h>

typedef struct Peek {
    ssize_t size; /* or a negative errno */
    int fd;
    bool has_more_files;
} Peek;

static Peek peek(int socket, void *bytes, size_t size, bool takes_file) {
    union {
        struct cmsghdr header;
        char bytes[CMSG_SPACE(sizeof(int))];
    } control = {.bytes = {0}};
    struct iovec part = {.iov_base = bytes, .iov_len = size};
    struct msghdr message = {.msg_iov = &part,
                             .msg_iovlen = 1,
                             .msg_control = &control,
                             .msg_controllen = takes_file ? CMSG_LEN(sizeof(int)) : 0};
    const ssize_t got = recvmsg(socket, &message, MSG_PEEK | MSG_DONTWAIT | MSG_CMSG_CLOEXEC);
    Peek result = {got < 0 ? -errno : got, -1, got >= 0 && (message.msg_flags & MSG_CTRUNC)};
    if (control.header.cmsg_type == SCM_RIGHTS && control.header.cmsg_len == CMSG_LEN(sizeof(int)))
        memcpy(&result.fd, CMSG_DATA(&control.header), sizeof result.fd);
    return result;
}

/* For bytes that have been peeked at. */
static void discard(int socket, void *bytes, ssize_t size) {
    if (size > 0)
        recv(socket, bytes, (size_t)size, MSG_DONTWAIT);
}

static ssize_t count_doorbells(const uint8_t *bytes, ssize_t size) {
    ssize_t count = 0;
    while (count < size && bytes[count] == 0)
        count++;
    return count;
}

/* False if something else is there. */
static bool take_doorbells(int socket) {
    uint8_t bytes[LINK_DRAIN_SIZE];
    const Peek seen = peek(socket, bytes, sizeof bytes, false);
    if (seen.has_more_files)
        return false;
    const ssize_t count = count_doorbells(bytes, seen.size);
    discard(socket, bytes, count);
    return count >= seen.size;
}

ssize_t client_socket_receive(User *user, int socket, void *bytes, size_t size, int *fd) {
    Peek seen = peek(socket, bytes, size, !closer_is_full(user));
    *fd = -1;
    if (seen.has_more_files) {
        const int error = seen.fd < 0 ? -EMFILE : -EBADMSG;
        client_file_close(user, &seen.fd);
        return error;
    }
    discard(socket, bytes, seen.size);
    *fd = seen.fd;
    return seen.size;
}

int client_socket_take_file(User *user, Link *link, int *fd, struct ucred *stamp) {
    uint8_t bytes[LINK_DRAIN_SIZE];
    Peek seen = peek(link->socket, bytes, sizeof bytes, !closer_is_full(user));
    const ssize_t doorbells = count_doorbells(bytes, seen.size);
    /* Root must get through when descriptors have run out, and its files do no harm. */
    const bool is_safe =
        seen.fd >= 0 ? !seen.has_more_files : seen.has_more_files && user_is_trusted(user);
    if (!is_safe || doorbells != seen.size - 1 || seen.size == sizeof bytes) {
        client_file_close(user, &seen.fd);
        return -EBADMSG;
    }
    discard(link->socket, bytes, doorbells);
    /* A byte without a stamp shows no pid, and the uid of nobody. */
    *stamp = identity_next_byte_sender(link->socket);
    discard(link->socket, bytes, 1);
    client_socket_drain(link);
    *fd = seen.fd;
    return 0;
}

void client_socket_drain(Link *link) {
    const uint32_t sent = atomic_load_explicit(&link->theirs->doorbells, memory_order_relaxed);
    if (sent - link->doorbells_drained >= LINK_DRAIN_AFTER && take_doorbells(link->socket))
        link->doorbells_drained = sent;
}

/* Nothing arrives after the shutdown, so a socket that is empty then stays empty. */
static bool shut_down_is_empty(int socket, int how) {
    int unread = 0;
    shutdown(socket, how);
    return take_doorbells(socket) && ioctl(socket, FIONREAD, &unread) == 0 && unread == 0;
}

void client_socket_stop_reading(User *user, int socket) {
    const int copy = shut_down_is_empty(socket, SHUT_RD) ? -1 : fcntl(socket, F_DUPFD_CLOEXEC, 0);
    if (copy >= 0)
        closer_empty_and_close(user, copy);
}

/*
 * A user whose closer hangs can go on connecting, and the broker cannot keep every socket. This
 * queues it on a socket that only its own queue refers to, which the kernel's collector then frees.
 */
static bool leave_to_kernel(int socket) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
        return false;
    const int fds[] = {socket, ends[0]};
    const bool sent = socket_send(ends[1], "", 1, fds, ARRAY_SIZE(fds), MSG_DONTWAIT) == 1;
    if (sent)
        close(socket);
    close(ends[0]);
    close(ends[1]);
    return sent;
}

void client_socket_close(User *user, int *socket) {
    const int fd = fd_take(socket);
    if (fd < 0)
        return;
    if (shut_down_is_empty(fd, SHUT_RDWR)) {
        close(fd);
        return;
    }
    if ((!user || closer_is_full(user)) && leave_to_kernel(fd))
        return;
    if (user)
        closer_close(user, fd);
}

void client_file_close(User *user, int *fd) {
    if (*fd >= 0 && !memory_is_safe(*fd, PRESENCE_SIZE))
        closer_close(user, fd_take(fd));
    fd_close(fd);
}
