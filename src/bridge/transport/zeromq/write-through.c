#include "bridge/transport/zeromq/write-through.h"
#include "base/macros.h"
#include <linux/sockios.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <sys/ioctl.h>

void write_through_init(WriteThrough *through, bool is_dialled) {
    *through = (WriteThrough){.fd = -1, .n_handed = is_dialled};
}

void write_through_open(WriteThrough *through, int fd) {
    through->fd = fd;
}

void write_through_close(WriteThrough *through) {
    fd_close(&through->fd);
}

/* In this order, an acknowledgement that comes in between can only make the sum too small. */
static bool kernel_has_all(const WriteThrough *through) {
    struct tcp_info info = {0};
    socklen_t size = sizeof info;
    int unacknowledged = 0;
    return getsockopt(through->fd, IPPROTO_TCP, TCP_INFO, &info, &size) == 0 &&
           ioctl(through->fd, SIOCOUTQ, &unacknowledged) == 0 &&
           info.tcpi_bytes_acked + (uint64_t)unacknowledged == through->n_handed;
}

size_t write_through_send(WriteThrough *through, WireBytes bytes) {
    if (through->fd < 0)
        return 0;
    through->is_clear = through->is_clear || kernel_has_all(through);
    /* An error is left for libzmq to meet and report. */
    const ssize_t n = through->is_clear
                          ? send(through->fd, bytes.data, bytes.size, MSG_DONTWAIT | MSG_NOSIGNAL)
                          : 0;
    const size_t size = (size_t)MAX(n, 0);
    through->n_handed += size;
    return size;
}

void write_through_note_queued(WriteThrough *through, size_t size) {
    through->n_handed += size;
    through->is_clear = false;
}
