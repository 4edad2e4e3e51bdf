#include "client/ipc/remote-failure.h"
#include "base/paths.h"
#include "base/socket.h"
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>

enum {
    TIMEOUT_MS = 500,
    ANSWER_SIZE = 512,
};

static bool may_be_bridges_failure(bm_object *proxy, int status) {
    Endpoint *endpoint = proxy->connection->device.endpoint;
    if (proxy->proxy.handle == 0 || (status != BM_DEAD_OBJECT && status != BM_FAILED_TRANSACTION &&
                                     status != BM_FDS_NOT_ALLOWED))
        return false;
    /* Further calls to a dead object do not reach the bridge. */
    if (status == BM_DEAD_OBJECT && atomic_exchange(&proxy->proxy.was_found_dead, true))
        return false;
    /* The kernel's driver does not tell who owns an object. */
    HandleTarget target;
    return !endpoint || (endpoint_describe_handle(endpoint, proxy->proxy.handle, &target) == 0 &&
                         target.is_remote);
}

/* The bridge writes its one line at once. */
static bool request_cause(const char *folder, uint32_t code, char answer[ANSWER_SIZE]) {
    AUTO_CLOSE int socket =
        socket_connect(folder, RUNTIME_BRIDGE_SOCKET, SOCK_STREAM | SOCK_NONBLOCK);
    const int length = snprintf(answer, ANSWER_SIZE, BRIDGE_CAUSE_WORD "%u\n", code);
    struct pollfd readable = {.fd = socket, .events = POLLIN};
    if (socket < 0 || socket_send(socket, answer, (size_t)length, NULL, 0, 0) != length ||
        poll(&readable, 1, TIMEOUT_MS) != 1)
        return false;
    const ssize_t size = read(socket, answer, ANSWER_SIZE);
    if (size <= 0 || answer[size - 1] != '\n')
        return false;
    answer[size - 1] = '\0';
    return strncmp(answer, BRIDGE_CAUSE_WORD, strlen(BRIDGE_CAUSE_WORD)) == 0;
}

int remote_failure_explain(bm_object *proxy, uint32_t code, int status) {
    const char *folder = proxy->connection->address.folder;
    char answer[ANSWER_SIZE];
    if (!folder[0] || !may_be_bridges_failure(proxy, status) ||
        !request_cause(folder, code, answer))
        return status;
    return error_set(status, "%s", answer + strlen(BRIDGE_CAUSE_WORD));
}
