/* Runs a mirror's steps, and carries their changes to and from the peer. */
#include "base/clock.h"
#include "bridge/files/mirror/copy.h"
#include "bridge/files/mirror/mirror-private.h"

enum {
    STEP_BUDGET = 1 << 20,
    /* A step ends at the first chunk that passes its budget, and may then send a size too. */
    STEP_EXCESS = CHANGE_MAX_COST + 16 * CHANGE_FIXED_COST,
    /* Scans that no parcel waits for take at most a fifth of a core for each file. */
    REST_FACTOR = 4,
    MESSAGE_OVERHEAD = 64,
};

static void send_change(Mirror *mirror, const Change *change) {
    Peer *peer = mirror->base.peer;
    WireWriter *writer = peer_begin(peer, MESSAGE_MIRROR_CHANGE, 5);
    wire_put_uint(writer, shared_fd_number(&mirror->base));
    wire_put_uint(writer, change->kind);
    wire_put_uint(writer, change->position);
    wire_put_bin_header(writer, change->mask.size);
    if (change->mask.size > 0)
        wire_put_raw(writer, change->mask.data, change->mask.size);
    wire_put_bin_header(writer, change->bytes.size);
    peer_send_on(peer, shared_fd_channel(&mirror->base), change->bytes);
}

static void send_applied(Mirror *mirror) {
    if (mirror->applied > 0)
        send_change(mirror, &(Change){.kind = CHANGE_APPLIED, .position = mirror->applied});
    mirror->applied = 0;
}

static void send_outgoing(Mirror *mirror) {
    MirrorFile *file = mirror->file;
    /* Only a copy that takes no writes is sure to apply a change the moment that it comes. */
    const bool is_queued = !mirror_is_original(mirror) || file->takes_writes;
    Change change;
    for (size_t at = 0; changes_next(&file->outgoing, &at, &change);) {
        send_change(mirror, &change);
        mirror->needs_confirmation |=
            is_queued || change_cost(&change) + MESSAGE_OVERHEAD > SESSION_SMALL_SIZE;
    }
    mirror->unapplied += file->outgoing.size;
    mirror->mirrors->in_flight += file->outgoing.size;
    file->outgoing.size = 0;
}

static void free_window(Mirror *mirror, size_t cost) {
    mirror->mirrors->in_flight -= cost;
    waiters_resume(&mirror->mirrors->for_window);
}

static void end_step(Mirror *mirror) {
    mirror->mirrors->queued -= mirror->applying;
    free_window(mirror, mirror->budget);
    mirror->applying = mirror->budget = 0;
}

void mirror_stop_steps(Mirror *mirror) {
    waiter_cancel(&mirror->for_room);
    if (mirror->job)
        file_job_abandon(&mirror->job);
    else if (mirror->file)
        file_task_release(&mirror->file->task, mirror->file->fd, mirror->sender);
    mirror->file = NULL;
    mirror->budget += mirror->unapplied;
    mirror->applying += mirror->queue.size;
    buffer_deinit(&mirror->queue);
    end_step(mirror);
}

static void count_applied(Mirror *mirror) {
    Change change;
    for (size_t at = 0; changes_next(&mirror->file->incoming, &at, &change);)
        if (change.kind != CHANGE_APPLIED)
            mirror->applied += change_cost(&change);
    buffer_deinit(&mirror->file->incoming);
}

/* False while the step runs, and if the mirror has ended. */
static bool finish_step(Mirror *mirror) {
    FileJobResult result;
    if (!file_job_finish(&mirror->job, &result))
        return false;
    MirrorFile *file = mirror->file;
    if (result.error < 0) {
        mirror->file = NULL;
        mirror_end(mirror, FAULT_TIMED_OUT, true);
        return false;
    }
    const bool is_original = mirror_is_original(mirror);
    if (file->fault || (!is_original && !mirror_charge(mirror, file->size))) {
        /* A write that fails is reported to its writer, who is on the other host. */
        mirror_end(mirror, file->fault ? file->fault : FAULT_NO_ROOM,
                   !is_original || file->fault != FAULT_UNWRITABLE);
        return false;
    }
    if (file->outgoing.size == 0)
        mirror->unchanged_time += clock_now() - mirror->step_began_at;
    count_applied(mirror);
    /* The step has applied before it scanned, and the peer relies on hearing so in that order. */
    send_applied(mirror);
    send_outgoing(mirror);
    if (mirror->budget > 0 && file->has_scanned) {
        mirror->state = SCAN_CONFIRMING;
        mirror->offset = file->offset;
        buffer_deinit(&file->outgoing);
    }
    end_step(mirror);
    return true;
}

static void finish_scan(Mirror *mirror) {
    Peer *peer = mirror->base.peer;
    mirror->state = SCAN_IDLE;
    mirror->synced = mirror->scanning;
    if (mirror_is_watched(mirror))
        loop_timer_set(&mirror->scan_timer,
                       peer->shared->now +
                           MAX(SCAN_INTERVAL_NS, REST_FACTOR * mirror->unchanged_time));
    waiters_resume(&mirror->waiters);
}

/* A file that is stuck keeps its part of the window, so each other one may always have a little. */
static size_t find_budget(Mirror *mirror) {
    Peer *peer = mirror->base.peer;
    const size_t all = mirror->mirrors->in_flight;
    if (peer_is_congested(peer)) {
        waiter_wait(&mirror->for_room, &peer->waiters);
        return 0;
    }
    if (pool_has_room(MIRROR_WINDOW / 2, all, mirror->unapplied, STEP_BUDGET))
        return STEP_BUDGET;
    if (mirror->unapplied == 0 && all + 2 * (size_t)STEP_EXCESS <= MIRROR_WINDOW)
        return 2 * (size_t)STEP_EXCESS;
    waiter_wait(&mirror->for_room, &mirror->mirrors->for_window);
    return 0;
}

static void begin_scan(Mirror *mirror) {
    mirror->state = SCAN_READING;
    mirror->scanning = shared_next_moment(mirror->base.peer->shared);
    mirror->needs_confirmation = mirror->must_scan = false;
    mirror->unchanged_time = 0;
    if (mirror->returns_offset && mirror->lent >= 0)
        copy_follow_offset(mirror->file, fcntl(mirror->lent, F_DUPFD_CLOEXEC, 0),
                           mirror->lent_offset);
}

static void start_step(Mirror *mirror) {
    MirrorFile *file = mirror->file;
    const bool is_due = mirror->state == SCAN_IDLE && mirror->wanted > mirror->synced;
    mirror->budget = is_due || mirror->state == SCAN_READING ? find_budget(mirror) : 0;
    if (mirror->budget == 0 && mirror->queue.size == 0)
        return;
    mirror->mirrors->in_flight += mirror->budget;
    file->budget = mirror->budget > 0 ? mirror->budget - STEP_EXCESS : 0;
    file->starts_scan = is_due && mirror->budget > 0;
    file->appends = mirror->appends;
    if (file->starts_scan)
        begin_scan(mirror);
    file->incoming = mirror->queue;
    mirror->applying = mirror->queue.size;
    mirror->queue = (Buffer){0};
    mirror->step_began_at = clock_now();
    /*
     * A disk that is busy may take long over a write, and the write must not be lost. But all of
     * the writer's parcels wait for it, and no user may be able to stop those for ever.
     */
    const bool has_time_limit =
        mirror_is_original(mirror) && (mirror->applying == 0 || file->is_on_fuse);
    mirror->job =
        file_job_run(&file->task, file->fd, mirror->sender, has_time_limit, &mirror->for_job);
}

void mirror_advance(Mirror *mirror) {
    if (mirror->job && !finish_step(mirror))
        return;
    send_applied(mirror);
    if (mirror->state == SCAN_CONFIRMING && (!mirror->needs_confirmation || mirror->unapplied == 0))
        finish_scan(mirror);
    if (mirror->file)
        start_step(mirror);
}

static void apply_at_once(Mirror *mirror, const Change *change) {
    const MirrorFault fault = copy_apply(mirror->file, change);
    if (fault)
        mirror_end(mirror, fault, true);
    else
        mirror->applied += change_cost(change);
}

void mirror_receive(Mirror *mirror, const Change *change, WireReader *fields) {
    const bool is_original = mirror_is_original(mirror);
    loop_task_schedule(&mirror->task);
    if (change->kind == CHANGE_APPLIED) {
        if (change->position > mirror->unapplied) {
            wire_fail(fields, "more changes were applied than were sent");
            return;
        }
        mirror->unapplied -= change->position;
        free_window(mirror, (size_t)change->position);
        if (!mirror->file->takes_writes)
            return;
    } else if (!is_original && !mirror_charge(mirror, change_end(change))) {
        mirror_end(mirror, FAULT_NO_ROOM, true);
        return;
    } else if (!is_original && copy_applies_at_once(mirror->file)) {
        apply_at_once(mirror, change);
        return;
    }
    /* The reports of what was applied wait here too, and are not in the window. */
    if (mirror->mirrors->queued + change_cost(change) > 2 * (size_t)MIRROR_WINDOW) {
        wire_fail(fields, "its changes to files overrun their window");
        return;
    }
    mirror->mirrors->queued += change_cost(change);
    changes_add(&mirror->queue, *change);
}
