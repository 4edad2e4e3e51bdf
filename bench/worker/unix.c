/* A stream on a Unix socket. */
#include "stream.h"

#include "base/socket.h"
#include <sys/socket.h>

#define SOCKET_NAME "echo"

struct Stream {
    int fd;
};

int stream_listen(const Order *order, UNUSED Outcome *outcome) {
    return must(socket_listen(order->folder, SOCKET_NAME, SOCK_STREAM, 0600), "listen");
}

Stream *stream_new_accepted(int fd) {
    Stream *stream = must_allocate(1, sizeof(*stream));
    stream->fd = fd;
    return stream;
}

Stream *stream_new_dialled(const Order *order) {
    return stream_new_accepted(
        must(socket_connect(order->folder, SOCKET_NAME, SOCK_STREAM), "connect"));
}

void stream_free(Stream *stream) {
    close(stream->fd);
    free(stream);
}

size_t stream_read(Stream *stream, void *bytes, size_t size) {
    return (size_t)must_libc(read(stream->fd, bytes, size), "read");
}

void stream_write(Stream *stream, const void *bytes, size_t size) {
    if ((size_t)must_libc(write(stream->fd, bytes, size), "write") != size)
        die("a write was cut short");
}
