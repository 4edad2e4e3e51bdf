#include "client/manager/protocol.h"

void manager_write_binder(FlatWriter *writer, const FlatForm *form, const ServiceBinder *binder) {
    Stability level = binder->level;
    if (flat_object_is_null(&binder->object))
        level = STABILITY_NONE;
    else if (level == STABILITY_NONE)
        level = form->marker == MARKER_VENDOR ? STABILITY_VENDOR : STABILITY_SYSTEM;
    flat_write_object(writer, &binder->object);
    flat_write_stability(writer, form->dialect->stability_form, level);
}

uint32_t manager_write_lookup(FlatWriter *writer, const FlatForm *form, const char *name,
                              bool start) {
    const uint8_t *codes = form->dialect->codes;
    flat_write_token(writer, form, MANAGER_DESCRIPTOR);
    flat_write_string(writer, name);
    /* These are the codes that the fewest other releases read in another way. */
    if (start)
        return codes[METHOD_GET_SERVICE];
    return codes[METHOD_CHECK_SERVICE2] ?: codes[METHOD_CHECK_SERVICE];
}

int manager_read_outcome(FlatReader *reader, const Dialect *dialect) {
    if (!dialect->aidl)
        return reader->error;
    if (flat_read_i32(reader) == 0)
        return reader->error;
    reader->position = 0;
    return BM_EXCEPTION;
}

/* Reads up to the binder inside a Service union. */
static int read_service_header(FlatReader *reader, LookupForm form) {
    if (form == LOOKUP_FORM_BARE)
        return 0;
    if (flat_read_i32(reader) != 1)
        return BM_BAD_TYPE;
    /* The other member is an accessor, for a service that is not behind this driver. */
    if (flat_read_i32(reader) != SERVICE_TAG_BINDER)
        return BM_NAME_NOT_FOUND;
    if (form == LOOKUP_FORM_METADATA) {
        if (flat_read_i32(reader) != 1)
            return BM_BAD_TYPE;
        flat_read_i32(reader);
    }
    return reader->error;
}

int manager_read_lookup(FlatReader *reader, const Dialect *dialect, uint32_t code,
                        ServiceBinder *binder) {
    *binder = (ServiceBinder){.object.hdr.type = BINDER_TYPE_BINDER};
    if (!dialect->aidl && reader->size == sizeof(int32_t))
        return flat_read_i32(reader) == 0 ? BM_NAME_NOT_FOUND : BM_BAD_TYPE;

    const LookupForm form = dialect_lookup_form(dialect, dialect_method(dialect, code));
    const int status = manager_read_outcome(reader, dialect) ?: read_service_header(reader, form);
    if (status < 0)
        return status;
    binder->object = flat_read_object(reader);
    if (dialect->stability_form != STABILITY_FORM_ABSENT) {
        StabilityForm seen;
        binder->level = flat_read_stability(reader, &seen);
    }
    if (binder->object.hdr.type == BINDER_TYPE_FD)
        flat_reader_fail(reader, BM_BAD_TYPE);
    return reader->error ?: flat_object_is_null(&binder->object) ? BM_NAME_NOT_FOUND : 0;
}

uint32_t manager_write_add(FlatWriter *writer, const FlatForm *form, const char *name,
                           const ServiceBinder *binder, bool allow_isolated, uint32_t priority) {
    flat_write_token(writer, form, MANAGER_DESCRIPTOR);
    flat_write_string(writer, name);
    manager_write_binder(writer, form, binder);
    flat_write_i32(writer, allow_isolated);
    if (form->dialect->has_priority)
        flat_write_i32(writer, (int32_t)priority);
    return form->dialect->codes[METHOD_ADD_SERVICE];
}

uint32_t manager_write_list(FlatWriter *writer, const FlatForm *form, uint32_t mask,
                            uint32_t index) {
    flat_write_token(writer, form, MANAGER_DESCRIPTOR);
    if (!form->dialect->aidl)
        flat_write_i32(writer, (int32_t)index);
    if (form->dialect->has_priority)
        flat_write_i32(writer, (int32_t)mask);
    return form->dialect->codes[METHOD_LIST_SERVICES];
}

int manager_read_list(FlatReader *reader, const Dialect *dialect) {
    if (!dialect->aidl)
        return 1;
    const int status = manager_read_outcome(reader, dialect);
    if (status < 0)
        return status;
    const int32_t count = flat_read_i32(reader);
    if (count < 0 || (size_t)count > flat_remaining(reader) / sizeof(int32_t))
        flat_reader_fail(reader, BM_BAD_VALUE);
    return reader->error ?: count;
}
