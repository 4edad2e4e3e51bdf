/* Both ends of a call to a method of an AIDL interface. */
#include "client/ipc/object.h"
#include "client/ipc/parcel.h"
#include "client/typed/codec.h"
#include <string.h>

enum {
    /* Most parcels then never grow. If this cannot be had, the first write says so. */
    FIRST_CAPACITY = 512
};

/* Room for a method's arguments. Most fit on the stack. */
typedef struct Frame {
    max_align_t room[16];
    void **values;
} Frame;

static size_t slot_size(size_t size) {
    return ALIGN_UP(size, sizeof(int64_t));
}

static bool frame_init(Frame *frame, const bm_method *method, bm_parcel *owner) {
    const size_t table = slot_size(method->count * sizeof(void *));
    size_t size = table;
    for (size_t i = 0; i < method->count; i++)
        size += slot_size(method->arguments[i].type->size);
    frame->values = size <= sizeof frame->room ? (void *)frame->room : parcel_allocate(owner, size);
    if (!frame->values)
        return false;
    uint8_t *next = (uint8_t *)frame->values + table;
    for (size_t i = 0; i < method->count; i++) {
        frame->values[i] = next;
        next += slot_size(method->arguments[i].type->size);
    }
    return true;
}

static int explain(int status, const bm_method *method, const char *action, size_t index,
                   const char *field) {
    const char *reason = status == -ELOOP    ? "it is nested too deeply"
                         : status == -EILSEQ ? "the text is not UTF-8"
                                             : bm_strerror(status);
    return error_set(status, "%s: cannot %s \"%s\"%s%s: %s", method->name, action,
                     method->arguments[index].name, field ? ", at the field " : "",
                     field ? field : "", reason);
}

static bool needs_owner(const bm_type *type) {
    if (type->kind == BM_KIND_FIXED_ARRAY)
        return needs_owner(type->element);
    return type->kind > BM_KIND_DOUBLE && !(type->flags & BM_PLAIN);
}

static int write_arguments(bm_parcel *request, const bm_method *method, const void *const *values,
                           bool keeps_reply) {
    Encoder encoder = encoder_of(request);
    for (size_t i = 0; i < method->count && encoder.writer->error == 0; i++) {
        const bm_argument *argument = &method->arguments[i];
        if (!keeps_reply && (argument->direction & BM_OUT) && values[i] &&
            needs_owner(argument->type))
            return error_set(BM_BAD_VALUE,
                             "%s: \"%s\" lives in the reply, so `reply` cannot be NULL",
                             method->name, argument->name);
        if (argument->direction == BM_OUT)
            continue;
        if (!values[i])
            flat_writer_fail(encoder.writer, BM_UNEXPECTED_NULL);
        else if (argument->direction == BM_OUT_ARRAY)
            encode_length(&encoder, argument->type, values[i]);
        else
            encode_value(&encoder, argument->type, values[i]);
        if (encoder.writer->error)
            return explain(encoder.writer->error, method, "send", i, encoder.field);
    }
    return 0;
}

int decode_arguments(bm_parcel *parcel, const bm_method *method, bm_direction way,
                     void *const *values) {
    Decoder decoder = decoder_of(parcel);
    for (size_t i = 0; i < method->count; i++) {
        const bm_argument *argument = &method->arguments[i];
        if (argument->direction & way)
            decode_value(&decoder, argument->type, values[i]);
        else if (argument->direction == BM_OUT_ARRAY)
            decode_length(&decoder, argument->type, values[i]);
        else if (argument->direction == BM_OUT)
            bm_value_init(argument->type, values[i]);
        if (decoder.reader->error)
            return explain(decoder.reader->error, method, "read", i, decoder.field);
    }
    return decoder.reader->error;
}

static int read_results(bm_parcel *reply, const bm_method *method, const void *const *values) {
    int r = bm_parcel_read_exception(reply);
    if (r == BM_EXCEPTION)
        return exception_explain(reply);
    if (r < 0)
        return error_set(r, "the reply has no valid exception header: %s", bm_strerror(r));
    Frame frame;
    if (!frame_init(&frame, method, reply))
        return error_set(-ENOMEM, "out of memory");
    r = decode_arguments(reply, method, BM_OUT, frame.values);
    for (size_t i = 0; i < method->count && r == 0; i++)
        if ((method->arguments[i].direction & BM_OUT) && values[i])
            memcpy((void *)values[i], frame.values[i], method->arguments[i].type->size);
    return r;
}

int bm_invoke(bm_object *object, const char *descriptor, const bm_method *method,
              const void *const *values, bm_parcel **reply) {
    if (reply)
        *reply = NULL;
    if (!object)
        return error_set(BM_UNEXPECTED_NULL, "the object to call is NULL");
    bm_parcel request;
    parcel_init(&request, object->connection, &object->connection->form);
    buffer_reserve(&request.writer.data, FIRST_CAPACITY);
    flat_write_token(&request.writer, request.form, descriptor);
    bm_parcel *result = NULL;
    int r = write_arguments(&request, method, values, reply);
    if (r == 0)
        r = bm_transact(object, method->code, &request, &result, method->flags);
    parcel_clear(&request);
    if (r == BM_UNKNOWN_TRANSACTION)
        return error_set(r, "%s: the object does not have this method", method->name);
    if (result)
        r = read_results(result, method, values);
    if (reply && (r == 0 || r == BM_EXCEPTION))
        *reply = result;
    else
        bm_parcel_free(result);
    return r;
}

static int write_results(bm_parcel *reply, const bm_method *method, void *const *values) {
    Encoder encoder = encoder_of(reply);
    buffer_reserve(&encoder.writer->data, FIRST_CAPACITY);
    flat_write_i32(encoder.writer, BM_EX_NONE);
    for (size_t i = 0; i < method->count; i++) {
        const bm_argument *argument = &method->arguments[i];
        const AnyArray *array = argument->direction == BM_OUT_ARRAY ? values[i] : NULL;
        if (array && !array->items && array->count > 0)
            encode_unfilled_array(&encoder, argument->type, array->count);
        else if (argument->direction & BM_OUT)
            encode_value(&encoder, argument->type, values[i]);
    }
    return encoder.writer->error;
}

static const bm_method *find_method(const bm_interface *interface, uint32_t code) {
    const size_t usual = code - BM_FIRST_CODE;
    if (LIKELY(usual < interface->count && interface->methods[usual].code == code))
        return &interface->methods[usual];
    for (size_t i = 0; i < interface->count; i++)
        if (interface->methods[i].code == code)
            return &interface->methods[i];
    return NULL;
}

static int answer_description(const bm_interface *interface, bm_parcel *reply) {
    int32_t count = 0;
    if (!interface->description)
        return BM_UNKNOWN_TRANSACTION;
    while (interface->description[count])
        count++;
    bm_parcel_write_i32(reply, count);
    for (int32_t i = 0; i < count; i++)
        bm_parcel_write_string8(reply, interface->description[i]);
    return 0;
}

static int answer_version(const bm_interface *interface, uint32_t code, bm_parcel *reply) {
    bm_parcel_write_i32(reply, BM_EX_NONE);
    if (code == BM_CODE_INTERFACE_VERSION && interface->version > 0)
        bm_parcel_write_i32(reply, interface->version);
    else if (code == BM_CODE_INTERFACE_HASH && interface->hash)
        bm_parcel_write_string(reply, interface->hash);
    else
        return BM_UNKNOWN_TRANSACTION;
    return 0;
}

static int serve(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    const Local *local = &request->target->local;
    const bm_interface *interface = local->methods;
    if (code == BM_CODE_DESCRIPTION)
        return answer_description(interface, reply);
    if (code < BM_FIRST_CODE || code > BM_LAST_CODE)
        return BM_UNKNOWN_TRANSACTION;
    if (!flat_read_token(&request->reader, interface->descriptor, request->form))
        return BM_BAD_TYPE;
    const bm_method *method = find_method(interface, code);
    if (!method || !method->serve)
        return answer_version(interface, code, reply);

    Frame frame;
    if (!frame_init(&frame, method, request))
        return -ENOMEM;
    int r = decode_arguments(request, method, BM_IN, frame.values);
    if (r < 0)
        return r;
    bm_incoming call = {userdata, request->connection, request, reply};
    r = method->serve(local->handlers, &call, frame.values);
    if (r != 0 || reply->thrown.exception != BM_EX_NONE || !request->caller.waits)
        return r;
    return write_results(reply, method, frame.values);
}

bm_object *bm_interface_new(bm_connection *connection, const bm_interface *interface,
                            const void *handlers, void *userdata, unsigned flags) {
    bm_object *object = handlers ? bm_object_new(connection, interface->descriptor, serve, userdata,
                                                 flags | BM_OBJECT_RAW)
                                 : NULL;
    if (!object)
        return NULL;
    object->local.methods = interface;
    object->local.handlers = handlers;
    if (interface->flags & BM_VINTF)
        bm_object_set_stability(object, BM_STABILITY_VINTF);
    return object;
}
