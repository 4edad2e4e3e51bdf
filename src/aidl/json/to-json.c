#include "aidl/json/json.h"
#include "base/json.h"
#include "client/typed/codec.h"
#include <math.h>

/* Defaults and holders let a few bytes from a service stand for any amount of JSON. */
enum {
    MAX_VALUES = 4 * 1024 * 1024,
    MAX_DEPTH = 4 * CODEC_MAX_DEPTH,
};

typedef struct JsonWriter {
    AidlSchema *schema;
    size_t count;
    unsigned depth;
} JsonWriter;

static json_t *write_value(JsonWriter *writer, const AidlType *type, const void *value);

/* Half a surrogate pair has no form in UTF-8, and so shows as json_of_bytes shows bad bytes. */
static json_t *write_string(const char *text) {
    char *bytes = strdup(text);
    size_t size = 0;
    if (!bytes)
        return NULL;
    while (*text) {
        const bool is_nul = strncmp(text, STRING_NUL, strlen(STRING_NUL)) == 0;
        bytes[size++] = is_nul ? '\0' : *text;
        text += is_nul ? strlen(STRING_NUL) : 1;
    }
    json_t *json = json_stringn(bytes, size);
    if (!json)
        json = json_of_bytes(bytes, size);
    free(bytes);
    return json;
}

static json_t *write_integer(const AidlType *type, int64_t number) {
    char text[STRING16_UTF8_SIZE(1)];
    const uint16_t unit = (uint16_t)number;
    const String16 character = {&unit, 1};
    if (type->table.kind == BM_KIND_BOOL)
        return json_boolean(number);
    if (type->table.kind == BM_KIND_CHAR && string16_to_utf8(character, text, sizeof text) > 0)
        return json_string(text);
    AIDL_FOR_EACH (enumerator, type->declaration ? type->declaration->constants : NULL)
        if (enumerator->value->integer == number)
            return json_string(enumerator->name);
    return json_integer(number);
}

static json_t *write_real(double number, bool single) {
    char text[AIDL_REAL_SIZE];
    if (!isfinite(number))
        return json_string(isnan(number) ? "nan" : number < 0 ? "-inf" : "inf");
    return json_real(single ? strtod(aidl_format_real(text, number, true), NULL) : number);
}

static json_t *write_items(JsonWriter *writer, const AidlType *element, const uint8_t *items,
                           size_t count) {
    json_auto_t *array = json_array();
    for (size_t i = 0; i < count; i++)
        if (json_array_append_new(
                array, write_value(writer, element, items + i * element->table.size)) < 0)
            return NULL;
    return json_incref(array);
}

static json_t *write_record(JsonWriter *writer, const AidlDeclaration *record,
                            const uint8_t *value) {
    json_auto_t *object = json_object();
    int64_t index = 0;
    AIDL_FOR_EACH (field, record->fields) {
        if (record->tag && index++ != integer_load(record->tag->table.kind, value))
            continue;
        if (json_object_set_new(object, field->name,
                                write_value(writer, field->type, value + field->offset)) < 0)
            return NULL;
    }
    return json_incref(object);
}

/* A value of a type that is not known shows as its size in bytes. */
static json_t *write_holder(JsonWriter *writer, const bm_holder *holder) {
    const AidlDeclaration *record = aidl_find(writer->schema, holder->name);
    const bool known = record && record->table.name && !record->obstacle.reason;
    AUTO_FREE void *value = known ? malloc(record->table.size) : NULL;
    if (!value || bm_holder_get(holder, &record->table, value) < 0)
        return json_pack("{so sI}", "type", write_string(holder->name), "size",
                         (json_int_t)(holder->end - holder->start));
    return json_pack("{ss so}", "type", holder->name, "value", write_record(writer, record, value));
}

static json_t *write_by_kind(JsonWriter *writer, const AidlType *type, const void *value) {
    const AnyArray *array = value;
    const void *const *pointer = value;
    switch (type->table.kind) {
    case BM_KIND_FLOAT:
        return write_real(*(const float *)value, true);
    case BM_KIND_DOUBLE:
        return write_real(*(const double *)value, false);
    case BM_KIND_STRING:
        return *pointer ? write_string(*pointer) : json_null();
    case BM_KIND_OBJECT:
        return *pointer ? json_pack("{ss}", "binder",
                                    type->declaration ? type->declaration->descriptor : "IBinder")
                        : json_null();
    case BM_KIND_FD:
    case BM_KIND_PARCEL_FD:
        return *(const int *)value >= 0 ? json_pack("{sb}", "descriptor", true) : json_null();
    case BM_KIND_HOLDER:
        return ((const bm_holder *)value)->name ? write_holder(writer, value) : json_null();
    case BM_KIND_ARRAY:
        return array->items || !(type->table.flags & BM_NULLABLE)
                   ? write_items(writer, type->element, array->items, array->count)
                   : json_null();
    case BM_KIND_FIXED_ARRAY:
        return write_items(writer, type->element, value, type->table.count);
    case BM_KIND_POINTER:
        return *pointer ? write_value(writer, type->element, *pointer) : json_null();
    case BM_KIND_PARCELABLE:
    case BM_KIND_UNION:
        return write_record(writer, type->declaration, value);
    default:
        return write_integer(type, integer_load(type->table.kind, value));
    }
}

static json_t *write_value(JsonWriter *writer, const AidlType *type, const void *value) {
    if (++writer->count > MAX_VALUES || writer->depth == MAX_DEPTH)
        return NULL;
    writer->depth++;
    json_t *json = write_by_kind(writer, type, value);
    writer->depth--;
    return json;
}

json_t *aidl_constant_to_json(const AidlType *type, const AidlValue *value) {
    if (type && type->table.kind == BM_KIND_POINTER)
        type = type->element;
    if (!type)
        return json_integer(value->integer);
    if (value->kind == BM_KIND_STRING)
        return json_string(value->text);
    if (value->kind == BM_KIND_DOUBLE)
        return json_real(value->real);
    if (value->kind != BM_KIND_ARRAY)
        return write_integer(type, value->integer);
    json_t *array = json_array();
    for (int64_t i = 0; i < value->integer; i++)
        json_array_append_new(array, aidl_constant_to_json(type->element, &value->items[i]));
    return array;
}

static json_t *write_length(const AnyArray *array) {
    return array->items || array->count > 0 ? json_integer((json_int_t)array->count) : json_null();
}

json_t *aidl_values_to_json(AidlSchema *schema, const AidlMember *method, bm_direction way,
                            void *const *values) {
    JsonWriter writer = {.schema = schema};
    json_auto_t *arguments = json_object();
    void *const *next = method->type ? values + 1 : values;
    AIDL_FOR_EACH (argument, method->arguments) {
        const void *value = *next++;
        const bool is_length = way == BM_IN && argument->direction == BM_OUT_ARRAY;
        if ((is_length || (argument->direction & way)) &&
            json_object_set_new(arguments, argument->name,
                                is_length ? write_length(value)
                                          : write_value(&writer, argument->type, value)) < 0)
            return NULL;
    }
    if (way == BM_IN)
        return json_incref(arguments);
    json_auto_t *results = json_object();
    if ((method->type && json_object_set_new(results, "result",
                                             write_value(&writer, method->type, values[0])) < 0) ||
        (json_object_size(arguments) > 0 && json_object_set(results, "out", arguments) < 0))
        return NULL;
    return json_incref(results);
}
