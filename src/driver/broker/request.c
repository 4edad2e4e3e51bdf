#include "driver/broker/request.h"
#include "base/clock.h"
#include "base/socket.h"
#include "driver/broker/binder-node.h"
#include "driver/broker/client-socket.h"
#include "driver/broker/context.h"
#include "driver/broker/linked-pair.h"
#include "driver/broker/query.h"
#include "driver/broker/recovery.h"
#include "driver/broker/tracer.h"
#include <errno.h>
#include <sys/un.h>

enum {
    ANSWERS_LATER = 1
};

/* A private copy of one request, and the answer so far. */
typedef struct RequestState {
    Proc *proc;
    Request request;
    void *tail; /* `count` items of the size that the table gives */
    size_t count;
    Answer answer;
} RequestState;

/* Returns 0, ANSWERS_LATER or a negative errno; -EBADMSG drops the asker. */
typedef int Handler(RequestState *state);

static int find_receiver(const RequestState *state, Proc **receiver) {
    *receiver = proc_find_peer(state->proc, state->request.node.proc);
    if (!*receiver || ((*receiver)->flags & PEER_EXITED))
        return -EPIPE;
    return pair_exists(state->proc, *receiver) ? 0 : -EINVAL;
}

static int translate(RequestState *state) {
    Proc *receiver = NULL;
    const int r = find_receiver(state, &receiver);
    if (r < 0)
        return r;
    return node_translate(state->proc, receiver, state->request.a, state->tail, state->count);
}

static int cancel(RequestState *state) {
    Proc *receiver = NULL;
    const Ticket ticket = {state->proc->id, state->request.a};
    if (find_receiver(state, &receiver) == 0 && !proc_is_congested(receiver))
        proc_send(receiver, EVENT_CANCEL, WAKE_NOW, &ticket, sizeof ticket, NULL, 0);
    return 0;
}

static int release(RequestState *state) {
    const Request *request = &state->request;
    return node_release(state->proc, request->node, request->a, request->b);
}

static int acquire_manager(RequestState *state) {
    const Request *request = &state->request;
    return node_acquire_manager(state->proc, request->a != 0, request->b);
}

static int connect_to_owner(RequestState *state) {
    return pair_connect(state->proc, state->request.node, state->request.a);
}

static int find_manager(RequestState *state) {
    const Proc *proc = state->proc;
    const ContextManager *manager = &proc->context->manager;
    const BrokerNode *node = node_running_manager(manager);
    state->answer.b = node_manager_has_successor(manager);
    if (!node)
        return -ENOENT;
    state->answer.node = node->id;
    state->answer.a = node->flags;
    return node->owner->pid == proc->pid ? -EINVAL : 0;
}

static int set_manager(RequestState *state) {
    const Request *request = &state->request;
    /* On a real node, a stranger who got there first could pose as every service. An added
     * device has its mode to keep strangers out. */
    if (!proc_check_root(state->proc) ||
        (state->proc->broker->has_token && !state->proc->context->owner &&
         !proc_is_trusted(state->proc)))
        return -EPERM;
    return node_set_manager(state->proc, request->node.serial, (uint32_t)request->a);
}

/* Any other socket could have been connected by a setuid program that the process has become. */
static bool is_from_socketpair(int socket) {
    struct sockaddr_un address;
    socklen_t own_size = sizeof address;
    socklen_t peer_size = sizeof address;
    return getsockname(socket, (struct sockaddr *)&address, &own_size) == 0 &&
           getpeername(socket, (struct sockaddr *)&address, &peer_size) == 0 &&
           own_size == sizeof address.sun_family && peer_size == sizeof address.sun_family;
}

/* The proof is a socket that the process has made: the kernel noted its uid at that moment. */
static int change_identity(RequestState *state) {
    Proc *proc = state->proc;
    int proof = -1;
    struct ucred stamp = {0};
    if (client_socket_take_file(proc->user, &proc->link, &proof, &stamp) < 0)
        return -EBADMSG;
    const struct ucred maker = socket_peer(proof);
    const bool is_pair = maker.uid != (uid_t)-1 && is_from_socketpair(proof);
    client_file_close(proc->user, &proof);
    /* An agent is another process, which must both make the pair and send it. A stamp alone could
     * be that of any process that can be made to pass a descriptor on through this socket. */
    const bool is_own = proc->is_intercepted
                            ? stamp.pid != 0 && stamp.pid == maker.pid && stamp.uid == maker.uid
                            : maker.pid == proc->pid;
    if (!is_pair || !is_own)
        return -EBADMSG;
    proc_set_uid(proc, maker.uid);
    return 0;
}

static int take_proof(RequestState *state) {
    Proc *proc = state->proc;
    int marker = -1;
    struct ucred stamp = {.uid = (uid_t)-1};
    const int r = client_socket_take_file(proc->user, &proc->link, &marker, &stamp);
    client_file_close(proc->user, &marker);
    return r < 0 ? r : stamp.uid == 0 ? 0 : -EPERM;
}

static int node_info(RequestState *state) {
    const BrokerRef *ref = ref_table_find(state->proc->refs, state->request.node);
    if (!ref)
        return -EINVAL;
    state->answer.report.strong = ref->node->strong_holders;
    if (state->request.a)
        return 0;
    const int r = query_node(state->proc, state->request.question, ref->node);
    return r < 0 ? r : ANSWERS_LATER;
}

/* Only the opens of one pid count, and the asker must be allowed at all of them. */
static int check_may_control(Proc *asker, uint64_t pid) {
    if (!proc_check_root(asker))
        return -EPERM;
    int r = -EINVAL;
    TABLE_FOR_EACH (proc, asker->broker->procs, Proc, by_id) {
        if ((uint64_t)proc->pid != pid || !link_is_open(&proc->link))
            continue;
        if (!proc_may_control(asker, proc))
            return -EPERM;
        r = 0;
    }
    return r;
}

static int freeze(RequestState *state) {
    const Request *request = &state->request;
    if (request->b > FREEZE_CANCEL)
        return -EBADMSG;
    const int r = check_may_control(state->proc, request->a);
    if (r < 0)
        return r;
    TABLE_FOR_EACH (proc, state->proc->broker->procs, Proc, by_id) {
        if ((uint64_t)proc->pid != request->a || !link_is_open(&proc->link))
            continue;
        const bool counts = request->b == FREEZE_THAW || request->b == FREEZE_COMMIT;
        if (request->b == FREEZE_THAW || request->b == FREEZE_BEGIN)
            proc->got_call_frozen = proc->got_oneway_frozen = false;
        if (request->b == FREEZE_THAW || request->b == FREEZE_CANCEL)
            proc->flags &= ~(uint32_t)(PEER_FREEZE_BEGUN | PEER_FROZEN);
        else
            proc->flags |= PEER_FREEZE_BEGUN | (request->b == FREEZE_COMMIT ? PEER_FROZEN : 0);
        proc->flags |= counts ? PEER_FREEZE_NEWS : 0;
        proc_announce(proc, counts ? WAKE_NOW : WAKE_LATER);
        proc->flags &= ~(uint32_t)PEER_FREEZE_NEWS;
    }
    return 0;
}

static int frozen_info(RequestState *state) {
    const Request *request = &state->request;
    int r = check_may_control(state->proc, request->a);
    if (r == 0)
        r = query_pending(state->proc, request->question, (pid_t)request->a);
    return r < 0 ? r : ANSWERS_LATER;
}

static int frozen_call(RequestState *state) {
    Proc *receiver = NULL;
    if (find_receiver(state, &receiver) == 0 && (receiver->flags & PEER_FREEZE_BEGUN))
        *(state->request.a ? &receiver->got_oneway_frozen : &receiver->got_call_frozen) = true;
    return 0;
}

static int claim(RequestState *state, PeerFlags role) {
    const Broker *broker = state->proc->broker;
    const uint8_t *token = state->tail;
    if (!broker->has_token || state->count != 1)
        return -EPERM;
    volatile uint8_t difference = 0;
    for (size_t i = 0; i < BRIDGE_TOKEN_SIZE; i++)
        difference |= token[i] ^ broker->token[i];
    if (difference != 0)
        return -EPERM;
    state->proc->flags |= role;
    proc_announce(state->proc, WAKE_LATER);
    tracer_review(state->proc);
    return 0;
}

static int claim_bridge(RequestState *state) {
    return claim(state, PEER_BRIDGE);
}

static int claim_names(RequestState *state) {
    return claim(state, PEER_KEEPS_NAMES);
}

static int set_key(RequestState *state) {
    state->proc->key = state->request.a;
    state->proc->rejoins = (uint32_t)state->request.b;
    state->proc->is_unclaimed = state->request.node.serial != 0;
    return 0;
}

static int identify(RequestState *state) {
    return recovery_identify(state->proc, state->request.node, &state->answer);
}

static int find_unclaimed(RequestState *state) {
    return recovery_find_unclaimed(state->proc, state->request.a, &state->answer);
}

static int recover(RequestState *state) {
    return recovery_recover(state->proc, &state->request, &state->answer);
}

static int retire(RequestState *state) {
    if (!(state->proc->flags & PEER_BRIDGE))
        return -EPERM;
    node_retire(state->proc, state->tail, state->count);
    return 0;
}

static int refuse_oneway(RequestState *state) {
    const Request *request = &state->request;
    if (!(state->proc->flags & PEER_BRIDGE))
        return -EPERM;
    return node_refuse_oneway(state->proc, request->node.serial, request->a != 0);
}

static int report(RequestState *state) {
    query_take_report(state->proc, state->request.a, state->tail, state->count);
    return 0;
}

static int log_failure(RequestState *state) {
    const Proc *proc = state->proc;
    Broker *broker = proc->broker;
    if (state->count != 1)
        return -EBADMSG;
    LoggedFailure *entry = &broker->failures[broker->failure_count++ % FAILURE_LOG_SIZE];
    *entry = (LoggedFailure){clock_now(), proc->pid, proc->uid, *(const Row *)state->tail};
    entry->row.kind = ROW_FAILURE;
    return 0;
}

/* The totals decide the broker's exit status, so strangers' claims stay out of them. */
static int add_final_counts(RequestState *state) {
    ObjectCounts *closed_endpoints = &state->proc->broker->closed_endpoints;
    const Row *rows = state->tail;
    if (!proc_is_trusted(state->proc))
        return 0;
    for (size_t i = 0; i < state->count; i++) {
        if (rows[i].values[0] >= KIND_COUNT)
            return -EBADMSG;
        closed_endpoints->made[rows[i].values[0]] += rows[i].values[1];
        closed_endpoints->freed[rows[i].values[0]] += rows[i].values[2];
    }
    return 0;
}

static const struct {
    Handler *handler;
    size_t item_size;
    size_t max_items;
} kinds[REQUEST_TYPE_END] = {
    [REQUEST_TRANSLATE] = {translate, sizeof(Object), MAX_OBJECTS},
    [REQUEST_CANCEL] = {cancel, 1, 0},
    [REQUEST_RELEASE] = {release, 1, 0},
    [REQUEST_ACQUIRE_MANAGER] = {acquire_manager, 1, 0},
    [REQUEST_CONNECT] = {connect_to_owner, 1, 0},
    [REQUEST_FIND_MANAGER] = {find_manager, 1, 0},
    [REQUEST_SET_MANAGER] = {set_manager, 1, 0},
    [REQUEST_IDENTITY] = {change_identity, 1, 0},
    [REQUEST_NODE_INFO] = {node_info, 1, 0},
    [REQUEST_FREEZE] = {freeze, 1, 0},
    [REQUEST_FROZEN_INFO] = {frozen_info, 1, 0},
    [REQUEST_FROZEN_CALL] = {frozen_call, 1, 0},
    [REQUEST_CLAIM_BRIDGE] = {claim_bridge, BRIDGE_TOKEN_SIZE, 1},
    [REQUEST_RETIRE] = {retire, sizeof(uint64_t), MAX_RETIRED},
    [REQUEST_REFUSE_ONEWAY] = {refuse_oneway, 1, 0},
    [REQUEST_REPORT] = {report, sizeof(Row), MAX_ROWS},
    [REQUEST_LOG_FAILURE] = {log_failure, sizeof(Row), 1},
    [REQUEST_FINAL_COUNTS] = {add_final_counts, sizeof(Row), KIND_COUNT},
    [REQUEST_PROOF] = {take_proof, 1, 0},
    [REQUEST_SET_KEY] = {set_key, 1, 0},
    [REQUEST_CLAIM_NAMES] = {claim_names, BRIDGE_TOKEN_SIZE, 1},
    [REQUEST_IDENTIFY] = {identify, 1, 0},
    [REQUEST_RECOVER] = {recover, 1, 0},
    [REQUEST_FIND_UNCLAIMED] = {find_unclaimed, 1, 0},
};

static int carry_out(RequestState *state, const Record *record) {
    if (record->type == 0 || record->type >= REQUEST_TYPE_END || record->size < sizeof(Request))
        return -EBADMSG;
    const size_t tail_size = record->size - sizeof(Request);
    state->count = tail_size / kinds[record->type].item_size;
    if (tail_size % kinds[record->type].item_size != 0 ||
        state->count > kinds[record->type].max_items)
        return -EBADMSG;

    memcpy(&state->request, record->body, sizeof(Request));
    state->answer.question = state->request.question;
    if (tail_size > 0) {
        state->tail = malloc(tail_size);
        if (!state->tail)
            return -ENOMEM;
        memcpy(state->tail, record->body + sizeof(Request), tail_size);
    }
    return kinds[record->type].handler(state);
}

void request_handle(Proc *proc, const Record *record) {
    RequestState state = {.proc = proc};
    const int r = carry_out(&state, record);
    free(state.tail);
    proc->has_proved_root = record->type == REQUEST_PROOF && r == 0;
    if (r == -EBADMSG) {
        proc_drop(proc, "it sent a malformed request");
    } else if (r != ANSWERS_LATER) {
        state.answer.error = r;
        proc_answer(proc, &state.answer);
    }
}
