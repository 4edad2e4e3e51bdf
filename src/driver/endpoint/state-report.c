#include "driver/endpoint/state-report.h"
#include "base/buffer.h"
#include "base/clock.h"
#include "driver/endpoint/broker-client/broker-request.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/peers/peer-process.h"
#include "driver/link/inspect.h"
#include <errno.h>

enum {
    /* With a broker this far behind, failures go unlogged. */
    LOG_BACKLOG = 64 << 10
};

static const uint64_t push_back_span = 100 * NS_PER_MS;

void report_arrival(const Transaction *transaction) {
    Endpoint *endpoint = transaction->endpoint;
    endpoint->log[endpoint->log_count++ % LOG_SIZE] = (LogEntry){
        .stamp = transaction->stamp,
        .serial = transaction->kind == CALL_REPLY ? 0 : transaction->message.target,
        .id = transaction->message.id,
        .code = transaction->message.code,
        .size = transaction->message.data_size,
        .from = transaction->from->pid,
        .kind = transaction->kind,
    };
}

static uint64_t tid_of(const Thread *thread) {
    return thread && !thread->is_virtual ? thread->key : 0;
}

void report_failure(const Thread *thread, CallKind kind, const Message *message,
                    const PeerProcess *peer, uint32_t handle, FailureReason reason) {
    Endpoint *endpoint = thread->endpoint;
    if (endpoint->closing || !link_is_open(&endpoint->broker) ||
        ring_backlog(&endpoint->broker.out) > LOG_BACKLOG)
        return;
    /* A sender that is pushed back tries again at once, and would fill the log with that alone. */
    if (kind == CALL_ONEWAY && reason.error == ENOSPC) {
        const uint64_t now = clock_now_coarse();
        if (now < endpoint->push_back_logged_at + push_back_span)
            return;
        endpoint->push_back_logged_at = now;
    }
    const Request request = {0};
    const Row row = {ROW_FAILURE,
                     {kind, message->id, tid_of(thread), peer ? peer->pid : 0,
                      kind == CALL_REPLY ? UINT64_MAX : handle, message->code, message->data_size,
                      outcome_command(reason.outcome), reason.error}};
    /* No doorbell: the broker reads its links before it shows a view. */
    link_write(&endpoint->broker, REQUEST_LOG_FAILURE, &request, sizeof request, &row, sizeof row);
    if (ring_backlog(&endpoint->broker.out) > LOG_BACKLOG / 16)
        link_ring(&endpoint->broker, link_look(&endpoint->broker));
}

static void add(Buffer *rows, Row row) {
    if (rows->size < MAX_ROWS * sizeof row)
        buffer_append(rows, &row, sizeof row);
}

static void add_node(Buffer *rows, const BinderNode *node) {
    add(rows, (Row){ROW_NODE,
                    {node->serial, node->pointer, node->holders, node->local_strong,
                     node->local_weak, node->calls, node->oneway_calls, node->pending_calls}});
}

static size_t list_length(const List *list) {
    size_t length = 0;
    for (const List *entry = list->next; entry != list; entry = entry->next)
        length++;
    return length;
}

static void add_objects(Buffer *rows, const Endpoint *endpoint) {
    add(rows, (Row){ROW_MAP,
                    {endpoint->map.size, endpoint->map.free_bytes, endpoint->oneway_bytes,
                     endpoint->max_threads, endpoint->started_threads}});
    TABLE_FOR_EACH (thread, endpoint->threads, Thread, by_key)
        add(rows, (Row){ROW_THREAD,
                        {tid_of(thread), thread->is_looper, thread->waiting,
                         list_length(&thread->work)}});
    TABLE_FOR_EACH (node, endpoint->nodes_by_serial, BinderNode, by_serial)
        add_node(rows, node);
    TABLE_FOR_EACH (ref, endpoint->refs, BinderRef, by_node)
        add(rows, (Row){ROW_REF,
                        {ref->handle, ref->node.proc, ref->node.serial, ref->strong, ref->weak,
                         !!(ref->flags & OBJECT_DEAD), ref->death != NULL}});
}

static void add_transactions(Buffer *rows, const Endpoint *endpoint) {
    TABLE_FOR_EACH (peer, endpoint->peers, PeerProcess, by_id) {
        LIST_FOR_EACH (call, &peer->calls, Call, in_peer)
            add(rows, (Row){ROW_OUTGOING,
                            {call->key.id, tid_of(call->thread), peer->pid, call->serial,
                             call->code, call->flags, call->stamp}});
    }
    LIST_FOR_EACH (transaction, &endpoint->transactions, Transaction, in_endpoint) {
        const Message *message = &transaction->message;
        if (transaction->needs_answer || transaction->kind == CALL_ONEWAY)
            add(rows, (Row){ROW_INCOMING,
                            {message->id, tid_of(transaction->server), transaction->from->pid,
                             message->target, message->code, message->flags, transaction->stamp,
                             message->data_size}});
    }
}

static void add_counts(Buffer *rows, const ObjectCounts *counts) {
    for (ObjectKind kind = KIND_NODE; kind < KIND_COUNT; kind++)
        add(rows, (Row){ROW_OBJECTS, {kind, counts->made[kind], counts->freed[kind]}});
}

static void add_commands(Buffer *rows, const CommandCount *counts) {
    for (size_t i = 0; i < COMMAND_NUMBERS; i++)
        if (counts[i].count > 0)
            add(rows, (Row){ROW_COMMAND, {counts[i].code, counts[i].count}});
}

static void add_log(Buffer *rows, const Endpoint *endpoint) {
    for (size_t i = 0; i < MIN(endpoint->log_count, LOG_SIZE); i++) {
        const LogEntry *entry = &endpoint->log[i];
        add(rows, (Row){ROW_LOG,
                        {entry->stamp, entry->kind, entry->id, entry->from, entry->serial,
                         entry->code, entry->size, endpoint->pid}});
    }
}

static void add_view(Buffer *rows, const Endpoint *endpoint, InspectView view) {
    if (view == INSPECT_STATE)
        add_objects(rows, endpoint);
    if (view == INSPECT_STATE || view == INSPECT_TRANSACTIONS)
        add_transactions(rows, endpoint);
    if (view == INSPECT_TRANSACTION_LOG)
        add_log(rows, endpoint);
    if (view == INSPECT_STATS) {
        add_counts(rows, &endpoint->counts);
        add_commands(rows, endpoint->written);
        add_commands(rows, endpoint->returned);
    }
}

static bool has_pending(const Endpoint *endpoint) {
    TABLE_FOR_EACH (thread, endpoint->threads, Thread, by_key)
        if (thread->stack)
            return true;
    LIST_FOR_EACH (transaction, &endpoint->transactions, Transaction, in_endpoint)
        if (!transaction->read)
            return true;
    return false;
}

void report_answer_query(Endpoint *endpoint, const QueryEvent *query) {
    CLEANUP(buffer_deinit) Buffer rows = {0};
    if (query->kind == QUERY_VIEW) {
        add_view(&rows, endpoint, (InspectView)query->subject);
    } else if (query->kind == QUERY_PENDING) {
        add(&rows, (Row){ROW_PENDING, {has_pending(endpoint)}});
    } else {
        const BinderNode *node = node_by_serial_find(endpoint->nodes_by_serial, query->subject);
        if (node)
            add_node(&rows, node);
    }
    if (broker_is_backed_up(endpoint))
        rows.size = 0;
    broker_notify(endpoint, REQUEST_REPORT, (Request){.a = query->query}, rows.data, rows.size);
}

void report_final_counts(Endpoint *endpoint) {
    CLEANUP(buffer_deinit) Buffer rows = {0};
    add_counts(&rows, &endpoint->counts);
    broker_notify(endpoint, REQUEST_FINAL_COUNTS, (Request){0}, rows.data, rows.size);
}
