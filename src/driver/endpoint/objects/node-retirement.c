#include "driver/endpoint/objects/node-retirement.h"
#include "driver/endpoint/objects/binder-node.h"

static void send_batch(ObjectTables *tables) {
    Retirement *retirement = &tables->retirement;
    uint64_t serials[MAX_RETIRED];
    LIST_FOR_EACH (node, &retirement->nodes, BinderNode, work.entry) {
        serials[retirement->sent++] = node->serial;
        if (retirement->sent == MAX_RETIRED)
            break;
    }
    if (retirement->sent == 0)
        return;
    retirement->question = ++tables->broker->last_serial;
    broker_notify(tables->broker, REQUEST_RETIRE, (Request){.question = retirement->question},
                  serials, retirement->sent * sizeof *serials);
}

void retirement_add(BinderNode *node) {
    Retirement *retirement = &node->tables->retirement;
    if (node->retired)
        return;
    node_retire(node);
    list_append(&retirement->nodes, &node->work.entry);
    if (retirement->sent == 0)
        send_batch(node->tables);
}

bool retirement_take_answer(ObjectTables *tables, const Answer *answer) {
    Retirement *retirement = &tables->retirement;
    if (answer->question != retirement->question)
        return false;
    /* A batch for which the broker had no memory goes again. */
    for (size_t i = 0; i < retirement->sent && answer->error == 0; i++)
        node_finish_retiring(LIST_POP(&retirement->nodes, BinderNode, work.entry));
    retirement->sent = 0;
    send_batch(tables);
    return true;
}
