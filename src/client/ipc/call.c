/* Making calls. */
#include "base/thread.h"
#include "client/format/hidl.h"
#include "client/ipc/handler.h"
#include "client/ipc/object.h"
#include "client/ipc/parcel.h"
#include "client/ipc/remote-failure.h"
#include "driver/endpoint/waiting/cancellation.h"
#include <stdio.h>
#include <string.h>

static int explain_status(int status) {
    if (status == BM_UNKNOWN_TRANSACTION)
        return error_set(status, "the object does not know that transaction code");
    if (status == BM_BAD_TYPE)
        return error_set(status, "the object rejected the request: its interface token, or an "
                                 "object in it, is of another interface or Android release");
    return error_set(status, "the object answered with status %d: %s", status, bm_strerror(status));
}

static int call_local(bm_object *object, uint32_t code, const bm_parcel *request, bm_parcel **reply,
                      unsigned flags) {
    *reply = parcel_new_in_form(object->connection, request->form, NULL);
    if (!*reply)
        return error_set(-ENOMEM, "out of memory");
    const bool waits = !(flags & BM_ONEWAY);
    bm_parcel view;
    parcel_init(&view, object->connection, request->form);
    view.kind = PARCEL_VIEW;
    view.reader = parcel_content(request);
    view.caller = (Caller){.pid = waits ? getpid() : 0, .uid = geteuid(), .waits = waits};
    const WaitLimit limit = thread_state.limit;
    const int r = handler_invoke(object, code, &view, *reply);
    thread_state.limit = limit;
    parcel_clear(&view);
    return r < 0 && waits ? explain_status(r) : 0;
}

static int accept_reply(bm_connection *connection, const bm_parcel *request,
                        const struct binder_transaction_data *answer, bm_parcel **reply) {
    *reply = parcel_new_reply(connection, request->form, answer);
    if (!*reply)
        return error_set(-ENOMEM, "out of memory");
    if (!(answer->flags & TF_STATUS_CODE))
        return 0;
    const int32_t status = bm_parcel_read_i32(*reply);
    if (status > 0 || bm_parcel_error(*reply))
        return explain_status(BM_UNKNOWN_ERROR);
    return status < 0 ? explain_status(status) : 0;
}

static int call_proxy(bm_object *object, uint32_t code, const bm_parcel *request, bm_parcel **reply,
                      unsigned flags, const WaitLimit *limit) {
    _Static_assert((int)BM_ONEWAY == TF_ONE_WAY && (int)BM_CLEAR_BUFFERS == TF_CLEAR_BUF,
                   "the public flags are the driver's");
    bm_connection *connection = object->connection;
    if (UNLIKELY(connection->disconnected))
        return error_set(-ENOTCONN, "the connection is closed, or is the parent process's");
    struct binder_transaction_data call = {.code = code, .flags = flags};
    call.flags |= connection->refuses_fds_in_replies ? 0 : TF_ACCEPT_FDS;
    call.target.handle = object->proxy.handle;
    parcel_attach(request, &call);

    Conversation conversation;
    conversation_begin(&conversation, connection);
    conversation.limit = limit;
    const binder_uintptr_t spent =
        connection->spent_buffer ? atomic_exchange(&connection->spent_buffer, 0) : 0;
    if (spent != 0)
        conversation_put(&conversation, BC_FREE_BUFFER, &spent);
    struct binder_transaction_data answer;
    const bool waits = !(flags & BM_ONEWAY);
    int r = conversation_transact(&conversation, BC_TRANSACTION, &call, waits ? &answer : NULL);
    conversation_end(&conversation);

    if (r == BM_DEAD_OBJECT && object->proxy.handle == 0)
        return error_set(r, "no servicemanager answers on handle 0");
    if (r == 0 && waits)
        r = accept_reply(connection, request, &answer, reply);
    return r < 0 && waits ? remote_failure_explain(object, code, r) : r;
}

typedef struct DelegatedCall {
    bm_object *object;
    uint32_t code;
    const bm_parcel *request;
    bm_parcel **reply;
    unsigned flags;
    const WaitLimit *limit;
    WaitLimit threads_limit; /* for the calls that callbacks make */
    int status;
    char message[ERROR_SIZE + 1];
} DelegatedCall;

static void *run_delegated_call(void *argument) {
    DelegatedCall *call = argument;
    thread_state.limit = call->threads_limit;
    call->status =
        call_proxy(call->object, call->code, call->request, call->reply, call->flags, call->limit);
    snprintf(call->message, sizeof call->message, "%s", error_message());
    return NULL;
}

/*
 * The kernel's driver gives up a call only by forgetting its whole thread, with the calls that this
 * is serving and its place in an event loop. So a binder thread has another make the call.
 */
static int delegate(DelegatedCall *call) {
    DEFER_CANCELLATION;
    pthread_t thread;
    const int r = thread_start(&thread, 0, run_delegated_call, call);
    if (r < 0)
        return error_set(r, "cannot start a thread: %s", strerror(-r));
    pthread_join(thread, NULL);
    return call->status < 0 ? error_set(call->status, "%s", call->message) : 0;
}

static int call_within_limit(bm_object *object, uint32_t code, const bm_parcel *request,
                             bm_parcel **reply, unsigned flags) {
    bm_connection *connection = object->connection;
    const WaitLimit limit = limit_for_call(connection);
    int r = limit_check(&limit);
    if (r < 0)
        return r;
    if (object->is_local)
        return call_local(object, code, request, reply, flags);
    if (connection->disconnected)
        return call_proxy(object, code, request, reply, flags, NULL);
    r = interrupter_start(&connection->interrupter);
    if (r < 0)
        return r;
    if (connection->device.endpoint || !thread_state.serves)
        return call_proxy(object, code, request, reply, flags, &limit);
    return delegate(&(DelegatedCall){object, code, request, reply, flags, &limit,
                                     .threads_limit = thread_state.limit});
}

static int call_object(bm_object *object, uint32_t code, const bm_parcel *request,
                       bm_parcel **reply, unsigned flags) {
    if (UNLIKELY(limit_is_set(&thread_state.limit) || object->connection->timeout_ms >= 0) &&
        !(flags & BM_ONEWAY))
        return call_within_limit(object, code, request, reply, flags);
    return object->is_local ? call_local(object, code, request, reply, flags)
                            : call_proxy(object, code, request, reply, flags, NULL);
}

static int check_call(const bm_object *object, const bm_parcel *request, unsigned flags) {
    if (!object)
        return error_set(BM_UNEXPECTED_NULL, "the object to call is NULL");
    if (flags & ~(unsigned)(BM_ONEWAY | BM_CLEAR_BUFFERS))
        return error_set(BM_BAD_VALUE, "unknown flags: %#x", flags);
    const int r = bm_parcel_error(request);
    if (r < 0)
        return error_set(r, "the request could not be written: %s", bm_strerror(r));
    if (request->connection != object->connection && parcel_content(request).n_offsets > 0)
        return error_set(-EXDEV, "the request holds objects of another connection");
    return 0;
}

int bm_transact(bm_object *object, uint32_t code, const bm_parcel *request, bm_parcel **reply,
                unsigned flags) {
    bm_parcel *result = NULL;
    int r = check_call(object, request, flags);
    if (r == 0)
        r = call_object(object, code, request, &result, flags);
    if (r < 0 || !reply || (flags & BM_ONEWAY)) {
        bm_parcel_free(result);
        result = NULL;
    }
    if (reply)
        *reply = result;
    return r;
}

static int check_header(bm_parcel *reply) {
    const int r = bm_parcel_read_exception(reply);
    if (r == 0)
        return 0;
    if (r != BM_EXCEPTION)
        return error_set(r, "the reply has no valid exception header: %s", bm_strerror(r));
    return exception_explain(reply);
}

int bm_call(bm_object *object, uint32_t code, const bm_parcel *request, bm_parcel **reply) {
    bm_parcel *result = NULL;
    int r = bm_transact(object, code, request, &result, 0);
    if (r == 0)
        r = check_header(result);
    if (!reply || (r < 0 && r != BM_EXCEPTION)) {
        bm_parcel_free(result);
        result = NULL;
    }
    if (reply)
        *reply = result;
    return r;
}

int bm_call_oneway(bm_object *object, uint32_t code, const bm_parcel *request) {
    return bm_transact(object, code, request, NULL, BM_ONEWAY);
}

static bm_parcel *meta_request(const bm_object *object) {
    return bm_parcel_new(object ? object->connection : NULL, NULL);
}

/* BM_UNKNOWN_TRANSACTION: it is no HIDL object. */
static int call_hidl_base(bm_object *object, HidlBaseCode code, bm_parcel **reply) {
    if (!object || connection_address(object->connection)->domain != DOMAIN_HWBINDER)
        return BM_UNKNOWN_TRANSACTION;
    AUTO_PARCEL bm_parcel *request = meta_request(object);
    hidl_write_token(parcel_writer(request), HIDL_BASE);
    return bm_call(object, code, request, reply);
}

int bm_ping(bm_object *object) {
    const int r = call_hidl_base(object, HIDL_PING, NULL);
    if (r != BM_UNKNOWN_TRANSACTION)
        return r;
    AUTO_PARCEL bm_parcel *request = meta_request(object);
    return bm_transact(object, BM_CODE_PING, request, NULL, 0);
}

int bm_get_interface(bm_object *object, char **interface) {
    AUTO_PARCEL bm_parcel *request = meta_request(object);
    AUTO_PARCEL bm_parcel *reply = NULL;
    *interface = NULL;
    int r = call_hidl_base(object, HIDL_INTERFACE_DESCRIPTOR, &reply);
    const bool is_hidl = r != BM_UNKNOWN_TRANSACTION;
    if (!is_hidl)
        r = bm_transact(object, BM_CODE_INTERFACE, request, &reply, 0);
    if (r < 0)
        return r;
    const char *name =
        is_hidl ? hidl_read_string(parcel_reader(reply)) : bm_parcel_read_string(reply);
    if (bm_parcel_error(reply))
        return error_set(bm_parcel_error(reply), "the object's reply holds no interface name");
    *interface = strdup(name ? name : "");
    return *interface ? 0 : error_set(-ENOMEM, "out of memory");
}

int bm_dump(bm_object *object, int fd, int argc, const char *const *argv) {
    AUTO_PARCEL bm_parcel *request = meta_request(object);
    bm_parcel_write_fd(request, fd);
    bm_parcel_write_i32(request, argc);
    for (int i = 0; i < argc; i++)
        bm_parcel_write_string(request, argv[i]);
    return bm_transact(object, BM_CODE_DUMP, request, NULL, 0);
}
