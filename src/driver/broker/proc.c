#include "driver/broker/proc.h"
#include "base/clock.h"
#include "base/socket.h"
#include "driver/broker/binder-node.h"
#include "driver/broker/client-socket.h"
#include "driver/broker/closer.h"
#include "driver/broker/context.h"
#include "driver/broker/intercepted.h"
#include "driver/broker/linked-pair.h"
#include "driver/broker/query.h"
#include "driver/broker/tracer.h"
#include "driver/broker/unread-connection.h"
#include "driver/link/id-translation.h"
#include "driver/link/identity.h"
#include "driver/link/inspect.h"
#include "driver/link/memory.h"
#include <errno.h>
#include <linux/sockios.h>
#include <sys/epoll.h>
#include <sys/syscall.h>

#ifndef SO_PEERPIDFD
#define SO_PEERPIDFD 77 /* Linux 6.5 */
#endif

enum {
    QUIET_BACKLOG = 2048,
    CONGESTED_BACKLOG = 4 << 20,
};

static void refuse(int socket, int error) {
    const Welcome welcome = {.error = error};
    socket_send(socket, &welcome, sizeof welcome, NULL, 0, MSG_DONTWAIT);
}

static void read_label(Proc *proc) {
    socklen_t size = sizeof proc->label - 1;
    if (getsockopt(proc->socket, SOL_SOCKET, SO_PEERSEC, proc->label, &size) < 0 || !proc->label[0])
        strcpy(proc->label, "unlabeled");
}

/* Without this, a child could go on calling under a pid that has been given to somebody else. */
static int watch_exit(Proc *proc) {
    socklen_t size = sizeof proc->pidfd;
    if (getsockopt(proc->socket, SOL_SOCKET, SO_PEERPIDFD, &proc->pidfd, &size) < 0)
        proc->pidfd = errno == ENOPROTOOPT ? (int)syscall(SYS_pidfd_open, proc->pid, 0) : -1;
    if (proc->pidfd >= 0)
        return broker_watch(proc->broker, proc->pidfd, EPOLLIN, SOURCE_PIDFD, proc->id);
    /* A sandbox, or a pid from outside our name space: the socket must do. */
    return errno == ENOSYS || errno == EPERM || proc->pid == 0 ? 0 : -errno;
}

Proc *proc_allocate(User *user, uint64_t id, int socket) {
    Proc *proc = counted_new(&user->broker->counts, KIND_PROC, sizeof *proc);
    if (!proc)
        return NULL;
    *proc = (Proc){
        .broker = user->broker,
        .id = id,
        .user = user,
        .socket = socket,
        .pidfd = -1,
        .presence_fd = -1,
        .memory_fd = -1,
    };
    list_init(&proc->nodes);
    list_init(&proc->in_to_ring);
    list_init(&proc->in_dropped);
    list_init(&proc->in_to_notify);
    return proc;
}

int proc_watch_socket(const Proc *proc) {
    return broker_watch(proc->broker, proc->socket, EPOLLIN | EPOLLRDHUP | EPOLLET, SOURCE_SOCKET,
                        proc->id);
}

static int proc_new(User *user, int socket, const struct ucred *credentials) {
    Broker *broker = user->broker;
    Proc *proc = proc_allocate(user, ++broker->last_id, socket);
    if (!proc)
        return -ENOMEM;
    proc->pid = credentials->pid;
    proc->uid = credentials->uid;
    read_label(proc);
    int r = watch_exit(proc);
    if (r == 0)
        r = proc_watch_socket(proc);
    if (r < 0 || !proc_table_add(&broker->procs, proc)) {
        fd_close(&proc->pidfd);
        counted_free(&broker->counts, KIND_PROC, proc);
        return r < 0 ? r : -ENOMEM;
    }
    list_append(&user->procs, &proc->in_user);
    return 0;
}

void proc_accept(Broker *broker, int socket) {
    const struct ucred credentials = socket_peer(socket);
    link_socket_init(socket);
    User *user = credentials.uid == (uid_t)-1 ? NULL : user_get(broker, credentials.uid);

    int r = -ENOMEM;
    if (user) {
        const bool charged = !closer_is_full(user) && user_charge(user, QUOTA_OPENS);
        r = charged ? proc_new(user, socket, &credentials) : -EMFILE;
        if (r < 0 && charged)
            user_refund(user, QUOTA_OPENS);
    }
    if (r < 0) {
        refuse(socket, r);
        client_socket_close(user, &socket);
    }
    if (user)
        user_settle(user);
}

static int send_uid_map(Proc *proc) {
    CLEANUP(buffer_deinit) Buffer ranges = {0};
    const int r = id_translation_read_uid_map(proc->pid, &ranges);
    const uint64_t count = ranges.size / sizeof(UidRange);
    if (r > 0)
        proc_send(proc, EVENT_UID_MAP, WAKE_LATER, &count, sizeof count, ranges.data, ranges.size);
    return MIN(r, 0);
}

static int open_device(Proc *proc) {
    Broker *broker = proc->broker;
    if (!memory_is_safe(proc->presence_fd, PRESENCE_SIZE))
        return -EINVAL;
    AUTO_CLOSE int memory = memory_create("binder-control", link_memory_size(LINK_BROKER_SEGMENT));
    if (memory < 0)
        return memory;
    int r =
        link_init(&proc->link, proc->socket, memory, proc->presence_fd, LINK_BROKER_SEGMENT, true);
    if (r < 0)
        return r;
    proc->socket = -1;
    r = inbox_add(&broker->inbox, &proc->link);
    if (r < 0) {
        proc->socket = fd_take(&proc->link.socket);
        link_deinit(&proc->link);
        return r;
    }

    r = send_uid_map(proc);
    if (r < 0)
        return r;
    const Welcome welcome = {
        .proc = proc->id, .pid = proc->pid, .uid = proc->uid, .clock = clock_read()};
    proc->memory_fd = fd_take(&memory);
    const int fds[] = {proc->memory_fd, broker->presence_fd};
    const ssize_t sent =
        socket_send(proc->link.socket, &welcome, sizeof welcome, fds, 2, MSG_DONTWAIT);
    if (sent < 0)
        return (int)sent;
    tracer_review(proc);
    return 0;
}

/* Returns 0 once it has answered. */
static int serve_device_request(Proc *proc, DeviceAction action) {
    DeviceRequest request;
    Welcome welcome;
    if (client_socket_receive(proc->user, proc->socket, &request, sizeof request,
                              &proc->presence_fd) != sizeof request)
        return -EPROTO;
    const int r = context_serve(proc, action, &request, &welcome);
    if (r < 0)
        return r;
    socket_send(proc->socket, &welcome, sizeof welcome, NULL, 0, MSG_DONTWAIT);
    proc_drop(proc, NULL);
    return 0;
}

static int serve_introduction(Proc *proc, pid_t pid) {
    const Welcome welcome = {.pid = pid, .uid = proc->uid};
    const int r = intercepted_adopt(proc, pid);
    if (r < 0)
        return r;
    proc->has_said_hello = false;
    return (int)MIN(socket_send(proc->socket, &welcome, sizeof welcome, NULL, 0, MSG_DONTWAIT), 0);
}

/* NULL for what any program may be told about a file, which is not worth a line in the log. */
static const char *explain_refusal(const Proc *proc, int error) {
    if (error == -ENOENT || error == -EEXIST || error == -EACCES || error == -EPERM ||
        error == -ENOSPC)
        return NULL;
    if (error != -EPROTO)
        return strerror(-error);
    if (proc->version >> 16 != CONTROL_VERSION >> 16 || control_version_is_served(proc->version))
        return "it does not speak this version of the driver's protocol";
    return proc->version > CONTROL_VERSION
               ? "its bindermesh library is newer than this broker; run `bindermesh restart`"
               : "its bindermesh library is too old; start it again with the installed one";
}

void proc_read_hello(Proc *proc) {
    if (proc->has_said_hello)
        return;
    Hello hello;
    const ssize_t got =
        client_socket_receive(proc->user, proc->socket, &hello, sizeof hello, &proc->presence_fd);
    if (got == -EAGAIN)
        return;
    proc->has_said_hello = true;
    proc->version = got == sizeof hello ? hello.version : 0;

    int r = -EPROTO;
    if (got == -EMFILE)
        r = -ENFILE;
    else if (got != sizeof hello || !control_version_is_served(hello.version) ||
             (proc->presence_fd >= 0) != (hello.kind == HELLO_OPEN || hello.kind == HELLO_PROGRAM))
        r = -EPROTO;
    else if (hello.kind == HELLO_OPEN)
        r = context_join(proc, hello.subject) ?: open_device(proc);
    else if (hello.kind == HELLO_PROGRAM)
        r = serve_introduction(proc, (pid_t)hello.subject);
    else if (hello.kind == HELLO_DEVICE && hello.subject < DEVICE_ACTION_COUNT)
        r = serve_device_request(proc, (DeviceAction)hello.subject);
    else if (hello.kind == HELLO_PROCESS_LOG && hello.subject > 0 && hello.subject <= INT32_MAX)
        r = query_process_log(proc, (pid_t)hello.subject);
    else if (hello.kind == HELLO_TRACE)
        r = tracer_start(proc, hello.subject);
    else if (hello.kind == HELLO_INSPECT && hello.subject < INSPECT_VIEW_COUNT)
        r = query_view(proc, (InspectView)hello.subject);
    if (r < 0) {
        refuse(link_is_open(&proc->link) ? proc->link.socket : proc->socket, r);
        proc_drop(proc, explain_refusal(proc, r));
    }
}

Proc *proc_find_peer(const Proc *asker, uint64_t id) {
    Proc *proc = proc_table_find(asker->broker->procs, id);
    return proc && link_is_open(&proc->link) && proc->context == asker->context ? proc : NULL;
}

bool proc_is_trusted(const Proc *proc) {
    return proc->uid == 0 || proc->uid == proc->broker->uid;
}

void proc_set_uid(Proc *proc, uid_t uid) {
    if (proc->uid == uid)
        return;
    proc->uid = uid;
    proc->flags &= ~(uint32_t)PEER_CHANGED_UID;
    proc->flags |= uid != proc->user->uid ? PEER_CHANGED_UID : 0;
    proc_announce(proc, WAKE_LATER);
    tracer_review(proc);
}

bool proc_check_root(Proc *proc) {
    if (proc->uid != 0 || proc->has_proved_root)
        return true;
    /* /proc cannot vouch for it: the pid may be running a setuid program by now. */
    uid_t uid = 0;
    if (identity_read_uid(proc->pid, &uid) < 0 || uid == 0)
        return false;
    proc_set_uid(proc, uid);
    return true;
}

bool proc_may_control(const Proc *asker, const Proc *proc) {
    return proc_is_trusted(asker) || (asker->uid == proc->uid && asker->uid == proc->user->uid);
}

void proc_drop(Proc *proc, const char *reason) {
    if (list_is_linked(&proc->in_dropped) || (proc->flags & PEER_DEAD))
        return;
    if (reason && log_limit_allows(&proc->broker->log_limit, clock_now()))
        log_warning("dropped pid %d of uid %u: %s", proc->pid, proc->uid, reason);
    list_append(&proc->broker->dropped, &proc->in_dropped);
}

static void close_link(Proc *proc) {
    if (!link_is_open(&proc->link))
        return;
    if (!(proc->flags & PEER_EXITED))
        inbox_remove(&proc->broker->inbox, &proc->link);
    proc->socket = fd_take(&proc->link.socket);
    link_deinit(&proc->link);
    fd_close(&proc->memory_fd);
}

static void proc_free(Proc *proc) {
    Broker *broker = proc->broker;
    User *user = proc->user;
    tracer_forget(proc);
    close_link(proc);
    proc->flags |= PEER_DEAD;
    proc_announce(proc, WAKE_NOW);
    query_forget(proc);
    pair_free_all(proc);
    node_free_all(proc);
    context_leave(proc);

    fd_close(&proc->pidfd);
    client_file_close(user, &proc->presence_fd);
    list_unlink(&proc->in_to_ring);
    list_unlink(&proc->in_user);
    user->used[QUOTA_QUEUED_BYTES] -= proc->queued_bytes;
    unread_connection_take(proc);
    proc_table_remove(&broker->procs, proc);
    counted_free(&broker->counts, KIND_PROC, proc);
}

void proc_reap(Broker *broker) {
    Proc *proc;
    while ((proc = LIST_POP(&broker->dropped, Proc, in_dropped)))
        proc_free(proc);
}

void proc_exited(Proc *proc) {
    fd_close(&proc->pidfd);
    if (proc->flags & PEER_EXITED)
        return;
    inbox_remove(&proc->broker->inbox, &proc->link);
    client_socket_stop_reading(proc->user, proc->link.socket);
    proc->flags |= PEER_EXITED;
    node_reserve_manager(proc);
    proc_announce(proc, WAKE_NOW);
}

static void recount(User *user, Quota quota, uint64_t *charged, uint64_t now) {
    user->used[quota] += now - *charged;
    *charged = now;
}

/* The socket is a queue: whatever it holds beyond the doorbell bytes rung since may be hand-overs.
 */
static void recount_handovers(Proc *proc) {
    int bytes = 0;
    ioctl(proc->link.socket, SIOCOUTQ, &bytes);
    const uint64_t unread = (uint64_t)(bytes / proc->broker->message_cost);
    const uint32_t doorbells = proc->link.doorbells_sent - proc->doorbells_at_handover;
    recount(proc->user, QUOTA_HANDOVERS, &proc->handovers,
            MIN(proc->handovers, unread - MIN(doorbells, unread)));
}

void proc_count_handover(Proc *proc) {
    proc->doorbells_at_handover = proc->link.doorbells_sent;
    recount(proc->user, QUOTA_HANDOVERS, &proc->handovers, proc->handovers + 1);
    recount_handovers(proc);
}

void proc_recount_user(User *user) {
    LIST_FOR_EACH (proc, &user->procs, Proc, in_user) {
        if (!link_is_open(&proc->link))
            continue;
        recount(user, QUOTA_QUEUED_BYTES, &proc->queued_bytes, ring_backlog(&proc->link.out));
        if (proc->handovers > 0)
            recount_handovers(proc);
    }
}

/* Descriptors in flight count against the broker's own limit, so each user gets a share. */
bool proc_may_be_handed_files(const Proc *proc) {
    User *user = proc->user;
    if (user->used[QUOTA_HANDOVERS] >= user_limit(QUOTA_HANDOVERS))
        proc_recount_user(user);
    /* Strangers could use up the share of the node's own user by calling its stopped services. */
    return (proc_is_trusted(proc) || user->used[QUOTA_HANDOVERS] < user_limit(QUOTA_HANDOVERS)) &&
           !proc_is_congested(proc);
}

static bool is_over_quota(Proc *proc) {
    User *user = proc->user;
    recount(user, QUOTA_QUEUED_BYTES, &proc->queued_bytes, ring_backlog(&proc->link.out));
    if (proc->queued_bytes <= QUIET_BACKLOG ||
        user->used[QUOTA_QUEUED_BYTES] <= user_limit(QUOTA_QUEUED_BYTES))
        return false;
    proc_recount_user(user);
    return user->used[QUOTA_QUEUED_BYTES] > user_limit(QUOTA_QUEUED_BYTES);
}

void proc_send(Proc *proc, EventType type, Urgency urgency, const void *head, size_t head_size,
               const void *tail, size_t tail_size) {
    Broker *broker = proc->broker;
    if (!link_is_open(&proc->link) || (proc->flags & PEER_EXITED) ||
        list_is_linked(&proc->in_dropped))
        return;
    if (is_over_quota(proc) ||
        link_write(&proc->link, type, head, head_size, tail, tail_size) < 0) {
        proc_drop(proc, "it has left too many events unread");
        return;
    }
    if ((urgency == WAKE_NOW || proc->queued_bytes + tail_size > QUIET_BACKLOG) &&
        !list_is_linked(&proc->in_to_ring))
        list_append(&broker->to_ring, &proc->in_to_ring);
    if (proc->link.out.needs_trim)
        broker_plan_housekeeping(broker);
}

void proc_answer(Proc *proc, const Answer *answer) {
    if (answer->question != 0)
        proc_send(proc, EVENT_ANSWER, WAKE_NOW, answer, sizeof *answer, NULL, 0);
}

void proc_ring_all(Broker *broker) {
    Proc *proc;
    while ((proc = LIST_POP(&broker->to_ring, Proc, in_to_ring)))
        link_ring(&proc->link, link_look(&proc->link));
}

bool proc_is_congested(const Proc *proc) {
    return link_is_open(&proc->link) && ring_backlog(&proc->link.out) > CONGESTED_BACKLOG;
}

PeerState proc_state(const Proc *proc) {
    return (PeerState){.proc = proc->id, .pid = proc->pid, .uid = proc->uid, .flags = proc->flags};
}

static void announce_to(Proc *listener, const PeerState *state, Urgency urgency) {
    if (listener->mark == listener->broker->mark)
        return;
    listener->mark = listener->broker->mark;
    /* A process ends once, but can change its other states as often as it likes. */
    if (!(state->flags & (PEER_DEAD | PEER_EXITED)) && proc_is_congested(listener)) {
        listener->misses_states = true;
        broker_plan_housekeeping(listener->broker);
    } else {
        proc_send(listener, EVENT_PEER, urgency, state, sizeof *state, NULL, 0);
    }
}

static void repeat_state(Proc *listener, Proc *proc) {
    if (!proc || proc->mark == proc->broker->mark)
        return;
    proc->mark = proc->broker->mark;
    const PeerState state = proc_state(proc);
    proc_send(listener, EVENT_PEER, WAKE_NOW, &state, sizeof state, NULL, 0);
}

bool proc_catch_up(Proc *proc) {
    if (!proc->misses_states || proc_is_congested(proc))
        return !proc->misses_states;
    proc->misses_states = false;
    proc->broker->mark++;
    repeat_state(proc, proc);
    TABLE_FOR_EACH (end, proc->pairs, PairEnd, by_other)
        repeat_state(proc, end->other);
    TABLE_FOR_EACH (ref, proc->refs, BrokerRef, by_id)
        repeat_state(proc, ref->node->owner);
    return true;
}

void proc_announce(Proc *proc, Urgency urgency) {
    const PeerState state = proc_state(proc);
    proc->broker->mark++;
    announce_to(proc, &state, WAKE_LATER);
    TABLE_FOR_EACH (end, proc->pairs, PairEnd, by_other)
        announce_to(end->other, &state, urgency);
    LIST_FOR_EACH (node, &proc->nodes, BrokerNode, in_owner) {
        LIST_FOR_EACH (ref, &node->refs, BrokerRef, in_node)
            announce_to(ref->holder, &state, urgency);
    }
}
