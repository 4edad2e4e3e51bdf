#include "driver/endpoint/broker-client/pending-release.h"
#include "driver/endpoint/broker-client/broker-request.h"
#include "driver/endpoint/waiting/wait.h"

struct Debt {
    NodeId node;
    UT_hash_handle by_node;
    uint64_t grants;
    uint64_t strong_grants;
};

TABLE_DEFINE(debt_table, Debt, node, by_node)

static void release(Endpoint *endpoint, NodeId node, uint64_t grants, uint64_t strong_grants) {
    ask_tell(endpoint, REQUEST_RELEASE, (Request){.node = node, .a = grants, .b = strong_grants},
             NULL, 0);
}

static Debt *debt_new(Endpoint *endpoint, NodeId node) {
    Debt *debt = malloc(sizeof *debt);
    if (!debt)
        return NULL;
    *debt = (Debt){.node = node};
    if (debt_table_add(&endpoint->debts, debt))
        return debt;
    free(debt);
    return NULL;
}

static void debt_free(Endpoint *endpoint, Debt *debt) {
    debt_table_remove(&endpoint->debts, debt);
    free(debt);
}

void debt_add(Endpoint *endpoint, NodeId node, uint64_t grants, uint64_t strong_grants) {
    if (endpoint->closing)
        return;
    Debt *debt = debt_table_find(endpoint->debts, node);
    if (!debt && ask_is_backed_up(endpoint))
        debt = debt_new(endpoint, node);
    if (!debt) {
        release(endpoint, node, grants, strong_grants);
        return;
    }
    debt->grants += grants;
    debt->strong_grants += strong_grants;
    wait_plan_chores(endpoint);
}

void debt_pay(Endpoint *endpoint) {
    TABLE_FOR_EACH (debt, endpoint->debts, Debt, by_node) {
        if (ask_is_backed_up(endpoint)) {
            wait_plan_chores(endpoint);
            return;
        }
        release(endpoint, debt->node, debt->grants, debt->strong_grants);
        debt_free(endpoint, debt);
    }
}

void debt_free_all(Endpoint *endpoint) {
    TABLE_FOR_EACH (debt, endpoint->debts, Debt, by_node)
        debt_free(endpoint, debt);
}
