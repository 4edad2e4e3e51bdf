#include "client/ipc/handler.h"
#include "client/device/label.h"
#include "client/ipc/object.h"
#include "client/ipc/parcel.h"
#include <signal.h>

typedef struct Arguments {
    int count;
    const char **values;
} Arguments;

/* A caller that closes its end of a pipe must not kill the service that is writing to it. */
static sigset_t hold_sigpipe(void) {
    sigset_t pipe_signal;
    sigset_t previous;
    sigemptyset(&pipe_signal);
    sigaddset(&pipe_signal, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &pipe_signal, &previous);
    return previous;
}

static void discard_sigpipe(const sigset_t *previous) {
    if (sigismember(previous, SIGPIPE))
        return;
    sigset_t pipe_signal;
    sigemptyset(&pipe_signal);
    sigaddset(&pipe_signal, SIGPIPE);
    while (sigtimedwait(&pipe_signal, NULL, &(struct timespec){0}) < 0 && errno == EINTR)
        continue;
    pthread_sigmask(SIG_UNBLOCK, &pipe_signal, NULL);
}

static int read_arguments(bm_parcel *request, Arguments *arguments) {
    /* Some tools send a dump's descriptor alone. */
    const int32_t count = bm_parcel_remaining(request) ? bm_parcel_read_count(request) : 0;
    arguments->count = MAX(count, 0);
    arguments->values = parcel_allocate(request, ((size_t)arguments->count + 1) * sizeof(char *));
    if (!arguments->values)
        return -ENOMEM;
    for (int i = 0; i < arguments->count; i++) {
        const char *value = bm_parcel_read_string(request);
        arguments->values[i] = value ? value : "";
    }
    arguments->values[arguments->count] = NULL;
    return bm_parcel_error(request);
}

static int answer_dump(const Local *local, bm_parcel *request) {
    const int fd = bm_parcel_read_fd(request);
    Arguments arguments;
    const int r = read_arguments(request, &arguments);
    if (r < 0 || !local->dump)
        return r;
    CLEANUP(discard_sigpipe) UNUSED const sigset_t signals = hold_sigpipe();
    return local->dump(local->userdata, fd, arguments.count, arguments.values);
}

/* The request has no token, so the size of its last binders is what shows their form. */
static bm_object *read_result_receiver(bm_parcel *request) {
    const size_t remaining = bm_parcel_remaining(request);
    const bool has_words = remaining % sizeof(struct flat_binder_object) != 0;
    if (has_words != (request->form->dialect->stability_form != STABILITY_FORM_ABSENT))
        request->form->dialect = dialect_of(has_words ? RELEASE_DEFAULT : RELEASE_10);
    if (remaining >= 2 * sizeof(struct flat_binder_object))
        bm_parcel_read_object(request); /* the shell's callback, from Android 8 */
    return remaining > 0 ? bm_parcel_read_object(request) : NULL;
}

static int answer_shell_command(const Local *local, bm_parcel *request) {
    int fds[3];
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++)
        fds[i] = bm_parcel_read_fd(request);
    Arguments arguments;
    const int r = read_arguments(request, &arguments);
    bm_object *receiver = read_result_receiver(request);
    if (r < 0 || bm_parcel_error(request))
        return r < 0 ? r : bm_parcel_error(request);

    int result = BM_INVALID_OPERATION;
    if (local->shell) {
        CLEANUP(discard_sigpipe) UNUSED const sigset_t signals = hold_sigpipe();
        result = local->shell(local->userdata, fds, arguments.count, arguments.values);
    }
    if (!receiver)
        return 0;
    AUTO_PARCEL bm_parcel *outcome =
        parcel_new_in_form(request->connection, request->form, RESULT_RECEIVER_INTERFACE);
    bm_parcel_write_i32(outcome, result);
    return bm_call_oneway(receiver, BM_FIRST_CODE, outcome);
}

static int answer_meta(const Local *local, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    switch (code) {
    case BM_CODE_PING:
        /* Android 10 and before demand this word, and later ones ignore it. */
        bm_parcel_write_i32(reply, 0);
        return 0;
    case BM_CODE_INTERFACE:
        bm_parcel_write_string(reply, local->interface);
        return 0;
    case BM_CODE_DUMP:
        return answer_dump(local, request);
    case BM_CODE_SHELL_COMMAND:
        return answer_shell_command(local, request);
    case BM_CODE_EXTENSION:
        bm_parcel_write_object(reply, NULL);
        return 0;
    case BM_CODE_DEBUG_PID:
        bm_parcel_write_i32(reply, getpid());
        return 0;
    case BM_CODE_SYSPROPS:
        return 0;
    default:
        return BM_UNKNOWN_TRANSACTION;
    }
}

static int answer(const Local *local, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    if (!local->handler)
        return answer_meta(local, code, request, reply);
    if (local->flags & BM_OBJECT_RAW) {
        const int r = local->handler(local->userdata, code, request, reply);
        if (r != BM_UNKNOWN_TRANSACTION || code <= BM_LAST_CODE)
            return r;
        parcel_clear(reply);
        request->reader.position = 0;
        request->reader.error = 0;
    }
    if (code > BM_LAST_CODE || code < BM_FIRST_CODE)
        return answer_meta(local, code, request, reply);

    if (!flat_read_token(&request->reader, local->interface, request->form))
        return BM_BAD_TYPE;
    bm_parcel_write_i32(reply, BM_EX_NONE);
    const int r = local->handler(local->userdata, code, request, reply);
    /* A handler that threw has dealt with whatever was wrong with the request. */
    return r != 0 || reply->thrown.exception != BM_EX_NONE ? r : bm_parcel_error(request);
}

int handler_invoke(const bm_object *object, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    request->target = object;
    reply->form = request->form;
    const int r = answer(&object->local, code, request, reply);
    reply->own_form = *reply->form;
    reply->form = &reply->own_form;
    if (r != 0)
        return r < 0 ? r : BM_UNKNOWN_ERROR;
    return bm_parcel_error(reply);
}

static void send_reply(Conversation *conversation, const bm_parcel *reply, int32_t status,
                       uint32_t call_flags) {
    struct binder_transaction_data transaction = {.flags = call_flags & TF_CLEAR_BUF};
    if (status == 0) {
        parcel_attach(reply, &transaction);
    } else {
        transaction.flags |= TF_STATUS_CODE;
        transaction.data.ptr.buffer = (uintptr_t)&status;
        transaction.data_size = sizeof status;
    }
    /* If the reply cannot be delivered, it is the caller whom the driver tells. */
    conversation_transact(conversation, BC_REPLY, &transaction, NULL);
}

void handler_serve(Conversation *conversation, const struct binder_transaction_data_secctx *call) {
    const struct binder_transaction_data *transaction = &call->transaction_data;
    bm_connection *connection = conversation->connection;
    bm_parcel request;
    bm_parcel reply;
    parcel_init_received(&request, connection, &connection->form, transaction);
    parcel_init(&reply, connection, &connection->form);
    char label[LABEL_COPY_SIZE];
    request.caller = (Caller){
        .pid = transaction->sender_pid,
        .uid = transaction->sender_euid,
        .label = call->secctx ? device_read_label(&connection->device, call, label) : NULL,
        .waits = !(transaction->flags & TF_ONE_WAY),
    };

    const int status = conversation->is_draining
                           ? BM_DEAD_OBJECT
                           : handler_invoke(local_of_cookie(transaction->cookie), transaction->code,
                                            &request, &reply);
    parcel_clear(&request);
    if (LIKELY(transaction->offsets_size == 0 || !connection->frees_request) ||
        !connection->frees_request(&request))
        conversation_put(conversation, BC_FREE_BUFFER, &transaction->data.ptr.buffer);
    if (request.caller.waits)
        send_reply(conversation, &reply, status, transaction->flags);
    parcel_clear(&reply);
}
