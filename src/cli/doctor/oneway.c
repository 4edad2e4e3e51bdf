/*
 * The doctor's check for objects that take no more oneway calls. The driver delivers an object's
 * next oneway call only when the buffer of the one before is freed, so an object that keeps one
 * still answers pings while its oneway calls pile up and then fail.
 */
#include "base/json.h"
#include "cli/common/format.h"
#include "cli/common/timeout.h"
#include "cli/doctor/doctor.h"
#include "cli/query/views.h"
#include <inttypes.h>

#define WATCH_TIME (3 * NS_PER_SECOND)
#define WATCH_STEP (100 * NS_PER_MS)

/* `queues` has {"pid", "first", "held"} for each object: its oldest oneway call, and how many. */
static json_t *add_call(json_t *queues, int64_t pid, int64_t object, int64_t call, int64_t age) {
    char key[64];
    snprintf(key, sizeof key, "%" PRId64 " %" PRId64, pid, object);
    if (!json_object_get(queues, key))
        json_object_set_new(queues, key, json_pack("{sI si}", "pid", (json_int_t)pid, "age", -1));
    json_t *queue = json_object_get(queues, key);
    json_set_number(queue, "held", member_number(queue, "held") + 1);
    if (age > member_number(queue, "age")) {
        json_set_number(queue, "age", age);
        json_set_number(queue, "first", call);
    }
    return queue;
}

static void read_broker_view(json_t *queues, const View *view) {
    json_auto_t *processes = view_records(view);
    size_t index;
    json_t *process;
    json_array_foreach (processes, index, process) {
        size_t inner;
        json_t *call;
        json_array_foreach (json_object_get(process, "children"), inner, call) {
            if (member_is(call, "record", "incoming") &&
                (strtoul(member_text(call, "flags", ""), NULL, 16) & TF_ONE_WAY))
                add_call(queues, member_number(process, "pid"), member_number(call, "node"),
                         member_number(call, "id"), member_number(call, "age_us"));
        }
    }
}

static bool read_number(const char *line, const char *prefix, int64_t *number) {
    if (strncmp(line, prefix, strlen(prefix)) != 0)
        return false;
    *number = strtoll(line + strlen(prefix), NULL, 10);
    return true;
}

/* The kernel lists, oldest first, just the calls that wait behind the one that was delivered. */
static void read_kernel_view(json_t *queues, const View *view) {
    json_auto_t *lines = view_lines(view);
    int64_t pid = 0;
    int64_t object = 0;
    int64_t call = 0;
    size_t index;
    json_t *element;
    json_array_foreach (lines, index, element) {
        const char *line = json_string_value(element);
        read_number(line, "proc ", &pid);
        read_number(line, "  node ", &object);
        if (!read_number(line, "    pending async transaction ", &call))
            continue;
        json_t *queue = add_call(queues, pid, object, call, 0);
        /* The first one stands for the delivered call too. */
        json_set_number(queue, "held", MAX(member_number(queue, "held"), 2));
    }
}

/* Empty where the driver will not tell this user. */
static json_t *read_queues(const Node *node) {
    json_t *queues = json_object();
    AUTO_VIEW View view;
    if (view_read(&view, node, INSPECT_TRANSACTIONS) == 0)
        (view.kernel ? read_kernel_view : read_broker_view)(queues, &view);
    return queues;
}

static void drop_those_that_moved(json_t *suspects, const Node *node) {
    json_auto_t *queues = read_queues(node);
    const char *key;
    json_t *suspect;
    void *next;
    json_object_foreach_safe(suspects, next, key, suspect) {
        json_t *queue = json_object_get(queues, key);
        if (json_equal(json_object_get(queue, "first"), json_object_get(suspect, "first")))
            json_object_update(suspect, queue);
        else
            json_object_del(suspects, key);
    }
}

/* A name that the process serves, or what bindermeshd calls it, or NULL. */
static const char *name_of(const Health *health, int64_t pid) {
    const json_t *lists[] = {health->services, json_object_get(health->state, "processes")};
    for (size_t i = 0; i < ARRAY_SIZE(lists); i++) {
        size_t index;
        json_t *item;
        json_array_foreach (lists[i], index, item) {
            if (member_number(item, "pid") == pid && !json_is_false(json_object_get(item, "local")))
                return member_text(item, "name", NULL);
        }
    }
    return NULL;
}

static void report_queue(Doctor *doctor, const json_t *queue) {
    const int64_t pid = member_number(queue, "pid");
    const int64_t waiting = member_number(queue, "held") - 1;
    Finding finding = finding_fault(
        "oneway", name_of(doctor->health, pid) ?: "an object", "oneway_stuck",
        "the process is stuck in a oneway call, or does not free its buffer; restart it");
    if (strcmp(finding.subject, BRIDGE_SERVICE_NAME) == 0 || strcmp(finding.subject, "bridge") == 0)
        finding.cure =
            "the bridge holds calls that a peer does not take; run `bindermesh doctor` there";
    /* With none waiting, it may just be a call that takes long. */
    if (waiting == 0)
        finding.severity = SEVERITY_WARNING;
    doctor_report(
        doctor, finding,
        "pid %" PRId64 " has not freed a oneway buffer for %s or more, and %" PRId64
        " oneway calls wait behind it",
        pid,
        format_duration(MAX((uint64_t)member_number(queue, "age") * NS_PER_US, WATCH_TIME)).text,
        waiting);
}

void doctor_check_oneway(Doctor *doctor) {
    if (doctor->health->stage == HEALTH_NO_DRIVER)
        return;
    json_auto_t *suspects = read_queues(doctor->node);
    const uint64_t end = clock_now() + WATCH_TIME;
    while (json_object_size(suspects) > 0 && clock_now() < end) {
        sleep_until(clock_now() + WATCH_STEP);
        drop_those_that_moved(suspects, doctor->node);
    }
    const char *key;
    json_t *queue;
    json_object_foreach (suspects, key, queue) {
        report_queue(doctor, queue);
    }
}
