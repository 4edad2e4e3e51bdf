#include "driver/endpoint/broker-client/broker-request.h"
#include "driver/endpoint/waiting/wait.h"
#include <errno.h>

enum {
    BACKED_UP = 8 << 20
};

typedef struct PendingRequest {
    List entry;
    Waiter waiter;
    Answer answer;
} PendingRequest;

void broker_notify(Endpoint *endpoint, RequestType type, Request request, const void *tail,
                   size_t size) {
    Link *link = &endpoint->broker;
    if (!link_is_open(link))
        return;
    /* A lost request would leave the two sides at odds for good, so it ends the connection. */
    if (link_write(link, type, &request, sizeof request, tail, size) < 0)
        shutdown(link->socket, SHUT_RDWR);
    link_ring(link, link_look(link));
    wait_plan_trim(endpoint, link);
}

bool broker_is_backed_up(const Endpoint *endpoint) {
    return link_is_open(&endpoint->broker) && ring_backlog(&endpoint->broker.out) > BACKED_UP;
}

int broker_request(Endpoint *endpoint, RequestType type, Request request, const void *tail,
                   size_t size, Answer *answer) {
    if (!link_is_open(&endpoint->broker))
        return -ECONNREFUSED;
    PendingRequest pending = {.answer.question = request.question = ++endpoint->last_serial};
    list_append(&endpoint->pending_requests, &pending.entry);
    broker_notify(endpoint, type, request, tail, size);
    endpoint->callee_cpu = endpoint->broker.cpu;
    wait_for_signal(endpoint, &pending.waiter, WAIT_BROKER);
    list_unlink(&pending.entry);
    if (answer)
        *answer = pending.answer;
    return pending.answer.error;
}

void broker_request_take_answer(Endpoint *endpoint, const Answer *answer) {
    LIST_FOR_EACH (pending, &endpoint->pending_requests, PendingRequest, entry) {
        if (pending->answer.question == answer->question) {
            pending->answer = *answer;
            list_unlink(&pending->entry);
            wait_signal(endpoint, &pending->waiter);
            return;
        }
    }
}

void broker_request_fail_all(Endpoint *endpoint) {
    LIST_FOR_EACH (pending, &endpoint->pending_requests, PendingRequest, entry)
        broker_request_take_answer(
            endpoint, &(Answer){.question = pending->answer.question, .error = -ECONNREFUSED});
}
