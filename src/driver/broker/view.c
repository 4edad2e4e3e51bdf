#include "driver/broker/view.h"
#include "base/clock.h"
#include "base/socket.h"
#include "driver/broker/binder-node.h"
#include "driver/broker/context.h"
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <sys/mman.h>

enum {
    LOG_LINES = 64
};

typedef enum Format {
    NUMBER,
    SIGNED,
    HEX,
    AGE,
    COMMAND,
    CALL,
    KIND,
    ERROR,
} Format;

typedef struct Column {
    const char *name;
    Format format;
} Column;

/* clang-format off */
static const struct {
    const char *name;
    Column columns[ROW_VALUES];
} layouts[ROW_KIND_COUNT] = {
    [ROW_PENDING] = {"pending", {{"transactions", NUMBER}}},
    [ROW_MAP] = {"map", {{"size", NUMBER}, {"free", NUMBER}, {"oneway_bytes", NUMBER},
        {"max_threads", NUMBER}, {"started_threads", NUMBER}}},
    [ROW_THREAD] = {"thread", {{"tid", NUMBER}, {"looper", NUMBER}, {"waiting", NUMBER},
        {"queued", NUMBER}}},
    [ROW_NODE] = {"node", {{"id", NUMBER}, {"ptr", HEX}, {"holders", NUMBER},
        {"local_strong", NUMBER}, {"local_weak", NUMBER}, {"calls", NUMBER},
        {"oneway_calls", NUMBER}, {"pending", NUMBER}}},
    [ROW_REF] = {"ref", {{"handle", NUMBER}, {"owner", NUMBER}, {"node", NUMBER},
        {"strong", NUMBER}, {"weak", NUMBER}, {"dead", NUMBER}, {"watched", NUMBER}}},
    [ROW_OUTGOING] = {"outgoing", {{"id", NUMBER}, {"tid", NUMBER}, {"to_pid", NUMBER},
        {"node", NUMBER}, {"code", NUMBER}, {"flags", HEX}, {"age_us", AGE}}},
    [ROW_INCOMING] = {"incoming", {{"id", NUMBER}, {"tid", NUMBER}, {"from_pid", NUMBER},
        {"node", NUMBER}, {"code", NUMBER}, {"flags", HEX}, {"age_us", AGE}, {"size", NUMBER}}},
    [ROW_LOG] = {"transaction", {{"age_us", AGE}, {"kind", CALL}, {"id", NUMBER},
        {"from_pid", NUMBER}, {"node", NUMBER}, {"code", NUMBER}, {"size", NUMBER},
        {"to_pid", NUMBER}}},
    [ROW_FAILURE] = {"failure", {{"kind", CALL}, {"id", NUMBER}, {"tid", NUMBER},
        {"to_pid", NUMBER}, {"handle", SIGNED}, {"code", NUMBER}, {"size", NUMBER},
        {"result", COMMAND}, {"error", ERROR}}},
    [ROW_COMMAND] = {"command", {{"name", COMMAND}, {"count", NUMBER}}},
    [ROW_OBJECTS] = {"objects", {{"kind", KIND}, {"made", NUMBER}, {"freed", NUMBER}}},
};

#define NAMED(code) {code, #code}
#define NEWER(code) {ABI_##code, #code}
static const struct {
    uint32_t code;
    const char *name;
} commands[] = {
    NAMED(BC_TRANSACTION), NAMED(BC_REPLY), NAMED(BC_FREE_BUFFER), NAMED(BC_INCREFS),
    NAMED(BC_ACQUIRE), NAMED(BC_RELEASE), NAMED(BC_DECREFS), NAMED(BC_INCREFS_DONE),
    NAMED(BC_ACQUIRE_DONE), NAMED(BC_REGISTER_LOOPER), NAMED(BC_ENTER_LOOPER),
    NAMED(BC_EXIT_LOOPER), NAMED(BC_REQUEST_DEATH_NOTIFICATION),
    NAMED(BC_CLEAR_DEATH_NOTIFICATION), NAMED(BC_DEAD_BINDER_DONE), NAMED(BC_TRANSACTION_SG),
    NAMED(BC_REPLY_SG), NEWER(BC_REQUEST_FREEZE_NOTIFICATION), NEWER(BC_CLEAR_FREEZE_NOTIFICATION),
    NEWER(BC_FREEZE_NOTIFICATION_DONE), NAMED(BR_TRANSACTION), NAMED(BR_TRANSACTION_SEC_CTX),
    NAMED(BR_REPLY), NAMED(BR_DEAD_REPLY), NAMED(BR_TRANSACTION_COMPLETE), NAMED(BR_INCREFS),
    NAMED(BR_ACQUIRE), NAMED(BR_RELEASE), NAMED(BR_DECREFS), NAMED(BR_SPAWN_LOOPER),
    NAMED(BR_DEAD_BINDER), NAMED(BR_CLEAR_DEATH_NOTIFICATION_DONE), NAMED(BR_FAILED_REPLY),
    NAMED(BR_FROZEN_REPLY), NAMED(BR_ONEWAY_SPAM_SUSPECT), NEWER(BR_TRANSACTION_PENDING_FROZEN),
    NEWER(BR_FROZEN_BINDER), NEWER(BR_CLEAR_FREEZE_NOTIFICATION_DONE),
};
/* clang-format on */

const char *view_kind_name(ObjectKind kind) {
    static const char *const names[KIND_COUNT] = {
        "proc",   "link",     "node", "ref",         "thread", "peer",
        "holder", "delivery", "call", "transaction", "work",   "watch",
    };
    return names[kind];
}

/* NULL if the value has no name, as when an endpoint made it up. */
static const char *name_of(Format format, uint64_t value) {
    static const char *const calls[CALL_KIND_COUNT] = {"call", "oneway", "reply"};
    if (format == CALL && value < CALL_KIND_COUNT)
        return calls[value];
    if (format == KIND && value < KIND_COUNT)
        return view_kind_name((ObjectKind)value);
    if (format == ERROR && value > 0 && value <= EHWPOISON)
        return strerrorname_np((int)value);
    for (size_t i = 0; format == COMMAND && i < ARRAY_SIZE(commands); i++)
        if (commands[i].code == value)
            return commands[i].name;
    return NULL;
}

static uint64_t age_us(uint64_t stamp) {
    const uint64_t now = clock_now();
    return (now - MIN(stamp, now)) / NS_PER_US;
}

/* Prints no end of line. */
static void print_row(FILE *out, const char *indent, const Row *row) {
    fprintf(out, "%s%s", indent, layouts[row->kind].name);
    for (size_t i = 0; i < ROW_VALUES && layouts[row->kind].columns[i].name; i++) {
        const Column *column = &layouts[row->kind].columns[i];
        const uint64_t value = row->values[i];
        const char *name = name_of(column->format, value);
        fprintf(out, " %s=", column->name);
        if (name)
            fputs(name, out);
        else if (column->format == HEX)
            fprintf(out, "0x%" PRIx64, value);
        else if (column->format == SIGNED)
            fprintf(out, "%" PRId64, (int64_t)value);
        else
            fprintf(out, "%" PRIu64, column->format == AGE ? age_us(value) : value);
    }
}

static void print_counts(FILE *out, const char *indent, const ObjectCounts *counts,
                         ObjectKind end) {
    for (ObjectKind kind = 0; kind < end; kind++) {
        const Row row = {ROW_OBJECTS, {kind, counts->made[kind], counts->freed[kind]}};
        print_row(out, indent, &row);
        fputc('\n', out);
    }
}

static const Report *next_report(const Buffer *reports, const Report *report) {
    const uint8_t *at =
        report ? (const uint8_t *)(report + 1) + report->count * sizeof(Row) : reports->data;
    return at && at < reports->data + reports->size ? (const Report *)at : NULL;
}

static const Report *find_report(const Buffer *reports, const Proc *proc) {
    const Report *report = next_report(reports, NULL);
    while (report && report->proc != proc->id)
        report = next_report(reports, report);
    return report;
}

/* The bits of a thread's state, as the kernel prints them. */
enum {
    LOOPER_REGISTERED = 0x01,
    LOOPER_ENTERED = 0x02,
    LOOPER_WAITING = 0x10,
    LOOPER_POLL = 0x20,
};

/* Tools match a reference with its node by a positive int, and then look only in its owner. */
static uint32_t debug_id(uint64_t proc, uint64_t serial) {
    return (uint32_t)(((proc << 16) + serial) & INT32_MAX);
}

static void print_thread(FILE *out, const uint64_t *values) {
    const unsigned kind = values[THREAD_ENTERED] ? LOOPER_ENTERED : LOOPER_REGISTERED;
    fprintf(out, "  thread %" PRIu64 ": l %02x need_return %d tr 0\n", values[THREAD_TID],
            (values[THREAD_LOOPER] ? kind : 0) | (values[THREAD_WAITING] ? LOOPER_WAITING : 0) |
                (values[THREAD_POLLING] ? LOOPER_POLL : 0),
            values[THREAD_MUST_RETURN] != 0);
}

/* A node's priority is not reported, so it stands as 0:139, which asks for none. */
static void print_node(FILE *out, const Proc *proc, const uint64_t *values) {
    const BrokerNode *node =
        node_table_find(proc->broker->nodes, (NodeId){proc->id, values[NODE_SERIAL]});
    const uint32_t strong = node ? node->strong_holders : 0;
    fprintf(out,
            "  node %" PRIu32 ": u%016" PRIx64 " c%016" PRIx64 " pri 0:139 hs %d hw 1 ls %" PRIu64
            " lw %" PRIu64 " is %" PRIu32 " iw %" PRIu64 " tr 1",
            debug_id(proc->id, values[NODE_SERIAL]), values[NODE_POINTER], values[NODE_COOKIE],
            strong > 0 || values[NODE_LOCAL_STRONG] > 0, values[NODE_LOCAL_STRONG],
            values[NODE_LOCAL_WEAK], strong, values[NODE_HOLDERS]);
    if (node && !list_is_empty(&node->refs)) {
        fputs(" proc", out);
        LIST_FOR_EACH (ref, &node->refs, BrokerRef, in_node)
            fprintf(out, " %d", ref->holder->pid);
    }
    fputc('\n', out);
}

static void print_ref(FILE *out, const Proc *proc, const uint64_t *values) {
    fprintf(out,
            "  ref %" PRIu32 ": desc %" PRIu64 " %snode %" PRIu32 " s %" PRIu64 " w %" PRIu64
            " d %016x\n",
            debug_id(proc->id + 1, ~values[REF_HANDLE]), values[REF_HANDLE],
            values[REF_DEAD] ? "dead " : "", debug_id(values[REF_OWNER], values[REF_SERIAL]),
            values[REF_STRONG], values[REF_WEAK], values[REF_WATCHED] != 0);
}

static void print_in_kernels_format(FILE *out, const Proc *proc, const Report *report) {
    fprintf(out, "proc %d\ncontext ", proc->pid);
    context_print_name(out, proc->context);
    fputc('\n', out);
    const Row *rows = (const Row *)(report + 1);
    for (const Row *row = rows; row < rows + report->count; row++) {
        if (row->kind == ROW_THREAD)
            print_thread(out, row->values);
        else if (row->kind == ROW_NODE)
            print_node(out, proc, row->values);
        else if (row->kind == ROW_REF)
            print_ref(out, proc, row->values);
    }
}

/* The format has no way to say that something is missing, so it is whole or an error. */
static int print_process_log(FILE *out, const Proc *asker, pid_t pid, const Buffer *reports) {
    int r = -ENOENT;
    fputs("binder proc state:\n", out);
    TABLE_FOR_EACH (proc, asker->broker->procs, Proc, by_id) {
        if (proc->pid != pid || !link_is_open(&proc->link) || (proc->flags & PEER_EXITED))
            continue;
        if (!view_shows(asker, proc))
            return -EACCES;
        const Report *report = find_report(reports, proc);
        if (!report || report->count == 0)
            return -ETIMEDOUT;
        if (report->count == MAX_ROWS)
            return -EOVERFLOW;
        print_in_kernels_format(out, proc, report);
        r = 0;
    }
    return r;
}

static void print_devices(FILE *out, const Proc *asker) {
    TABLE_FOR_EACH (context, asker->broker->contexts, BrokerContext, by_id) {
        if (!context->owner || (!proc_is_trusted(asker) && asker->uid != context->owner->uid))
            continue;
        fputs("device name=", out);
        context_print_name(out, context);
        fprintf(out, " uid=%" PRIu64 " mode=%04o opens=%" PRIu64 " removed=%d\n",
                context->owner->uid, context->mode, context->opens, !context->is_linked);
    }
}

static void print_procs(FILE *out, const Proc *asker, const Buffer *reports) {
    TABLE_FOR_EACH (proc, asker->broker->procs, Proc, by_id) {
        if (!view_shows(asker, proc))
            continue;
        const Report *report = find_report(reports, proc);
        fprintf(out, "proc id=%" PRIu64 " pid=%d uid=%u context=", proc->id, proc->pid, proc->uid);
        context_print_name(out, proc->context);
        fprintf(out, " frozen=%d answers=%d cut=%d\n", !!(proc->flags & PEER_FREEZE_BEGUN),
                report != NULL, report && report->count == MAX_ROWS);
        for (size_t i = 0; report && i < report->count; i++) {
            const Row *row = (const Row *)(report + 1) + i;
            if (row->kind < ROW_KIND_COUNT) {
                print_row(out, "  ", row);
                fputc('\n', out);
            }
        }
    }
}

static void print_totals(FILE *out, const Proc *asker) {
    const Broker *broker = asker->broker;
    ObjectCounts counts = broker->counts;
    counts.made[KIND_PROC]--; /* the asker itself */
    print_counts(out, "", &counts, KIND_THREAD);
    fputs("closed_endpoints\n", out);
    print_counts(out, "  ", &broker->closed_endpoints, KIND_COUNT);
    TABLE_FOR_EACH (user, broker->users, User, by_uid) {
        if (!proc_is_trusted(asker) && asker->uid != user->uid)
            continue;
        proc_recount_user(user);
        fprintf(out, "user uid=%" PRIu64 "\n", user->uid);
        for (Quota quota = 0; quota < QUOTA_COUNT; quota++)
            fprintf(out, "  quota name=%s used=%" PRIu64 " limit=%" PRIu64 "\n",
                    user_quota_name(quota), user->used[quota], user_limit(quota));
    }
}

static int compare_stamps(const void *left, const void *right) {
    const uint64_t a = ((const Row *)left)->values[0];
    const uint64_t b = ((const Row *)right)->values[0];
    return (a > b) - (a < b);
}

static void print_log(FILE *out, const Buffer *reports) {
    CLEANUP(buffer_deinit) Buffer merged = {0};
    for (const Report *at = next_report(reports, NULL); at; at = next_report(reports, at))
        buffer_append(&merged, at + 1, at->count * sizeof(Row));
    const size_t count = merged.size / sizeof(Row);
    if (count == 0)
        return;
    Row *rows = (Row *)merged.data;
    qsort(rows, count, sizeof *rows, compare_stamps);
    for (size_t i = count - MIN(count, LOG_LINES); i < count; i++) {
        rows[i].kind = ROW_LOG;
        print_row(out, "", &rows[i]);
        fputc('\n', out);
    }
}

static void print_failures(FILE *out, const Proc *asker) {
    const Broker *broker = asker->broker;
    const uint64_t end = broker->failure_count;
    for (uint64_t i = end - MIN(end, FAILURE_LOG_SIZE); i < end; i++) {
        const LoggedFailure *entry = &broker->failures[i % FAILURE_LOG_SIZE];
        if (!proc_is_trusted(asker) && asker->uid != entry->uid)
            continue;
        print_row(out, "", &entry->row);
        fprintf(out, " from_pid=%d uid=%u age_us=%" PRIu64 "\n", entry->pid, entry->uid,
                age_us(entry->stamp));
    }
}

bool view_shows(const Proc *asker, const Proc *proc) {
    return link_is_open(&proc->link) && proc_may_control(asker, proc);
}

static void print_view(FILE *out, const Proc *asker, InspectView view, const Buffer *reports) {
    if (view == INSPECT_STATS)
        print_totals(out, asker);
    if (view == INSPECT_STATE)
        print_devices(out, asker);
    if (view == INSPECT_TRANSACTION_LOG)
        print_log(out, reports);
    else if (view == INSPECT_FAILED_TRANSACTION_LOG)
        print_failures(out, asker);
    else
        print_procs(out, asker, reports);
}

void view_send(Proc *asker, InspectView view, pid_t pid, const Buffer *reports) {
    /* In a memfd the text needs no reader, so the broker does not wait for one. */
    int fd = memfd_create("binder-view", MFD_CLOEXEC);
    FILE *out = fd < 0 ? NULL : fdopen(fd, "w");
    Welcome welcome = {.error = -ENOMEM};
    if (out) {
        const int r = pid ? print_process_log(out, asker, pid, reports) : 0;
        if (!pid)
            print_view(out, asker, view, reports);
        welcome.error = fflush(out) == 0 ? r : -errno;
    }
    socket_send(asker->socket, &welcome, sizeof welcome, &fd, welcome.error == 0, MSG_DONTWAIT);
    if (out)
        fclose(out);
    else
        fd_close(&fd);
    proc_drop(asker, NULL);
}
