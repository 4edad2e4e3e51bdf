#include "driver/link/hello.h"
#include "base/macros.h"
#include "base/paths.h"
#include "base/socket.h"
#include <errno.h>
#include <sys/socket.h>

int hello_exchange(const char *runtime_dir, Hello hello, int presence_fd, Welcome *welcome,
                   int *fds, size_t count) {
    AUTO_CLOSE int socket = socket_connect(runtime_dir, RUNTIME_BROKER_SOCKET, SOCK_STREAM);
    if (socket < 0)
        return socket;
    /* A broker that refuses says why and hangs up, perhaps before this is sent. */
    hello.version = CONTROL_VERSION;
    const ssize_t sent =
        socket_send(socket, &hello, sizeof hello, &presence_fd, presence_fd >= 0, 0);
    if (sent < 0 && sent != -EPIPE)
        return (int)sent;

    size_t received = count;
    const ssize_t got = socket_receive(socket, welcome, sizeof *welcome, fds, &received, 0);
    if (got == sizeof *welcome && welcome->error == 0 && received == count)
        return fd_take(&socket);
    while (received > 0)
        close(fds[--received]);
    if (got == sizeof *welcome && welcome->error < 0)
        return welcome->error;
    return got == -EMFILE ? -EMFILE : -ECONNREFUSED;
}
