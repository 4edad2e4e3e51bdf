#include "driver/broker/tracer.h"
#include "base/socket.h"
#include "driver/broker/context.h"
#include "driver/link/memory.h"
#include "driver/link/trace-ring.h"
#include <errno.h>
#include <linux/sockios.h>
#include <sys/epoll.h>

enum {
    RINGS_IN_FLIGHT = 32,
    TRACERS_PER_USER = 4,
    /* The first slots are for root and the node's user. */
    RESERVED_SLOTS = 8,
    MAX_NOTICE_BYTES = 1 << 20,
};

static uint32_t bit_of(const Tracer *tracer) {
    return 1U << tracer->slot;
}

static bool send_notice(const Tracer *tracer, const TraceNotice *notice, int fd) {
    return socket_send(tracer->proc->socket, notice, sizeof *notice, &fd, fd >= 0, MSG_DONTWAIT) ==
           sizeof *notice;
}

static TraceNotice notice_about(const Proc *proc, TraceNoticeKind kind) {
    return (TraceNotice){proc->id, kind, proc->pid, proc->uid, !!(proc->flags & PEER_BRIDGE)};
}

static void notify(Tracer *tracer, const Proc *proc, TraceNoticeKind kind) {
    const TraceNotice notice = notice_about(proc, kind);
    if (tracer->notices.size == 0 && send_notice(tracer, &notice, -1))
        return;
    if (tracer->notices.size >= MAX_NOTICE_BYTES ||
        buffer_append(&tracer->notices, &notice, sizeof notice) < 0)
        proc_drop(tracer->proc, "it has left too many notices of its trace unread");
}

static bool has_room(const Tracer *tracer) {
    int bytes = 0;
    return tracer->notices.size == 0 && ioctl(tracer->proc->socket, SIOCOUTQ, &bytes) == 0 &&
           bytes / tracer->proc->broker->message_cost < RINGS_IN_FLIGHT;
}

/* A tracer's own look-ups are not shown. */
static bool awaits_ring(const Tracer *tracer, const Proc *proc) {
    return link_is_open(&proc->link) && !(proc->traced_by & bit_of(tracer)) &&
           proc->context->id == tracer->context && proc_may_control(tracer->proc, proc) &&
           (proc->pid != tracer->proc->pid || proc->pid == 0);
}

/* A parcel is shown to those who could read it in the process's memory. */
static TraceParcels parcels_for(const Tracer *tracer, const Proc *proc) {
    const uid_t uid = tracer->proc->uid;
    if (uid != 0 && (uid != proc->uid || uid != proc->user->uid))
        return TRACE_PARCELS_NEVER;
    return uid == 0 || proc->is_intercepted ? TRACE_PARCELS_ALWAYS : TRACE_PARCELS_IF_DUMPABLE;
}

static bool hand_over_ring(const Tracer *tracer, Proc *proc, TraceNoticeKind kind) {
    if (!proc_may_be_handed_files(proc))
        return false;
    AUTO_CLOSE int ring = memory_create("binder-trace", sizeof(TraceMemory));
    const TraceNotice notice = notice_about(proc, kind);
    if (ring < 0 || link_send_fds(&proc->link, &ring, 1) < 0)
        return false;
    proc_count_handover(proc);
    const TraceEvent event = {tracer->slot, tracer->proc->uid, proc_is_trusted(tracer->proc),
                              parcels_for(tracer, proc)};
    proc_send(proc, EVENT_TRACE, WAKE_NOW, &event, sizeof event, NULL, 0);
    return send_notice(tracer, &notice, ring);
}

static void attach(Tracer *tracer, Proc *proc, TraceNoticeKind kind) {
    if (!awaits_ring(tracer, proc) || (proc->flags & PEER_EXITED))
        return;
    if (!has_room(tracer)) {
        tracer->is_behind = true;
        return;
    }
    proc->traced_by |= bit_of(tracer);
    if (!hand_over_ring(tracer, proc, kind))
        notify(tracer, proc, TRACE_NOTICE_MISSED);
}

static void detach(const Tracer *tracer, Proc *proc) {
    const TraceEvent event = {.slot = tracer->slot};
    if (proc->traced_by & bit_of(tracer))
        proc_send(proc, EVENT_TRACE_END, WAKE_NOW, &event, sizeof event, NULL, 0);
    proc->traced_by &= ~bit_of(tracer);
}

void tracer_resume(Tracer *tracer) {
    size_t sent = 0;
    while (sent < tracer->notices.size &&
           send_notice(tracer, (const TraceNotice *)(tracer->notices.data + sent), -1))
        sent += sizeof(TraceNotice);
    if (sent > 0)
        buffer_consume(&tracer->notices, sent);
    if (!tracer->is_behind)
        return;
    tracer->is_behind = false;
    TABLE_FOR_EACH (proc, tracer->proc->broker->procs, Proc, by_id) {
        attach(tracer, proc, tracer->is_ready ? TRACE_NOTICE_LATE_RING : TRACE_NOTICE_RING);
        if (tracer->is_behind)
            return;
    }
    if (!tracer->is_ready)
        notify(tracer, tracer->proc, TRACE_NOTICE_READY);
    tracer->is_ready = true;
}

int tracer_restore(Proc *proc, uint32_t slot, ContextId context) {
    Broker *broker = proc->broker;
    if (slot >= MAX_TRACERS || broker->tracers[slot])
        return -EBADMSG;
    /* Each message that the tracer takes is an edge. */
    epoll_ctl(broker->epoll, EPOLL_CTL_DEL, proc->socket, NULL);
    const int r = broker_watch(broker, proc->socket, EPOLLOUT | EPOLLRDHUP | EPOLLET, SOURCE_SOCKET,
                               proc->id);
    Tracer *tracer = r < 0 ? NULL : malloc(sizeof *tracer);
    if (!tracer)
        return r < 0 ? r : -ENOMEM;
    *tracer = (Tracer){.proc = proc, .slot = slot, .context = context, .is_behind = true};
    proc->tracer = broker->tracers[slot] = tracer;
    return 0;
}

int tracer_start(Proc *proc, ContextId context) {
    Tracer *const *tracers = proc->broker->tracers;
    const bool is_trusted = proc_is_trusted(proc);
    uint32_t slot = is_trusted ? 0 : RESERVED_SLOTS;
    while (slot < MAX_TRACERS && tracers[slot])
        slot++;
    unsigned users_own = 0;
    LIST_FOR_EACH (other, &proc->user->procs, Proc, in_user)
        users_own += other->tracer != NULL;
    if (slot == MAX_TRACERS || (!is_trusted && users_own >= TRACERS_PER_USER))
        return -EBUSY;
    const int r = tracer_restore(proc, slot, context);
    if (r < 0)
        return r;
    /* They stay charged for as long as the socket may hold them; see unread-connection.h. */
    proc->handovers = RINGS_IN_FLIGHT;
    proc->user->used[QUOTA_HANDOVERS] += RINGS_IN_FLIGHT;
    const Welcome welcome = {.proc = proc->id, .pid = proc->pid, .uid = proc->uid};
    socket_send(proc->socket, &welcome, sizeof welcome, NULL, 0, MSG_DONTWAIT);
    tracer_resume(proc->tracer);
    return 0;
}

void tracer_review(Proc *proc) {
    for (uint32_t slot = 0; slot < MAX_TRACERS; slot++) {
        Tracer *tracer = proc->broker->tracers[slot];
        if (!tracer)
            continue;
        detach(tracer, proc);
        attach(tracer, proc, TRACE_NOTICE_RING);
    }
}

static void tracer_free(Tracer *tracer) {
    Broker *broker = tracer->proc->broker;
    TABLE_FOR_EACH (proc, broker->procs, Proc, by_id)
        detach(tracer, proc);
    tracer->proc->tracer = broker->tracers[tracer->slot] = NULL;
    buffer_deinit(&tracer->notices);
    free(tracer);
}

void tracer_forget(Proc *proc) {
    if (proc->tracer)
        tracer_free(proc->tracer);
    for (uint32_t slot = 0; link_is_open(&proc->link) && slot < MAX_TRACERS; slot++) {
        Tracer *tracer = proc->broker->tracers[slot];
        if (tracer && tracer->is_ready && awaits_ring(tracer, proc))
            notify(tracer, proc, TRACE_NOTICE_MISSED);
        /* The second is for a process that was the tracer's user's until it changed its uid. */
        else if (tracer && ((proc->traced_by & bit_of(tracer)) || proc->user == tracer->proc->user))
            notify(tracer, proc, TRACE_NOTICE_ENDED);
    }
}
