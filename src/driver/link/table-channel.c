#include "driver/link/table-channel.h"
#include "base/macros.h"
#include "base/socket.h"
#include "driver/link/safe-close.h"
#include <errno.h>
#include <sys/socket.h>
#include <sys/un.h>

typedef struct Rendezvous {
    TableChannel *channel;
    int listener;
    struct sockaddr_un address;
    socklen_t address_size;
} Rendezvous;

static int new_socket(void) {
    const int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    return fd < 0 ? -errno : fd;
}

/* The kernel chooses an abstract name, so no folder need be writable, or even visible. */
static int listen_for_program(void *argument) {
    Rendezvous *rendezvous = argument;
    struct sockaddr *address = (struct sockaddr *)&rendezvous->address;
    fd_close(&rendezvous->channel->private_end);
    AUTO_CLOSE int listener = new_socket();
    if (listener < 0)
        return listener;
    if (bind(listener, address, sizeof address->sa_family) < 0 || listen(listener, SOMAXCONN) < 0 ||
        getsockname(listener, address, &rendezvous->address_size) < 0)
        return -errno;
    rendezvous->listener = fd_take(&listener);
    return 0;
}

/* Anybody can connect to an abstract name, so only a connection from this process is kept. */
static int accept_program(void *argument) {
    Rendezvous *rendezvous = argument;
    AUTO_CLOSE int listener = rendezvous->listener;
    int *kept = &rendezvous->channel->private_end;
    shutdown(listener, SHUT_RD);
    int fd;
    while ((fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK)) >= 0) {
        if (*kept < 0 && socket_peer(fd).pid == getpid())
            *kept = fd;
        else
            safe_close(&fd, 1);
    }
    return *kept < 0 ? -errno : 0;
}

static int connect_tables(TableChannel *channel) {
    CheckedFd *end = &channel->program_end;
    if (checked_fd_is_ours(end))
        return 0;
    end->number = -1;
    Rendezvous rendezvous = {.channel = channel,
                             .address.sun_family = AF_UNIX,
                             .address_size = sizeof rendezvous.address};
    int r = table_worker_run(channel->worker, listen_for_program, &rendezvous);
    if (r < 0)
        return r;
    r = new_socket();
    if (r >= 0) {
        *end = checked_fd_of(r, channel->worker->tid);
        checked_fd_move_high(end);
        r = connect(end->number, (struct sockaddr *)&rendezvous.address, rendezvous.address_size);
        r = r < 0 ? -errno : 0;
    }
    const int accepted = table_worker_run(channel->worker, accept_program, &rendezvous);
    if (r < 0 || accepted < 0)
        checked_fd_close(end);
    return r < 0 ? r : accepted;
}

typedef struct Transfer {
    TableChannel *channel;
    const int *fds;
    size_t count;
    int *received;
} Transfer;

static int own_end(const TableChannel *channel) {
    return table_role() == TABLE_ROLE_PROGRAM ? channel->program_end.number : channel->private_end;
}

static int send_all(void *argument) {
    const Transfer *transfer = argument;
    for (size_t done = 0; done < transfer->count; done += SOCKET_MAX_FDS) {
        const ssize_t r = socket_send(own_end(transfer->channel), "", 1, transfer->fds + done,
                                      MIN(transfer->count - done, SOCKET_MAX_FDS), MSG_DONTWAIT);
        if (r < 0)
            return (int)r;
    }
    return 0;
}

static int receive_all(void *argument) {
    Transfer *transfer = argument;
    for (size_t done = 0; done < transfer->count;) {
        char byte;
        size_t count = transfer->count - done;
        const ssize_t r = socket_receive(own_end(transfer->channel), &byte, 1,
                                         transfer->received + done, &count, MSG_DONTWAIT);
        if (r < 0 || count == 0) {
            safe_close(transfer->received, done);
            return r < 0 ? (int)r : -EBADF;
        }
        done += count;
    }
    return 0;
}

static int try_transfer(Transfer *transfer, TableDirection direction) {
    TableChannel *channel = transfer->channel;
    int r = connect_tables(channel);
    if (r < 0)
        return r;
    if (direction == TO_PRIVATE_TABLE) {
        r = send_all(transfer);
        if (r == 0)
            r = table_worker_run(channel->worker, receive_all, transfer);
    } else {
        r = table_worker_run(channel->worker, send_all, transfer);
        if (r == 0)
            r = checked_fd_is_ours(&channel->program_end) ? receive_all(transfer) : -EBADF;
    }
    /* Some of it may be left on the socket, where the next transfer would take it for its own. */
    if (r < 0 && (r != -EMFILE || transfer->count > SOCKET_MAX_FDS))
        checked_fd_close(&channel->program_end);
    return r;
}

int table_channel_copy(TableChannel *channel, TableDirection direction, const int *fds, int *copies,
                       size_t count) {
    Transfer transfer = {.channel = channel, .fds = fds, .count = count};
    transfer.received = copies;
    /* The program may have closed its end just then. */
    const int r = try_transfer(&transfer, direction);
    return r == -EBADF || r == -ENOTSOCK || r == -EPIPE ? try_transfer(&transfer, direction) : r;
}
