/*
 * A client's side of android.os.IServiceManager in any dialect, without a connection. A writer
 * writes the whole request, token included, and returns its transaction code. A reader takes the
 * data of a reply that is not a transport status, and returns 0 or a status.
 */
#pragma once

#include "client/format/flat.h"

#define MANAGER_NAME "manager"
#define SERVICE_CALLBACK_DESCRIPTOR "android.os.IServiceCallback"
#define CLIENT_CALLBACK_DESCRIPTOR "android.os.IClientCallback"

enum {
    SERVICE_NAME_UNITS = 127, /* the longest name, in UTF-16 units */
    SERVICE_NAME_SIZE = STRING16_UTF8_SIZE(SERVICE_NAME_UNITS),
    SERVICE_TAG_BINDER = 0, /* in the Service union */
    CALLBACK_CODE = 1,      /* onRegistration and onClients */
};

enum {
    DUMP_PRIORITY_DEFAULT = 8,
    DUMP_PRIORITY_ALL = 15,
    DUMP_PRIORITY_LAZY = 1 << 30,
};

typedef struct ServiceBinder {
    struct flat_binder_object object;
    Stability level; /* STABILITY_NONE if it is null, or its dialect has no levels */
} ServiceBinder;

/* The binder and its stability word. A binder without a level gets that of the form's marker. */
void manager_write_binder(FlatWriter *writer, const FlatForm *form, const ServiceBinder *binder);

/* With `start`, a miss asks for the service to be started. Neither kind waits. */
uint32_t manager_write_lookup(FlatWriter *writer, const FlatForm *form, const char *name,
                              bool start);
/* BM_NAME_NOT_FOUND for a null binder. `code` is the request's. */
int manager_read_lookup(FlatReader *reader, const Dialect *dialect, uint32_t code,
                        ServiceBinder *binder);

uint32_t manager_write_add(FlatWriter *writer, const FlatForm *form, const char *name,
                           const ServiceBinder *binder, bool allow_isolated, uint32_t priority);
/* For add, and any AIDL reply's header. After BM_EXCEPTION the reader is back at the start. */
int manager_read_outcome(FlatReader *reader, const Dialect *dialect);

/*
 * An AIDL manager ignores `index` and answers with every name. A legacy one answers with one, and
 * with the transport status -1 once the index is past the end.
 */
uint32_t manager_write_list(FlatWriter *writer, const FlatForm *form, uint32_t mask,
                            uint32_t index);
/* Returns how many String16 follow, or a status. */
int manager_read_list(FlatReader *reader, const Dialect *dialect);
