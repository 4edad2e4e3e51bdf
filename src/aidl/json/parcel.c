/* From the bytes of a call between two other processes to JSON. */
#include "aidl/json/json.h"
#include "base/json.h"
#include "client/typed/codec.h"

void **aidl_values_new(const AidlMember *method, bm_parcel *owner) {
    void **values = bm_parcel_alloc(owner, method->table.count, sizeof *values);
    for (size_t i = 0; values && i < method->table.count; i++)
        values[i] = bm_parcel_alloc(owner, 1, method->table.arguments[i].type->size);
    return bm_parcel_error(owner) ? NULL : values;
}

const AidlMember *aidl_method_of_code(const AidlDeclaration *interface, uint32_t code) {
    AIDL_FOR_EACH (method, interface->methods)
        if (method->table.code == code)
            return method;
    return NULL;
}

json_t *aidl_exception_to_json(const bm_parcel *reply) {
    return json_pack("{si so si}", "code", bm_parcel_exception(reply), "message",
                     json_of_text(bm_parcel_exception_message(reply)), "service_error",
                     bm_parcel_service_error(reply));
}

static json_t *decode(AidlSchema *schema, const AidlMember *method, bm_direction way,
                      bm_parcel *parcel) {
    void **values = method->obstacle.reason ? NULL : aidl_values_new(method, parcel);
    if (!values || decode_arguments(parcel, &method->table, way, values) < 0)
        return NULL;
    return aidl_values_to_json(schema, method, way, values);
}

json_t *aidl_decode_request(AidlSchema *schema, const AidlMember *method, WireBytes request) {
    AUTO_PARCEL bm_parcel *parcel = parcel_new_detached(request.data, request.size);
    if (bm_parcel_read_token(parcel, method->owner->descriptor) < 0)
        return NULL;
    return decode(schema, method, BM_IN, parcel);
}

json_t *aidl_decode_reply(AidlSchema *schema, const AidlMember *method, WireBytes reply) {
    AUTO_PARCEL bm_parcel *parcel = parcel_new_detached(reply.data, reply.size);
    const int r = bm_parcel_read_exception(parcel);
    if (r == BM_EXCEPTION)
        return json_pack("{so}", "exception", aidl_exception_to_json(parcel));
    return r < 0 ? NULL : decode(schema, method, BM_OUT, parcel);
}
