#include "driver/endpoint/state-report.h"
#include "base/buffer.h"
#include "driver/endpoint/calls/outgoing-call.h"
#include "driver/endpoint/calls/transaction.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/link/inspect.h"

static void add(Buffer *rows, Row row) {
    if (rows->size < MAX_ROWS * sizeof row)
        buffer_append(rows, &row, sizeof row);
}

static void add_node(Buffer *rows, const BinderNode *node) {
    add(rows,
        (Row){ROW_NODE,
              {node->serial, node->pointer, node->holders, node->local_strong, node->local_weak,
               node->calls, node->oneway_calls, node->pending_calls, node->cookie}});
}

static size_t list_length(const List *list) {
    size_t length = 0;
    for (const List *entry = list->next; entry != list; entry = entry->next)
        length++;
    return length;
}

static void add_objects(Buffer *rows, const Endpoint *endpoint) {
    add(rows, (Row){ROW_MAP,
                    {endpoint->calls.map.size, endpoint->calls.map.free_bytes,
                     endpoint->calls.oneway_bytes, endpoint->threads.max_threads,
                     endpoint->threads.started_threads}});
    TABLE_FOR_EACH (thread, endpoint->threads.table, Thread, by_key)
        add(rows, (Row){ROW_THREAD,
                        {thread_tid(thread), thread->is_looper, thread->waiting,
                         list_length(&thread->work), thread->has_entered, thread->polling,
                         thread->must_return}});
    TABLE_FOR_EACH (node, endpoint->tables.nodes_by_serial, BinderNode, by_serial)
        add_node(rows, node);
    TABLE_FOR_EACH (ref, endpoint->tables.refs, BinderRef, by_node)
        add(rows, (Row){ROW_REF,
                        {ref->handle, ref->node.proc, ref->node.serial, ref->strong, ref->weak,
                         !!(ref->flags & OBJECT_DEAD), ref->death != NULL}});
}

static void add_transactions(Buffer *rows, const Endpoint *endpoint) {
    TABLE_FOR_EACH (peer, endpoint->peers.table, PeerProcess, by_id) {
        LIST_FOR_EACH (call, &peer->calls, Call, in_peer)
            add(rows,
                (Row){ROW_OUTGOING,
                      {call->key.id, thread_tid(call->thread), peer->pid, call->serial, call->code,
                       call->flags, call->stamp + endpoint->broker.clock_offset}});
    }
    LIST_FOR_EACH (transaction, &endpoint->calls.transactions, Transaction, in_endpoint) {
        const Message *message = &transaction->message;
        if (transaction->needs_answer || transaction->kind == CALL_ONEWAY)
            add(rows,
                (Row){ROW_INCOMING,
                      {message->id, thread_tid(transaction->server), transaction->from->pid,
                       message->target, message->code, message->flags,
                       transaction->stamp + endpoint->broker.clock_offset, message->data_size}});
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
    for (size_t i = 0; i < MIN(endpoint->calls.log_count, LOG_SIZE); i++) {
        const LogEntry *entry = &endpoint->calls.log[i];
        add(rows,
            (Row){ROW_LOG,
                  {entry->stamp + endpoint->broker.clock_offset, entry->kind, entry->id,
                   entry->from, entry->serial, entry->code, entry->size, endpoint->broker.pid}});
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
    TABLE_FOR_EACH (thread, endpoint->threads.table, Thread, by_key)
        if (thread->stack)
            return true;
    LIST_FOR_EACH (transaction, &endpoint->calls.transactions, Transaction, in_endpoint)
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
        const BinderNode *node =
            node_by_serial_find(endpoint->tables.nodes_by_serial, query->subject);
        if (node)
            add_node(&rows, node);
    }
    if (broker_is_backed_up(&endpoint->broker))
        rows.size = 0;
    broker_notify(&endpoint->broker, REQUEST_REPORT, (Request){.a = query->query}, rows.data,
                  rows.size);
}

void report_final_counts(Endpoint *endpoint) {
    CLEANUP(buffer_deinit) Buffer rows = {0};
    add_counts(&rows, &endpoint->counts);
    broker_notify(&endpoint->broker, REQUEST_FINAL_COUNTS, (Request){0}, rows.data, rows.size);
}
