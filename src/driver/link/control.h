/*
 * What an endpoint and the broker say to each other.
 *
 * A program keeps its endpoint through an upgrade, so a broker must serve the endpoints of the
 * release before it, and those must work with today's (messages.h, presence.h, ring.h). So add to
 * these records and change nothing in them. Raise CONTROL_VERSION with each release that adds
 * something, and send what is new only to a process whose version knows it.
 *
 * The socket opens with a Hello and a Welcome; after that it is the socket of a link. A request
 * with a non-zero `question` gets an EVENT_ANSWER, after all the events that it causes.
 */
#pragma once

#include "base/clock.h"
#include "driver/abi.h"
#include <stdbool.h>
#include <stdint.h>

enum {
    CONTROL_VERSION = 0x626d0003,
    OLDEST_CONTROL_VERSION = 0x626d0003, /* at most that of the release before */
    LABEL_SIZE = 256,
    MAX_OBJECTS = 65536, /* binders and handles in one message */
    MAX_ROWS = 16384,    /* in one report */
    MAX_RETIRED = 1024,  /* nodes in one request */
    MAX_TRACERS = 32,
    FROZEN_INFO_PENDING = 2, /* the bit of sync_recv for transactions in progress */
};

static inline bool control_version_is_served(uint32_t version) {
    return version >= OLDEST_CONTROL_VERSION && version <= CONTROL_VERSION;
}

typedef enum HelloKind {
    HELLO_OPEN,        /* with the endpoint's presence memfd; `subject` is a ContextId */
    HELLO_INSPECT,     /* `subject` is an InspectView; the Welcome brings a memfd with the text */
    HELLO_PROCESS_LOG, /* the same for binder_logs/proc/PID; `subject` is the pid */
    HELLO_DEVICE,      /* `subject` is a DeviceAction; a DeviceRequest follows in the same write */
    HELLO_TRACE,       /* `subject` is a ContextId; TraceNotices follow the Welcome */
    HELLO_KIND_COUNT,
    HELLO_PROGRAM, /* an agent names its program's pid, with a proof; another Hello follows */
} HelloKind;

/* Each is about a device that BINDER_CTL_ADD makes. */
typedef enum DeviceAction {
    DEVICE_FIND,
    DEVICE_ADD,
    DEVICE_REMOVE,
    DEVICE_SET_MODE,
    DEVICE_ACTION_COUNT,
} DeviceAction;

typedef struct DeviceRequest {
    char name[DEVICE_NAME_SIZE];
    uint32_t mode;
} DeviceRequest;

typedef struct Hello {
    uint32_t version;
    uint32_t kind;
    uint32_t subject;
} Hello;

/*
 * For an open it brings the link's memfd and the broker's presence. For a HELLO_DEVICE, `proc` is
 * the device's ContextId and `uid` its owner.
 */
typedef struct Welcome {
    uint64_t proc;
    int32_t error;
    int32_t pid; /* as the broker sees it */
    uint32_t uid;
    uint32_t mode;      /* of the device, for a HELLO_DEVICE */
    ClockReading clock; /* all stamps are by the broker's clock */
} Welcome;

/* Neither number is ever used again. The owner chooses the serial. */
typedef struct NodeId {
    uint64_t proc;
    uint64_t serial;
} NodeId;

typedef enum ObjectFlags {
    OBJECT_STRONG = 1 << 0,
    OBJECT_ACCEPTS_FDS = 1 << 1,
    OBJECT_MANAGER = 1 << 2,
    OBJECT_DEAD = 1 << 3,
    OBJECT_FROZEN = 1 << 4,
    OBJECT_REFUSES_ONEWAY = 1 << 5,
} ObjectFlags;

/*
 * The upper bits of an object's flags give the size of its owner's receive map, or 0 if that is not
 * known. For a proxy they give that of the owner on the other host, and the bridge puts them in the
 * same bits of the flat_binder_object.
 */
enum {
    OBJECT_MAP_SHIFT = 16,
    OBJECT_MAP_UNIT = 4096,
    OBJECT_MAP_MASK = 0x7ff << OBJECT_MAP_SHIFT,
};

static inline uint32_t object_flags_of_map(size_t size) {
    return (uint32_t)(size / OBJECT_MAP_UNIT << OBJECT_MAP_SHIFT) & OBJECT_MAP_MASK;
}

static inline uint32_t object_flags_get_map(uint32_t flags) {
    return ((flags & OBJECT_MAP_MASK) >> OBJECT_MAP_SHIFT) * OBJECT_MAP_UNIT;
}

/* From an endpoint only STRONG counts, and ACCEPTS_FDS and the map for a node of its own. */
typedef struct Object {
    NodeId node;
    uint32_t flags;
    uint32_t unused;
} Object;

typedef enum RequestType {
    REQUEST_TRANSLATE = 1,   /* `node.proc` receives, `a` is the ticket; Objects follow */
    REQUEST_CANCEL,          /* the same: the message for that ticket will not come */
    REQUEST_RELEASE,         /* `node`; gives back `a` grants, of which `b` strong */
    REQUEST_ACQUIRE_MANAGER, /* one grant of its node; `a`: a strong one; `b`: the ticket */
    REQUEST_CONNECT,         /* to `node.proc`; `a` is the last link to it that the asker knows */
    REQUEST_FIND_MANAGER,    /* answers: its node, ObjectFlags in `a`; `b`: it has successors */
    REQUEST_SET_MANAGER,     /* `node`, with ObjectFlags in `a` */
    REQUEST_IDENTITY,        /* one end of a fresh socket pair waits on the socket */
    REQUEST_NODE_INFO,       /* `node`; answers with a NodeReport; `a`: of holders alone */
    REQUEST_FREEZE,          /* pid `a`, FreezeStep `b` */
    REQUEST_FROZEN_INFO,     /* pid `a`; answers with binder_frozen_status_info's words in a, b */
    REQUEST_FROZEN_CALL,     /* the asker met `node.proc` frozen; `a`: with a oneway call */
    REQUEST_CLAIM_BRIDGE,    /* the token follows */
    REQUEST_RETIRE,          /* serials follow; the asker gets no EVENT_HOLDER for them */
    REQUEST_REFUSE_ONEWAY,   /* `node`; `a` switches it on or off */
    REQUEST_REPORT,          /* replies to query `a` with Rows */
    REQUEST_LOG_FAILURE,     /* one Row */
    REQUEST_FINAL_COUNTS,    /* the endpoint's last object counts, as Rows */
    REQUEST_PROOF,           /* a proof of root waits on the socket; it is for the next request */
    REQUEST_SET_KEY,         /* Proc.key in `a`, rejoins in `b`, is_unclaimed in `node.serial` */
    REQUEST_CLAIM_NAMES,     /* the token follows; gains PEER_KEEPS_NAMES */
    REQUEST_IDENTIFY,        /* `node`; answers as REQUEST_RECOVER does */
    REQUEST_RECOVER,         /* see broker/recovery.h; `a`: ObjectFlags; `b`: the ticket */
    REQUEST_FIND_UNCLAIMED,  /* see broker/recovery.h */
    REQUEST_TYPE_END,
} RequestType;

typedef enum FreezeStep {
    FREEZE_THAW,
    FREEZE_BEGIN,  /* refuse calls from now on */
    FREEZE_COMMIT, /* nothing was pending: tell those who asked to know */
    FREEZE_CANCEL, /* something was: thaw, but remember the calls that came meanwhile */
} FreezeStep;

typedef struct Request {
    uint64_t question;
    NodeId node;
    uint64_t a;
    uint64_t b;
} Request;

typedef enum EventType {
    EVENT_ANSWER = 1, /* Answer */
    EVENT_LINK,       /* LinkEvent; its socket, memfd and the peer's presence are on the socket */
    EVENT_PEER,       /* PeerState */
    EVENT_DELIVERY,   /* Ticket, then Objects: each handle among them is one grant */
    EVENT_CANCEL,     /* Ticket */
    EVENT_HOLDER,     /* HolderEvent, to a node's owner */
    EVENT_NODE,       /* Object, to a node's holders */
    EVENT_QUERY,      /* QueryEvent */
    EVENT_RETIRED,    /* an owner's id, then serials of its nodes, to their holder */
    EVENT_UID_MAP,    /* a 64-bit count, then UidRanges; it comes before any link */
    EVENT_TRACE,      /* TraceEvent; the memfd of a ring is on the socket (trace-ring.h) */
    EVENT_TRACE_END,  /* TraceEvent, of which only `slot` counts */
} EventType;

typedef struct NodeReport {
    uint64_t calls;
    uint64_t oneway_calls;
    uint32_t strong;
    uint32_t weak;
    uint32_t pending;
    int32_t pid;
    uint32_t answered; /* 0: the owner is stopped, so only holders were counted */
    uint32_t unused;
} NodeReport;

typedef struct Answer {
    uint64_t question;
    int32_t error; /* 0 or a negative errno */
    uint32_t a;
    uint32_t b;
    uint32_t unused;
    NodeId node;
    NodeReport report;
} Answer;

typedef enum PeerFlags {
    PEER_DEAD = 1 << 0,
    PEER_EXITED = 1 << 1,       /* only a forked child's descriptor keeps it from being dead */
    PEER_FREEZE_BEGUN = 1 << 2, /* frozen, or about to be */
    PEER_FROZEN = 1 << 3,       /* what freeze notifications say */
    PEER_BRIDGE = 1 << 4,
    PEER_FREEZE_NEWS = 1 << 5, /* in one event only: notify, even if nothing has changed */
    PEER_KEEPS_NAMES = 1 << 6, /* a servicemanager whose successor recovers what it holds */
    PEER_CHANGED_UID = 1 << 7, /* it is not the one that it had when it opened the device */
} PeerFlags;

typedef struct PeerState {
    uint64_t proc;
    int32_t pid;
    uint32_t uid;
    uint32_t flags;
    uint32_t unused;
} PeerState;

typedef struct LinkEvent {
    PeerState peer;
    uint64_t link;
    uint64_t has_pid_file; /* as a fourth descriptor; see id-translation.h */
    char label[LABEL_SIZE];
} LinkEvent;

/* Uids of the endpoint's user name space, and the broker's uids for them. */
typedef struct UidRange {
    uint32_t inside;
    uint32_t outside;
    uint32_t count;
} UidRange;

typedef struct Ticket {
    uint64_t sender; /* 0: the broker, for REQUEST_ACQUIRE_MANAGER */
    uint64_t number;
} Ticket;

typedef enum Holding {
    HOLDING_NONE,
    HOLDING_WEAK,
    HOLDING_STRONG,
} Holding;

typedef enum HolderFlags {
    HOLDER_KEEPS_NAMES = 1 << 0,
    HOLDER_HAS_DIED = 1 << 1,
} HolderFlags;

typedef struct HolderEvent {
    uint64_t serial;
    uint64_t holder;
    uint32_t holding;
    uint32_t flags; /* HolderFlags */
} HolderEvent;

typedef enum QueryKind {
    QUERY_NODE,    /* one ROW_NODE, for serial `subject` */
    QUERY_PENDING, /* one ROW_PENDING */
    QUERY_VIEW,    /* the rows of InspectView `subject` */
} QueryKind;

typedef struct QueryEvent {
    uint64_t query;
    uint64_t subject;
    uint32_t kind;
    uint32_t unused;
} QueryEvent;

/* Whether a tracer gets the bytes of requests and replies. */
typedef enum TraceParcels {
    TRACE_PARCELS_NEVER,
    TRACE_PARCELS_IF_DUMPABLE,
    TRACE_PARCELS_ALWAYS,
} TraceParcels;

typedef struct TraceEvent {
    uint32_t slot;     /* below MAX_TRACERS */
    uint32_t uid;      /* the tracer's */
    uint32_t sees_all; /* it may control every process */
    uint32_t parcels;  /* TraceParcels */
} TraceEvent;

typedef enum TraceNoticeKind {
    TRACE_NOTICE_RING,      /* with the memfd of that process's ring, which replaces any before */
    TRACE_NOTICE_LATE_RING, /* the same, but it may have made calls without one */
    TRACE_NOTICE_ENDED,     /* the process has gone */
    TRACE_NOTICE_MISSED,    /* it could not be given a ring */
    TRACE_NOTICE_READY,     /* all that were there at the start have had their notice */
} TraceNoticeKind;

/* From the broker to a tracer. */
typedef struct TraceNotice {
    uint64_t proc;
    uint32_t kind;
    int32_t pid;
    uint32_t uid;
    uint32_t is_bridge;
} TraceNotice;

/* Endpoints report in numbers alone, and the broker turns them into text. */
typedef enum RowKind {
    ROW_PENDING,  /* transactions */
    ROW_MAP,      /* size, free, oneway_bytes, max_threads, started_threads */
    ROW_THREAD,   /* ThreadColumn */
    ROW_NODE,     /* NodeColumn */
    ROW_REF,      /* RefColumn */
    ROW_OUTGOING, /* id, tid, to_pid, serial, code, flags, age_us */
    ROW_INCOMING, /* id, tid, from_pid, serial, code, flags, age_us, size */
    ROW_LOG,      /* stamp, CallKind, id, from_pid, serial, code, size, to_pid */
    ROW_FAILURE,  /* CallKind, id, tid, to_pid, handle, code, size, command, errno */
    ROW_COMMAND,  /* BC or BR code, count */
    ROW_OBJECTS,  /* ObjectKind, made, freed */
    ROW_KIND_COUNT,
} RowKind;

typedef enum NodeColumn {
    NODE_SERIAL,
    NODE_POINTER,
    NODE_HOLDERS,
    NODE_LOCAL_STRONG,
    NODE_LOCAL_WEAK,
    NODE_CALLS,
    NODE_ONEWAY_CALLS,
    NODE_PENDING,
    NODE_COOKIE,
} NodeColumn;

typedef enum ThreadColumn {
    THREAD_TID,
    THREAD_LOOPER,
    THREAD_WAITING,
    THREAD_QUEUED,
    THREAD_ENTERED,
    THREAD_POLLING,
    THREAD_MUST_RETURN,
} ThreadColumn;

typedef enum RefColumn {
    REF_HANDLE,
    REF_OWNER,
    REF_SERIAL,
    REF_STRONG,
    REF_WEAK,
    REF_DEAD,
    REF_WATCHED,
} RefColumn;

typedef enum CallKind {
    CALL_TWO_WAY,
    CALL_ONEWAY,
    CALL_REPLY,
    CALL_KIND_COUNT,
} CallKind;

typedef enum ObjectKind {
    KIND_PROC,
    KIND_LINK,
    KIND_NODE,
    KIND_REF,
    KIND_THREAD,
    KIND_PEER,
    KIND_HOLDER,
    KIND_DELIVERY,
    KIND_CALL,
    KIND_TRANSACTION,
    KIND_WORK,
    KIND_WATCH,
    KIND_COUNT,
} ObjectKind;

enum {
    ROW_VALUES = 9
};

typedef struct Row {
    uint64_t kind;
    uint64_t values[ROW_VALUES];
} Row;
