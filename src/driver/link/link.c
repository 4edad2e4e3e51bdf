#include "driver/link/link.h"
#include "base/clock.h"
#include "base/macros.h"
#include "base/socket.h"
#include "driver/link/memory.h"
#include "driver/link/safe-close.h"
#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

static size_t mapped_size(const Link *link) {
    return link->is_windowed ? (size_t)getpagesize() : link_memory_size(link->in.segment_size);
}

static bool map_ring(const Link *link, Ring *ring, int memory_fd, size_t side) {
    for (size_t i = 0; i < ARRAY_SIZE(ring->windows); i++) {
        const size_t offset = LINK_HEADER_SIZE + (2 * side + i) * ring->segment_size;
        if (!link->is_windowed)
            ring->windows[i] = (Window){.start = link->memory + offset, .size = ring->segment_size};
        else if (!window_init(&ring->windows[i], memory_fd, offset, ring->segment_size))
            return false;
    }
    return true;
}

static void unmap(Link *link) {
    for (size_t i = 0; link->is_windowed && i < ARRAY_SIZE(link->in.windows); i++) {
        window_deinit(&link->in.windows[i]);
        window_deinit(&link->out.windows[i]);
    }
    if (link->memory)
        munmap(link->memory, mapped_size(link));
    if (link->presence)
        munmap((void *)link->presence, PRESENCE_SIZE);
}

int link_init_as(Link *link, int socket, int memory_fd, int presence_fd, LinkOptions options) {
    const Ring ring = {.segment_size = options.segment_size, .clock_offset = options.clock_offset};
    Link made = {
        .socket = socket,
        .is_windowed = options.prefers_windows && window_can_widen(),
        .out = ring,
        .in = ring,
        .rung_for = READER_WATCHING,
        .cpu = -1,
    };
    const size_t me = options.first ? 0 : 1;
    const size_t other = 1 - me;
    made.memory = memory_map(memory_fd, 0, mapped_size(&made), PROT_READ | PROT_WRITE);
    if (made.memory && map_ring(&made, &made.out, memory_fd, me) &&
        map_ring(&made, &made.in, memory_fd, other))
        made.presence = memory_map(presence_fd, 0, PRESENCE_SIZE, PROT_READ);
    if (!made.presence) {
        const int error = errno;
        unmap(&made);
        return -error;
    }

    link_socket_init(socket);
    LinkSide *sides = (LinkSide *)made.memory;
    made.mine = &sides[me];
    made.theirs = &sides[other];
    made.out.progress = &sides[other].progress;
    made.in.progress = &sides[me].progress;
    *link = made;
    return 0;
}

int link_init(Link *link, int socket, int memory_fd, int presence_fd, size_t segment_size,
              bool first) {
    return link_init_as(link, socket, memory_fd, presence_fd,
                        (LinkOptions){.segment_size = segment_size, .first = first});
}

static int close_socket(void *argument) {
    Link *link = argument;
    private_table_forget(link->table, link->socket);
    link_socket_close(&link->socket);
    return 0;
}

void link_deinit(Link *link) {
    if (!link_is_open(link))
        return;
    unmap(link);
    if (link->socket >= 0)
        private_table_run(link->table, close_socket, link);
    *link = (Link){.socket = -1};
}

int link_write(Link *link, unsigned type, const void *head, size_t head_size, const void *tail,
               size_t tail_size) {
    uint8_t *body = ring_reserve(&link->out, head_size + tail_size, 0);
    if (!body)
        return -ENOSPC;
    memcpy(body, head, head_size);
    if (tail_size > 0)
        memcpy(body + head_size, tail, tail_size);
    ring_publish(&link->out, (uint16_t)type, head_size + tail_size, clock_now());
    return 0;
}

uint32_t link_look(const Link *link) {
    presence_fence();
    return atomic_load_explicit(&link->presence->state, memory_order_relaxed);
}

static int send_doorbell(int socket, UNUSED void *argument) {
    static const uint8_t doorbell = 0;
    return send(socket, &doorbell, 1, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 ? -errno : 0;
}

void link_ring(Link *link, uint32_t state) {
    if (presence_reader_state(state) == READER_WATCHING || state == link->rung_for)
        return;
    /* A full socket means that a wake-up is on its way, and a broken one shows as a hang-up. */
    link->rung_for = state;
    atomic_store_explicit(&link->mine->doorbells, link->doorbells_sent + 1, memory_order_relaxed);
    link->doorbells_sent += private_table_use(link->table, link->socket, send_doorbell, NULL) == 0;
}

/* Takes the doorbell bytes off the socket. Returns 1 if a carrier is next, else 0 or -errno. */
static int take_doorbells(int socket) {
    uint8_t bytes[LINK_DRAIN_SIZE];
    const ssize_t seen = recv(socket, bytes, sizeof bytes, MSG_DONTWAIT | MSG_PEEK);
    if (seen < 0)
        return -errno;
    ssize_t doorbells = 0;
    while (doorbells < seen && bytes[doorbells] == 0)
        doorbells++;
    const ssize_t got =
        doorbells > 0 ? link_socket_receive(socket, bytes, (size_t)doorbells, NULL, 0) : 0;
    return file_is_lost((int)got) ? (int)got : doorbells < seen;
}

static int skip_doorbells(int socket, void *argument) {
    Link *link = argument;
    const uint32_t sent = atomic_load_explicit(&link->theirs->doorbells, memory_order_relaxed);
    const int r = take_doorbells(socket);
    if (r != 1 && !file_is_lost(r))
        link->doorbells_drained = sent;
    return r;
}

bool link_skip_doorbells(Link *link) {
    return skip_doorbells(link->socket, link) == 1;
}

static bool needs_draining(const Link *link) {
    const uint32_t sent = atomic_load_explicit(&link->theirs->doorbells, memory_order_relaxed);
    return sent - link->doorbells_drained >= LINK_DRAIN_AFTER;
}

void link_drain(Link *link) {
    if (needs_draining(link))
        private_table_use(link->table, link->socket, skip_doorbells, link);
}

static int poll_hang_up(void *watch) {
    return (int)TEMP_FAILURE_RETRY(poll(watch, 1, 0));
}

bool link_has_hung_up(const Link *link) {
    struct pollfd watch = {.fd = link->socket, .events = POLLRDHUP};
    return private_table_run(link->table, poll_hang_up, &watch) > 0;
}

static int shut_down(void *socket) {
    return shutdown(*(const int *)socket, SHUT_RDWR);
}

void link_shut_down(const Link *link) {
    int socket = link->socket;
    private_table_run(link->table, shut_down, &socket);
}

typedef struct FdBatch {
    Link *link;
    int *fds;
    size_t count;
    bool in_table;
    uid_t sender;
} FdBatch;

static int send_batch(int socket, const int *fds, size_t count) {
    static const uint8_t carrier = LINK_CARRIER;
    const ssize_t sent = socket_send(socket, &carrier, 1, fds, count, MSG_DONTWAIT);
    return sent < 0 ? (int)sent : 0;
}

static int forward_batch(void *argument) {
    const FdBatch *batch = argument;
    const int r = send_batch(batch->link->socket, batch->fds, batch->count);
    safe_close(batch->fds, batch->count);
    return r;
}

int link_send_fds(Link *link, const int *fds, size_t count) {
    const int socket = private_table_borrow(link->table, link->socket);
    int r = socket < 0 ? -EBADF : send_batch(socket, fds, count);
    if (!file_is_lost(r) || private_table_is_current(link->table))
        return r;
    int copies[SOCKET_MAX_FDS];
    if (count > ARRAY_SIZE(copies))
        return -EINVAL;
    memcpy(copies, fds, count * sizeof *fds);
    r = private_table_copy_in(link->table, copies, count);
    FdBatch batch = {.link = link, .fds = copies, .count = count};
    return r < 0 ? r : private_table_run(link->table, forward_batch, &batch);
}

static ssize_t receive_from(uid_t sender, int socket, void *bytes, size_t size, int *fds,
                            size_t count) {
    if (count == 0 && !safe_close_has_room(sender))
        return safe_close_quota->receive_bytes(socket, bytes, size);
    /* There is room for all, since any that the kernel dropped would be closed on this thread. */
    int received[SOCKET_MAX_FDS];
    size_t n_received = SOCKET_MAX_FDS;
    const ssize_t got = socket_receive(socket, bytes, size, received, &n_received, MSG_DONTWAIT);
    if (got > 0 && n_received == count) {
        for (size_t i = 0; i < count; i++)
            fds[i] = received[i];
        return got;
    }
    safe_close_from(sender, received, n_received);
    return got < 0 ? got : -EBADMSG;
}

static int receive_batch(int socket, void *argument) {
    FdBatch *batch = argument;
    const int next = skip_doorbells(socket, batch->link);
    if (next != 1)
        return file_is_lost(next) ? next : -EBADMSG;
    uint8_t carrier = 0;
    const int got = (int)receive_from(batch->sender, socket, &carrier, 1, batch->fds, batch->count);
    batch->in_table = private_table_is_current(batch->link->table);
    if (needs_draining(batch->link))
        skip_doorbells(socket, batch->link);
    return got == 1 ? 0 : got == -EMFILE || file_is_lost(got) ? got : -EBADMSG;
}

int link_fetch_fds(Link *link, uid_t sender, int *fds, size_t count, bool *in_table) {
    FdBatch batch = {.link = link, .count = count, .sender = sender};
    batch.fds = fds;
    const int r = private_table_use(link->table, link->socket, receive_batch, &batch);
    *in_table = batch.in_table;
    return r;
}

int link_receive_fds(Link *link, int *fds, size_t count) {
    bool in_table;
    return link_fetch_fds(link, UNWANTED_SENDER, fds, count, &in_table);
}

void link_socket_init(int socket) {
    /* Otherwise a read skips an out-of-band byte, and closes its descriptors on this thread. */
    const int on = 1;
    setsockopt(socket, SOL_SOCKET, SO_OOBINLINE, &on, sizeof on);
}

ssize_t link_socket_receive(int socket, void *bytes, size_t size, int *fds, size_t count) {
    return receive_from(UNWANTED_SENDER, socket, bytes, size, fds, count);
}

void link_socket_close(int *socket) {
    if (*socket < 0)
        return;
    /* Once it is shut down nothing more can arrive, so it is empty if only doorbell bytes were
     * there. */
    shutdown(*socket, SHUT_RDWR);
    int unread = 0;
    take_doorbells(*socket);
    if (ioctl(*socket, FIONREAD, &unread) == 0 && unread > 0)
        safe_close(socket, 1);
    else
        close(*socket);
    *socket = -1;
}
