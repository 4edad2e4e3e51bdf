#include "bench_IEcho.h"
#include "library.h"

static int on_echo(UNUSED bm_incoming *call, const bench_IEcho_Sample *sample,
                   bench_IEcho_Sample *result) {
    *result = *sample;
    return 0;
}

bm_object *echo_new(bm_connection *connection) {
    static const bench_IEcho_handlers handlers = {.echo = on_echo};
    return bench_IEcho_new(connection, &handlers, NULL, 0);
}

void echo_call(bm_object *service, const Message *message) {
    bench_IEcho_Sample sample = {
        (int64_t)message->number, ECHO_LABEL, {message->bytes, message->size}};
    bench_IEcho_Sample result;
    bm_parcel *reply = NULL;
    must(bench_IEcho_echo(service, &sample, &result, &reply), "call");
    echo_check_reply(message, result.number, result.label, result.payload);
    bm_parcel_free(reply);
}
