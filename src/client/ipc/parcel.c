#include "client/ipc/parcel.h"
#include "client/ipc/conversation.h"
#include "client/ipc/object.h"
#include <fcntl.h>
#include <string.h>

enum {
    /* A reply up to this size may stay in the receive map until the next call. */
    SPENT_BUFFER_MAX = 4096
};

typedef struct Allocation {
    struct Allocation *next;
    ParcelRelease *release;
    max_align_t bytes[];
} Allocation;

void parcel_init(bm_parcel *parcel, bm_connection *connection, const FlatForm *form) {
    *parcel = (bm_parcel){.connection = connection, .own_form = *form, .caller.uid = (uid_t)-1};
    parcel->form = &parcel->own_form;
}

void parcel_init_received(bm_parcel *parcel, bm_connection *connection, const FlatForm *form,
                          const struct binder_transaction_data *transaction) {
    parcel_init(parcel, connection, form);
    parcel->kind = PARCEL_RECEIVED;
    parcel->sensitive = transaction->flags & TF_CLEAR_BUF;
    parcel->reader = flat_reader_of_transaction(transaction);
}

FlatReader parcel_content(const bm_parcel *parcel) {
    if (parcel->kind == PARCEL_WRITTEN)
        return flat_reader_of_writer(&parcel->writer);
    FlatReader content = parcel->reader;
    content.position = 0;
    return content;
}

void parcel_attach(const bm_parcel *parcel, struct binder_transaction_data *transaction) {
    const FlatReader content = parcel_content(parcel);
    transaction->data.ptr.buffer = (uintptr_t)content.data;
    transaction->data_size = content.size;
    transaction->data.ptr.offsets = (uintptr_t)content.offsets;
    transaction->offsets_size = content.n_offsets * sizeof(binder_size_t);
}

static void close_fds(const bm_parcel *parcel) {
    const FlatReader content = parcel_content(parcel);
    for (size_t i = 0; i < content.n_offsets; i++) {
        const uint8_t *at = content.data + content.offsets[i];
        struct binder_fd_object object;
        memcpy(&object, at, sizeof object);
        if (object.hdr.type == BINDER_TYPE_FD)
            close((int)object.fd);
    }
}

void parcel_clear(bm_parcel *parcel) {
    if (parcel->kind != PARCEL_VIEW)
        close_fds(parcel);
    if (parcel->objects.data) {
        for (size_t i = 0; i < parcel->objects.size / sizeof(bm_object *); i++)
            bm_object_unref(((bm_object **)parcel->objects.data)[i]);
        buffer_deinit(&parcel->objects);
    }
    while (parcel->allocations) {
        Allocation *allocation = parcel->allocations;
        parcel->allocations = allocation->next;
        if (allocation->release)
            allocation->release(allocation->bytes);
        free(allocation);
    }
    if (parcel->kind == PARCEL_WRITTEN) {
        flat_writer_deinit(&parcel->writer);
        parcel->reader = (FlatReader){0};
    }
    parcel->thrown = (Thrown){0};
}

bm_parcel *parcel_new_in_form(bm_connection *connection, const FlatForm *form,
                              const char *interface) {
    bm_parcel *parcel = malloc(sizeof *parcel);
    if (!parcel)
        return NULL;
    parcel_init(parcel, connection_ref(connection), form);
    if (interface)
        flat_write_token(&parcel->writer, form, interface);
    return parcel;
}

bm_parcel *bm_parcel_new(bm_connection *connection, const char *interface) {
    const FlatForm form =
        connection ? connection->form : (FlatForm){dialect_of(RELEASE_DEFAULT), MARKER_SYSTEM};
    return parcel_new_in_form(connection, &form, interface);
}

static void free_received(bm_parcel *parcel) {
    bm_connection *connection = parcel->connection;
    if (connection->inherited)
        return;
    parcel_clear(parcel);
    binder_uintptr_t buffer = (uintptr_t)parcel->reader.data;
    if (parcel->reader.n_offsets == 0 && parcel->reader.size <= SPENT_BUFFER_MAX &&
        !parcel->sensitive)
        buffer = atomic_exchange(&connection->spent_buffer, buffer);
    if (buffer != 0)
        conversation_send(connection, BC_FREE_BUFFER, &buffer);
    connection_end_use(connection);
}

bm_parcel *parcel_new_reply(bm_connection *connection, const FlatForm *form,
                            const struct binder_transaction_data *transaction) {
    connection_use(connection);
    bm_parcel *parcel = malloc(sizeof *parcel);
    if (parcel) {
        parcel_init_received(parcel, connection, form, transaction);
        return parcel;
    }
    bm_parcel unwanted;
    parcel_init_received(&unwanted, connection, form, transaction);
    free_received(&unwanted);
    return NULL;
}

void bm_parcel_free(bm_parcel *parcel) {
    if (!parcel)
        return;
    if (parcel->kind == PARCEL_RECEIVED) {
        free_received(parcel);
    } else {
        parcel_clear(parcel);
        connection_unref(parcel->connection);
    }
    free(parcel);
}

int bm_parcel_error(const bm_parcel *parcel) {
    if (!parcel)
        return -ENOMEM;
    return parcel->writer.error ? parcel->writer.error : parcel->reader.error;
}

const void *bm_parcel_data(const bm_parcel *parcel) {
    return parcel ? parcel_content(parcel).data : NULL;
}

size_t bm_parcel_size(const bm_parcel *parcel) {
    return parcel ? parcel_content(parcel).size : 0;
}

size_t bm_parcel_remaining(const bm_parcel *parcel) {
    return parcel ? bm_parcel_size(parcel) - parcel->reader.position : 0;
}

/* The stand-ins for a NULL parcel are never changed, since they have failed already. */

FlatReader *parcel_reader(bm_parcel *parcel) {
    static FlatReader failed = {.error = -ENOMEM};
    if (UNLIKELY(!parcel))
        return &failed;
    if (UNLIKELY(parcel->kind == PARCEL_WRITTEN)) {
        FlatReader grown = parcel_content(parcel);
        grown.position = parcel->reader.position;
        grown.error = bm_parcel_error(parcel);
        parcel->reader = grown;
    }
    return &parcel->reader;
}

FlatWriter *parcel_writer(bm_parcel *parcel) {
    static FlatWriter failed = {.error = -ENOMEM};
    if (UNLIKELY(!parcel))
        return &failed;
    if (UNLIKELY(parcel->kind != PARCEL_WRITTEN))
        flat_reader_fail(&parcel->reader, -EROFS);
    if (UNLIKELY(parcel->reader.error))
        flat_writer_fail(&parcel->writer, parcel->reader.error);
    return &parcel->writer;
}

FlatForm *parcel_form(bm_parcel *parcel) {
    return parcel->form;
}

void *parcel_allocate(bm_parcel *parcel, size_t size) {
    return parcel_allocate_with(parcel, size, NULL);
}

void *parcel_allocate_with(bm_parcel *parcel, size_t size, ParcelRelease *release) {
    Allocation *allocation = malloc(sizeof *allocation + size);
    if (!allocation) {
        flat_reader_fail(&parcel->reader, -ENOMEM);
        return NULL;
    }
    allocation->next = parcel->allocations;
    allocation->release = release;
    parcel->allocations = allocation;
    return allocation->bytes;
}

int parcel_keep_string(bm_parcel *parcel, String16 string, const char **text) {
    *text = NULL;
    if (!string.units)
        return 0;
    char *copy = parcel_allocate(parcel, STRING16_UTF8_SIZE(string.count));
    const int r = copy ? string16_to_utf8(string, copy, STRING16_UTF8_SIZE(string.count)) : -ENOMEM;
    if (r < 0)
        return r;
    *text = copy;
    return 0;
}

/* Takes over the reference. */
static int keep_object(bm_parcel *parcel, bm_object *object) {
    const int r = object ? buffer_append(&parcel->objects, &object, sizeof(bm_object *)) : -ENOMEM;
    if (r < 0)
        bm_object_unref(object);
    return r;
}

void bm_parcel_write_object(bm_parcel *parcel, bm_object *object) {
    FlatWriter *writer = parcel_writer(parcel);
    if (writer->error == 0 && object)
        writer->error = object->connection == parcel->connection
                            ? keep_object(parcel, bm_object_ref(object))
                            : -EXDEV;
    if (writer->error)
        return;
    const Stability level = object ? (Stability)bm_object_stability(object) : STABILITY_NONE;
    const struct flat_binder_object flat = object_flatten(object);
    flat_write_object(writer, &flat);
    flat_write_stability(writer, parcel->form->dialect->stability_form, level);
}

bm_object *parcel_resolve_object(bm_parcel *parcel, const struct flat_binder_object *flat,
                                 Stability level) {
    if (bm_parcel_error(parcel) || flat_object_is_null(flat))
        return NULL;
    if (flat->hdr.type == BINDER_TYPE_FD || !parcel->connection) {
        flat_reader_fail(&parcel->reader, BM_BAD_TYPE);
        return NULL;
    }
    /* A local object is held by the buffer that it came in, or by the parcel it was written to. */
    if (flat->hdr.type == BINDER_TYPE_BINDER)
        return local_of_cookie(flat->cookie);

    bm_object *object = flat->handle == 0 ? bm_context_object(parcel->connection)
                                          : proxy_get(parcel->connection, flat->handle);
    parcel->reader.error = keep_object(parcel, object);
    if (parcel->reader.error)
        return NULL;
    Stability unstated = STABILITY_NONE;
    if (!object->is_local)
        atomic_compare_exchange_strong(&object->stability, &unstated, level);
    return object;
}

/* Only the word after a binder tells Android 12 from its neighbours. */
static Stability read_stability(bm_parcel *parcel) {
    const StabilityForm expected = parcel->form->dialect->stability_form;
    if (expected == STABILITY_FORM_ABSENT)
        return STABILITY_NONE;
    StabilityForm seen = expected;
    const Stability level = flat_read_stability(&parcel->reader, &seen);
    if (seen != expected && parcel->reader.error == 0)
        parcel->form->dialect =
            dialect_of(seen == STABILITY_FORM_VERSIONED ? RELEASE_12 : RELEASE_DEFAULT);
    return level;
}

bm_object *bm_parcel_read_object(bm_parcel *parcel) {
    const struct flat_binder_object flat = flat_read_object(parcel_reader(parcel));
    return parcel ? parcel_resolve_object(parcel, &flat, read_stability(parcel)) : NULL;
}

void bm_parcel_write_fd(bm_parcel *parcel, int fd) {
    FlatWriter *writer = parcel_writer(parcel);
    if (writer->error)
        return;
    const int duplicate = fcntl(fd, F_DUPFD_CLOEXEC, 3);
    if (duplicate < 0) {
        writer->error = -errno;
        return;
    }
    struct flat_binder_object flat = {.hdr.type = BINDER_TYPE_FD};
    flat.handle = (uint32_t)duplicate;
    flat_write_object(writer, &flat);
    if (writer->error)
        close(duplicate);
}

int bm_parcel_read_fd(bm_parcel *parcel) {
    FlatReader *reader = parcel_reader(parcel);
    const struct flat_binder_object flat = flat_read_object(reader);
    if (flat.hdr.type == BINDER_TYPE_FD)
        return (int)flat.handle;
    flat_reader_fail(reader, BM_BAD_TYPE);
    return -1;
}

pid_t bm_caller_pid(const bm_parcel *request) {
    return request ? request->caller.pid : 0;
}

uid_t bm_caller_uid(const bm_parcel *request) {
    return request ? request->caller.uid : (uid_t)-1;
}

const char *bm_caller_label(const bm_parcel *request) {
    return request ? request->caller.label : NULL;
}

bool bm_caller_waits(const bm_parcel *request) {
    return request && request->caller.waits;
}

void parcel_write_bare_object(bm_parcel *parcel, const bm_object *object) {
    const struct flat_binder_object flat = object_flatten(object);
    flat_write_object(parcel_writer(parcel), &flat);
}

bm_object *parcel_read_bare_object(bm_parcel *parcel) {
    const struct flat_binder_object flat = flat_read_object(parcel_reader(parcel));
    return parcel_resolve_object(parcel, &flat, STABILITY_NONE);
}
