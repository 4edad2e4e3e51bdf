/* Opening, mapping, flushing and closing. */
#include "driver/endpoint/hosted.h"
#include "driver/endpoint/link-reader.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/death-freeze-watch.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/peers/peer-process.h"
#include "driver/endpoint/peers/root-proof.h"
#include "driver/endpoint/state-report.h"
#include "driver/endpoint/waiting/wait.h"
#include "driver/link/hello.h"
#include "driver/link/memory.h"
#include <errno.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/resource.h>

static _Atomic uint64_t last_instance;

static bool can_change_uid(void) {
    uid_t real;
    uid_t effective;
    uid_t saved;
    return getresuid(&real, &effective, &saved) < 0 || effective == 0 || real != effective ||
           saved != effective;
}

static Endpoint *endpoint_new(unsigned flags) {
    Endpoint *endpoint = malloc(sizeof *endpoint);
    if (!endpoint)
        return NULL;
    const long cores = sysconf(_SC_NPROCESSORS_ONLN);
    *endpoint = (Endpoint){
        .lock = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP,
        .instance = atomic_fetch_add(&last_instance, 1) + 1,
        .driven = flags & ENDPOINT_DRIVEN,
        .max_spinners = spin_is_enabled() ? (unsigned)MAX(cores / 2, 1) : 0,
        .default_nice = getpriority(PRIO_PROCESS, 0),
        .nonblock = flags & (ENDPOINT_NONBLOCK | ENDPOINT_DRIVEN),
        .checks_uid = !(flags & ENDPOINT_UID_REPORTED) && can_change_uid(),
        .uid = geteuid(),
        .callee_cpu = -1,
        .caller_cpu = -1,
        .housekeeping_at = UINT64_MAX,
        .level_fd = -1,
    };
    List *lists[] = {&endpoint->pending_requests,
                     &endpoint->idle,
                     &endpoint->work,
                     &endpoint->ready_virtual,
                     &endpoint->starved,
                     &endpoint->transactions,
                     &endpoint->acquired,
                     &endpoint->read_deaths,
                     &endpoint->read_freezes,
                     &endpoint->pollers,
                     &endpoint->retirement.nodes};
    for (size_t i = 0; i < ARRAY_SIZE(lists); i++)
        list_init(lists[i]);
    for (size_t i = 0; i < CALL_BUCKETS; i++)
        list_init(&endpoint->calls[i]);
    for (size_t i = 0; i < SLEEP_SLOT_COUNT; i++)
        endpoint->slots[i] = (SleepSlot){.epoll = -1, .wake_fd = -1};
    inbox_init(&endpoint->inbox);
    return endpoint;
}

static int join_broker(Endpoint *endpoint, const char *runtime_dir, Domain domain) {
    void *presence = NULL;
    AUTO_CLOSE int presence_fd = memory_create_owned("binder-presence", PRESENCE_SIZE, &presence);
    if (presence_fd < 0)
        return presence_fd;
    endpoint->presence = presence;
    peer_publish_link_limit(endpoint);

    Welcome welcome;
    int fds[2];
    const Hello hello = {.kind = HELLO_OPEN, .subject = domain};
    const int socket = hello_exchange(runtime_dir, hello, presence_fd, &welcome, fds, 2);
    if (socket < 0)
        return socket;
    endpoint->id = welcome.proc;
    endpoint->pid = welcome.pid;
    endpoint->shares_pids = welcome.pid == getpid() && welcome.uid == endpoint->uid;
    endpoint->is_root = welcome.uid == 0;
    root_check_visibility(endpoint);
    int r = link_init(&endpoint->broker, socket, fds[0], fds[1], LINK_BROKER_SEGMENT, false);
    close(fds[0]);
    close(fds[1]);
    if (r < 0) {
        close(socket);
        return r;
    }
    r = wait_add_link(endpoint, &endpoint->broker, 0);
    if (r < 0)
        link_deinit(&endpoint->broker);
    return r;
}

static int endpoint_init(Endpoint *endpoint, const char *runtime_dir, Domain domain) {
    if (TEMP_FAILURE_RETRY(getrandom(endpoint->secret, sizeof endpoint->secret, 0)) < 0)
        return -errno;
    int r = wait_init(endpoint);
    if (r == 0)
        r = join_broker(endpoint, runtime_dir, domain);
    if (r < 0 || endpoint->driven)
        return r;
    endpoint->level_fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    return endpoint->level_fd < 0 ? -errno : wait_start_background(endpoint);
}

int endpoint_open(Endpoint **result, const char *runtime_dir, Domain domain, unsigned flags) {
    DEFER_CANCELLATION;
    Endpoint *endpoint = endpoint_new(flags);
    if (!endpoint)
        return -ENOMEM;
    const int r = endpoint_init(endpoint, runtime_dir, domain);
    if (r < 0)
        endpoint_close(endpoint);
    else
        *result = endpoint;
    return r;
}

static void free_objects(Endpoint *endpoint) {
    endpoint->closing = true;
    TABLE_FOR_EACH (peer, endpoint->peers, PeerProcess, by_id)
        peer_pin(peer);
    TABLE_FOR_EACH (peer, endpoint->peers, PeerProcess, by_id) {
        peer_close_link(peer);
        node_forget_holder(peer);
    }
    TABLE_FOR_EACH (thread, endpoint->threads, Thread, by_key)
        thread_free(thread);
    transaction_free_all(endpoint);
    ref_free_all(endpoint);
    watch_free_all(endpoint);
    node_free_all(endpoint);
    TABLE_FOR_EACH (peer, endpoint->peers, PeerProcess, by_id)
        peer_unpin(peer);
}

void endpoint_close(Endpoint *endpoint) {
    DEFER_CANCELLATION;
    wait_stop_background(endpoint);
    free_objects(endpoint);
    if (link_is_open(&endpoint->broker)) {
        report_final_counts(endpoint);
        /* A forked child may keep the socket open, and with it our nodes alive. */
        shutdown(endpoint->broker.socket, SHUT_WR);
        fd_close(&endpoint->broker.socket);
        link_deinit(&endpoint->broker);
    }
    map_deinit(&endpoint->map);
    if (endpoint->presence)
        munmap(endpoint->presence, PRESENCE_SIZE);
    fd_close(&endpoint->level_fd);
    wait_deinit(endpoint);
    inbox_deinit(&endpoint->inbox);
    pthread_mutex_destroy(&endpoint->lock);
    free(endpoint);
}

int endpoint_map_at(Endpoint *endpoint, size_t size, void *hint, int flags, const void **address) {
    const int cancel_state = endpoint_enter(endpoint);
    const int r = endpoint->map.writable ? -EBUSY : map_init(&endpoint->map, size, hint, flags);
    if (r == 0) {
        *address = endpoint->map.readable;
        transaction_publish_room(endpoint);
        atomic_store(&endpoint->presence->map_size, endpoint->map.size);
    }
    endpoint_leave(endpoint, cancel_state);
    return r;
}

int endpoint_map(Endpoint *endpoint, size_t size, const void **address) {
    return endpoint_map_at(endpoint, size, NULL, 0, address);
}

void endpoint_flush(Endpoint *endpoint) {
    const int cancel_state = endpoint_enter(endpoint);
    read_links(endpoint);
    TABLE_FOR_EACH (thread, endpoint->threads, Thread, by_key) {
        thread->must_return = !thread->is_virtual;
        if (thread->must_return)
            thread_wake(thread);
    }
    endpoint_leave(endpoint, cancel_state);
}
