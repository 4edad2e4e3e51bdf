#include "bridge/transport/zeromq/direct-send.h"
#include "base/macros.h"
#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <sys/ioctl.h>

void shortcut_init(Shortcut *shortcut, bool is_dialled) {
    *shortcut = (Shortcut){.fd = -1, .n_handed = is_dialled};
}

void shortcut_open(Shortcut *shortcut, int fd) {
    shortcut->fd = fd;
}

void shortcut_close(Shortcut *shortcut) {
    fd_close(&shortcut->fd);
}

/* In this order, an acknowledgement that comes in between can only make the sum too small. */
static bool kernel_has_all(const Shortcut *shortcut) {
    struct tcp_info info = {0};
    socklen_t size = sizeof info;
    int unacknowledged = 0;
    return getsockopt(shortcut->fd, IPPROTO_TCP, TCP_INFO, &info, &size) == 0 &&
           ioctl(shortcut->fd, SIOCOUTQ, &unacknowledged) == 0 &&
           info.tcpi_bytes_acked + (uint64_t)unacknowledged == shortcut->n_handed;
}

size_t shortcut_send(Shortcut *shortcut, WireBytes bytes) {
    if (shortcut->fd < 0)
        return 0;
    shortcut->is_clear = shortcut->is_clear || kernel_has_all(shortcut);
    /* An error is left for libzmq to meet and report. */
    const ssize_t n = shortcut->is_clear
                          ? send(shortcut->fd, bytes.data, bytes.size, MSG_DONTWAIT | MSG_NOSIGNAL)
                          : 0;
    const size_t size = (size_t)MAX(n, 0);
    shortcut->n_handed += size;
    return size;
}

void shortcut_note_queued(Shortcut *shortcut, size_t size) {
    shortcut->n_handed += size;
    shortcut->is_clear = false;
}
