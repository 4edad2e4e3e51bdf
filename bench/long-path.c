#include "long-path.h"

#include "base/clock.h"
#include "base/list.h"
#include "die.h"
#include <arpa/inet.h>
#include <fcntl.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <pthread.h>

enum {
    PACKET_SIZE = 64 << 10,
    /* How much may queue for the line, as the time that it takes to send. */
    MAX_QUEUE_NS = 100 * NS_PER_MS,
};

typedef struct Packet {
    List entry;
    uint64_t arrives_at;
    size_t size; /* 0: the end of the stream */
    uint8_t bytes[];
} Packet;

typedef struct Direction {
    int from;
    int to;
    List packets;
    uint64_t busy_until; /* the line */
    bool has_ended;
} Direction;

typedef struct Entrance {
    int listener;
    struct sockaddr_in target;
} Entrance;

static void start_thread(void *(*body)(void *), void *argument) {
    pthread_t thread;
    must(-pthread_create(&thread, NULL, body, argument), "start a thread");
    pthread_detach(thread);
}

static void take_packet(Direction *direction) {
    uint8_t bytes[PACKET_SIZE];
    const ssize_t received = recv(direction->from, bytes, sizeof(bytes), 0);
    const size_t size = (size_t)MAX(received, 0);
    const uint64_t now = clock_now();
    Packet *packet = must_allocate(1, sizeof(*packet) + size);
    direction->has_ended = size == 0;
    direction->busy_until =
        MAX(direction->busy_until, now) + size * NS_PER_SECOND / LONG_PATH_BYTES_PER_SECOND;
    packet->arrives_at = direction->busy_until + LONG_PATH_ROUND_TRIP_MS * NS_PER_MS / 2;
    packet->size = size;
    memcpy(packet->bytes, bytes, size);
    list_append(&direction->packets, &packet->entry);
}

/* Takes a packet if one comes before the first is due. */
static void await_packet(Direction *direction, const Packet *first, uint64_t now) {
    const uint64_t wait = first ? first->arrives_at - now : NS_PER_SECOND;
    const struct timespec timeout = {(time_t)(wait / NS_PER_SECOND), (long)(wait % NS_PER_SECOND)};
    const bool has_room = !direction->has_ended && direction->busy_until < now + MAX_QUEUE_NS;
    if (ppoll(&(struct pollfd){direction->from, POLLIN, 0}, has_room, &timeout, NULL) > 0)
        take_packet(direction);
}

static void *carry(void *argument) {
    AUTO_FREE Direction *direction = argument;
    while (!direction->has_ended || !list_is_empty(&direction->packets)) {
        const Packet *first = LIST_FIRST_OF(&direction->packets, Packet, entry);
        const uint64_t now = clock_now();
        if (!first || first->arrives_at > now) {
            await_packet(direction, first, now);
            continue;
        }
        AUTO_FREE Packet *due = LIST_POP(&direction->packets, Packet, entry);
        if (send(direction->to, due->bytes, due->size, MSG_NOSIGNAL) < 0)
            shutdown(direction->from, SHUT_RD);
    }
    shutdown(direction->to, SHUT_WR);
    close(direction->from);
    close(direction->to);
    return NULL;
}

static void start_direction(int from, int to) {
    const int on = 1;
    must_libc(setsockopt(to, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on)), "set TCP_NODELAY");
    Direction *direction = must_allocate(1, sizeof(*direction));
    direction->from = must_libc(fcntl(from, F_DUPFD_CLOEXEC, 0), "copy a descriptor");
    direction->to = must_libc(fcntl(to, F_DUPFD_CLOEXEC, 0), "copy a descriptor");
    list_init(&direction->packets);
    start_thread(carry, direction);
}

static int socket_new(void) {
    return must_libc(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0), "make a socket");
}

static void *admit(void *argument) {
    const Entrance *entrance = argument;
    for (;;) {
        AUTO_CLOSE int near =
            must_libc(accept4(entrance->listener, NULL, NULL, SOCK_CLOEXEC), "accept");
        AUTO_CLOSE int far = socket_new();
        if (connect(far, (const struct sockaddr *)&entrance->target, sizeof(entrance->target)) < 0)
            continue;
        start_direction(near, far);
        start_direction(far, near);
    }
    return NULL;
}

uint16_t long_path_open(const char *host, uint16_t port) {
    Entrance *entrance = must_allocate(1, sizeof(*entrance));
    *entrance = (Entrance){socket_new(), {.sin_family = AF_INET, .sin_port = htons(port)}};
    if (inet_pton(AF_INET, host, &entrance->target.sin_addr) != 1)
        die("%s is not an IPv4 address", host);
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof(address);
    must_libc(bind(entrance->listener, (struct sockaddr *)&address, size), "bind");
    must_libc(listen(entrance->listener, SOMAXCONN), "listen");
    must_libc(getsockname(entrance->listener, (struct sockaddr *)&address, &size),
              "learn the port");
    start_thread(admit, entrance);
    return ntohs(address.sin_port);
}
