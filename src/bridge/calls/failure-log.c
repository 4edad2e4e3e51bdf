#include "bridge/calls/failure-log.h"
#include "base/clock.h"
#include <stdio.h>

/* Pids come round again, so an older record may be another process's. */
static const uint64_t claim_span = 2 * NS_PER_SECOND;

const Failure failure_no_target = {FAILURE_DEAD,
                                   "the object has died, or was revoked or never given"};

int32_t failure_status(FailureKind kind) {
    static const int32_t statuses[] = {
        [FAILURE_DEAD] = BM_DEAD_OBJECT,
        [FAILURE_REFUSED] = BM_FAILED_TRANSACTION,
        [FAILURE_DESCRIPTOR] = BM_FDS_NOT_ALLOWED,
    };
    return statuses[kind];
}

static const char *name_other_node(const FailedCall *call) {
    if (call->from || call->reporter)
        return (call->from ? call->from : call->reporter)->name;
    return call->target ? call->target->identity->home : "";
}

void failure_log_add(FailureLog *failures, const FailedCall *call, Failure failure) {
    FailureRecord *record = &failures->records[failures->count++ % KEPT_FAILURES];
    *record = (FailureRecord){.time = failures->shared->now,
                              .is_incoming = call->from,
                              .was_explained = call->from || call->is_oneway,
                              .code = call->code,
                              .pid = call->pid,
                              .uid = call->uid,
                              .status = failure_status(failure.kind)};
    snprintf(record->peer, sizeof record->peer, "%s", name_other_node(call));
    snprintf(record->reason, sizeof record->reason, "%s", failure.reason);
    if (call->target && call->target->label)
        snprintf(record->service, sizeof record->service, "%s", call->target->label);
    Peer *peer = peer_find(failures->shared, record->peer);
    if (peer)
        peer->n_calls_failed++;
    if (log_limit_allows(&failures->log_limit, failures->shared->now))
        log_warning("%scall %u to %s %s %s failed: %s", call->is_oneway ? "oneway " : "",
                    call->code, record->service[0] ? record->service : "an object",
                    call->from ? "from" : "on", record->peer[0] ? record->peer : "another node",
                    failure.reason);
}

const FailureRecord *failure_log_claim(FailureLog *failures, pid_t pid, uid_t uid, uint32_t code) {
    for (uint64_t age = 1; age <= MIN(failures->count, KEPT_FAILURES); age++) {
        FailureRecord *record = &failures->records[(failures->count - age) % KEPT_FAILURES];
        if (record->was_explained || record->pid != pid || record->uid != uid ||
            record->code != code || record->time + claim_span < clock_now())
            continue;
        record->was_explained = true;
        return record;
    }
    return NULL;
}
