#include "driver/preload/real.h"

#include "base/clock.h"
#include "base/macros.h"
#include "base/paths.h"
#include "driver/link/checked-fd.h"
#include "driver/link/table-worker.h"
#include "driver/preload/device.h"
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <sys/epoll.h>

enum {
    CHUNK_SIZE = 1024,
    CHUNKS = 1024,
    /* The mark is the file's signal for O_ASYNC, which our files never send and nobody would
     * choose. */
    MARK = SIGSTOP,
};

/* What a descriptor is: 0, or a Device's address with one of these in its low bits. */
typedef enum Role {
    ROLE_DEVICE = 1,
    ROLE_WATCHER, /* an epoll instance of the program's that has the device in it; counts no use */
    ROLE_NAME,    /* any other open of a name; the address is a Name's */
    ROLE_MASK = 3,
} Role;

typedef _Atomic uintptr_t Entry;

static Entry *_Atomic chunks[CHUNKS];
static Device *_Atomic devices;
static _Atomic pid_t owner; /* the process whose descriptors the entries describe */
/* Held to claim or give up a Device, and across fork. It is taken before any endpoint's lock. */
static pthread_mutex_t registry = PTHREAD_MUTEX_INITIALIZER;

static Entry *entry_find(int fd) {
    if ((unsigned)fd >= CHUNKS * CHUNK_SIZE)
        return NULL;
    Entry *chunk = atomic_load_explicit(&chunks[fd / CHUNK_SIZE], memory_order_acquire);
    return chunk ? &chunk[fd % CHUNK_SIZE] : NULL;
}

/* The endpoints' own threads have other descriptor tables than the program. */
static _Thread_local bool is_ignored __attribute__((tls_model("initial-exec")));

INTERPOSED void bindermesh_preload_ignore_thread(void) {
    is_ignored = true;
}

static uintptr_t entry_read(int fd) {
    const Entry *entry = is_ignored ? NULL : entry_find(fd);
    return entry ? atomic_load_explicit(entry, memory_order_acquire) : 0;
}

static Device *device_of(uintptr_t value) {
    return (Device *)(value & ~(uintptr_t)ROLE_MASK);
}

static void entry_release(uintptr_t value) {
    if ((value & ROLE_MASK) != ROLE_DEVICE)
        return;
    Device *device = device_of(value);
    if (!device->inherited)
        endpoint_flush(device->endpoint);
    device_put(device);
}

static int entry_write(int fd, uintptr_t value) {
    if ((unsigned)fd >= CHUNKS * CHUNK_SIZE)
        return -EMFILE;
    if (!entry_find(fd)) {
        Entry *none = NULL;
        Entry *chunk = calloc(CHUNK_SIZE, sizeof *chunk);
        if (!chunk)
            return -ENOMEM;
        if (!atomic_compare_exchange_strong(&chunks[fd / CHUNK_SIZE], &none, chunk))
            free(chunk);
    }
    atomic_store(&owner, getpid());
    entry_release(atomic_exchange(entry_find(fd), value));
    return 0;
}

static bool device_try_get(Device *device) {
    uint32_t users = atomic_load_explicit(&device->users, memory_order_relaxed);
    while (users > 0)
        if (atomic_compare_exchange_weak(&device->users, &users, users + 1))
            return true;
    return false;
}

static Device *get_in_role(int fd, Role role) {
    const uintptr_t value = entry_read(fd);
    if ((value & ROLE_MASK) != role || !device_try_get(device_of(value)))
        return NULL;
    if (entry_read(fd) == value)
        return device_of(value);
    device_put(device_of(value));
    return NULL;
}

Device *device_get(int fd) {
    return get_in_role(fd, ROLE_DEVICE);
}

Device *device_get_watched(int epoll_fd) {
    return get_in_role(epoll_fd, ROLE_WATCHER);
}

Device *device_next(Device *previous) {
    Device *device = previous ? previous->next : atomic_load(&devices);
    if (previous)
        device_put(previous);
    while (device && !device_try_get(device))
        device = device->next;
    return device;
}

Device *device_take_mapped(uintptr_t start, size_t size) {
    for (Device *device = atomic_load(&devices); device; device = device->next) {
        uintptr_t address = atomic_load(&device->map_address);
        if (address != 0 && address - start < size &&
            atomic_compare_exchange_strong(&device->map_address, &address, 0))
            return device;
    }
    return NULL;
}

void device_put(Device *device) {
    if (LIKELY(atomic_fetch_sub(&device->users, 1) > 1))
        return;
    const int saved_errno = errno;
    pthread_mutex_lock(&registry);
    if (device->inherited) {
        /* Its memory stays, and stays reachable, since its locks may have been held at the fork. */
        endpoint_close_inherited(device->endpoint);
    } else {
        endpoint_close(device->endpoint);
        device->in_use = false;
    }
    pthread_mutex_unlock(&registry);
    errno = saved_errno;
}

static bool is_live(const Device *device) {
    return device->in_use && !device->inherited;
}

static void before_fork(void) {
    pthread_mutex_lock(&registry);
    for (Device *device = atomic_load(&devices); device; device = device->next)
        if (is_live(device))
            endpoint_before_fork(device->endpoint);
}

static void after_fork_in_parent(void) {
    for (Device *device = atomic_load(&devices); device; device = device->next)
        if (is_live(device))
            endpoint_after_fork(device->endpoint, false);
    pthread_mutex_unlock(&registry);
}

/* The child has the descriptors, but neither the mapping nor the other threads. */
static void after_fork_in_child(void) {
    atomic_store(&owner, getpid());
    for (Device *device = atomic_load(&devices); device; device = device->next) {
        if (is_live(device))
            endpoint_after_fork(device->endpoint, true);
        device->inherited = device->in_use;
        device->pid = getpid();
        atomic_store(&device->map_address, 0);
        atomic_store(&device->users, 0);
    }
    for (int fd = 0; fd < CHUNKS * CHUNK_SIZE; fd += entry_find(fd) ? 1 : CHUNK_SIZE)
        if ((entry_read(fd) & ROLE_MASK) == ROLE_DEVICE)
            atomic_fetch_add(&device_of(entry_read(fd))->users, 1);
    for (Device *device = atomic_load(&devices); device; device = device->next)
        if (device->inherited && atomic_load(&device->users) == 0)
            endpoint_close_inherited(device->endpoint);
    pthread_mutex_unlock(&registry);
}

/* Early, so that the program's own handlers for the child find the descriptors in order. */
__attribute__((constructor)) static void watch_forks(void) {
    pthread_atfork(before_fork, after_fork_in_parent, after_fork_in_child);
}

static Device *device_claim(void) {
    Device *device = atomic_load(&devices);
    while (device && device->in_use)
        device = device->next;
    if (!device && (device = calloc(1, sizeof *device))) {
        device->next = atomic_load(&devices);
        atomic_store(&devices, device);
    }
    return device;
}

static int device_new(Device **result, const Name *name, int flags) {
    char runtime_dir[PATH_MAX];
    int r = paths_find_runtime_dir(runtime_dir);
    if (r < 0)
        return r;
    pthread_mutex_lock(&registry);
    Device *device = *result = device_claim();
    r = device ? endpoint_open(&device->endpoint, runtime_dir, name->context,
                               ENDPOINT_UID_REPORTED | (flags & O_NONBLOCK ? ENDPOINT_NONBLOCK : 0))
               : -ENOMEM;
    if (r == 0) {
        device->in_use = true;
        device->name = name;
        device->access_mode = flags & O_ACCMODE;
        device->pid = getpid();
        atomic_store(&device->users, 1);
    }
    pthread_mutex_unlock(&registry);
    return r == -ECONNREFUSED ? -ENXIO : r;
}

int device_open(const Name *name, int flags) {
    /* First, so that it gets the lowest free number. */
    AUTO_CLOSE int fd = epoll_create1(flags & O_CLOEXEC ? EPOLL_CLOEXEC : 0);
    if (fd < 0 || REAL(fcntl)(fd, F_SETFL, flags & (O_NONBLOCK | O_APPEND)) < 0 ||
        REAL(fcntl)(fd, F_SETSIG, MARK) < 0)
        return -errno;
    Device *device = NULL;
    int r = device_new(&device, name, flags);
    if (r < 0)
        return r;
    struct epoll_event event = {.events = EPOLLIN};
    r = epoll_ctl(fd, EPOLL_CTL_ADD, endpoint_level_fd(device->endpoint), &event) < 0 ? -errno : 0;
    if (r == 0)
        r = entry_write(fd, (uintptr_t)device | ROLE_DEVICE);
    if (r == 0)
        return fd_take(&fd);
    device_put(device);
    return r;
}

int device_mark_name(int fd, const Name *name) {
    REAL(fcntl)(fd, F_SETSIG, MARK);
    return entry_write(fd, (uintptr_t)name | ROLE_NAME);
}

void device_mark_watcher(int epoll_fd, Device *device) {
    if (!device_check(epoll_fd))
        entry_write(epoll_fd, (uintptr_t)device | ROLE_WATCHER);
}

/* The child of a vfork shares our memory, but what it does to descriptors is its own affair. */
static bool is_ours(uintptr_t value) {
    return value != 0 && atomic_load(&owner) == getpid();
}

/* A descriptor that was opened with O_PATH can take no mark. */
static bool has_mark(int fd, Role role) {
    const int saved_errno = errno;
    const int mark = REAL(fcntl)(fd, F_GETSIG);
    const bool found =
        mark == MARK || (mark < 0 && role == ROLE_NAME && REAL(fcntl)(fd, F_GETFL) >= 0);
    errno = saved_errno;
    return found;
}

const Name *device_check(int fd) {
    const uintptr_t value = entry_read(fd);
    const Role role = (Role)(value & ROLE_MASK);
    if (LIKELY(role != ROLE_DEVICE && role != ROLE_NAME))
        return NULL;
    if (has_mark(fd, role))
        return role == ROLE_NAME ? (const Name *)(value - ROLE_NAME) : device_of(value)->name;
    uintptr_t stale = value;
    if (is_ours(value) && atomic_compare_exchange_strong(entry_find(fd), &stale, 0))
        entry_release(value);
    return NULL;
}

/* Only when both are one file does an epoll instance refuse to look the other up. */
static bool is_same_file(int epoll_fd, int other) {
    struct epoll_event event = {.events = EPOLLIN};
    return REAL(epoll_ctl)(epoll_fd, EPOLL_CTL_MOD, other, &event) < 0 && errno == EINVAL;
}

void device_recognise(int copy) {
    device_closing((unsigned)copy, (unsigned)copy);
    if (!has_mark(copy, ROLE_DEVICE))
        return;
    for (int fd = 0; fd < CHUNKS * CHUNK_SIZE; fd += entry_find(fd) ? 1 : CHUNK_SIZE) {
        if ((entry_read(fd) & ROLE_MASK) == ROLE_DEVICE && device_check(fd) &&
            is_same_file(fd, copy)) {
            device_duplicated(fd, copy);
            return;
        }
    }
}

void device_duplicated(int original, int copy) {
    device_check(original);
    const uintptr_t value = entry_read(original);
    if (original == copy || (!is_ours(value) && !is_ours(entry_read(copy))))
        return;
    const int saved_errno = errno;
    Device *device = device_get(original);
    if (entry_write(copy, (value & ROLE_MASK) == ROLE_DEVICE && !device ? 0 : value) < 0 && device)
        device_put(device);
    errno = saved_errno;
}

/* So that no thread which has just checked one of these numbers goes on to use another file. */
static void give_up_copies(unsigned first, unsigned last) {
    if (LIKELY(!checked_fd_is_listed(first, last)) || is_ignored || atomic_load(&owner) != getpid())
        return;
    const int saved_errno = errno;
    /* Whoever holds a lock may be stopped, or be the very thread whose signal handler this is. */
    const struct timespec deadline = timespec_of(clock_ns(CLOCK_REALTIME) + NS_PER_SECOND);
    if (checked_fd_give_up(first, last) && pthread_mutex_timedlock(&registry, &deadline) == 0) {
        for (Device *device = atomic_load(&devices); device; device = device->next)
            if (is_live(device))
                endpoint_leave_lost_copies(device->endpoint, &deadline);
        pthread_mutex_unlock(&registry);
    }
    errno = saved_errno;
}

void device_replacing(int original, int copy) {
    if (original != copy)
        give_up_copies((unsigned)copy, (unsigned)copy);
}

void device_closing(unsigned first, unsigned last) {
    give_up_copies(first, last);
    for (unsigned fd = first; fd <= last && fd < CHUNKS * CHUNK_SIZE; fd++) {
        if (!entry_find((int)fd))
            fd |= CHUNK_SIZE - 1;
        else if (is_ours(entry_read((int)fd)))
            entry_write((int)fd, 0);
    }
}
