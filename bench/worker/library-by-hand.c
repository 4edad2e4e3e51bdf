#include "library.h"

#define ECHO_INTERFACE "bench.IEcho"

typedef struct Sample {
    int64_t number;
    const char *label;
    bm_byte_array payload;
} Sample;

static void write_sample(bm_parcel *parcel, const Sample *sample) {
    const size_t mark = bm_parcel_write_begin(parcel);
    bm_parcel_write_i64(parcel, sample->number);
    bm_parcel_write_string(parcel, sample->label);
    bm_parcel_write_bytes(parcel, sample->payload.items, sample->payload.count);
    bm_parcel_write_end(parcel, mark);
}

static int read_sample(bm_parcel *parcel, Sample *sample) {
    const size_t mark = bm_parcel_read_begin(parcel);
    sample->number = bm_parcel_read_i64(parcel);
    sample->label = bm_parcel_read_string(parcel);
    sample->payload.items = bm_parcel_read_bytes(parcel, &sample->payload.count);
    bm_parcel_read_end(parcel, mark);
    return bm_parcel_error(parcel);
}

static int on_call(UNUSED void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    Sample sample;
    const int r = code == BM_FIRST_CODE ? read_sample(request, &sample) : BM_UNKNOWN_TRANSACTION;
    if (r == 0)
        write_sample(reply, &sample);
    return r;
}

bm_object *echo_new(bm_connection *connection) {
    return bm_object_new(connection, ECHO_INTERFACE, on_call, NULL, 0);
}

void echo_call(bm_object *service, const Message *message) {
    Sample sample = {(int64_t)message->number, ECHO_LABEL, {message->bytes, message->size}};
    bm_parcel *request = bm_parcel_new(bm_object_connection(service), ECHO_INTERFACE);
    bm_parcel *reply = NULL;
    write_sample(request, &sample);
    must(bm_call(service, BM_FIRST_CODE, request, &reply), "call");
    must(read_sample(reply, &sample), "read the reply");
    echo_check_reply(message, sample.number, sample.label, sample.payload);
    bm_parcel_free(reply);
    bm_parcel_free(request);
}
