#include "library.h"

#include <inttypes.h>

#define SERVICE_NAME "bench.echo"

enum {
    THREADS = 15
};

static bm_connection *connection;
static bm_object *service;

static void serve(UNUSED const Order *order, UNUSED Outcome *outcome) {
    must(bm_connect(&connection), "connect");
    must(bm_add_service(connection, SERVICE_NAME, echo_new(connection)), "add the service");
    must(bm_start_threads(connection, THREADS), "serve");
}

static void connect_service(UNUSED const Order *order, UNUSED Outcome *outcome) {
    must(bm_connect(&connection), "connect");
    must(bm_get_service(connection, SERVICE_NAME, &service), "find the service");
}

static void step_echo(UNUSED const Order *order, const Message *message) {
    echo_call(service, message);
}

void echo_check_reply(const Message *message, int64_t number, const char *label,
                      bm_byte_array payload) {
    if ((uint64_t)number != message->number || !label || strcmp(label, ECHO_LABEL) != 0)
        die("call %" PRIu64 " got a wrong number or label", message->number);
    message_check_reply(message, payload.items, payload.count);
}

const Action transport[OP_COUNT] = {
    [OP_SERVE] = {.once = serve},
    [OP_CONNECT] = {.once = connect_service},
    [OP_ECHO] = {.step = step_echo},
};
