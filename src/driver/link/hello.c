#include "driver/link/hello.h"
#include "base/macros.h"
#include "base/paths.h"
#include "base/socket.h"
#include <errno.h>
#include <sys/socket.h>

static int connect_to_broker(const char *runtime_dir) {
    char found[PATH_MAX];
    const int r = runtime_dir ? 0 : paths_find_runtime_dir(found);
    return r < 0 ? r : socket_connect(runtime_dir ?: found, RUNTIME_BROKER_SOCKET, SOCK_STREAM);
}

/* `hello` is the start of `size` bytes. */
static int send_hello(int socket, Hello *hello, size_t size, int presence_fd) {
    /* A broker that refuses says why and hangs up, perhaps before this is sent. */
    hello->version = CONTROL_VERSION;
    const ssize_t sent = socket_send(socket, hello, size, &presence_fd, presence_fd >= 0, 0);
    return sent < 0 && sent != -EPIPE ? (int)sent : 0;
}

int hello_send(int socket, Hello hello, int presence_fd) {
    return send_hello(socket, &hello, sizeof hello, presence_fd);
}

int hello_receive(int socket, Welcome *welcome, int *fds, size_t count) {
    size_t received = count;
    const ssize_t got = socket_receive(socket, welcome, sizeof *welcome, fds, &received, 0);
    if (got == sizeof *welcome && welcome->error == 0 && received == count)
        return 0;
    while (received > 0)
        close(fds[--received]);
    if (got == sizeof *welcome && welcome->error < 0)
        return welcome->error;
    return got == -EMFILE || got == -EAGAIN ? (int)got : -ECONNREFUSED;
}

static int exchange(const char *runtime_dir, Hello *hello, size_t size, Welcome *welcome, int *fds,
                    size_t count) {
    AUTO_CLOSE int socket = connect_to_broker(runtime_dir);
    if (socket < 0)
        return socket;
    const int r = send_hello(socket, hello, size, -1) ?: hello_receive(socket, welcome, fds, count);
    return r < 0 ? r : fd_take(&socket);
}

int hello_exchange(const char *runtime_dir, Hello hello, Welcome *welcome, int *fds, size_t count) {
    return exchange(runtime_dir, &hello, sizeof hello, welcome, fds, count);
}

int hello_ask_about_device(const char *runtime_dir, DeviceAction action,
                           const DeviceRequest *request, Welcome *welcome) {
    struct {
        Hello hello;
        DeviceRequest request;
    } message = {{.kind = HELLO_DEVICE, .subject = action}, *request};
    int none = -1;
    AUTO_CLOSE int socket =
        exchange(runtime_dir, &message.hello, sizeof message, welcome, &none, 0);
    return MIN(socket, 0);
}
