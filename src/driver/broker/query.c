#include "driver/broker/query.h"
#include "base/clock.h"
#include "driver/broker/binder-node.h"
#include "driver/broker/view.h"
#include <errno.h>

enum {
    MAX_QUERIES_PER_PROC = 256,
    MAX_VIEWS_PER_USER = 8,
    MAX_VIEW_BYTES = 16 << 20,
};

static const uint64_t query_timeout = 500 * NS_PER_MS;

static Query *query_new(Proc *asker, uint64_t question, QueryKind kind, uint64_t subject) {
    Query *query = asker->own_queries < MAX_QUERIES_PER_PROC ? malloc(sizeof *query) : NULL;
    if (!query)
        return NULL;
    *query = (Query){
        .asker = asker,
        .event = {.query = ++asker->broker->last_id, .subject = subject, .kind = kind},
        .deadline = clock_now() + query_timeout,
        .answer.question = question,
    };
    asker->own_queries++;
    list_append(&asker->broker->queries, &query->in_broker);
    return query;
}

static void query_free(Query *query) {
    query->asker->own_queries--;
    list_unlink(&query->in_broker);
    buffer_deinit(&query->awaited);
    buffer_deinit(&query->reports);
    free(query);
}

static void query_ask(Query *query, Proc *proc) {
    if (proc->overdue_queries == 0 && !(proc->flags & PEER_EXITED) && !proc_is_congested(proc) &&
        buffer_append(&query->awaited, &proc->id, sizeof proc->id) == 0)
        proc_send(proc, EVENT_QUERY, WAKE_NOW, &query->event, sizeof query->event, NULL, 0);
}

static void query_finish(Query *query) {
    if (query->event.kind == QUERY_VIEW)
        view_send(query->asker, (InspectView)query->event.subject, query->answer.report.pid,
                  &query->reports);
    else
        proc_answer(query->asker, &query->answer);
    query_free(query);
}

static int query_settle(Query *query) {
    if (query->awaited.size == 0)
        query_finish(query);
    return 0;
}

/* False if the query was not waiting for it. */
static bool query_stop_awaiting(Query *query, const Proc *proc) {
    uint64_t *ids = (uint64_t *)query->awaited.data;
    const size_t count = query->awaited.size / sizeof *ids;
    for (size_t i = 0; i < count; i++) {
        if (ids[i] == proc->id) {
            ids[i] = ids[count - 1];
            query->awaited.size -= sizeof *ids;
            return true;
        }
    }
    return false;
}

int query_node(Proc *asker, uint64_t question, const BrokerNode *node) {
    Query *query = query_new(asker, question, QUERY_NODE, node->id.serial);
    if (!query)
        return -ENOMEM;
    query->answer.report.strong = node->strong_holders;
    if (node->owner) {
        query->answer.report.pid = node->owner->pid;
        query_ask(query, node->owner);
    }
    return query_settle(query);
}

int query_pending(Proc *asker, uint64_t question, pid_t pid) {
    Query *query = query_new(asker, question, QUERY_PENDING, 0);
    if (!query)
        return -ENOMEM;
    TABLE_FOR_EACH (proc, asker->broker->procs, Proc, by_id) {
        if (proc->pid != pid || !link_is_open(&proc->link))
            continue;
        query->answer.a |= proc->got_call_frozen;
        query->answer.b |= proc->got_oneway_frozen;
        query_ask(query, proc);
    }
    return query_settle(query);
}

/* `pid` is as for view_send. */
static int start_view(Proc *asker, InspectView view, pid_t pid) {
    unsigned running = 0;
    LIST_FOR_EACH (other, &asker->broker->queries, Query, in_broker)
        running += other->event.kind == QUERY_VIEW && other->asker->user == asker->user;
    if (running >= MAX_VIEWS_PER_USER)
        return -EBUSY;
    Query *query = query_new(asker, 0, QUERY_VIEW, view);
    if (!query)
        return -ENOMEM;
    query->answer.report.pid = pid;
    TABLE_FOR_EACH (proc, asker->broker->procs, Proc, by_id)
        if (view != INSPECT_FAILED_TRANSACTION_LOG && view_shows(asker, proc) &&
            (pid == 0 || proc->pid == pid))
            query_ask(query, proc);
    return query_settle(query);
}

int query_view(Proc *asker, InspectView view) {
    return start_view(asker, view, 0);
}

int query_process_log(Proc *asker, pid_t pid) {
    return start_view(asker, INSPECT_STATE, pid);
}

static void keep_report(Query *query, const Proc *proc, const Row *rows, size_t count) {
    const Report report = {proc->id, count};
    if (query->reports.size + count * sizeof *rows <=
            MAX_VIEW_BYTES * (proc_is_trusted(proc) ? 2U : 1U) &&
        buffer_reserve(&query->reports, sizeof report + count * sizeof *rows) == 0) {
        buffer_append(&query->reports, &report, sizeof report);
        buffer_append(&query->reports, rows, count * sizeof *rows);
    }
}

static void take_node(NodeReport *report, const uint64_t *values) {
    report->strong += (uint32_t)values[NODE_LOCAL_STRONG];
    report->weak = (uint32_t)values[NODE_LOCAL_WEAK];
    report->calls = values[NODE_CALLS];
    report->oneway_calls = values[NODE_ONEWAY_CALLS];
    report->pending = (uint32_t)values[NODE_PENDING];
    report->answered = 1;
}

void query_take_report(Proc *proc, uint64_t id, const Row *rows, size_t count) {
    LIST_FOR_EACH (query, &proc->broker->queries, Query, in_broker) {
        if (query->event.query != id || !query_stop_awaiting(query, proc))
            continue;
        if (query->event.kind == QUERY_VIEW)
            keep_report(query, proc, rows, count);
        else if (query->event.kind == QUERY_NODE && count == 1)
            take_node(&query->answer.report, rows->values);
        else if (query->event.kind == QUERY_PENDING && count == 1 && rows->values[0] > 0)
            query->answer.a |= FROZEN_INFO_PENDING;
        query_settle(query);
        return;
    }
    if (proc->overdue_queries > 0)
        proc->overdue_queries--;
}

uint64_t query_expire(Broker *broker, uint64_t now) {
    LIST_FOR_EACH (query, &broker->queries, Query, in_broker) {
        if (query->deadline > now)
            return query->deadline;
        const uint64_t *ids = (const uint64_t *)query->awaited.data;
        for (size_t i = 0; i < query->awaited.size / sizeof *ids; i++) {
            Proc *proc = proc_table_find(broker->procs, ids[i]);
            if (proc)
                proc->overdue_queries++;
        }
        query_finish(query);
    }
    return UINT64_MAX;
}

void query_forget(Proc *proc) {
    LIST_FOR_EACH (query, &proc->broker->queries, Query, in_broker) {
        if (query->asker == proc)
            query_free(query);
        else if (query_stop_awaiting(query, proc))
            query_settle(query);
    }
}
