/* Listing and watching services. */
#include "client/ipc/object.h"
#include "client/manager/manager.h"
#include <poll.h>
#include <string.h>

enum {
    ACKNOWLEDGE_TRIES = 100,
    ACKNOWLEDGE_PAUSE_MS = 10,
};

typedef struct Watch {
    bm_service_handler *handler;
    void *userdata;
    bm_object *listener; /* which owns this */
} Watch;

/* Leaves the last record in `record`. */
static int report_records(FlatReader *reader, NameRecord *record, bm_service_handler *handler,
                          void *userdata) {
    while (name_record_read(reader, record)) {
        const bm_service_info info = {
            .name = record->name,
            .node = record->node,
            .pid = record->pid,
            .local = record->flags & RECORD_LOCAL,
            .chosen = record->flags & RECORD_CHOSEN,
            .gone = record->flags & RECORD_GONE,
            .lazy = record->priority & DUMP_PRIORITY_LAZY,
        };
        handler(userdata, &info);
    }
    return reader->error;
}

static int list_own(ManagerCall *call, bm_service_handler *handler, void *userdata) {
    NameRecord last = {0};
    for (;;) {
        int r = manager_call_send(call, private_write_list(&call->request, last.name));
        if (r < 0 || call->reader.size == 0)
            return r;
        r = report_records(&call->reader, &last, handler, userdata);
        if (r < 0)
            return r;
    }
}

/* Appends SERVICE_NAME_SIZE bytes for each name. One that is not text cannot be asked for. */
static int read_names(ManagerCall *call, Buffer *names) {
    int count = manager_read_list(&call->reader, call->form.dialect);
    for (; count > 0 && !call->reader.error; count--) {
        char name[SERVICE_NAME_SIZE] = "";
        if (string16_to_utf8(flat_read_string16(&call->reader), name, sizeof name) > 0 &&
            buffer_append(names, name, sizeof name) < 0)
            return error_set(-ENOMEM, "out of memory");
    }
    return count < 0 ? count : call->reader.error;
}

static int compare_names(const void *a, const void *b) {
    return strcmp(a, b);
}

static int list_foreign(ManagerCall *call, bm_service_handler *handler, void *userdata) {
    CLEANUP(buffer_deinit) Buffer names = {0};
    const bool by_index = !call->form.dialect->aidl;
    for (uint32_t index = 0; index == 0 || by_index; index++) {
        const uint32_t code =
            manager_write_list(&call->request, &call->form, DUMP_PRIORITY_ALL, index);
        int r = manager_call_send(call, code);
        if (by_index && r == BM_PERMISSION_DENIED)
            break;
        r = r ?: read_names(call, &names);
        if (r < 0)
            return r;
    }
    if (names.size > 0)
        qsort(names.data, names.size / SERVICE_NAME_SIZE, SERVICE_NAME_SIZE, compare_names);
    for (size_t at = 0; at < names.size; at += SERVICE_NAME_SIZE)
        handler(userdata, &(bm_service_info){.name = (const char *)names.data + at,
                                             .local = true,
                                             .chosen = true});
    return 0;
}

int bm_list_services(bm_connection *connection, bm_service_handler *handler, void *userdata) {
    if (!handler)
        return error_set(BM_UNEXPECTED_NULL, "the handler is NULL");
    AUTO_MANAGER_CALL ManagerCall call;
    const int r = manager_call_begin(&call, connection);
    if (r < 0)
        return r;
    return manager_call_explain(&call,
                                (call.foreign ? list_foreign : list_own)(&call, handler, userdata));
}

int manager_list_unrestored(bm_connection *connection, UnrestoredHandler *handler, void *userdata) {
    AUTO_MANAGER_CALL ManagerCall call;
    int r = manager_call_begin(&call, connection) ?: call.foreign ? BM_INVALID_OPERATION : 0;
    for (uint32_t count = 0; r == 0; r = call.reader.error) {
        r = manager_call_send(&call, private_write_list_unrestored(&call.request, count));
        if (r < 0 || call.reader.size == 0)
            break;
        for (UnrestoredName name; unrestored_name_read(&call.reader, &name); count++)
            handler(userdata, &name);
    }
    return r;
}

static int acknowledge(const bm_object *listener) {
    const struct flat_binder_object flat = object_flatten(listener);
    AUTO_MANAGER_CALL ManagerCall call;
    return manager_call_begin(&call, bm_object_connection(listener))
               ?: manager_call_send(&call, private_write_acknowledge(&call.request, &flat));
}

static int on_changes(void *userdata, uint32_t code, bm_parcel *request, UNUSED bm_parcel *reply) {
    const Watch *watch = userdata;
    if (code != FEED_CODE)
        return BM_UNKNOWN_TRANSACTION;
    /* A manager whose buffer is full for the moment refuses the call. */
    for (int i = 0; i < ACKNOWLEDGE_TRIES && acknowledge(watch->listener) == BM_FAILED_TRANSACTION;
         i++)
        poll(NULL, 0, ACKNOWLEDGE_PAUSE_MS);
    NameRecord record;
    return report_records(parcel_reader(request), &record, watch->handler, watch->userdata);
}

int bm_watch_services(bm_connection *connection, bm_service_handler *handler, void *userdata) {
    if (!handler)
        return error_set(BM_UNEXPECTED_NULL, "the handler is NULL");
    AUTO_MANAGER_CALL ManagerCall call;
    int r = manager_call_begin(&call, connection);
    if (r < 0)
        return r;
    if (call.foreign)
        return error_set(BM_INVALID_OPERATION,
                         "the servicemanager is Android's, which does not report changes");

    Watch *watch = malloc(sizeof *watch);
    AUTO_OBJECT bm_object *listener =
        watch ? bm_object_new(connection, NULL, on_changes, watch, BM_OBJECT_RAW | BM_OBJECT_NO_FDS)
              : NULL;
    if (!listener) {
        free(watch);
        return error_set(-ENOMEM, "out of memory");
    }
    *watch = (Watch){handler, userdata, listener};
    bm_object_on_destroy(listener, free);

    const struct flat_binder_object flat = object_flatten(listener);
    r = manager_call_send(&call, private_write_watch(&call.request, &flat));
    if (r == -EDQUOT)
        return error_set(r, "your user has as many watchers as the servicemanager allows");
    return manager_call_explain(&call, r);
}
