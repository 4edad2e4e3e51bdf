#include "driver/link/private-table.h"
#include "base/clock.h"
#include "base/macros.h"
#include "base/socket.h"
#include "base/thread.h"
#include "driver/link/safe-close.h"
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/resource.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>

enum {
    WORKER_STACK = 256 << 10,
    FORGOTTEN = -1,
    MAX_MOVED = 3 * SOCKET_MAX_FDS,
};

static const uint64_t pause_span = NS_PER_SECOND;

/* Tells a file from any of the program's. Unlike fstat, asking for it cannot wait for a mount. */
typedef struct FileMark {
    uint64_t cookie; /* a socket's; 0 for any other file */
    pid_t owner;     /* the worker's thread, for a file without a cookie */
} FileMark;

typedef struct Copy {
    int fd;     /* or FORGOTTEN */
    int number; /* in the program's table */
    FileMark mark;
} Copy;

struct PrivateTable {
    /* Guards the rest. While a job runs, the worker holds it through the thread that waits. */
    pthread_mutex_t lock;

    pthread_t worker;
    sem_t job_is_set;
    sem_t job_is_done;
    TableJob *job; /* NULL ends the worker */
    void *argument;
    int result;

    /* Descriptors pass between the tables over a connected socket, with an end in each. */
    int private_end;
    Copy program_end;

    /* A fork may come between any two stores, and its child reads these without the lock. */
    Copy *_Atomic copies;
    _Atomic size_t count;
    size_t capacity;
    _Atomic bool has_forgotten;
    /* A program that has taken one number may be taking more, so for a while no copy is used. */
    uint64_t paused_until;
    uint64_t full_until; /* a copy could not be made, so for a while no other is tried */
};

typedef enum ThreadRole {
    ROLE_PROGRAM,
    ROLE_MEMBER,
    ROLE_WORKER,
} ThreadRole;

static _Thread_local ThreadRole role __attribute__((tls_model("initial-exec")));

/* The worker and its jobs */

static void take_role(ThreadRole taken) {
    role = taken;
    if (bindermesh_preload_ignore_thread)
        bindermesh_preload_ignore_thread();
}

void private_table_enter(const PrivateTable *table) {
    if (table)
        take_role(ROLE_MEMBER);
}

bool private_table_is_current(const PrivateTable *table) {
    return !table || role != ROLE_PROGRAM;
}

static void await(sem_t *semaphore) {
    int cancel_state;
    pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state);
    TEMP_FAILURE_RETRY(sem_wait(semaphore));
    pthread_setcancelstate(cancel_state, NULL);
}

static void *run_worker(void *argument) {
    PrivateTable *table = argument;
    take_role(ROLE_WORKER);
    pthread_setname_np(pthread_self(), "binder-files");
    for (await(&table->job_is_set); table->job; await(&table->job_is_set)) {
        table->result = table->job(table->argument);
        sem_post(&table->job_is_done);
    }
    return NULL;
}

static int run_locked(PrivateTable *table, TableJob *job, void *argument) {
    table->job = job;
    table->argument = argument;
    sem_post(&table->job_is_set);
    await(&table->job_is_done);
    return table->result;
}

int private_table_run(PrivateTable *table, TableJob *job, void *argument) {
    if (private_table_is_current(table))
        return job(argument);
    pthread_mutex_lock(&table->lock);
    const int r = run_locked(table, job, argument);
    pthread_mutex_unlock(&table->lock);
    return r;
}

static void close_inherited_files(void) {
    DIR *folder = opendir("/proc/thread-self/fd");
    if (!folder) {
        for (long fd = sysconf(_SC_OPEN_MAX); fd-- > 0;)
            close((int)fd);
        return;
    }
    for (const struct dirent *entry; (entry = readdir(folder));) {
        const int fd = (int)strtol(entry->d_name, NULL, 10);
        if (entry->d_name[0] != '.' && fd != dirfd(folder))
            close(fd);
    }
    closedir(folder);
}

static int leave_program_table(UNUSED void *argument) {
    /* The first way needs Linux 5.9, and containers often forbid the second. */
    if (syscall(SYS_close_range, 0U, ~0U, CLOSE_RANGE_UNSHARE) < 0) {
        if (unshare(CLONE_FILES) < 0)
            return errno == ENOMEM ? -ENOMEM : -ENOSYS;
        close_inherited_files();
    }
    /* What a crash handler writes to standard error must not go into a link. */
    for (int fd = 0; fd <= STDERR_FILENO; fd++)
        if (epoll_create1(EPOLL_CLOEXEC) < 0)
            return -errno;
    return 0;
}

/* Knowing a copy */

static uint64_t cookie_of(int number) {
    uint64_t cookie = 0;
    socklen_t size = sizeof cookie;
    return getsockopt(number, SOL_SOCKET, SO_COOKIE, &cookie, &size) == 0 ? cookie : 0;
}

/* All epoll instances have one inode, so they are told apart by an owner that gets no signals. */
static FileMark mark_file(int number, pid_t owner) {
    const FileMark mark = {cookie_of(number), owner};
    if (mark.cookie == 0)
        fcntl(number, F_SETOWN_EX, &(struct f_owner_ex){F_OWNER_TID, owner});
    return mark;
}

static bool has_mark(int number, FileMark mark) {
    struct f_owner_ex owner;
    if (mark.cookie != 0)
        return cookie_of(number) == mark.cookie;
    return fcntl(number, F_GETOWN_EX, &owner) == 0 && owner.pid == mark.owner;
}

static void close_copy(Copy *copy) {
    int unread = 0;
    if (copy->number >= 0 && has_mark(copy->number, copy->mark)) {
        if (ioctl(copy->number, FIONREAD, &unread) == 0 && unread > 0)
            safe_close(&copy->number, 1);
        else
            close(copy->number);
    }
    copy->number = -1;
}

/* Moves it to the upper half of the numbers that select takes. False: none is free from there. */
static bool move_high(Copy *copy) {
    struct rlimit files = {0};
    getrlimit(RLIMIT_NOFILE, &files);
    const int lowest = (int)MIN(files.rlim_cur, FD_SETSIZE) / 2;
    if (copy->number >= lowest)
        return true;
    const int high = fcntl(copy->number, F_DUPFD_CLOEXEC, lowest);
    if (high < 0)
        return false;
    if (!has_mark(high, copy->mark)) { /* the program was quicker */
        close(high);
        return false;
    }
    if (has_mark(copy->number, copy->mark))
        close(copy->number);
    copy->number = high;
    return true;
}

/* Passing descriptors between the tables */

typedef struct Rendezvous {
    PrivateTable *table;
    int listener;
    struct sockaddr_un address;
    socklen_t address_size;
    pid_t worker;
} Rendezvous;

static int new_socket(void) {
    const int fd = socket(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    return fd < 0 ? -errno : fd;
}

/* The kernel chooses an abstract name, so no folder need be writable, or even visible. */
static int listen_for_program(void *argument) {
    Rendezvous *rendezvous = argument;
    struct sockaddr *address = (struct sockaddr *)&rendezvous->address;
    fd_close(&rendezvous->table->private_end);
    AUTO_CLOSE int listener = new_socket();
    if (listener < 0)
        return listener;
    if (bind(listener, address, sizeof address->sa_family) < 0 || listen(listener, SOMAXCONN) < 0 ||
        getsockname(listener, address, &rendezvous->address_size) < 0)
        return -errno;
    rendezvous->listener = fd_take(&listener);
    rendezvous->worker = gettid();
    return 0;
}

/* Anybody can connect to an abstract name, so only a connection from this process is kept. */
static int accept_program(void *argument) {
    Rendezvous *rendezvous = argument;
    AUTO_CLOSE int listener = rendezvous->listener;
    int *kept = &rendezvous->table->private_end;
    shutdown(listener, SHUT_RD);
    int fd;
    while ((fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK)) >= 0) {
        struct ucred peer;
        socklen_t size = sizeof peer;
        if (*kept < 0 && getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 &&
            peer.pid == getpid())
            *kept = fd;
        else
            safe_close(&fd, 1);
    }
    return *kept < 0 ? -errno : 0;
}

static int connect_tables(PrivateTable *table) {
    Copy *end = &table->program_end;
    if (end->number >= 0 && has_mark(end->number, end->mark))
        return 0;
    end->number = -1;
    Rendezvous rendezvous = {
        .table = table, .address.sun_family = AF_UNIX, .address_size = sizeof rendezvous.address};
    int r = run_locked(table, listen_for_program, &rendezvous);
    if (r < 0)
        return r;
    r = new_socket();
    if (r >= 0) {
        *end = (Copy){.number = r, .mark = mark_file(r, rendezvous.worker)};
        move_high(end);
        r = connect(end->number, (struct sockaddr *)&rendezvous.address, rendezvous.address_size);
        r = r < 0 ? -errno : 0;
    }
    const int accepted = run_locked(table, accept_program, &rendezvous);
    if (r < 0 || accepted < 0)
        close_copy(end);
    return r < 0 ? r : accepted;
}

typedef struct Transfer {
    PrivateTable *table;
    const int *fds;
    size_t count;
    int received[MAX_MOVED];
    FileMark mark;
} Transfer;

static int own_end(const PrivateTable *table) {
    return role == ROLE_PROGRAM ? table->program_end.number : table->private_end;
}

static int send_all(void *argument) {
    const Transfer *transfer = argument;
    for (size_t done = 0; done < transfer->count; done += SOCKET_MAX_FDS) {
        const ssize_t r = socket_send(own_end(transfer->table), "", 1, transfer->fds + done,
                                      MIN(transfer->count - done, SOCKET_MAX_FDS), MSG_DONTWAIT);
        if (r < 0)
            return (int)r;
    }
    return 0;
}

static int receive_all(void *argument) {
    Transfer *transfer = argument;
    for (size_t done = 0; done < transfer->count;) {
        char byte;
        size_t count = transfer->count - done;
        const ssize_t r = socket_receive(own_end(transfer->table), &byte, 1,
                                         transfer->received + done, &count, MSG_DONTWAIT);
        if (r < 0 || count == 0) {
            safe_close(transfer->received, done);
            return r < 0 ? (int)r : -EBADF;
        }
        done += count;
    }
    return 0;
}

static int close_all(void *argument) {
    const Transfer *transfer = argument;
    safe_close(transfer->fds, transfer->count);
    return 0;
}

/* `send` runs in the table for a transfer out of it, and is NULL for one into it. */
static int try_transfer(Transfer *transfer, TableJob *send) {
    PrivateTable *table = transfer->table;
    int r = connect_tables(table);
    if (r < 0)
        return r;
    r = send ? run_locked(table, send, transfer) : send_all(transfer);
    if (r == 0 && send)
        r = has_mark(own_end(table), table->program_end.mark) ? receive_all(transfer) : -EBADF;
    else if (r == 0)
        r = run_locked(table, receive_all, transfer);
    /* Some of it may be left on the socket, where the next transfer would take it for its own. */
    if (r < 0 && transfer->count > SOCKET_MAX_FDS)
        close_copy(&table->program_end);
    return r;
}

static int run_transfer(Transfer *transfer, TableJob *send) {
    if (transfer->count > MAX_MOVED)
        return -E2BIG;
    /* The program may have closed its end just then. */
    const int r = try_transfer(transfer, send);
    return file_is_lost(r) || r == -EPIPE ? try_transfer(transfer, send) : r;
}

static int pass_fds(PrivateTable *table, int *fds, size_t count, TableJob *send) {
    if (private_table_is_current(table) || count == 0)
        return 0;
    Transfer transfer = {.table = table, .fds = fds, .count = count};
    pthread_mutex_lock(&table->lock);
    const int r = run_transfer(&transfer, send);
    if (r == 0 && send)
        run_locked(table, close_all, &transfer);
    pthread_mutex_unlock(&table->lock);
    if (r == 0)
        memcpy(fds, transfer.received, count * sizeof *fds);
    return r;
}

int private_table_copy_in(PrivateTable *table, int *fds, size_t count) {
    return pass_fds(table, fds, count, NULL);
}

int private_table_move_out(PrivateTable *table, int *fds, size_t count) {
    return pass_fds(table, fds, count, send_all);
}

void private_table_close(PrivateTable *table, const int *fds, size_t count) {
    if (count > 0)
        private_table_run(table, close_all, &(Transfer){.fds = fds, .count = count});
}

/* Copies */

static Copy *find_copy(const PrivateTable *table, int fd) {
    Copy *copies = table->copies;
    for (size_t i = 0, count = table->count; i < count; i++)
        if (copies[i].fd == fd)
            return &copies[i];
    return NULL;
}

static void remove_copy(PrivateTable *table, Copy *copy) {
    *copy = table->copies[table->count - 1];
    table->count--;
}

static void sweep_locked(PrivateTable *table) {
    table->has_forgotten = false;
    for (Copy *copy; (copy = find_copy(table, FORGOTTEN));) {
        close_copy(copy);
        remove_copy(table, copy);
    }
}

static int make_room(PrivateTable *table) {
    if (table->count < table->capacity)
        return 0;
    const size_t capacity = MAX(2 * table->capacity, 16);
    Copy *copies = malloc(capacity * sizeof *copies);
    if (!copies)
        return -ENOMEM;
    if (table->count > 0)
        memcpy(copies, table->copies, table->count * sizeof *copies);
    free(atomic_exchange(&table->copies, copies));
    table->capacity = capacity;
    return 0;
}

static int send_marked(void *argument) {
    Transfer *transfer = argument;
    transfer->mark = mark_file(transfer->fds[0], gettid());
    return send_all(transfer);
}

static int make_copy(PrivateTable *table, int fd, bool insists) {
    sweep_locked(table);
    Transfer transfer = {.table = table, .fds = &fd, .count = 1};
    int r = make_room(table);
    if (r == 0)
        r = run_transfer(&transfer, send_marked);
    if (r < 0)
        return r;
    Copy copy = {fd, transfer.received[0], transfer.mark};
    if (!move_high(&copy) && !insists) {
        close_copy(&copy);
        return -EMFILE;
    }
    /* An earlier copy that had this number has gone, and its mark may be the same as this one's. */
    for (size_t i = table->count; i-- > 0;)
        if (table->copies[i].number == copy.number)
            remove_copy(table, &table->copies[i]);
    table->copies[table->count] = copy;
    table->count++;
    return copy.number;
}

static int borrow_locked(PrivateTable *table, int fd, bool insists) {
    if (!insists && table->paused_until != 0 && clock_now_coarse() < table->paused_until)
        return -EAGAIN;
    Copy *copy = find_copy(table, fd);
    if (LIKELY(copy && has_mark(copy->number, copy->mark)))
        return copy->number;
    if (copy) {
        /* All losses are noticed together, so that they cause one pause and not one each. */
        for (size_t i = table->count; i-- > 0;)
            if (!has_mark(table->copies[i].number, table->copies[i].mark))
                remove_copy(table, &table->copies[i]);
        table->paused_until = clock_now_coarse() + pause_span;
    }
    if (!insists && (copy || clock_now_coarse() < table->full_until))
        return -EAGAIN;
    const int r = make_copy(table, fd, insists);
    if (r < 0)
        table->full_until = clock_now_coarse() + pause_span;
    return r;
}

static int borrow(PrivateTable *table, int fd, bool insists) {
    if (private_table_is_current(table))
        return fd;
    pthread_mutex_lock(&table->lock);
    const int r = borrow_locked(table, fd, insists);
    pthread_mutex_unlock(&table->lock);
    return r;
}

int private_table_borrow(PrivateTable *table, int fd) {
    return borrow(table, fd, false);
}

int private_table_insist(PrivateTable *table, int fd) {
    return borrow(table, fd, true);
}

typedef struct FileUse {
    int fd;
    FileJob *job;
    void *argument;
} FileUse;

static int use_in_table(void *argument) {
    const FileUse *use = argument;
    return use->job(use->fd, use->argument);
}

int private_table_use(PrivateTable *table, int fd, FileJob *job, void *argument) {
    if (private_table_is_current(table))
        return job(fd, argument);
    pthread_mutex_lock(&table->lock);
    const int number = borrow_locked(table, fd, false);
    int r = number < 0 ? -EBADF : job(number, argument);
    if (UNLIKELY(file_is_lost(r)))
        r = run_locked(table, use_in_table, &(FileUse){fd, job, argument});
    pthread_mutex_unlock(&table->lock);
    return r;
}

bool private_table_owns_number(PrivateTable *table, int number) {
    pthread_mutex_lock(&table->lock);
    bool owned = table->program_end.number == number && has_mark(number, table->program_end.mark);
    for (size_t i = 0; i < table->count && !owned; i++)
        owned = table->copies[i].number == number && has_mark(number, table->copies[i].mark);
    pthread_mutex_unlock(&table->lock);
    return owned;
}

void private_table_forget(PrivateTable *table, int fd) {
    if (!table)
        return;
    if (role != ROLE_WORKER)
        pthread_mutex_lock(&table->lock);
    Copy *copy = find_copy(table, fd);
    if (copy) {
        copy->fd = FORGOTTEN;
        table->has_forgotten = true;
    }
    if (role != ROLE_WORKER)
        pthread_mutex_unlock(&table->lock);
}

bool private_table_needs_sweep(const PrivateTable *table) {
    return table && table->has_forgotten;
}

void private_table_sweep(PrivateTable *table) {
    if (LIKELY(!private_table_needs_sweep(table)))
        return;
    pthread_mutex_lock(&table->lock);
    sweep_locked(table);
    pthread_mutex_unlock(&table->lock);
}

void private_table_close_copies(PrivateTable *table, int spared) {
    if (!table)
        return;
    for (size_t i = 0; i < table->count; i++)
        if (spared < 0 || table->copies[i].fd != spared)
            close_copy(&table->copies[i]);
    close_copy(&table->program_end);
}

/* The table's life */

static void release(PrivateTable *table) {
    sem_destroy(&table->job_is_set);
    sem_destroy(&table->job_is_done);
    pthread_mutex_destroy(&table->lock);
    free(table->copies);
    free(table);
}

int private_table_new(PrivateTable **result) {
    *result = NULL;
    PrivateTable *table = malloc(sizeof *table);
    if (!table)
        return -ENOMEM;
    *table = (PrivateTable){
        .lock = PTHREAD_MUTEX_INITIALIZER, .private_end = -1, .program_end.number = -1};
    sem_init(&table->job_is_set, false, 0);
    sem_init(&table->job_is_done, false, 0);
    int r = thread_start(&table->worker, WORKER_STACK, run_worker, table);
    if (r < 0) {
        release(table);
        return r;
    }
    r = private_table_run(table, leave_program_table, NULL);
    if (r < 0)
        private_table_free(table);
    else
        *result = table;
    return r == -ENOSYS ? 0 : r;
}

void private_table_free(PrivateTable *table) {
    if (!table)
        return;
    private_table_close_copies(table, -1);
    table->job = NULL;
    sem_post(&table->job_is_set);
    pthread_join(table->worker, NULL);
    release(table);
}
