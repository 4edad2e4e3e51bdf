#include "driver/endpoint/broker-client/broker-request.h"
#include "driver/endpoint/waiting/wait.h"
#include <errno.h>

enum {
    BACKED_UP = 8 << 20
};

typedef struct Question {
    List entry;
    Waiter waiter;
    Answer answer;
} Question;

void ask_tell(Endpoint *endpoint, RequestType type, Request request, const void *tail,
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

bool ask_is_backed_up(const Endpoint *endpoint) {
    return link_is_open(&endpoint->broker) && ring_backlog(&endpoint->broker.out) > BACKED_UP;
}

int ask(Endpoint *endpoint, RequestType type, Request request, const void *tail, size_t size,
        Answer *answer) {
    if (!link_is_open(&endpoint->broker))
        return -ECONNREFUSED;
    Question question = {.answer.question = request.question = ++endpoint->last_serial};
    list_append(&endpoint->questions, &question.entry);
    ask_tell(endpoint, type, request, tail, size);
    endpoint->callee_cpu = endpoint->broker.cpu;
    wait_for_signal(endpoint, &question.waiter, WAIT_BROKER);
    list_unlink(&question.entry);
    if (answer)
        *answer = question.answer;
    return question.answer.error;
}

void ask_take_answer(Endpoint *endpoint, const Answer *answer) {
    LIST_FOR_EACH (question, &endpoint->questions, Question, entry) {
        if (question->answer.question == answer->question) {
            question->answer = *answer;
            list_unlink(&question->entry);
            wait_signal(endpoint, &question->waiter);
            return;
        }
    }
}

void ask_fail_all(Endpoint *endpoint) {
    LIST_FOR_EACH (question, &endpoint->questions, Question, entry)
        ask_take_answer(endpoint,
                        &(Answer){.question = question->answer.question, .error = -ECONNREFUSED});
}
