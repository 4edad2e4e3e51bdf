#include "driver/endpoint/membership.h"
#include "base/paths.h"
#include "base/socket.h"
#include "driver/endpoint/broker-client/pending-release.h"
#include "driver/endpoint/endpoint-state.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/endpoint/objects/handle-table.h"
#include "driver/endpoint/peers/root-proof.h"
#include "driver/link/hello.h"
#include "driver/link/memory.h"
#include <errno.h>
#include <sys/inotify.h>
#include <sys/random.h>
#include <sys/stat.h>

enum {
    UID_OVERFLOW = 65534 /* what a user name space shows for every user that it does not map */
};

/* A socket appears a moment before it listens, so each change is followed by several tries. */
static const uint64_t first_pause = 2 * NS_PER_MS;
/* Where the folder cannot be watched, this is how often it is looked at. */
static const uint64_t last_pause = 500 * NS_PER_MS;
static const uint64_t manager_start_limit = 10 * NS_PER_SECOND;

void membership_init(Membership *membership, bool is_final) {
    *membership = (Membership){.is_final = is_final, .watch_fd = -1, .socket = -1};
}

void membership_close_fds(Membership *membership) {
    fd_close(&membership->watch_fd);
    fd_close(&membership->socket);
}

/* A broker takes the descriptor of the page, so each gets a new page in the old one's place. */
static int renew_presence(Waits *waits) {
    void *page = NULL;
    AUTO_CLOSE int fd = memory_create_owned("binder-presence", PRESENCE_SIZE, &page);
    if (fd < 0)
        return fd;
    if (waits->presence) {
        memcpy(page, waits->presence, PRESENCE_SIZE);
        munmap(waits->presence, PRESENCE_SIZE);
    }
    waits->presence = page;
    return fd_take(&fd);
}

static int greet(Endpoint *endpoint, int socket) {
    Membership *membership = &endpoint->membership;
    AUTO_CLOSE int presence_fd = renew_presence(&endpoint->waits);
    if (presence_fd < 0)
        return presence_fd;
    peer_publish_link_limit(&endpoint->peers);
    membership->clock_at_greeting = clock_read();
    return hello_send(socket, (Hello){.kind = HELLO_OPEN, .subject = membership->context},
                      presence_fd);
}

/* A pid can be the same in two name spaces by chance, but the inner one cannot see the broker. */
static bool has_brokers_pids(int socket, const Welcome *welcome) {
    return welcome->pid == getpid() && socket_peer(socket).pid != 0;
}

static void introduce(Endpoint *endpoint) {
    Request request = {.a = endpoint->membership.key, .b = endpoint->membership.rejoins};
    TABLE_FOR_EACH (node, endpoint->tables.nodes_by_serial, BinderNode, by_serial)
        request.node.serial += node->is_kept;
    broker_notify(&endpoint->broker, REQUEST_SET_KEY, request, NULL, 0);
}

/* Takes the socket if it makes a link of it. */
static int take_welcome(Endpoint *endpoint, int *socket) {
    const Membership *membership = &endpoint->membership;
    BrokerClient *broker = &endpoint->broker;
    Welcome welcome;
    int fds[2];
    int r = hello_receive(*socket, &welcome, fds, ARRAY_SIZE(fds));
    if (r < 0)
        return r;
    broker->id = welcome.proc;
    broker->pid = welcome.pid;
    broker->shares_pids =
        welcome.pid == program_pid(endpoint->waits.program) && welcome.uid == broker->uid;
    broker->is_root = welcome.uid == 0;
    broker->clock_offset = clock_offset(membership->clock_at_greeting, welcome.clock, clock_read());
    endpoint->waits.presence->wants_pid_files = !has_brokers_pids(*socket, &welcome);
    name_spaces_forget_uid_map(&endpoint->peers.name_spaces);
    root_check_visibility(&endpoint->peers);

    const LinkOptions options = {
        .segment_size = LINK_BROKER_SEGMENT,
        .prefers_windows = true,
        .clock_offset = broker->clock_offset,
    };
    r = link_init_as(&broker->link, *socket, fds[0], fds[1], options);
    close(fds[0]);
    close(fds[1]);
    if (r < 0)
        return r;
    *socket = -1;
    r = wait_add_link(&endpoint->waits, &broker->link, 0);
    if (r < 0)
        link_deinit(&broker->link);
    else
        introduce(endpoint);
    return r;
}

/* The path is made absolute, since the program may change its directory. */
static int remember_folder(Membership *membership, const char *runtime_dir) {
    char path[PATH_MAX] = "";
    char directory[PATH_MAX];
    struct stat folder;
    if (stat(runtime_dir, &folder) < 0)
        return -errno;
    membership->folder_device = folder.st_dev;
    membership->folder_inode = folder.st_ino;
    const bool is_joined = runtime_dir[0] != '/' && getcwd(directory, sizeof directory) &&
                           paths_join(path, directory, runtime_dir) == 0;
    membership->runtime_dir = strndup(is_joined ? path : runtime_dir, PATH_MAX);
    return membership->runtime_dir ? 0 : -ENOMEM;
}

int membership_join(Endpoint *endpoint, const char *runtime_dir, ContextId context) {
    Membership *membership = &endpoint->membership;
    membership->context = context;
    char found[PATH_MAX];
    const int r = runtime_dir ? 0 : paths_find_runtime_dir(found);
    if (r < 0)
        return r;
    runtime_dir = runtime_dir ?: found;
    if (TEMP_FAILURE_RETRY(getrandom(&membership->key, sizeof membership->key, 0)) < 0)
        return -errno;
    AUTO_CLOSE int socket = program_connect(endpoint->waits.program, runtime_dir, ANY_LISTENER, 0);
    if (socket < 0)
        return socket;
    membership->listener_uid = socket_peer(socket).uid;
    return remember_folder(membership, runtime_dir)
               ?: greet(endpoint, socket)
               ?: take_welcome(endpoint, &socket);
}

void membership_lose_broker(Endpoint *endpoint) {
    Membership *membership = &endpoint->membership;
    /* They stay in their tables, where nobody will look for them again. */
    TABLE_FOR_EACH (peer, endpoint->peers.table, PeerProcess, by_id)
        peer->id = FORMER_PROC;
    TABLE_FOR_EACH (ref, endpoint->tables.refs, BinderRef, by_node)
        ref->node.proc = FORMER_PROC;
    pending_release_free_all(&endpoint->broker);
    endpoint->peers.manager = (Object){0};
    endpoint->broker.flags = 0;
    endpoint->broker.has_ended = membership->is_final;
    /* A device that a program has added goes with its broker, and its id may go to another. */
    if (membership->context >= DOMAIN_COUNT)
        membership->context = CONTEXT_ENDED;
    membership->rejoins++;
    membership->retry_at = 0;
    membership->pause = first_pause;
    wait_wake_background(&endpoint->waits);
}

/* Where all strangers have one uid, only the very same folder shows that it is the same node. */
static bool may_be_same_node(const Membership *membership) {
    struct stat folder;
    return membership->listener_uid != UID_OVERFLOW ||
           (stat(membership->runtime_dir, &folder) == 0 &&
            folder.st_dev == membership->folder_device &&
            folder.st_ino == membership->folder_inode);
}

static bool is_trusted(const Membership *membership, int socket) {
    const uid_t uid = socket_peer(socket).uid;
    return uid != (uid_t)-1 && uid == membership->listener_uid && may_be_same_node(membership);
}

/* Returns whether the folder is being watched. */
static bool watch_folder(Endpoint *endpoint) {
    Membership *membership = &endpoint->membership;
    if (membership->watch_fd < 0) {
        membership->watch_fd = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
        if (membership->watch_fd >= 0 && wait_watch_fd(&endpoint->waits, membership->watch_fd) < 0)
            fd_close(&membership->watch_fd);
    }
    return membership->watch_fd >= 0 &&
           inotify_add_watch(membership->watch_fd, membership->runtime_dir,
                             IN_CREATE | IN_MOVED_TO | IN_ATTRIB | IN_DELETE | IN_MOVE_SELF) >= 0;
}

static bool folder_has_changed(const Membership *membership) {
    char events[sizeof(struct inotify_event) + NAME_MAX + 1];
    bool has_changed = false;
    while (membership->watch_fd >= 0 && read(membership->watch_fd, events, sizeof events) > 0)
        has_changed = true;
    return has_changed;
}

static void try_to_connect(Endpoint *endpoint, uint64_t now) {
    Membership *membership = &endpoint->membership;
    const bool is_watched = watch_folder(endpoint);
    AUTO_CLOSE int socket = may_be_same_node(membership)
                                ? program_connect(endpoint->waits.program, membership->runtime_dir,
                                                  membership->listener_uid, SOCK_NONBLOCK)
                                : -ENOENT;
    const bool is_absent = socket == -ENOENT || socket == -ECONNREFUSED;
    const bool is_ours = socket >= 0 && is_trusted(membership, socket);
    /* Any other failure, such as a spent quota, may pass without a change in the folder. */
    const bool may_sleep = is_watched && (is_absent || (socket >= 0 && !is_ours));
    membership->retry_at =
        may_sleep && membership->pause == last_pause ? UINT64_MAX : now + membership->pause;
    membership->pause = MIN(2 * membership->pause, last_pause);

    endpoint->broker.uid = program_uid(endpoint->waits.program);
    if (is_ours && greet(endpoint, socket) == 0 && wait_watch_fd(&endpoint->waits, socket) == 0)
        membership->socket = fd_take(&socket);
}

static void resume(Endpoint *endpoint, uint64_t now) {
    const BinderNode *manager = endpoint->tables.own_manager;
    endpoint->broker.manager_due_until = now + manager_start_limit;
    endpoint->waits.presence_is_spent = true;
    if (!manager)
        return;
    const Request request = {
        .node.serial = manager->serial,
        .a = manager->flags & FLAT_BINDER_FLAG_ACCEPTS_FDS ? OBJECT_ACCEPTS_FDS : 0,
    };
    root_prove_to_broker(&endpoint->peers);
    broker_notify(&endpoint->broker, REQUEST_SET_MANAGER, request, NULL, 0);
}

uint64_t membership_rejoin(Endpoint *endpoint, uint64_t now) {
    Membership *membership = &endpoint->membership;
    if (link_is_open(&endpoint->broker.link) || endpoint->broker.has_ended ||
        membership->is_refused)
        return UINT64_MAX;
    if (membership->socket >= 0) {
        wait_unwatch_fd(&endpoint->waits, membership->socket);
        const int r = take_welcome(endpoint, &membership->socket);
        if (r == -EAGAIN && wait_watch_fd(&endpoint->waits, membership->socket) == 0)
            return UINT64_MAX;
        fd_close(&membership->socket);
        membership->is_refused = r == -ENOENT && membership->context == CONTEXT_ENDED;
        if (r == 0)
            resume(endpoint, now);
        if (r == 0 || membership->is_refused) {
            membership_close_fds(membership);
            return UINT64_MAX;
        }
    }
    if (folder_has_changed(membership)) {
        membership->retry_at = now;
        membership->pause = first_pause;
    }
    if (now >= membership->retry_at)
        try_to_connect(endpoint, now);
    return membership->socket >= 0 ? UINT64_MAX : membership->retry_at;
}

void endpoint_end_with_broker(Endpoint *endpoint) {
    const int cancel_state = endpoint_enter(endpoint);
    endpoint->membership.is_final = true;
    endpoint->broker.has_ended = !link_is_open(&endpoint->broker.link);
    endpoint_leave(endpoint, cancel_state);
}

bool endpoint_has_broker(Endpoint *endpoint) {
    const int cancel_state = endpoint_enter(endpoint);
    const bool has_broker = link_is_open(&endpoint->broker.link);
    endpoint_leave(endpoint, cancel_state);
    return has_broker;
}
