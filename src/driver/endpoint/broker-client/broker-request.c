#include "driver/endpoint/broker-client/broker-request.h"
#include <errno.h>

enum {
    BACKED_UP = 8 << 20
};

typedef struct PendingRequest {
    List entry;
    Waiter waiter;
    Answer answer;
} PendingRequest;

static bool can_change_uid(void) {
    uid_t real;
    uid_t effective;
    uid_t saved;
    return getresuid(&real, &effective, &saved) < 0 || effective == 0 || real != effective ||
           saved != effective;
}

void broker_client_init(BrokerClient *broker, Waits *waits, bool uid_is_reported) {
    *broker = (BrokerClient){
        .waits = waits,
        .checks_uid = waits->program || (!uid_is_reported && can_change_uid()),
        .uid = program_uid(waits->program),
    };
    list_init(&broker->pending_requests);
}

void broker_notify(BrokerClient *broker, RequestType type, Request request, const void *tail,
                   size_t size) {
    Link *link = &broker->link;
    if (!link_is_open(link))
        return;
    /* A lost request would leave the two sides at odds for good, so it ends the connection. */
    if (link_write(link, type, &request, sizeof request, tail, size) < 0)
        link_shut_down(link);
    link_ring(link, link_look(link));
    wait_plan_trim(broker->waits, link);
}

bool broker_is_backed_up(const BrokerClient *broker) {
    return link_is_open(&broker->link) && ring_backlog(&broker->link.out) > BACKED_UP;
}

int broker_request(BrokerClient *broker, RequestType type, Request request, const void *tail,
                   size_t size, Answer *answer) {
    if (!link_is_open(&broker->link))
        return -ECONNREFUSED;
    PendingRequest pending = {.answer.question = request.question = ++broker->last_serial};
    list_append(&broker->pending_requests, &pending.entry);
    broker_notify(broker, type, request, tail, size);
    broker->waits->callee_cpu = broker->link.cpu;
    wait_for_signal(broker->waits, &pending.waiter, WAIT_BROKER);
    list_unlink(&pending.entry);
    if (answer)
        *answer = pending.answer;
    return pending.answer.error;
}

void broker_request_take_answer(BrokerClient *broker, const Answer *answer) {
    LIST_FOR_EACH (pending, &broker->pending_requests, PendingRequest, entry) {
        if (pending->answer.question == answer->question) {
            pending->answer = *answer;
            list_unlink(&pending->entry);
            wait_signal(broker->waits, &pending->waiter);
            return;
        }
    }
}

void broker_request_fail_all(BrokerClient *broker) {
    LIST_FOR_EACH (pending, &broker->pending_requests, PendingRequest, entry)
        broker_request_take_answer(
            broker, &(Answer){.question = pending->answer.question, .error = -ECONNREFUSED});
}
