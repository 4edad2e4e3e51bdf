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

int link_init(Link *link, int socket, int memory_fd, int presence_fd, size_t segment_size,
              bool first) {
    uint8_t *memory = memory_map(memory_fd, link_memory_size(segment_size), PROT_READ | PROT_WRITE);
    if (!memory)
        return -errno;
    const Presence *presence = memory_map(presence_fd, PRESENCE_SIZE, PROT_READ);
    if (!presence) {
        const int error = errno;
        munmap(memory, link_memory_size(segment_size));
        return -error;
    }

    link_socket_init(socket);
    LinkSide *sides = (LinkSide *)memory;
    uint8_t *rings[] = {memory + LINK_HEADER_SIZE, memory + LINK_HEADER_SIZE + 2 * segment_size};
    const size_t me = first ? 0 : 1;
    const size_t other = 1 - me;
    *link = (Link){
        .socket = socket,
        .memory = memory,
        .mine = &sides[me],
        .theirs = &sides[other],
        .presence = presence,
        .out = {.segments = rings[me],
                .segment_size = segment_size,
                .progress = &sides[other].progress},
        .in = {.segments = rings[other],
               .segment_size = segment_size,
               .progress = &sides[me].progress},
        .rung_for = ATTENTION_ATTENDING,
        .cpu = -1,
    };
    return 0;
}

void link_deinit(Link *link) {
    if (!link_is_open(link))
        return;
    munmap(link->memory, link_memory_size(link->in.segment_size));
    munmap((void *)link->presence, PRESENCE_SIZE);
    link_socket_close(&link->socket);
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

void link_ring(Link *link, uint32_t state) {
    static const uint8_t doorbell = 0;
    if (presence_attention(state) == ATTENTION_ATTENDING || state == link->rung_for)
        return;
    /* A full socket means that a wake-up is on its way, and a broken one shows as a hang-up. */
    link->rung_for = state;
    atomic_store_explicit(&link->mine->doorbells, link->doorbells_sent + 1, memory_order_relaxed);
    link->doorbells_sent += send(link->socket, &doorbell, 1, MSG_DONTWAIT | MSG_NOSIGNAL) == 1;
}

/* Takes the doorbell bytes off the socket. True if a carrier is next. */
static bool take_doorbells(int socket) {
    uint8_t bytes[LINK_DRAIN_SIZE];
    const ssize_t seen = recv(socket, bytes, sizeof bytes, MSG_DONTWAIT | MSG_PEEK);
    ssize_t doorbells = 0;
    while (doorbells < seen && bytes[doorbells] == 0)
        doorbells++;
    if (doorbells > 0)
        link_socket_receive(socket, bytes, (size_t)doorbells, NULL, 0);
    return doorbells < seen;
}

bool link_skip_doorbells(Link *link) {
    const uint32_t sent = atomic_load_explicit(&link->theirs->doorbells, memory_order_relaxed);
    if (take_doorbells(link->socket))
        return true;
    link->doorbells_drained = sent;
    return false;
}

void link_drain(Link *link) {
    const uint32_t sent = atomic_load_explicit(&link->theirs->doorbells, memory_order_relaxed);
    if (sent - link->doorbells_drained >= LINK_DRAIN_AFTER)
        link_skip_doorbells(link);
}

bool link_has_hung_up(const Link *link) {
    struct pollfd watch = {.fd = link->socket, .events = POLLRDHUP};
    return TEMP_FAILURE_RETRY(poll(&watch, 1, 0)) > 0;
}

int link_send_fds(Link *link, const int *fds, size_t count) {
    static const uint8_t carrier = LINK_CARRIER;
    const ssize_t sent = socket_send(link->socket, &carrier, 1, fds, count, MSG_DONTWAIT);
    return sent < 0 ? (int)sent : 0;
}

int link_receive_fds(Link *link, int *fds, size_t count) {
    if (!link_skip_doorbells(link))
        return -EBADMSG;
    uint8_t carrier = 0;
    const ssize_t got = link_socket_receive(link->socket, &carrier, 1, fds, count);
    link_drain(link);
    return got == 1 ? 0 : got == -EMFILE ? -EMFILE : -EBADMSG;
}

void link_socket_init(int socket) {
    /* Otherwise a read skips an out-of-band byte, and closes its descriptors on this thread. */
    const int on = 1;
    setsockopt(socket, SOL_SOCKET, SO_OOBINLINE, &on, sizeof on);
}

ssize_t link_socket_receive(int socket, void *bytes, size_t size, int *fds, size_t count) {
    /* There is room for all, since any that the kernel dropped would be closed on this thread. */
    int received[SOCKET_MAX_FDS];
    size_t n_received = SOCKET_MAX_FDS;
    const ssize_t got = socket_receive(socket, bytes, size, received, &n_received, MSG_DONTWAIT);
    if (got > 0 && n_received == count) {
        for (size_t i = 0; i < count; i++)
            fds[i] = received[i];
        return got;
    }
    safe_close(received, n_received);
    return got < 0 ? got : -EBADMSG;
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
