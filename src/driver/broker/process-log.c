#include "driver/broker/process-log.h"
#include "driver/broker/binder-node.h"
#include "driver/broker/context.h"
#include <inttypes.h>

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

void process_log_print(FILE *out, const Proc *proc, const Report *report) {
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
