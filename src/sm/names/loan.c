#include "sm/names/loan.h"
#include "base/clock.h"
#include "sm/names/feed.h"
#include "sm/names/notification.h"

/* Look-ups of one name in this time share one question to the bridge. */
#define LOAN_TIME NS_PER_SECOND
#define BRIDGE_TIMEOUT (3 * NS_PER_SECOND)

enum {
    /* One look-up asks again when a node goes and the next takes over, or a proxy dies at once. */
    MAX_QUESTIONS = 8,
};

/* It names its offer, which may go meanwhile. */
typedef struct Loan {
    List link;
    uint64_t end;
    size_t node_offset;
    char name[]; /* and then the node's */
} Loan;

static void on_proxy_death(UNUSED Manager *manager, Hold *hold) {
    hold_drop(hold);
}

void loan_ask(Manager *manager, Offer *offer) {
    if (!offer->is_asked)
        offer->is_asked =
            feeds_demand(manager, offer->key.entry->name, offer->key.node->name, RECORD_LOAN);
}

static Loan *loan_new(const Manager *manager, const NameRecord *record) {
    const size_t name_size = strlen(record->name) + 1;
    const size_t node_size = strlen(record->node) + 1;
    Loan *loan = malloc(sizeof *loan + name_size + node_size);
    if (!loan)
        return NULL;
    *loan = (Loan){.end = manager->now + LOAN_TIME, .node_offset = name_size};
    memcpy(loan->name, record->name, name_size);
    memcpy(loan->name + name_size, record->node, node_size);
    return loan;
}

void loan_accept(Manager *manager, const NameRecord *record) {
    Offer *offer = registry_find_offer(&manager->registry, record->name, record->node);
    if (!offer || !offer->is_on_loan)
        return;
    offer->is_asked = false;
    Loan *loan = loan_new(manager, record);
    if (!loan ||
        hold_take(&offer->hold, &manager->refs, &record->binder.object, on_proxy_death) < 0) {
        free(loan);
        return;
    }
    list_append(&manager->loans, &loan->link);
    notifications_catch_up(manager, offer);
}

int loan_find(Manager *manager, const Target *target, Offer **result) {
    const uint64_t deadline = manager->now + BRIDGE_TIMEOUT;
    *result = NULL;
    for (unsigned n_questions = 0;;) {
        Offer *offer = registry_find_offer(&manager->registry, target->name, target->node);
        if (!offer || !offer_lacks_binder(offer)) {
            *result = offer;
            return 0;
        }
        if (!offer->is_asked && n_questions++ == MAX_QUESTIONS)
            return -ETIMEDOUT;
        loan_ask(manager, offer);
        if (manager->now >= deadline && !manager->bridge_is_silent) {
            manager->bridge_is_silent = true;
            /* The question or its answer may have been lost, so the next look-up asks again. */
            offer->is_asked = false;
            log_warning("the bridge does not answer, so other nodes' names cannot be looked up");
        }
        const uint64_t now =
            manager->bridge_is_silent ? UINT64_MAX : platform_wait(manager->platform, deadline);
        if (now == UINT64_MAX)
            return -ETIMEDOUT;
        manager->now = now;
        refs_reap(&manager->refs, manager);
    }
}

uint64_t loans_run(Manager *manager) {
    LIST_FOR_EACH (loan, &manager->loans, Loan, link) {
        if (loan->end > manager->now)
            return loan->end;
        Offer *offer =
            registry_find_offer(&manager->registry, loan->name, loan->name + loan->node_offset);
        if (offer && offer->is_on_loan)
            hold_drop(&offer->hold);
        list_unlink(&loan->link);
        free(loan);
    }
    return UINT64_MAX;
}

void loans_deinit(Manager *manager) {
    for (Loan *loan; (loan = LIST_POP(&manager->loans, Loan, link));)
        free(loan);
}
