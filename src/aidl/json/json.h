/*
 * AIDL's values as JSON. This converts only between JSON and values in memory; the library's codec
 * moves those to and from parcels, as it does for generated code.
 *
 * An enum is its enumerator's name or a number, a char is a string, a parcelable is an object, and
 * a union is an object with one member. A holder is {"type": NAME, "value": VALUE}.
 */
#pragma once

#include "aidl/language/schema.h"
#include "base/buffer.h"
#include <jansson.h>

typedef struct JsonReader {
    AidlSchema *schema;
    bm_connection *connection; /* for a binder, which is given as a service's name */
    bm_parcel *owner;          /* of all that the values point to */
    char place[512];           /* the caller starts it with the value's name */
    char error[2048];
} JsonReader;

/* `value` has the type's size. False: see `error`, which begins with the place. */
bool aidl_from_json(JsonReader *reader, const AidlType *type, const json_t *json, void *value);
/* For an `out` array: its length, or an array of that length, or null. */
bool aidl_length_from_json(JsonReader *reader, const AidlType *type, const json_t *json,
                           void *value);

/*
 * The arguments that go one way, BM_IN or BM_OUT, as an object. `values` are in the order of the
 * method's table. For BM_OUT it is {"result": VALUE, "out": {...}}, without those that the method
 * lacks. NULL: there is no memory, or too much to show.
 */
json_t *aidl_values_to_json(AidlSchema *schema, const AidlMember *method, bm_direction way,
                            void *const *values);
/* A constant or a default, or with a NULL type an enumerator's number. */
json_t *aidl_constant_to_json(const AidlType *type, const AidlValue *value);
/* Room for each of the method's values, in `owner`. NULL: no memory. */
void **aidl_values_new(const AidlMember *method, bm_parcel *owner);

/* NULL if the interface has none. */
const AidlMember *aidl_method_of_code(const AidlDeclaration *interface, uint32_t code);

/*
 * Decode a copy of another process's parcel, aligned to 4, to what aidl_values_to_json gives. A
 * request starts with its token. A reply that holds an exception gives {"exception": {...}}. NULL:
 * the bytes are cut short or are not this method's.
 */
json_t *aidl_decode_request(AidlSchema *schema, const AidlMember *method, WireBytes request);
json_t *aidl_decode_reply(AidlSchema *schema, const AidlMember *method, WireBytes reply);

/* {"code", "message", "service_error"}, of a reply whose exception has been read. */
json_t *aidl_exception_to_json(const bm_parcel *reply);

/*
 * JSON on one line, with each real as short as is exact. What could harm a terminal is escaped, or
 * all but ASCII if that is asked for. Free it. NULL: no memory.
 */
char *aidl_json_text(const json_t *json, bool ascii);

/* The member whose name is most like this one, or NULL if there are none. */
const AidlMember *aidl_nearest_member(const AidlMember *members, const char *name);
