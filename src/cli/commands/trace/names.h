/*
 * Which object is which service. A record names its target by the driver's numbers, so the tracer
 * looks each name up, as far as its user may, and notes the numbers behind the handle.
 */
#pragma once

#include "base/list.h"
#include "base/table.h"
#include "cli/query/node.h"
#include "client/manager/protocol.h"
#include "driver/link/control.h"
#include <pthread.h>

typedef struct NamedObject NamedObject;

typedef struct ServiceName {
    char name[SERVICE_NAME_SIZE];
    char node[CONFIG_NAME_MAX + 1]; /* empty if the servicemanager is Android's */
} ServiceName;

typedef struct TraceNames {
    bm_connection *connection;
    char *const *patterns; /* ends with NULL; none means all */
    json_t *searched;      /* a set of the targets that were looked for */
    bool has_listed;       /* since the batch of calls that is being shown was collected */

    /* Guards the rest, which the thread that watches the names changes too. */
    pthread_mutex_t lock;
    char own_node[CONFIG_NAME_MAX + 1];
    NamedObject *by_target;
    NamedObject *by_name;
    List gone; /* oldest first; kept a while, for the records that are still on their way */
} TraceNames;

/* Returns a status. Disconnect before the deinit, since a thread of the connection uses it. */
int trace_names_init(TraceNames *names, bm_connection *connection, char *const *patterns);
void trace_names_deinit(TraceNames *names);

/* Whether one of the patterns asks for it. */
bool trace_names_want(const TraceNames *names, const ServiceName *service);
bool trace_names_match_any(TraceNames *names, const char *pattern);

/* False if the object has no name that is wanted. */
bool trace_names_find(TraceNames *names, NodeId target, ServiceName *service);
void trace_names_own_node(TraceNames *names, char node[CONFIG_NAME_MAX + 1]);
int trace_names_look_up(const TraceNames *names, const ServiceName *service, bm_object **object);
