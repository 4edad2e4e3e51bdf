/*
 * A unary echo with gRPC's C core, in mutual TLS on loopback. The bytes are not wrapped in a
 * protobuf message, and one thread serves, so a gRPC program can hardly do less.
 */
#include "worker.h"

#include "base/paths.h"
#include <grpc/byte_buffer.h>
#include <grpc/byte_buffer_reader.h>
#include <grpc/grpc.h>
#include <grpc/grpc_security.h>
#include <stdio.h>

#define METHOD "/bench.Echo/Echo"

typedef struct Pem {
    char text[8192];
} Pem;

static Pem ca, certificate, key;
static grpc_ssl_pem_key_cert_pair identity = {key.text, certificate.text};
static grpc_completion_queue *queue;
static grpc_server *server;
static grpc_channel *channel;
static void *method;

static void pem_read(Pem *pem, const Order *order, const char *name) {
    char path[PATH_MAX];
    must(paths_join(path, order->folder, name), "name a file");
    FILE *file = fopen(path, "re");
    if (!file || fread(pem->text, 1, sizeof(pem->text) - 1, file) == 0)
        die("cannot read %s", path);
    fclose(file);
}

static void start(const Order *order) {
    pem_read(&ca, order, "ca.crt");
    pem_read(&certificate, order, "node0.crt");
    pem_read(&key, order, "node0.key");
    grpc_init();
    queue = grpc_completion_queue_create_for_next(NULL);
}

static gpr_timespec never(void) {
    return gpr_inf_future(GPR_CLOCK_MONOTONIC);
}

static void complete(grpc_call_error error) {
    if (error != GRPC_CALL_OK || !grpc_completion_queue_next(queue, never(), NULL).success)
        die("a gRPC operation failed: %s", grpc_call_error_to_string(error));
}

static void serve_call(void) {
    grpc_call *call;
    gpr_timespec deadline;
    grpc_metadata_array metadata;
    grpc_byte_buffer *request = NULL;
    int cancelled;
    grpc_metadata_array_init(&metadata);
    complete(grpc_server_request_registered_call(server, method, &call, &deadline, &metadata,
                                                 &request, queue, queue, NULL));
    const grpc_op answer[] = {
        {.op = GRPC_OP_SEND_INITIAL_METADATA},
        {.op = GRPC_OP_SEND_MESSAGE, .data.send_message.send_message = request},
        {.op = GRPC_OP_SEND_STATUS_FROM_SERVER},
        {.op = GRPC_OP_RECV_CLOSE_ON_SERVER, .data.recv_close_on_server.cancelled = &cancelled},
    };
    if (grpc_call_start_batch(call, answer, ARRAY_SIZE(answer), NULL, NULL) != GRPC_CALL_OK)
        die("cannot answer a call");
    /* It fails if the client has had its last answer and gone. */
    grpc_completion_queue_next(queue, never(), NULL);
    grpc_byte_buffer_destroy(request);
    grpc_metadata_array_destroy(&metadata);
    grpc_call_unref(call);
}

static void *loop(UNUSED void *nothing) {
    for (;;)
        serve_call();
    return NULL;
}

static void serve(const Order *order, Outcome *outcome) {
    start(order);
    server = grpc_server_create(NULL, NULL);
    method = grpc_server_register_method(server, METHOD, NULL,
                                         GRPC_SRM_PAYLOAD_READ_INITIAL_BYTE_BUFFER, 0);
    grpc_server_register_completion_queue(server, queue, NULL);
    grpc_server_credentials *credentials = grpc_ssl_server_credentials_create_ex(
        ca.text, &identity, 1, GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY, NULL);
    outcome->port = (uint16_t)grpc_server_add_http2_port(server, "127.0.0.1:0", credentials);
    if (outcome->port == 0)
        die("cannot listen");
    grpc_server_credentials_release(credentials);
    grpc_server_start(server);
    thread_run_detached(loop, NULL);
}

static void connect_server(const Order *order, UNUSED Outcome *outcome) {
    char target[32];
    snprintf(target, sizeof(target), "ipv4:127.0.0.1:%u", order->port);
    grpc_arg arguments[] = {
        {GRPC_ARG_STRING, (char *)GRPC_SSL_TARGET_NAME_OVERRIDE_ARG, {.string = (char *)"node0"}},
        {GRPC_ARG_INTEGER, (char *)GRPC_ARG_ENABLE_HTTP_PROXY, {.integer = 0}},
    };
    start(order);
    grpc_channel_credentials *credentials =
        grpc_ssl_credentials_create(ca.text, &identity, NULL, NULL);
    channel = grpc_channel_create(target, credentials,
                                  &(grpc_channel_args){ARRAY_SIZE(arguments), arguments});
    grpc_channel_credentials_release(credentials);
    method = grpc_channel_register_call(channel, METHOD, NULL, NULL);
}

static void check_reply(const Message *message, grpc_byte_buffer *reply) {
    grpc_byte_buffer_reader reader;
    if (!reply || !grpc_byte_buffer_reader_init(&reader, reply))
        die("a call got no reply");
    grpc_slice bytes = grpc_byte_buffer_reader_readall(&reader);
    message_check_reply(message, GRPC_SLICE_START_PTR(bytes), GRPC_SLICE_LENGTH(bytes));
    grpc_slice_unref(bytes);
    grpc_byte_buffer_reader_destroy(&reader);
}

static void step_echo(UNUSED const Order *order, const Message *message) {
    grpc_slice bytes = grpc_slice_from_static_buffer(message->bytes, message->size);
    grpc_byte_buffer *request = grpc_raw_byte_buffer_create(&bytes, 1), *reply = NULL;
    grpc_metadata_array initial, trailing;
    grpc_status_code status = GRPC_STATUS_UNKNOWN;
    grpc_slice details = grpc_empty_slice();
    grpc_metadata_array_init(&initial);
    grpc_metadata_array_init(&trailing);
    const grpc_op operations[] = {
        {.op = GRPC_OP_SEND_INITIAL_METADATA},
        {.op = GRPC_OP_SEND_MESSAGE, .data.send_message.send_message = request},
        {.op = GRPC_OP_SEND_CLOSE_FROM_CLIENT},
        {.op = GRPC_OP_RECV_INITIAL_METADATA,
         .data.recv_initial_metadata.recv_initial_metadata = &initial},
        {.op = GRPC_OP_RECV_MESSAGE, .data.recv_message.recv_message = &reply},
        {.op = GRPC_OP_RECV_STATUS_ON_CLIENT,
         .data.recv_status_on_client = {&trailing, &status, &details, NULL}},
    };
    grpc_call *call = grpc_channel_create_registered_call(channel, NULL, GRPC_PROPAGATE_DEFAULTS,
                                                          queue, method, never(), NULL);
    complete(grpc_call_start_batch(call, operations, ARRAY_SIZE(operations), NULL, NULL));
    if (status != GRPC_STATUS_OK)
        die("a call failed: %s", grpc_slice_to_c_string(details));
    check_reply(message, reply);
    grpc_slice_unref(details);
    grpc_byte_buffer_destroy(request);
    grpc_byte_buffer_destroy(reply);
    grpc_metadata_array_destroy(&initial);
    grpc_metadata_array_destroy(&trailing);
    grpc_call_unref(call);
}

const Action transport[OP_COUNT] = {
    [OP_SERVE] = {.once = serve},
    [OP_CONNECT] = {.once = connect_server},
    [OP_ECHO] = {.step = step_echo},
};
