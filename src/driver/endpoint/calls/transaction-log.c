#include "driver/endpoint/calls/transaction-log.h"
#include "base/clock.h"
#include <errno.h>

enum {
    /* With a broker this far behind, failures go unlogged. */
    LOG_BACKLOG = 64 << 10
};

static const uint64_t push_back_span = 100 * NS_PER_MS;

void transaction_log_arrival(const Transaction *transaction) {
    Calls *calls = transaction->calls;
    calls->log[calls->log_count++ % LOG_SIZE] = (LogEntry){
        .stamp = transaction->stamp,
        .serial = transaction->kind == CALL_REPLY ? 0 : transaction->message.target,
        .id = transaction->message.id,
        .code = transaction->message.code,
        .size = transaction->message.data_size,
        .from = transaction->from->pid,
        .kind = transaction->kind,
    };
}

void transaction_log_failure(Calls *calls, const Thread *thread, CallKind kind,
                             const Message *message, const PeerProcess *peer, uint32_t handle,
                             FailureReason reason) {
    if (calls->broker->closing || !link_is_open(&calls->broker->link) ||
        ring_backlog(&calls->broker->link.out) > LOG_BACKLOG)
        return;
    /* A sender that is pushed back tries again at once, and would fill the log with that alone. */
    if (kind == CALL_ONEWAY && reason.error == ENOSPC) {
        const uint64_t now = clock_now_coarse();
        if (now < calls->push_back_logged_at + push_back_span)
            return;
        calls->push_back_logged_at = now;
    }
    const Request request = {0};
    const Row row = {ROW_FAILURE,
                     {kind, message->id, thread_tid(thread), peer ? peer->pid : 0,
                      kind == CALL_REPLY ? UINT64_MAX : handle, message->code, message->data_size,
                      outcome_command(reason.outcome), reason.error}};
    /* No doorbell: the broker reads its links before it shows a view. */
    link_write(&calls->broker->link, REQUEST_LOG_FAILURE, &request, sizeof request, &row,
               sizeof row);
    if (ring_backlog(&calls->broker->link.out) > LOG_BACKLOG / 16)
        link_ring(&calls->broker->link, link_look(&calls->broker->link));
}
