/* Reaching handle 0, and finding out whose manager it is and what it speaks. */
#include "base/clock.h"
#include "client/ipc/internal.h"
#include "client/manager/manager.h"
#include <poll.h>

#define SUCCESSOR_TIMEOUT (3 * NS_PER_SECOND)

enum {
    LAST_PAUSE_MS = 50
};

static void call_init(ManagerCall *call, bm_connection *connection) {
    const bool vendor = connection_address(connection)->domain == DOMAIN_VNDBINDER;
    *call = (ManagerCall){
        .connection = connection,
        .form = {connection_dialect(connection), vendor ? MARKER_VENDOR : MARKER_SYSTEM},
    };
}

void manager_call_end(ManagerCall *call) {
    flat_writer_deinit(&call->request);
    bm_parcel_free(call->reply);
}

/* On the kernel's driver nobody has handle 0 while a handle store that has died is replaced. */
static int transact(ManagerCall *call, bm_object *manager, uint32_t code,
                    const bm_parcel *request) {
    int r = bm_transact(manager, code, request, &call->reply, 0);
    if (r != BM_DEAD_OBJECT || !connection_address(call->connection)->has_nodes_manager)
        return r;
    const uint64_t deadline = clock_now() + SUCCESSOR_TIMEOUT;
    for (int pause = 1; r == BM_DEAD_OBJECT && clock_now() < deadline;
         pause = MIN(2 * pause, LAST_PAUSE_MS)) {
        poll(NULL, 0, pause);
        r = bm_transact(manager, code, request, &call->reply, 0);
    }
    return r;
}

int manager_call_send(ManagerCall *call, uint32_t code) {
    bm_parcel_free(call->reply);
    call->reply = NULL;
    AUTO_OBJECT bm_object *manager = bm_context_object(call->connection);
    AUTO_PARCEL bm_parcel *request = parcel_new_in_form(call->connection, &call->form, NULL);
    if (!manager || !request)
        return error_set(-ENOMEM, "out of memory");
    *parcel_writer(request) = call->request;
    call->request = (FlatWriter){0};

    const int r = transact(call, manager, code, request);
    if (r == 0)
        call->reader = *parcel_reader(call->reply);
    /* The next manager may be another kind. */
    if (r == BM_DEAD_OBJECT)
        connection_manager_cache(call->connection)->dialect = NULL;
    return r;
}

/* Whether a failed call reached a manager, which then refused it. */
static bool was_answered(int status) {
    return status != BM_DEAD_OBJECT && status != BM_FAILED_TRANSACTION &&
           status != BM_FROZEN_OBJECT && status != -ENOMEM && status != -ENOTCONN &&
           status != -ECONNREFUSED && status != BM_TIMED_OUT && status != BM_CANCELLED;
}

int manager_call_explain(ManagerCall *call, int status) {
    if (status == 0 || !was_answered(status))
        return status;
    if (status == BM_EXCEPTION && bm_parcel_read_exception(call->reply) == BM_EXCEPTION) {
        const int32_t exception = bm_parcel_exception(call->reply);
        return error_set(exception == BM_EX_SECURITY           ? BM_PERMISSION_DENIED
                         : exception == BM_EX_ILLEGAL_ARGUMENT ? BM_BAD_VALUE
                                                               : BM_EXCEPTION,
                         "the servicemanager refused: %s",
                         bm_parcel_exception_message(call->reply));
    }
    const char *release = release_name(call->form.dialect->release);
    if (status == BM_PERMISSION_DENIED)
        return error_set(status,
                         "the servicemanager refused; the protocol of Android %s gives no reason, "
                         "but its log may",
                         release);
    return error_set(status, "the servicemanager does not seem to speak Android %s: %s", release,
                     bm_strerror(status));
}

int manager_hello(bm_connection *connection, HelloKind kind, Release release, ManagerInfo *info) {
    AUTO_MANAGER_CALL ManagerCall call;
    call_init(&call, connection);
    ManagerInfo unwanted;
    const Release stated = kind == HELLO_ASK ? RELEASE_DEFAULT : release;
    const int r = manager_call_send(&call, private_write_hello(&call.request, kind, stated))
                      ?: manager_info_read(&call.reader, info ? info : &unwanted);
    if (r == -ESRCH)
        return error_set(r, "the servicemanager cannot see this process from its pid namespace; "
                            "set `android =` in the conf file instead");
    if (r < 0 && was_answered(r))
        return error_set(BM_INVALID_OPERATION, "the servicemanager is not bindermesh's own");
    return r;
}

/* Another release reads the same code as another method, so the whole shape of the reply counts. */
static bool reply_fits(ManagerCall *call, uint32_t code) {
    static const size_t sizes[] = {
        [LOOKUP_FORM_BARE] = 32, [LOOKUP_FORM_UNION] = 40, [LOOKUP_FORM_METADATA] = 52};
    const Dialect *dialect = call->form.dialect;
    FlatReader *reader = &call->reader;
    ServiceBinder binder;
    const int r = manager_read_lookup(reader, dialect, code, &binder);
    if (r != 0 && r != BM_NAME_NOT_FOUND)
        return false;
    if (!dialect->aidl)
        return true;
    if (reader->size != sizes[dialect_lookup_form(dialect, dialect_method(dialect, code))])
        return false;
    reader->position -= sizeof(uint32_t);
    return stability_form_of((uint32_t)flat_read_i32(reader)) == dialect->stability_form;
}

int manager_find_dialect(bm_connection *connection, const Dialect **dialect) {
    /* Each release that is left out looks up, adds and lists as one of these does. */
    const Release candidates[] = {connection_dialect(connection)->release,
                                  RELEASE_16,
                                  RELEASE_15C,
                                  RELEASE_15B,
                                  RELEASE_14,
                                  RELEASE_12,
                                  RELEASE_10,
                                  RELEASE_9};
    AUTO_MANAGER_CALL ManagerCall call;
    call_init(&call, connection);
    for (size_t i = 0; i < ARRAY_SIZE(candidates); i++) {
        if (i > 0 && candidates[i] == candidates[0])
            continue;
        call.form.dialect = dialect_of(candidates[i]);
        const uint32_t code = manager_write_lookup(&call.request, &call.form, MANAGER_NAME, false);
        const int r = manager_call_send(&call, code);
        if (r < 0 && !was_answered(r))
            return r;
        if (r == 0 && reply_fits(&call, code)) {
            *dialect = call.form.dialect;
            return 0;
        }
    }
    return error_set(-EPROTO, "handle 0 is not a servicemanager of any known Android release");
}

int manager_call_begin(ManagerCall *call, bm_connection *connection) {
    *call = (ManagerCall){0};
    if (!connection)
        return error_set(BM_UNEXPECTED_NULL, "the connection is NULL");
    call_init(call, connection);
    ManagerCache *cache = connection_manager_cache(connection);
    const Dialect *known = cache->dialect;
    call->foreign = cache->foreign;
    /*
     * Our manager tells the newest release and the legacy ones by their requests. For the others it
     * is told each time: it may have restarted, or this process may speak two of them.
     */
    if (known && (call->foreign || !known->aidl || known->release == RELEASE_COUNT - 1)) {
        call->form.dialect = known;
        return 0;
    }

    int r = manager_hello(connection, HELLO_SPEAK, call->form.dialect->release, NULL);
    call->foreign = r == BM_INVALID_OPERATION;
    if (call->foreign)
        r = connection_dialect_is_chosen(connection)
                ? 0
                : manager_find_dialect(connection, &call->form.dialect);
    if (r == 0) {
        cache->foreign = call->foreign;
        cache->dialect = call->form.dialect;
    }
    return r;
}
