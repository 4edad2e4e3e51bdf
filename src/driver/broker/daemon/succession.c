#include "driver/broker/daemon/succession.h"
#include "base/socket.h"
#include "driver/broker/closer.h"
#include "driver/broker/daemon/snapshot.h"
#include <errno.h>

/* The first byte of each message. Brokers of different releases exchange these. */
typedef enum Step {
    STEP_ASK = 1,  /* with the channel */
    STEP_RECORDS,  /* a piece of the snapshot's records follows */
    STEP_FDS,      /* with some of its descriptors */
    STEP_END,      /* that was all */
    STEP_RESTORED, /* from the successor */
    STEP_LEAVING,
} Step;

enum {
    PIECE_SIZE = 32 << 10,
    /* For each message. The old broker serves nobody while it waits. */
    TIMEOUT_SECONDS = 10,
};

static int send_step(int socket, Step step, const int *fds, size_t count) {
    const uint8_t byte = (uint8_t)step;
    const ssize_t sent = socket_send(socket, &byte, sizeof byte, fds, count, 0);
    return sent < 0 ? (int)sent : 0;
}

static int await_step(int channel, Step step) {
    uint8_t byte = 0;
    const ssize_t got = TEMP_FAILURE_RETRY(recv(channel, &byte, sizeof byte, 0));
    return got < 0 ? -errno : byte == step ? 0 : -ECONNRESET;
}

static void limit_waits(int channel) {
    const struct timeval limit = {.tv_sec = TIMEOUT_SECONDS};
    setsockopt(channel, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
    setsockopt(channel, SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
}

static int send_snapshot(int channel, const Snapshot *snapshot) {
    uint8_t message[1 + PIECE_SIZE] = {STEP_RECORDS};
    for (size_t at = 0; at < snapshot->records.size; at += PIECE_SIZE) {
        const size_t size = MIN(snapshot->records.size - at, PIECE_SIZE);
        memcpy(message + 1, snapshot->records.data + at, size);
        const ssize_t sent = socket_send(channel, message, 1 + size, NULL, 0, 0);
        if (sent < 0)
            return (int)sent;
    }
    const int *fds = (const int *)snapshot->fds.data;
    const size_t count = snapshot->fds.size / sizeof *fds;
    int r = 0;
    for (size_t at = 0; r == 0 && at < count; at += SOCKET_MAX_FDS)
        r = send_step(channel, STEP_FDS, fds + at, MIN(count - at, SOCKET_MAX_FDS));
    return r ?: send_step(channel, STEP_END, NULL, 0);
}

static int receive_snapshot(int channel, Snapshot *snapshot) {
    for (;;) {
        uint8_t message[1 + PIECE_SIZE];
        int fds[SOCKET_MAX_FDS];
        size_t count = ARRAY_SIZE(fds);
        const ssize_t got = socket_receive(channel, message, sizeof message, fds, &count, 0);
        if (got <= 0)
            return got < 0 ? (int)got : -ECONNRESET;
        if (message[0] == STEP_END)
            return 0;
        if (message[0] != STEP_RECORDS && message[0] != STEP_FDS)
            return -EPROTO;
        if (buffer_append(&snapshot->records, message + 1, (size_t)got - 1) < 0 ||
            buffer_append(&snapshot->fds, fds, count * sizeof *fds) < 0)
            return -ENOMEM;
    }
}

int succession_hand_over(Broker *broker, int succession_fd) {
    uint8_t step = 0;
    AUTO_CLOSE int channel = -1;
    size_t count = 1;
    const ssize_t got = socket_receive(succession_fd, &step, 1, &channel, &count, MSG_DONTWAIT);
    if (got <= 0 || step != STEP_ASK || count != 1)
        return got < 0 ? (int)got : got == 0 ? -ENOTCONN : -EPROTO;
    /* A page that only our mapping can write to would be of no use to the successor. */
    if (broker->writable_presence_fd < 0)
        return -ENOTSUP;
    limit_waits(channel);

    CLEANUP(snapshot_deinit) Snapshot snapshot = {0};
    int r = snapshot_save(&snapshot, broker) ?: send_snapshot(channel, &snapshot);
    if (r == 0)
        r = await_step(channel, STEP_RESTORED) ?: send_step(channel, STEP_LEAVING, NULL, 0);
    if (r < 0)
        return r;
    /* A closer that hangs would keep these open, and so keep them in the successor's epoll set. */
    for (size_t i = 0; i < snapshot.fds.size / sizeof(int); i++)
        close(((const int *)snapshot.fds.data)[i]);
    closer_abandon_all(broker);
    return 0;
}

int succession_take_over(Broker *broker, int predecessor_fd) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    AUTO_CLOSE int channel = ends[0];
    int r = send_step(predecessor_fd, STEP_ASK, &ends[1], 1);
    close(ends[1]);

    CLEANUP(snapshot_deinit) Snapshot snapshot = {0};
    if (r == 0)
        r = receive_snapshot(channel, &snapshot) ?: snapshot_restore(broker, &snapshot);
    return r ?: send_step(channel, STEP_RESTORED, NULL, 0) ?: await_step(channel, STEP_LEAVING);
}
