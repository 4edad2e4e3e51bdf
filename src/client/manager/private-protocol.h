/*
 * The transactions that only bindermesh's own servicemanager knows, without a connection.
 *
 * They are two-way calls to handle 0, with no interface token and no stability words. A failure is
 * a transport status; a stock manager answers BM_UNKNOWN_TRANSACTION, or -1 up to Android 10.
 * Readers ignore what follows the fields that they know. A writer returns the transaction code.
 *
 * Changes reach a listener as oneway FEED_CODE calls that hold records. The manager sends one
 * batch, of about BATCH_SIZE bytes at most, and the next once PRIVATE_ACKNOWLEDGE has come. A batch
 * that the driver refuses is sent again. Meanwhile changes to one name merge into its latest state.
 * A feed ends when its listener dies.
 */
#pragma once

#include "client/manager/protocol.h"

/*
 * The process that has subscribed may add and find this name, whatever the access rules say. For
 * everyone else it does not exist.
 */
#define BRIDGE_SERVICE_NAME "bindermesh.bridge"

typedef enum PrivateCode {
    PRIVATE_HELLO = 0x00b10001,
    PRIVATE_LIST,
    PRIVATE_WATCH,
    PRIVATE_SUBSCRIBE,
    PRIVATE_ACKNOWLEDGE,
    PRIVATE_IMPORT,
    PRIVATE_LIST_UNRESTORED,
    PRIVATE_DEMAND,
    PRIVATE_PEEK,
    PRIVATE_END,
} PrivateCode;

enum {
    FEED_CODE = 1,
    /* A oneway call to the bridge's listener, with one record as for private_write_demand. */
    DEMAND_CODE = 2,
    BATCH_SIZE = 32 * 1024,
    NODE_NAME_SIZE = 256,
    BAD_REQUEST_SIZE = 256,
};

typedef enum RecordFlags {
    RECORD_GONE = 1 << 0, /* only the name, the node and RECORD_LOCAL count */
    RECORD_ALLOW_ISOLATED = 1 << 1,
    RECORD_LOCAL = 1 << 2,
    RECORD_CHOSEN = 1 << 3,       /* a look-up of the plain name gives this one */
    RECORD_DECLARATION = 1 << 4,  /* it is about a name in that node's `provides` */
    RECORD_LOAN = 1 << 5,         /* it asks for the binder of a name, or gives it */
    RECORD_SAME_SERVICE = 1 << 6, /* an import of which only the priority has changed */
} RecordFlags;

/* One node's service of one name. */
typedef struct NameRecord {
    /* Only a HIDL name holds '@'. A legacy client may have put any other character in it. */
    char name[SERVICE_NAME_SIZE];
    char node[NODE_NAME_SIZE];
    uint32_t flags;
    uint32_t priority;
    int32_t pid;          /* 0 for another node's */
    ServiceBinder binder; /* null in lists and for watchers; all zeros is written as null too */
} NameRecord;

void name_record_write(FlatWriter *writer, const NameRecord *record);
/* False at the end of the parcel, or with reader->error set. */
bool name_record_read(FlatReader *reader, NameRecord *record);

typedef enum HelloKind {
    HELLO_ASK,   /* changes nothing */
    HELLO_SPEAK, /* this process speaks that release, until a request shows otherwise */
    HELLO_PIN,   /* that release replaces `android =` for this process, its execs and children */
} HelloKind;

typedef struct ManagerInfo {
    char node[NODE_NAME_SIZE];
    Release release;         /* the node's `android =` */
    uint32_t n_bad_requests; /* the caller's uid's requests that fit no dialect; root: everyone's */
    char bad_request[BAD_REQUEST_SIZE]; /* the latest one: its pid and likely cause */
    uint32_t bad_request_age_seconds;
} ManagerInfo;

/* The reply is a ManagerInfo. */
uint32_t private_write_hello(FlatWriter *writer, HelloKind kind, Release release);
void manager_info_write(FlatWriter *writer, const ManagerInfo *info);
int manager_info_read(FlatReader *reader, ManagerInfo *info);

/*
 * The reply is the records of the next names above `after` ("" at first) in bytewise order, each
 * name's chosen record first. An empty reply ends the list.
 */
uint32_t private_write_list(FlatWriter *writer, const char *after);

/* The reply is a weak handle of a local service, whose holder is not a client of it. */
uint32_t private_write_peek(FlatWriter *writer, const char *name);

/* Feeds the listener with changes from now on, of every node's names that the caller may list. */
uint32_t private_write_watch(FlatWriter *writer, const struct flat_binder_object *listener);

/*
 * Feeds the listener with this node's own names and their binders: all at first, changes after.
 * It replaces the earlier subscription, so asking again brings every name again; nothing is lost
 * if the listener is the same. Imports end when the listener dies or another process subscribes.
 * A lazy service counts whoever keeps its binder strongly as a client.
 */
uint32_t private_write_subscribe(FlatWriter *writer, const uint8_t token[BRIDGE_TOKEN_SIZE],
                                 const struct flat_binder_object *listener);

/* Send one for each batch received, and again if the call fails. */
uint32_t private_write_acknowledge(FlatWriter *writer, const struct flat_binder_object *listener);

/*
 * Records follow: each replaces that node's service of that name, or with RECORD_GONE withdraws
 * it. An import also goes when its binder dies. Nodes rank as in the conf file, again after each
 * reload. The reply is an i32: how many records were refused, which the manager logs.
 *
 * A record with no binder leaves the manager to ask for a loan of one when the name is looked up.
 * RECORD_LOAN answers that, without a binder if there is none to be had.
 */
uint32_t private_write_import(FlatWriter *writer, const uint8_t token[BRIDGE_TOKEN_SIZE]);

typedef enum UnrestoredCause {
    UNRESTORED_AWAITED, /* its process has not joined the node again */
    UNRESTORED_REFUSED, /* by an access rule or a limit */
    UNRESTORED_LOST,    /* its object cannot be had */
} UnrestoredCause;

/* A name that a living process had from an earlier servicemanager, and has not got back. */
typedef struct UnrestoredName {
    char name[SERVICE_NAME_SIZE]; /* empty: it is not known */
    int32_t pid;
    uint32_t uid;
    uint32_t cause;
    char reason[1024];
} UnrestoredName;

/* The reply is some of those that follow the first `skipped`. An empty reply ends the list. */
uint32_t private_write_list_unrestored(FlatWriter *writer, uint32_t skipped);
void unrestored_name_write(FlatWriter *writer, const UnrestoredName *name);
/* False at the end of the parcel, or with reader->error set. */
bool unrestored_name_read(FlatReader *reader, UnrestoredName *name);

/*
 * Records follow, each for a name that a peer wants. With RECORD_DECLARATION its service is started
 * if it is declared and not registered. With RECORD_LOAN the feed brings the name and its binder
 * again.
 */
uint32_t private_write_demand(FlatWriter *writer, const uint8_t token[BRIDGE_TOKEN_SIZE]);
