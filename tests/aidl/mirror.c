/* mirror NAME: a service of interfaces/test/IMirror.aidl. */
#include "test_IMirror.h"
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static char remembered[100];

static int on_number(bm_incoming *call, int64_t value, int64_t *result) {
    (void)call;
    *result = value;
    return 0;
}

static int on_text(bm_incoming *call, const char *value, const char **result) {
    (void)call;
    *result = value;
    return 0;
}

static int on_everything(bm_incoming *call, const test_IMirror_Everything *value,
                         test_IMirror_Everything *result) {
    return test_IMirror_Everything_copy(call->reply, value, result);
}

/* Leaves the bytes as they are. */
// NOLINTNEXTLINE(readability-non-const-parameter)
static int on_fill(bm_incoming *call, bm_byte_array *bytes, test_IMirror_Small *small,
                   int32_t pair[2], int32_t *result) {
    (void)call;
    pair[1] = small->a++;
    *result = (int32_t)bytes->count;
    return 0;
}

static int on_read_from(bm_incoming *call, int file, const char **result) {
    char *text = bm_parcel_alloc(call->reply, 100, 1);
    *result = text;
    return read(file, text, 99) < 0 ? -errno : 0;
}

static int on_interface_of(bm_incoming *call, bm_object *binder, const char **result) {
    char *name = NULL;
    const int status = bm_get_interface(binder, &name);
    *result = bm_parcel_strdup(call->reply, name);
    free(name);
    return status;
}

static int on_remember(bm_incoming *call, const char *value) {
    (void)call;
    snprintf(remembered, sizeof remembered, "%s", value);
    return 0;
}

static int on_recall(bm_incoming *call, const char **result) {
    return on_text(call, remembered, result);
}

static int on_fail(bm_incoming *call, int32_t error) {
    return error < 0 ? error : bm_parcel_throw_service_error(call->reply, error, "as asked");
}

static int on_hang(bm_incoming *call) {
    (void)call;
    return pause();
}

int main(int argc, char **argv) {
    static const test_IMirror_handlers handlers = {
        .number = on_number,
        .text = on_text,
        .everything = on_everything,
        .fill = on_fill,
        .readFrom = on_read_from,
        .interfaceOf = on_interface_of,
        .remember = on_remember,
        .recall = on_recall,
        .fail = on_fail,
        .hang = on_hang,
    };
    bm_connection *connection = NULL;
    if (argc == 2 && bm_connect(&connection) == 0) {
        bm_object *object = test_IMirror_new(connection, &handlers, NULL, 0);
        if (bm_add_service(connection, argv[1], object) == 0)
            bm_serve(connection, 1);
        bm_object_unref(object);
    }
    bm_disconnect(connection);
    return 1;
}
