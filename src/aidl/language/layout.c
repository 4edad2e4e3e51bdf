/* Lays types out in memory as a C compiler would, and fills in the tables that the codec follows.
 */
#include "aidl/language/internal.h"
#include "client/typed/codec.h"

enum {
    /* Values live on the stack, and no parcel could hold a much larger one. */
    MAX_VALUE_SIZE = 2 * 1024 * 1024
};

static size_t size_of_kind(bm_kind kind) {
    static const size_t sizes[] = {
        [BM_KIND_BOOL] = sizeof(bool),      [BM_KIND_BYTE] = sizeof(int8_t),
        [BM_KIND_CHAR] = sizeof(uint16_t),  [BM_KIND_INT] = sizeof(int32_t),
        [BM_KIND_LONG] = sizeof(int64_t),   [BM_KIND_FLOAT] = sizeof(float),
        [BM_KIND_DOUBLE] = sizeof(double),  [BM_KIND_STRING] = sizeof(char *),
        [BM_KIND_OBJECT] = sizeof(void *),  [BM_KIND_FD] = sizeof(int),
        [BM_KIND_PARCEL_FD] = sizeof(int),  [BM_KIND_HOLDER] = sizeof(bm_holder),
        [BM_KIND_ARRAY] = sizeof(AnyArray), [BM_KIND_POINTER] = sizeof(void *),
        [BM_KIND_PARCELABLE] = 1,           [BM_KIND_UNION] = 1,
    };
    return sizes[kind];
}

static bool is_record(const AidlType *type) {
    return type->declaration && type->table.kind >= BM_KIND_PARCELABLE;
}

/* There is one table for each parcelable, since a holder tells types apart by their address. */
static const bm_type *table_of(const AidlType *type) {
    return is_record(type) ? &type->declaration->table : &type->table;
}

static void check_size(AidlSchema *schema, AidlPlace place, uint64_t size) {
    if (size > MAX_VALUE_SIZE)
        schema_fail(schema, place, "a value of this type is larger than any parcel");
}

/* What a type only points to is left for later, since that may be the type around it. */
static void layout_type(AidlSchema *schema, AidlType *type, bool follow_pointers) {
    type->table.size = size_of_kind(type->table.kind);
    type->alignment = MIN(type->table.size, sizeof(int64_t));
    if (type->element)
        type->table.element = table_of(type->element);
    if (type->element && (follow_pointers || type->length))
        layout_type(schema, type->element, follow_pointers);
    if (type->element && type->length) {
        check_size(schema, type->place, (uint64_t)type->table.count * type->element->table.size);
        type->table.size = type->table.count * type->element->table.size;
        type->alignment = type->element->alignment;
    }
    if (!is_record(type))
        return;
    if (type->declaration->layout == AIDL_BEGUN)
        schema_fail(schema, type->place, "%s would contain itself; make this field @nullable",
                    type->declaration->name);
    layout_declaration(schema, type->declaration);
    type->table.size = type->declaration->table.size;
    type->alignment = type->declaration->alignment;
}

static bool is_plain(const AidlType *type) {
    return type->length ? is_plain(type->element)
                        : type->table.kind <= BM_KIND_DOUBLE || (table_of(type)->flags & BM_PLAIN);
}

static void layout_record(AidlSchema *schema, AidlDeclaration *record) {
    bm_type *table = &record->table;
    table->kind = record->tag ? BM_KIND_UNION : BM_KIND_PARCELABLE;
    table->name = record->full_name;
    table->flags |= BM_PLAIN;
    table->size = record->alignment = 1;
    size_t end = 0;
    if (record->tag) {
        layout_declaration(schema, record->tag);
        table->element = &record->tag->table;
        end = record->alignment = table->element->size;
    }
    AIDL_FOR_EACH (field, record->fields) {
        layout_type(schema, field->type, false);
        record->alignment = MAX(record->alignment, field->type->alignment);
        if (!is_plain(field->type))
            table->flags &= ~(unsigned)BM_PLAIN;
        table->count++;
    }
    AIDL_FOR_EACH (field, record->fields) {
        field->offset = ALIGN_UP(end, record->tag ? record->alignment : field->type->alignment);
        table->size = MAX(table->size, field->offset + field->type->table.size);
        check_size(schema, field->place, table->size);
        if (!record->tag)
            end = table->size;
    }
    table->size = ALIGN_UP(table->size, record->alignment);
}

void layout_declaration(AidlSchema *schema, AidlDeclaration *declaration) {
    if (declaration->layout == AIDL_DONE || declaration->form == AIDL_INTERFACE)
        return;
    schema_enter(schema, declaration->place);
    declaration->layout = AIDL_BEGUN;
    if (declaration->form == AIDL_ENUM)
        declaration->table.size = size_of_kind(declaration->table.kind);
    else
        layout_record(schema, declaration);
    declaration->layout = AIDL_DONE;
    schema_leave(schema);
}

static void store_value(AidlSchema *schema, const AidlType *type, const AidlValue *value,
                        void *memory) {
    const bm_kind kind = type->table.kind;
    if (kind <= BM_KIND_LONG) {
        integer_store(kind, memory, value->integer);
    } else if (kind == BM_KIND_FLOAT) {
        *(float *)memory = (float)value->real;
    } else if (kind == BM_KIND_DOUBLE) {
        *(double *)memory = value->real;
    } else if (kind == BM_KIND_STRING) {
        *(const char **)memory = value->text;
    } else if (kind == BM_KIND_POINTER) {
        void *target = *(void **)memory = schema_allocate(schema, type->element->table.size);
        store_value(schema, type->element, value, target);
    } else {
        const size_t count = (size_t)value->integer;
        const size_t size = type->element->table.size;
        uint8_t *items = kind == BM_KIND_ARRAY ? schema_allocate(schema, count * size) : memory;
        if (kind == BM_KIND_ARRAY)
            *(AnyArray *)memory = (AnyArray){items, count};
        for (size_t i = 0; i < count; i++)
            store_value(schema, type->element, &value->items[i], items + i * size);
    }
}

static void layout_method(AidlSchema *schema, AidlMember *method) {
    method->table.count = method->type ? 1 : 0;
    AIDL_FOR_EACH (argument, method->arguments)
        method->table.count++;
    bm_argument *next = schema_allocate(schema, method->table.count * sizeof *next);
    method->table.arguments = next;
    if (method->type) {
        layout_type(schema, method->type, true);
        *next++ = (bm_argument){"result", BM_OUT, table_of(method->type)};
    }
    AIDL_FOR_EACH (argument, method->arguments) {
        layout_type(schema, argument->type, true);
        *next++ = (bm_argument){argument->name, argument->direction, table_of(argument->type)};
    }
}

void layout_members(AidlSchema *schema, AidlDeclaration *declaration) {
    bm_field *next = schema_allocate(schema, declaration->table.count * sizeof *next);
    declaration->table.fields = next;
    AIDL_FOR_EACH (field, declaration->fields) {
        layout_type(schema, field->type, true);
        uint8_t *initial = field->value ? schema_allocate(schema, field->type->table.size) : NULL;
        if (initial)
            store_value(schema, field->type, field->value, initial);
        *next++ = (bm_field){field->name, table_of(field->type), field->offset, initial};
    }
    AIDL_FOR_EACH (method, declaration->methods)
        layout_method(schema, method);
}

/* Keeps the first obstacle, at the place where this type is named. */
static bool take_obstacle(AidlObstacle *obstacle, const AidlType *type) {
    while (type && type->element)
        type = type->element;
    if (!type || obstacle->reason)
        return false;
    obstacle->place = type->place;
    obstacle->reason = (type->declaration ? &type->declaration->obstacle : &type->obstacle)->reason;
    return obstacle->reason;
}

bool layout_spread_obstacles(AidlDeclaration *declaration) {
    bool gained = false;
    AIDL_FOR_EACH (field, declaration->fields)
        gained |= take_obstacle(&declaration->obstacle, field->type);
    AIDL_FOR_EACH (method, declaration->methods) {
        take_obstacle(&method->obstacle, method->type);
        AIDL_FOR_EACH (argument, method->arguments)
            take_obstacle(&method->obstacle, argument->type);
    }
    return gained;
}
