#include "aidl/json/json.h"
#include "base/text.h"
#include "client/typed/codec.h"
#include <fcntl.h>
#include <math.h>
#include <stdarg.h>
#include <string.h>

PRINTF_LIKE(2, 3) static bool fail(JsonReader *reader, const char *format, ...) {
    const int used = snprintf(reader->error, sizeof reader->error, "%s: ", reader->place);
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(reader->error + used, sizeof reader->error - (size_t)used, format, arguments);
    va_end(arguments);
    return false;
}

static const char *form_of(const AidlType *type) {
    static const char *const forms[] = {
        [BM_KIND_BOOL] = "true or false",
        [BM_KIND_BYTE] = "a whole number from -128 to 255",
        [BM_KIND_CHAR] = "a string of one character, or its number",
        [BM_KIND_INT] = "a whole number of 32 bits, signed",
        [BM_KIND_LONG] = "a whole number of 64 bits, signed",
        [BM_KIND_FLOAT] = "a number that fits a float",
        [BM_KIND_DOUBLE] = "a number",
        [BM_KIND_STRING] = "text in double quotes",
        [BM_KIND_OBJECT] = "a service's name in double quotes",
        [BM_KIND_FD] = "a file's path in double quotes, or a descriptor's number",
        [BM_KIND_PARCEL_FD] = "a file's path in double quotes, or a descriptor's number",
        [BM_KIND_HOLDER] = "null or {\"type\": NAME, \"value\": VALUE}",
        [BM_KIND_ARRAY] = "an array",
        [BM_KIND_FIXED_ARRAY] = "an array of that many items",
        [BM_KIND_PARCELABLE] = "an object",
        [BM_KIND_UNION] = "an object with one member",
    };
    if (type->table.kind == BM_KIND_POINTER)
        return form_of(type->element);
    return type->declaration && type->table.kind <= BM_KIND_LONG
               ? "an enumerator's name in double quotes, or a number that fits"
               : forms[type->table.kind];
}

static bool mismatch(JsonReader *reader, const AidlType *type, const json_t *json) {
    AUTO_FREE char *text = aidl_json_text(json, false);
    return fail(reader, "expected %s (%s), not %.200s", type->spelling, form_of(type),
                text ? text : "this");
}

/* NULL if it is no string, or one with a NUL, as no name or path is. */
static const char *plain_text(const json_t *json) {
    const char *text = json_string_value(json);
    return text && strlen(text) == json_string_length(json) ? text : NULL;
}

static const AidlMember *find_member(JsonReader *reader, const AidlDeclaration *owner,
                                     const char *name) {
    const AidlMember *members = owner->form == AIDL_ENUM ? owner->constants : owner->fields;
    const AidlMember *member = aidl_member(members, name);
    const AidlMember *nearest = member ? NULL : aidl_nearest_member(members, name);
    if (!member)
        fail(reader, "%s has no %s \"%.200s\"%s%s", owner->full_name,
             owner->form == AIDL_ENUM ? "enumerator" : "field", name,
             nearest ? "; the nearest is " : "", nearest ? nearest->name : "");
    return member;
}

/* A long may be in quotes, since many tools that write JSON round large numbers. */
static bool parse_integer(bm_kind kind, const json_t *json, int64_t *number) {
    const char *text = json_string_value(json);
    const size_t size = json_string_length(json);
    *number = kind == BM_KIND_BOOL ? json_is_true(json) : json_integer_value(json);
    if (kind == BM_KIND_BOOL)
        return json_is_boolean(json);
    if (!text || size == 0)
        return json_is_integer(json);
    if (kind == BM_KIND_CHAR) {
        uint32_t character = 0;
        const bool single = text_decode_utf8(text, size, &character) == size;
        *number = character;
        return single;
    }
    return kind == BM_KIND_LONG && strlen(text) == size &&
           text_parse_integer(text, INT64_MIN, INT64_MAX, number);
}

static bool read_integer(JsonReader *reader, const AidlType *type, const json_t *json,
                         void *value) {
    const bm_kind kind = type->table.kind;
    int64_t number = 0;
    if (type->declaration && plain_text(json)) {
        const AidlMember *enumerator = find_member(reader, type->declaration, plain_text(json));
        if (!enumerator)
            return false;
        number = enumerator->value->integer;
    } else if (!parse_integer(kind, json, &number)) {
        return mismatch(reader, type, json);
    }
    integer_store(kind, value, number);
    return integer_load(kind, value) == number ||
           (kind == BM_KIND_BYTE && number == (uint8_t)number) || mismatch(reader, type, json);
}

static bool read_real(JsonReader *reader, const AidlType *type, const json_t *json, void *value) {
    const char *text = plain_text(json);
    const double number = text ? strtod(text, NULL) : json_number_value(json);
    const bool valid = text ? strcmp(text, "nan") == 0 || strcmp(text + (*text == '-'), "inf") == 0
                            : json_is_number(json) &&
                                  (type->table.kind == BM_KIND_DOUBLE || isfinite((float)number));
    if (type->table.kind == BM_KIND_FLOAT)
        *(float *)value = (float)number;
    else
        *(double *)value = number;
    return valid || mismatch(reader, type, json);
}

static void *allocate(JsonReader *reader, size_t count, size_t size) {
    void *memory = bm_parcel_alloc(reader->owner, count, size);
    if (!memory)
        fail(reader, "out of memory");
    return memory;
}

static bool read_string(JsonReader *reader, const json_t *json, const char **value) {
    const char *text = json_string_value(json);
    char *out = allocate(reader, json_string_length(json) + 1, 2);
    *value = out;
    for (size_t i = 0; out && i < json_string_length(json); i++)
        out = text[i] ? mempcpy(out, text + i, 1) : stpcpy(out, STRING_NUL);
    return out;
}

static bool read_object(JsonReader *reader, const char *name, bm_object **value) {
    if (bm_check_service(reader->connection, name, value) < 0)
        return fail(reader, "%s", error_message());
    return bm_parcel_adopt_object(reader->owner, *value) || fail(reader, "out of memory");
}

static bool read_fd(JsonReader *reader, const json_t *json, int *value) {
    const char *path = plain_text(json);
    const json_int_t number = json_integer_value(json);
    const int fd = path ? open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY)
                        : fcntl(number == (int)number ? (int)number : -1, F_DUPFD_CLOEXEC, 3);
    if (fd < 0)
        return fail(reader, "%s: %s", path ? path : "that descriptor", strerror(errno));
    *value = bm_parcel_adopt_fd(reader->owner, fd);
    return *value >= 0 || fail(reader, "out of memory");
}

/* Reads one level down, where the place is longer by a field's name or else an index. */
static bool read_part(JsonReader *reader, const AidlType *type, const json_t *json, void *value,
                      const char *name, size_t index) {
    const size_t length = strlen(reader->place);
    if (name)
        snprintf(reader->place + length, sizeof reader->place - length, ".%s", name);
    else
        snprintf(reader->place + length, sizeof reader->place - length, "[%zu]", index);
    const bool done = aidl_from_json(reader, type, json, value);
    reader->place[length] = '\0';
    return done;
}

/* Bytes may also be given as a string. */
static bool read_array(JsonReader *reader, const AidlType *type, const json_t *json, void *value) {
    const AidlType *element = type->element;
    const bool is_text =
        json_is_string(json) && element->table.kind == BM_KIND_BYTE && !element->declaration;
    const size_t count = is_text ? json_string_length(json) : json_array_size(json);
    if ((!is_text && !json_is_array(json)) || (type->length && count != type->table.count))
        return mismatch(reader, type, json);
    uint8_t *items = type->length ? value : allocate(reader, count, element->table.size);
    if (!type->length)
        *(AnyArray *)value = (AnyArray){items, count};
    if (items && is_text)
        memcpy(items, json_string_value(json), count);
    for (size_t i = 0; items && i < json_array_size(json); i++)
        if (!read_part(reader, element, json_array_get(json, i), items + i * element->table.size,
                       NULL, i))
            return false;
    return items;
}

/* Fields that are not given keep their defaults. */
static bool read_record(JsonReader *reader, const AidlDeclaration *record, const json_t *json,
                        uint8_t *value) {
    const char *key;
    json_t *item;
    bm_value_init(&record->table, value);
    json_object_foreach ((json_t *)json, key, item) {
        const AidlMember *field = find_member(reader, record, key);
        if (!field || !read_part(reader, field->type, item, value + field->offset, key, 0))
            return false;
        if (record->tag)
            integer_store(record->tag->table.kind, value,
                          aidl_member(record->tag->constants, key)->value->integer);
    }
    return true;
}

static bool read_holder(JsonReader *reader, const json_t *json, bm_holder *holder) {
    const char *name = plain_text(json_object_get(json, "type"));
    AidlDeclaration *record = aidl_find(reader->schema, name);
    if (aidl_error(reader->schema))
        return fail(reader, "%s", aidl_error(reader->schema));
    if (!record || !record->table.name || record->obstacle.reason)
        return fail(reader, "no structured parcelable %.200s is known; name its folder with --aidl",
                    name);
    AidlType type = {.declaration = record, .spelling = name};
    type.table.kind = record->tag ? BM_KIND_UNION : BM_KIND_PARCELABLE;
    void *value = allocate(reader, 1, record->table.size);
    *holder = (bm_holder){.type = &record->table, .value = value};
    return value && read_part(reader, &type, json_object_get(json, "value"), value, "value", 0);
}

static bool has_form(const AidlType *type, const json_t *json) {
    switch (type->table.kind) {
    case BM_KIND_STRING:
        return json_is_string(json);
    case BM_KIND_OBJECT:
        return plain_text(json);
    case BM_KIND_FD:
    case BM_KIND_PARCEL_FD:
        return plain_text(json) || json_is_integer(json);
    case BM_KIND_HOLDER:
        return json_object_size(json) == 2 && plain_text(json_object_get(json, "type")) &&
               json_object_get(json, "value");
    case BM_KIND_PARCELABLE:
        return json_is_object(json);
    case BM_KIND_UNION:
        return json_object_size(json) == 1;
    default:
        return true;
    }
}

bool aidl_from_json(JsonReader *reader, const AidlType *type, const json_t *json, void *value) {
    const bm_kind kind = type->table.kind;
    if (json_is_null(json) && ((type->table.flags & BM_NULLABLE) || kind == BM_KIND_HOLDER)) {
        bm_value_init(&type->table, value);
        return true;
    }
    if (!has_form(type, json))
        return mismatch(reader, type, json);
    switch (kind) {
    case BM_KIND_FLOAT:
    case BM_KIND_DOUBLE:
        return read_real(reader, type, json, value);
    case BM_KIND_STRING:
        return read_string(reader, json, value);
    case BM_KIND_OBJECT:
        return read_object(reader, plain_text(json), value);
    case BM_KIND_FD:
    case BM_KIND_PARCEL_FD:
        return read_fd(reader, json, value);
    case BM_KIND_HOLDER:
        return read_holder(reader, json, value);
    case BM_KIND_ARRAY:
    case BM_KIND_FIXED_ARRAY:
        return read_array(reader, type, json, value);
    case BM_KIND_POINTER:
        *(void **)value = allocate(reader, 1, type->element->table.size);
        return *(void **)value && aidl_from_json(reader, type->element, json, *(void **)value);
    case BM_KIND_PARCELABLE:
    case BM_KIND_UNION:
        return read_record(reader, type->declaration, json, value);
    default:
        return read_integer(reader, type, json, value);
    }
}

bool aidl_length_from_json(JsonReader *reader, const AidlType *type, const json_t *json,
                           void *value) {
    const json_int_t length =
        json_is_array(json) ? (json_int_t)json_array_size(json) : json_integer_value(json);
    if (json_is_null(json) && (type->table.flags & BM_NULLABLE))
        return aidl_from_json(reader, type, json, value);
    if ((!json_is_array(json) && !json_is_integer(json)) || length < 0 || length > INT32_MAX)
        return fail(reader, "expected the length of the out %s, or an array of that length",
                    type->spelling);
    if (type->table.kind == BM_KIND_ARRAY)
        *(AnyArray *)value = (AnyArray){value, (size_t)length};
    return true;
}
