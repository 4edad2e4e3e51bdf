/*
 * Each look-up has its own thread, so one slow name delays no other. The thread shares nothing
 * with the loop but a socket, which makes cancelling as simple as closing that.
 */
#include "bridge/transport/resolver.h"
#include "base/thread.h"
#include <errno.h>
#include <netdb.h>
#include <string.h>

typedef struct Question {
    int fd;
    char host[];
} Question;

bool resolved_has(const Resolved *resolved, const char *host) {
    for (size_t i = 0; i < resolved->count; i++)
        if (strcmp(resolved->hosts[i], host) == 0)
            return true;
    return false;
}

void resolve_now(Resolved *resolved, const char *host, bool numeric_only) {
    const struct addrinfo hints = {.ai_flags = numeric_only ? AI_NUMERICHOST : 0,
                                   .ai_socktype = SOCK_STREAM};
    struct addrinfo *all;
    *resolved = (Resolved){.error = getaddrinfo(host, NULL, &hints, &all)};
    if (resolved->error != 0)
        return;
    for (const struct addrinfo *one = all; one && resolved->count < RESOLVER_MAX_ADDRESSES;
         one = one->ai_next) {
        char *text = resolved->hosts[resolved->count];
        if (getnameinfo(one->ai_addr, one->ai_addrlen, text, NUMERIC_HOST_SIZE, NULL, 0,
                        NI_NUMERICHOST) == 0 &&
            !resolved_has(resolved, text))
            resolved->count++;
    }
    freeaddrinfo(all);
    if (resolved->count == 0)
        resolved->error = EAI_NONAME;
}

static void *answer(void *argument) {
    Question *question = argument;
    Resolved resolved;
    resolve_now(&resolved, question->host, false);
    const int fd = question->fd;
    free(question);
    send(fd, &resolved, sizeof resolved, MSG_NOSIGNAL);
    close(fd);
    return NULL;
}

static void on_answer(LoopWatch *watch, UNUSED uint32_t events) {
    Resolver *resolver = CONTAINER_OF(watch, Resolver, watch);
    Resolved resolved;
    if (recv(watch->fd, &resolved, sizeof resolved, MSG_DONTWAIT) != sizeof resolved)
        resolved = (Resolved){.error = EAI_AGAIN};
    resolver_cancel(resolver);
    resolver->callback(resolver, &resolved);
}

/* Takes `fd`, whatever the result. */
static int start_look_up(const char *host, int fd) {
    const size_t size = strlen(host) + 1;
    Question *question = malloc(sizeof *question + size);
    int r = -ENOMEM;
    if (question) {
        question->fd = fd;
        memcpy(question->host, host, size);
        r = thread_start(NULL, 0, answer, question);
    }
    if (r == 0)
        return 0;
    free(question);
    close(fd);
    return r;
}

int resolver_start(Resolver *resolver, Loop *loop, const char *host, ResolverCallback *callback) {
    int fds[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, fds) < 0)
        return -errno;
    resolver->callback = callback;
    int r = start_look_up(host, fds[1]);
    if (r == 0)
        r = loop_watch_start(&resolver->watch, loop, fds[0], EPOLLIN, on_answer);
    if (r < 0)
        close(fds[0]);
    return r;
}

bool resolver_is_busy(const Resolver *resolver) {
    return resolver->watch.loop != NULL;
}

void resolver_cancel(Resolver *resolver) {
    if (!resolver_is_busy(resolver))
        return;
    loop_watch_stop(&resolver->watch);
    close(resolver->watch.fd);
}
