#include "client/manager/private-protocol.h"
#include <string.h>

static void read_text(FlatReader *reader, char *out, size_t out_size) {
    out[0] = '\0';
    const int length = string16_to_utf8(flat_read_string16(reader), out, out_size);
    if (length < 0)
        flat_reader_fail(reader, length);
}

void name_record_write(FlatWriter *writer, const NameRecord *record) {
    static const struct flat_binder_object null = {.hdr.type = BINDER_TYPE_BINDER};
    const size_t start = writer->data.size;
    flat_write_i32(writer, 0);
    flat_write_string(writer, record->name);
    flat_write_string(writer, record->node);
    flat_write_i32(writer, (int32_t)record->flags);
    flat_write_i32(writer, (int32_t)record->priority);
    flat_write_i32(writer, record->pid);
    flat_write_object(writer, record->binder.object.hdr.type ? &record->binder.object : &null);
    flat_write_stability(writer, STABILITY_FORM_PLAIN, record->binder.level);
    if (!writer->error) {
        const uint32_t size = (uint32_t)(writer->data.size - start);
        memcpy(writer->data.data + start, &size, sizeof size);
    }
}

bool name_record_read(FlatReader *reader, NameRecord *record) {
    if (reader->error || flat_remaining(reader) == 0)
        return false;
    const size_t start = reader->position;
    const uint32_t size = (uint32_t)flat_read_i32(reader);
    read_text(reader, record->name, sizeof record->name);
    read_text(reader, record->node, sizeof record->node);
    record->flags = (uint32_t)flat_read_i32(reader);
    record->priority = (uint32_t)flat_read_i32(reader);
    record->pid = flat_read_i32(reader);
    record->binder.object = flat_read_object(reader);
    StabilityForm seen;
    record->binder.level = flat_read_stability(reader, &seen);

    const size_t used = reader->position - start;
    if (size < used)
        flat_reader_fail(reader, BM_BAD_VALUE);
    else if (size > used)
        flat_read_raw(reader, size - used);
    return !reader->error;
}

uint32_t private_write_hello(FlatWriter *writer, HelloKind kind, Release release) {
    flat_write_i32(writer, kind);
    flat_write_string(writer, release_name(release));
    return PRIVATE_HELLO;
}

void manager_info_write(FlatWriter *writer, const ManagerInfo *info) {
    flat_write_string(writer, info->node);
    flat_write_string(writer, release_name(info->release));
    flat_write_i32(writer, (int32_t)info->n_bad_requests);
    flat_write_string(writer, info->bad_request);
    flat_write_i32(writer, (int32_t)info->bad_request_age_seconds);
}

int manager_info_read(FlatReader *reader, ManagerInfo *info) {
    char release[16];
    read_text(reader, info->node, sizeof info->node);
    read_text(reader, release, sizeof release);
    /* A release that is newer than this library is nearest to the newest that it knows. */
    if (release_parse(release, &info->release) < 0)
        info->release = RELEASE_COUNT - 1;
    info->n_bad_requests = (uint32_t)flat_read_i32(reader);
    read_text(reader, info->bad_request, sizeof info->bad_request);
    info->bad_request_age_seconds = (uint32_t)flat_read_i32(reader);
    return reader->error;
}

uint32_t private_write_list(FlatWriter *writer, const char *after) {
    flat_write_string(writer, after);
    return PRIVATE_LIST;
}

uint32_t private_write_peek(FlatWriter *writer, const char *name) {
    flat_write_string(writer, name);
    return PRIVATE_PEEK;
}

uint32_t private_write_watch(FlatWriter *writer, const struct flat_binder_object *listener) {
    flat_write_object(writer, listener);
    return PRIVATE_WATCH;
}

uint32_t private_write_subscribe(FlatWriter *writer, const uint8_t token[BRIDGE_TOKEN_SIZE],
                                 const struct flat_binder_object *listener) {
    flat_write_raw(writer, token, BRIDGE_TOKEN_SIZE);
    flat_write_object(writer, listener);
    return PRIVATE_SUBSCRIBE;
}

uint32_t private_write_acknowledge(FlatWriter *writer, const struct flat_binder_object *listener) {
    flat_write_object(writer, listener);
    return PRIVATE_ACKNOWLEDGE;
}

uint32_t private_write_import(FlatWriter *writer, const uint8_t token[BRIDGE_TOKEN_SIZE]) {
    flat_write_raw(writer, token, BRIDGE_TOKEN_SIZE);
    return PRIVATE_IMPORT;
}

uint32_t private_write_list_unrestored(FlatWriter *writer, uint32_t skipped) {
    flat_write_i32(writer, (int32_t)skipped);
    return PRIVATE_LIST_UNRESTORED;
}

void unrestored_name_write(FlatWriter *writer, const UnrestoredName *name) {
    flat_write_string(writer, name->name);
    flat_write_i32(writer, name->pid);
    flat_write_i32(writer, (int32_t)name->uid);
    flat_write_i32(writer, (int32_t)name->cause);
    flat_write_string(writer, name->reason);
}

bool unrestored_name_read(FlatReader *reader, UnrestoredName *name) {
    if (reader->error || flat_remaining(reader) == 0)
        return false;
    read_text(reader, name->name, sizeof name->name);
    name->pid = flat_read_i32(reader);
    name->uid = (uint32_t)flat_read_i32(reader);
    name->cause = (uint32_t)flat_read_i32(reader);
    read_text(reader, name->reason, sizeof name->reason);
    return !reader->error;
}

uint32_t private_write_demand(FlatWriter *writer, const uint8_t token[BRIDGE_TOKEN_SIZE]) {
    flat_write_raw(writer, token, BRIDGE_TOKEN_SIZE);
    return PRIVATE_DEMAND;
}
