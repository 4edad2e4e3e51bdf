#include "base/clock.h"
#include "base/log.h"
#include "bridge/files/mirror/copy.h"
#include "bridge/files/mirror/mirror-private.h"
#include "bridge/files/mirror/original.h"
#include "bridge/files/open-file.h"
#include <sys/sysmacros.h>

/* No event tells that the last holder has closed a copy, so the bridge looks. */
#define FIRST_HOLD_CHECK_NS (1 * NS_PER_MS)
#define LAST_HOLD_CHECK_NS (500 * NS_PER_MS)

enum {
    KNOWN_SEALS = F_SEAL_SEAL | F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_WRITE | F_SEAL_FUTURE_WRITE,
};

static const char *const fault_texts[N_MIRROR_FAULTS] = {
    [FAULT_NONE] = "a file's session has ended, or its export was revoked",
    [FAULT_TOO_LARGE] = "a file is too large to be copied to another host",
    [FAULT_NO_ROOM] = "the receiving host has no room for a copy of the file",
    [FAULT_TIMED_OUT] = "a file's file system does not answer",
    [FAULT_UNREADABLE] = "a file could not be read",
    [FAULT_UNWRITABLE] = "a file could not be written",
    [FAULT_ONLY_A_STREAM] = "a file can only be written to as a stream",
};

static const SharedFdOps ops;
static PeerKey peer_key;
/* Of all peers in all contexts, since they share the host's memory. */
static uint64_t copies_size;

static PeerMirrors *peer_mirrors(const Peer *peer) {
    return peer_state(peer, &peer_key);
}

void mirrors_begin_session(Peer *peer) {
    PeerMirrors *mirrors = peer_add_state(peer, &peer_key, sizeof *mirrors);
    list_init(&mirrors->live);
    list_init(&mirrors->for_window);
}

static Mirror *mirror_find(const Peer *peer, uint64_t number) {
    SharedFd *base = shared_fd_find(peer, number, &ops);
    Mirror *mirror = base ? CONTAINER_OF(base, Mirror, base) : NULL;
    return mirror && mirror->file ? mirror : NULL;
}

bool mirror_charge(Mirror *mirror, uint64_t size) {
    Peer *peer = mirror->base.peer;
    const uint64_t charge = mirror->file->takes_writes ? 2 * size : size;
    if (charge <= mirror->charged)
        return true;
    static uint64_t pool;
    if (pool == 0)
        pool = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)getpagesize() / 2;
    const uint64_t more = charge - mirror->charged;
    /* As pool_has_room, but a copy that grows gets as much as one that came whole. */
    if (copies_size + (peer->quota->copies_size - mirror->charged) + more > pool)
        return false;
    mirror->charged = charge;
    peer->quota->copies_size += more;
    copies_size += more;
    return true;
}

static void free_if_unused(Mirror *mirror) {
    Peer *peer = mirror->base.peer;
    if (mirror->file || mirror->n_references > 0)
        return;
    peer->quota->copies_size -= mirror->charged;
    copies_size -= mirror->charged;
    mirror->charged = 0;
    if (mirror->has_unreported_fault)
        return;
    loop_task_cancel(&mirror->task);
    shared_release(peer->shared, COUNTER_MIRRORS, mirror);
    peer_unref(peer);
}

static void forget(Mirror *mirror) {
    mirror->has_unreported_fault = false;
    mirror->mirrors->n_live--;
    loop_timer_stop(&mirror->scan_timer);
    shared_fd_deinit(&mirror->base);
}

/* Its caller has a reference. */
static void stop(Mirror *mirror, MirrorFault fault, bool is_reported) {
    Peer *peer = mirror->base.peer;
    mirror->fault = fault;
    fd_close(&mirror->lent);
    mirror_stop_steps(mirror);
    list_unlink(&mirror->entry);
    loop_timer_stop(&mirror->hold_timer);
    static LogLimit log_limit;
    if (fault == FAULT_ONLY_A_STREAM && log_limit_allows(&log_limit, peer->shared->now))
        log_warning("a file for writing only goes to %s as a pipe, on which seeks fail: it is a "
                    "large log, is in /proc or /sys, or the bridge or its sender may not read it",
                    peer->name);
    /* A copy that has been closed may have last writes on their way. */
    const bool is_in_use =
        fault && (mirror->n_attached > mirror->n_released || mirror->releases_at);
    if (is_in_use)
        log_warning("a file that is shared with %s is no longer kept up to date: %s", peer->name,
                    fault_texts[fault]);
    mirror->has_unreported_fault = is_in_use && is_reported;
    if (mirror->has_unreported_fault) {
        shared_fd_set_synced(&mirror->base, true);
        loop_timer_set(&mirror->scan_timer, peer->shared->now + HOLDER_CHECK_NS);
    } else {
        forget(mirror);
    }
    waiters_resume(&mirror->waiters);
}

void mirror_end(Mirror *mirror, MirrorFault fault, bool is_reported) {
    PEER_SEND_NUMBERS(mirror->base.peer, MESSAGE_MIRROR_END, shared_fd_number(&mirror->base),
                      fault);
    stop(mirror, fault, is_reported);
}

static Mirror *mirror_ref(Mirror *mirror) {
    mirror->n_references++;
    return mirror;
}

/* For the references that keep a mirror while it is being worked on. */
static void let_go(Mirror *mirror) {
    mirror->n_references--;
    free_if_unused(mirror);
}

void mirror_unref(Mirror **reference) {
    Mirror *mirror = *reference;
    if (!mirror)
        return;
    *reference = NULL;
    if (mirror->file)
        loop_task_schedule(&mirror->task);
    let_go(mirror);
}

bool mirror_is_watched(const Mirror *mirror) {
    const MirrorFile *file = mirror->file;
    return mirror_is_original(mirror) ? !original_is_immutable(file) : file->takes_writes;
}

static void want_scan(Mirror *mirror, uint64_t moment) {
    mirror->wanted = MAX(mirror->wanted, moment);
    loop_task_schedule(&mirror->task);
}

/* Once no parcel has the copy, it is left to those who were given it. */
static void review_copy(Mirror *mirror, bool has_parcels) {
    Peer *peer = mirror->base.peer;
    if (!has_parcels && mirror->lent >= 0) {
        fd_close(&mirror->lent);
        mirror->returns_offset = false;
        shared_fd_set_synced(&mirror->base, mirror_is_watched(mirror));
        mirror->hold_interval = FIRST_HOLD_CHECK_NS;
        loop_timer_set(&mirror->hold_timer, peer->shared->now + FIRST_HOLD_CHECK_NS);
    }
    if (mirror->releases_at &&
        (mirror->synced >= mirror->releases_at || !mirror->file->takes_writes)) {
        mirror->releases_at = 0;
        PEER_SEND_NUMBERS(peer, MESSAGE_MIRROR_RELEASE, shared_fd_number(&mirror->base),
                          mirror->n_released);
    }
}

static void on_task(LoopTask *task) {
    Mirror *mirror = mirror_ref(CONTAINER_OF(task, Mirror, task));
    if (mirror->file)
        mirror_advance(mirror);
    const bool has_parcels = mirror->n_references > 1;
    if (mirror->file && !mirror_is_original(mirror))
        review_copy(mirror, has_parcels);
    else if (mirror->file && !has_parcels &&
             (mirror->n_attached == mirror->n_released || original_is_immutable(mirror->file)))
        mirror_end(mirror, FAULT_NONE, false);
    let_go(mirror);
}

static void on_job_done(Waiter *waiter) {
    on_task(&CONTAINER_OF(waiter, Mirror, for_job)->task);
}

static void on_room(Waiter *waiter) {
    loop_task_schedule(&CONTAINER_OF(waiter, Mirror, for_room)->task);
}

static bool is_unchanged(const Mirror *mirror) {
    return mirror_is_original(mirror) && mirror->state == SCAN_IDLE && !mirror->job &&
           !mirror->must_scan && original_is_unchanged(mirror->file);
}

static void on_scan_timer(LoopTimer *timer) {
    Mirror *mirror = CONTAINER_OF(timer, Mirror, scan_timer);
    Shared *shared = mirror->base.peer->shared;
    if (!mirror->file && !shared_fd_has_known_holder(&mirror->base)) {
        forget(mirror);
        free_if_unused(mirror);
    } else if (!mirror->file) {
        loop_timer_set(timer, shared->now + HOLDER_CHECK_NS);
    } else if (is_unchanged(mirror)) {
        loop_timer_set(timer, shared->now + SCAN_INTERVAL_NS);
    } else {
        want_scan(mirror, shared_next_moment(shared));
    }
}

static void on_hold_timer(LoopTimer *timer) {
    Mirror *mirror = CONTAINER_OF(timer, Mirror, hold_timer);
    Shared *shared = mirror->base.peer->shared;
    if (copy_is_held(mirror->file)) {
        mirror->hold_interval = MIN(2 * mirror->hold_interval, LAST_HOLD_CHECK_NS);
        loop_timer_set(timer, shared->now + mirror->hold_interval);
        return;
    }
    mirror->n_released = mirror->n_attached;
    mirror->releases_at = shared_next_moment(shared);
    want_scan(mirror, mirror->file->takes_writes ? mirror->releases_at : 0);
}

void mirror_sync(Mirror *mirror, SyncRequest *request) {
    if (!mirror->file) {
        request->error = fault_texts[mirror->fault];
        if (mirror->has_unreported_fault)
            forget(mirror);
    } else if (mirror->synced < request->moment && !is_unchanged(mirror)) {
        want_scan(mirror, request->moment);
        waiter_wait(request->waiter, &mirror->waiters);
        request->must_wait = true;
    }
}

static void on_sync(SharedFd *base, SyncRequest *request) {
    Mirror *mirror = CONTAINER_OF(base, Mirror, base);
    if (mirror->file || shared_fd_is_known_to(base, request->sender))
        mirror_sync(mirror, request);
    free_if_unused(mirror);
}

static void on_cut(SharedFd *base) {
    Mirror *mirror = mirror_ref(CONTAINER_OF(base, Mirror, base));
    if (mirror->file)
        mirror_end(mirror, FAULT_NONE, false);
    else
        forget(mirror);
    let_go(mirror);
}

static const SharedFdOps ops = {on_sync, on_cut};

static size_t count_live(const Peer *peer) {
    return CONTEXTS_TOTAL(each, peer, peer_mirrors(each)->n_live);
}

static Mirror *mirror_new(Peer *peer, uint64_t number, MirrorFile *file, uid_t sender) {
    Loop *loop = peer->shared->loop;
    const struct statx status = file_cached_status(file->fd);
    Mirror *mirror = shared_allocate(peer->shared, COUNTER_MIRRORS, sizeof *mirror);
    shared_fd_init(&mirror->base, &ops, peer_ref(peer), number);
    mirror->mirrors = peer_mirrors(peer);
    mirror->file = file;
    mirror->sender = sender;
    mirror->device = makedev(status.stx_dev_major, status.stx_dev_minor);
    mirror->inode = status.stx_ino;
    mirror->lent = -1;
    list_append(&mirror->mirrors->live, &mirror->entry);
    mirror->mirrors->n_live++;
    list_init(&mirror->waiters);
    waiter_init(&mirror->for_job, on_job_done);
    waiter_init(&mirror->for_room, on_room);
    loop_task_init(&mirror->task, loop, on_task);
    loop_timer_init(&mirror->scan_timer, loop, on_scan_timer);
    loop_timer_init(&mirror->hold_timer, loop, on_hold_timer);
    return mirror;
}

static bool can_carry(const Mirror *mirror, int fd, StreamMode mode, uid_t sender) {
    const MirrorFile *file = mirror->file;
    /* Going back as the original would give more rights than a narrower open of the copy has. */
    if (!mirror_is_original(mirror))
        return mode == file->mode && !original_is_immutable(file);
    /* A copy for writing only may lack others' output, so each parcel gets a new one. */
    return (mode != STREAM_WRITABLE || (mirror->n_attached == 0 && mirror->sender == sender)) &&
           open_file_is_same(fd, file->fd) && fcntl(fd, F_GET_SEALS) == file->seals;
}

static Mirror *find_carrier(const Peer *peer, int fd, StreamMode mode, uid_t sender) {
    const struct statx status = file_cached_status(fd);
    const dev_t device = makedev(status.stx_dev_major, status.stx_dev_minor);
    LIST_FOR_EACH (mirror, &peer_mirrors(peer)->live, Mirror, entry)
        if (mirror->inode == status.stx_ino && mirror->device == device &&
            can_carry(mirror, fd, mode, sender))
            return mirror;
    return NULL;
}

static Mirror *open_mirror(Peer *peer, int fd, StreamMode mode, uid_t sender) {
    size_t n_own = 0;
    LIST_FOR_EACH (mirror, &peer_mirrors(peer)->live, Mirror, entry)
        n_own += mirror->sender == sender;
    const int duplicate = pool_has_room(MAX_PEER_MIRRORS, count_live(peer), n_own, 1)
                              ? fcntl(fd, F_DUPFD_CLOEXEC, 0)
                              : -1;
    if (duplicate < 0)
        return NULL;
    MirrorFile *file = original_new(duplicate, mode, sender, shared_random(peer->shared));
    const uint64_t number = shared_fd_next_number(peer);
    PEER_SEND_NUMBERS(peer, MESSAGE_MIRROR_OPEN, number, mode, MAX(file->seals, 0) & KNOWN_SEALS);
    return mirror_new(peer, number, file, sender);
}

Mirror *mirror_offer(Peer *peer, int fd, StreamMode mode, Sender sender) {
    Mirror *mirror = find_carrier(peer, fd, mode, sender.uid);
    if (!mirror && !(mirror = open_mirror(peer, fd, mode, sender.uid)))
        return NULL;
    mirror->must_scan = true;
    if (!mirror_is_original(mirror)) {
        fd_close(&mirror->lent);
        mirror->lent = fcntl(fd, F_DUPFD_CLOEXEC, 0);
        mirror->lent_parcel = 0;
        mirror->returns_offset = true;
    }
    shared_fd_add_holder(peer, shared_fd_number(&mirror->base), sender);
    return mirror_ref(mirror);
}

bool mirror_wants_stream(const Mirror *mirror) {
    return mirror->fault == FAULT_ONLY_A_STREAM;
}

uint64_t mirror_attach(Mirror *mirror, uint64_t parcel, DescriptorFlags flags) {
    const uint64_t number = shared_fd_number(&mirror->base);
    PEER_SEND_NUMBERS(mirror->base.peer, MESSAGE_ATTACH_MIRROR, parcel, number, flags,
                      mirror->offset);
    if (mirror_is_original(mirror)) {
        mirror->n_attached++;
        shared_fd_set_synced(&mirror->base, mirror_is_watched(mirror));
    }
    return number;
}

/* Two descriptors of one open file, as standard output and error often are, stay that. */
static int lend(Mirror *mirror, uint64_t parcel, DescriptorFlags flags, uint64_t offset) {
    if (mirror->lent < 0 || mirror->lent_parcel != parcel) {
        const int fd = copy_open(mirror->file, flags, offset);
        if (fd < 0)
            return -1;
        fd_close(&mirror->lent);
        mirror->lent = fd;
        mirror->lent_parcel = parcel;
        mirror->lent_offset = offset;
        mirror->appends = mirror->file->mode == STREAM_WRITABLE || (flags & DESCRIPTOR_APPEND);
    }
    return fcntl(mirror->lent, F_DUPFD_CLOEXEC, 0);
}

Mirror *mirror_accept(Peer *peer, WireReader *fields, Arrival *arrival) {
    Mirror *mirror = mirror_find(peer, shared_fd_read_number(fields));
    const DescriptorFlags flags = wire_get_u32(fields);
    const uint64_t offset = wire_get_u64(fields);
    if (wire_error(fields) || !mirror)
        return NULL;
    arrival->number = shared_fd_number(&mirror->base);
    if (mirror_is_original(mirror)) {
        arrival->fd = arrival->has_room ? fcntl(mirror->file->fd, F_DUPFD_CLOEXEC, 0) : -1;
        arrival->origins = &mirror->base.origins;
        return NULL;
    }
    mirror->n_attached++;
    mirror->base.n_unknown_holders++;
    mirror->base.is_on_fuse = flags & DESCRIPTOR_FUSE;
    if (arrival->has_room)
        arrival->fd = lend(mirror, arrival->parcel, flags, offset);
    mirror->hold_interval = LAST_HOLD_CHECK_NS;
    loop_timer_set(&mirror->hold_timer, peer->shared->now + LAST_HOLD_CHECK_NS);
    if (mirror_is_watched(mirror)) {
        shared_fd_set_synced(&mirror->base, true);
        loop_timer_set(&mirror->scan_timer,
                       MIN(mirror->scan_timer.deadline, peer->shared->now + SCAN_INTERVAL_NS));
    }
    return mirror_ref(mirror);
}

void mirror_note_delivery(Mirror *mirror) {
    mirror->base.n_unknown_holders--;
}

void mirror_return_offset(Mirror *mirror) {
    if (!mirror->file)
        return;
    mirror->returns_offset = true;
    shared_fd_set_synced(&mirror->base, true);
}

void mirrors_on_open(Peer *peer, WireReader *fields) {
    const uint64_t number = shared_fd_read_new_number(peer, fields);
    const StreamMode mode = shared_fd_read_mode(fields);
    const int seals = (int)(wire_get_u32(fields) & KNOWN_SEALS);
    if (wire_error(fields))
        return;
    /* Both sides may fill the pool at the same time. */
    MirrorFile *file =
        count_live(peer) < 2 * (size_t)MAX_PEER_MIRRORS ? copy_new(mode, seals) : NULL;
    if (file)
        mirror_new(peer, number, file, UNKNOWN_SENDER);
    else
        PEER_SEND_NUMBERS(peer, MESSAGE_MIRROR_END, number, FAULT_NO_ROOM);
}

static bool is_well_formed(const Change *change) {
    const size_t size = change->bytes.size;
    const bool has_bytes = change->kind == CHANGE_WRITE || change->kind == CHANGE_APPEND;
    const uint64_t limit = change->kind == CHANGE_SEEK ? INT64_MAX : MAX_FILE_SIZE;
    return has_bytes == (size > 0) && size <= CHANGE_MAX_SIZE && change->position <= limit - size &&
           (change->mask.size == 0 ||
            (change->kind == CHANGE_WRITE && change->mask.size == ALIGN_UP(size, 8) / 8));
}

static bool is_allowed(const Mirror *mirror, const Change *change) {
    if (change->kind == CHANGE_APPLIED)
        return true;
    if (mirror_is_original(mirror))
        return change->kind == CHANGE_SEEK || mirror->file->takes_writes;
    return change->kind != CHANGE_SEEK && change->kind != CHANGE_APPEND && change->mask.size == 0;
}

void mirrors_on_change(Peer *peer, WireReader *fields) {
    Mirror *mirror = mirror_find(peer, shared_fd_read_number(fields));
    const uint64_t kind = wire_get_u64(fields);
    Change change = {.kind = (ChangeKind)MIN(kind, N_CHANGE_KINDS)};
    change.position = wire_get_u64(fields);
    change.mask = wire_get_bin(fields);
    change.bytes = wire_get_bin(fields);
    if (kind >= N_CHANGE_KINDS || !is_well_formed(&change))
        wire_fail(fields, "a change is of no known kind, or out of bounds");
    else if (mirror && !is_allowed(mirror, &change))
        wire_fail(fields, "a file does not allow such a change");
    if (wire_error(fields) || !mirror)
        return;
    mirror_receive(mirror_ref(mirror), &change, fields);
    let_go(mirror);
}

void mirrors_on_release(Peer *peer, WireReader *fields) {
    Mirror *mirror = mirror_find(peer, shared_fd_read_number(fields));
    const uint64_t count = wire_get_u64(fields);
    if (wire_error(fields) || !mirror || !mirror_is_original(mirror))
        return;
    mirror->n_released = MIN(count, mirror->n_attached);
    loop_task_schedule(&mirror->task);
}

void mirrors_on_end(Peer *peer, WireReader *fields) {
    Mirror *mirror = mirror_find(peer, shared_fd_read_number(fields));
    const uint64_t fault = wire_get_u64(fields);
    if (wire_error(fields) || !mirror)
        return;
    const bool is_reported = mirror_is_original(mirror) || mirror->file->takes_writes;
    stop(mirror_ref(mirror), fault < FAULT_ONLY_A_STREAM ? (MirrorFault)fault : FAULT_UNREADABLE,
         is_reported);
    let_go(mirror);
}
