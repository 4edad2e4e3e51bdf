/* Values in memory: their defaults, and giving them to a parcel. */
#include "client/ipc/parcel.h"
#include "client/typed/codec.h"
#include <string.h>

int64_t integer_load(bm_kind kind, const void *value) {
    switch (kind) {
    case BM_KIND_BOOL:
        return *(const bool *)value;
    case BM_KIND_BYTE:
        return *(const int8_t *)value;
    case BM_KIND_CHAR:
        return *(const uint16_t *)value;
    case BM_KIND_INT:
        return *(const int32_t *)value;
    default:
        return *(const int64_t *)value;
    }
}

void integer_store(bm_kind kind, void *value, int64_t number) {
    if (kind == BM_KIND_BOOL)
        *(bool *)value = number != 0;
    else if (kind == BM_KIND_BYTE)
        *(int8_t *)value = (int8_t)number;
    else if (kind == BM_KIND_CHAR)
        *(uint16_t *)value = (uint16_t)number;
    else if (kind == BM_KIND_INT)
        *(int32_t *)value = (int32_t)number;
    else
        *(int64_t *)value = number;
}

void field_init(const bm_field *field, void *parent) {
    uint8_t *value = (uint8_t *)parent + field->offset;
    if (field->initial)
        memcpy(value, field->initial, field->type->size);
    else
        bm_value_init(field->type, value);
}

void bm_value_init(const bm_type *type, void *value) {
    memset(value, 0, type->size);
    if (type->kind == BM_KIND_STRING && !(type->flags & BM_NULLABLE))
        *(const char **)value = "";
    if (type->kind == BM_KIND_FD || type->kind == BM_KIND_PARCEL_FD)
        *(int *)value = -1;
    if (type->kind == BM_KIND_FIXED_ARRAY && type->element->kind > BM_KIND_DOUBLE)
        for (size_t i = 0; i < type->count; i++)
            bm_value_init(type->element, (uint8_t *)value + i * type->element->size);
    if (type->kind == BM_KIND_PARCELABLE)
        for (size_t i = 0; i < type->count; i++)
            field_init(&type->fields[i], value);
    if (type->kind == BM_KIND_UNION)
        field_init(&type->fields[0], value);
}

void *bm_parcel_alloc(bm_parcel *owner, size_t count, size_t size) {
    size_t total = 0;
    if (!owner || __builtin_mul_overflow(count, size, &total) || total > PTRDIFF_MAX / 2) {
        flat_reader_fail(parcel_reader(owner), -ENOMEM);
        return NULL;
    }
    void *memory = parcel_allocate(owner, total);
    return memory ? memset(memory, 0, total) : NULL;
}

const char *bm_parcel_strdup(bm_parcel *owner, const char *text) {
    char *copy = text ? bm_parcel_alloc(owner, strlen(text) + 1, 1) : NULL;
    return copy ? memcpy(copy, text, strlen(text) + 1) : NULL;
}

/* Keeps a copy of the bytes for `release`. Without memory, it calls that at once. */
static bool adopt(bm_parcel *owner, void *bytes, size_t size, ParcelRelease *release) {
    void *slot = owner ? parcel_allocate_with(owner, size, release) : NULL;
    if (slot)
        memcpy(slot, bytes, size);
    else
        release(bytes);
    return slot;
}

static void release_object(void *slot) {
    object_cleanup(slot);
}

static void release_fd(void *slot) {
    fd_close(slot);
}

static void release_parcel(void *slot) {
    parcel_cleanup(slot);
}

bm_object *bm_parcel_adopt_object(bm_parcel *owner, bm_object *object) {
    return adopt(owner, &object, sizeof(bm_object *), release_object) ? object : NULL;
}

int bm_parcel_adopt_fd(bm_parcel *owner, int fd) {
    return adopt(owner, &fd, sizeof fd, release_fd) ? fd : -1;
}

int bm_value_copy(bm_parcel *owner, const bm_type *type, const void *value, void *copy) {
    bm_parcel *store = owner ? parcel_new_in_form(owner->connection, owner->form, NULL) : NULL;
    if (!store || !adopt(owner, &store, sizeof(bm_parcel *), release_parcel))
        return -ENOMEM;
    const int r = bm_value_write(store, type, value);
    return r < 0 ? r : bm_value_read(store, type, copy);
}
