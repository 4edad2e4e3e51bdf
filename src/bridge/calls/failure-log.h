/* The latest calls that failed on their way through the bridge, for the log and the status. */
#pragma once

#include "base/log.h"
#include "bridge/parcels/driver-parcel.h"
#include "client/manager/protocol.h"

enum {
    KEPT_FAILURES = 32,
    FAILURE_REASON_SIZE = 201,
};

typedef struct FailedCall {
    const Object *target; /* may be NULL */
    Peer *from;           /* NULL for a local caller */
    Peer *reporter;       /* the peer that reported the failure or went away, or NULL */
    bool is_oneway;
    uint32_t code;
    pid_t pid;
    uid_t uid;
} FailedCall;

typedef struct FailureRecord {
    uint64_t time;
    char peer[CONFIG_NAME_MAX + 1];
    char service[SERVICE_NAME_SIZE]; /* empty if the object never had a name */
    bool is_incoming;
    uint32_t code;
    pid_t pid;
    uid_t uid;
    int32_t status;
    bool was_explained; /* to its caller, or no caller on this host waits for that */
    char reason[FAILURE_REASON_SIZE];
} FailureRecord;

typedef struct FailureLog {
    Shared *shared;
    FailureRecord records[KEPT_FAILURES]; /* failure number N is at N % KEPT_FAILURES */
    uint64_t count;
    LogLimit log_limit;
} FailureLog;

extern const Failure failure_no_target;

void failure_log_add(FailureLog *failures, const FailedCall *call, Failure failure);

/* The latest failure of a call that this local process has just made, once; or NULL. */
const FailureRecord *failure_log_claim(FailureLog *failures, pid_t pid, uid_t uid, uint32_t code);

/* What libbinder makes of it. */
int32_t failure_status(FailureKind kind);
