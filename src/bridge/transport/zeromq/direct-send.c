#include "bridge/transport/zeromq/direct-send.h"
#include "base/macros.h"
#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <sys/ioctl.h>

void direct_send_init(DirectSend *direct, bool is_dialled) {
    *direct = (DirectSend){.fd = -1, .n_handed = is_dialled};
}

void direct_send_open(DirectSend *direct, int fd) {
    direct->fd = fd;
}

void direct_send_close(DirectSend *direct) {
    fd_close(&direct->fd);
}

/* In this order, an acknowledgement that comes in between can only make the sum too small. */
static bool kernel_has_all(const DirectSend *direct) {
    struct tcp_info info = {0};
    socklen_t size = sizeof info;
    int unacknowledged = 0;
    return getsockopt(direct->fd, IPPROTO_TCP, TCP_INFO, &info, &size) == 0 &&
           ioctl(direct->fd, SIOCOUTQ, &unacknowledged) == 0 &&
           info.tcpi_bytes_acked + (uint64_t)unacknowledged == direct->n_handed;
}

size_t direct_send_write(DirectSend *direct, WireBytes bytes) {
    if (direct->fd < 0)
        return 0;
    direct->is_clear = direct->is_clear || kernel_has_all(direct);
    /* An error is left for libzmq to meet and report. */
    const ssize_t n = direct->is_clear
                          ? send(direct->fd, bytes.data, bytes.size, MSG_DONTWAIT | MSG_NOSIGNAL)
                          : 0;
    const size_t size = (size_t)MAX(n, 0);
    direct->n_handed += size;
    return size;
}

void direct_send_note_queued(DirectSend *direct, size_t size) {
    direct->n_handed += size;
    direct->is_clear = false;
}
