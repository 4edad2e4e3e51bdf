#include "cli/query/views.h"
#include "base/file.h"
#include "base/json.h"
#include "base/text.h"
#include "cli/common/timeout.h"
#include <string.h>

#define DEBUGFS_FOLDER "/sys/kernel/debug/binder"

enum {
    VIEW_LIMIT = 256 * 1024 * 1024,
    MAX_DEPTH = 8,
};

const char *const view_names[INSPECT_VIEW_COUNT] = {
    [INSPECT_STATE] = "state",
    [INSPECT_STATS] = "stats",
    [INSPECT_TRANSACTIONS] = "transactions",
    [INSPECT_TRANSACTION_LOG] = "transaction_log",
    [INSPECT_FAILED_TRANSACTION_LOG] = "failed_transaction_log",
};

static int read_kernel(Buffer *text, const char *device, const char *name) {
    char real[PATH_MAX];
    char path[PATH_MAX + 64];
    if (realpath(device, real)) {
        *strrchr(real, '/') = '\0';
        snprintf(path, sizeof path, "%s/binder_logs/%s", real, name);
        if (file_read(path, VIEW_LIMIT, text) == 0)
            return 0;
    }
    snprintf(path, sizeof path, DEBUGFS_FOLDER "/%s", name);
    text->size = 0;
    const int r = file_read(path, VIEW_LIMIT, text);
    if (r == 0)
        return 0;
    return error_set(r, "cannot read %s: %s; %s", path, strerror(-r),
                     r == -ENOENT ? "mount debugfs, or binderfs with stats=global"
                                  : "the kernel shows it to root alone");
}

int view_read(View *view, const Node *node, InspectView which) {
    DeviceAddress address;
    int r = device_locate(&address, node->runtime_dir, DOMAIN_BINDER);
    *view = (View){.kernel = address.kernel};
    if (r == 0 && address.kernel)
        return read_kernel(&view->text, address.path, view_names[which]);
    node_expect_broker();
    if (r == 0)
        r = inspect_driver(address.path, which, &view->text);
    watchdog_disarm();
    if (r == 0)
        r = buffer_printf(&view->text, "%s", "");
    char explanation[DEVICE_EXPLANATION_SIZE];
    return r < 0 ? error_set(r, "%s", device_explain(explanation, &address, r)) : 0;
}

void view_deinit(View *view) {
    buffer_deinit(&view->text);
}

json_t *view_lines(const View *view) {
    json_t *lines = json_array();
    for (const char *at = (const char *)view->text.data; at && *at;) {
        const size_t length = strcspn(at, "\n");
        json_array_append_new(lines, json_of_bytes(at, length));
        at += length + (at[length] == '\n');
    }
    return lines;
}

static json_t *parse_value(const char *text) {
    int64_t number;
    return text_parse_integer(text, INT64_MIN, INT64_MAX, &number) ? json_integer(number)
                                                                   : json_string(text);
}

static json_t *parse_record(const char *line) {
    CLEANUP(buffer_deinit) Buffer copy = {0};
    char *rest = NULL;
    const char *kind =
        buffer_printf(&copy, "%s", line) < 0 ? NULL : strtok_r((char *)copy.data, " ", &rest);
    json_t *record = kind ? json_pack("{ss}", "record", kind) : NULL;
    for (char *field; record && (field = strtok_r(NULL, " ", &rest));) {
        const char *key = strsep(&field, "=");
        json_object_set_new(record, key, field ? parse_value(field) : json_true());
    }
    return record;
}

static json_t *children_of(json_t *record) {
    if (!json_object_get(record, "children"))
        json_object_set_new(record, "children", json_array());
    return json_object_get(record, "children");
}

json_t *view_records(const View *view) {
    json_auto_t *lines = view_lines(view);
    json_t *records = json_array();
    json_t *latest[MAX_DEPTH] = {0}; /* the last record at each depth up to `deepest` */
    size_t deepest = 0;
    size_t index;
    json_t *line;
    json_array_foreach (lines, index, line) {
        const char *text = json_string_value(line);
        const size_t depth = MIN(strspn(text, " ") / 2, deepest);
        json_t *record = parse_record(text);
        if (record &&
            json_array_append_new(depth ? children_of(latest[depth - 1]) : records, record) == 0) {
            latest[depth] = record;
            deepest = MIN(depth + 1, MAX_DEPTH - 1);
        }
    }
    return records;
}
