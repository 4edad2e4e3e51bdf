#include "driver/endpoint/objects/node-retirement.h"
#include "driver/endpoint/broker-client/broker-request.h"
#include "driver/endpoint/objects/binder-node.h"

static void send_batch(Endpoint *endpoint) {
    Retirement *retirement = &endpoint->retirement;
    uint64_t serials[MAX_RETIRED];
    LIST_FOR_EACH (node, &retirement->nodes, BinderNode, work.entry) {
        serials[retirement->sent++] = node->serial;
        if (retirement->sent == MAX_RETIRED)
            break;
    }
    if (retirement->sent == 0)
        return;
    retirement->question = ++endpoint->last_serial;
    broker_notify(endpoint, REQUEST_RETIRE, (Request){.question = retirement->question}, serials,
                  retirement->sent * sizeof *serials);
}

void retirement_add(BinderNode *node) {
    Retirement *retirement = &node->endpoint->retirement;
    if (node->retired)
        return;
    node_retire(node);
    list_append(&retirement->nodes, &node->work.entry);
    if (retirement->sent == 0)
        send_batch(node->endpoint);
}

bool retirement_take_answer(Endpoint *endpoint, const Answer *answer) {
    Retirement *retirement = &endpoint->retirement;
    if (answer->question != retirement->question)
        return false;
    /* A batch for which the broker had no memory goes again. */
    for (size_t i = 0; i < retirement->sent && answer->error == 0; i++)
        node_finish_retiring(LIST_POP(&retirement->nodes, BinderNode, work.entry));
    retirement->sent = 0;
    send_batch(endpoint);
    return true;
}
