#include "driver/link/private-table.h"
#include "base/clock.h"
#include "base/macros.h"
#include "driver/link/messages.h"
#include "driver/link/safe-close.h"
#include "driver/link/table-channel.h"
#include <stdatomic.h>
#include <string.h>

enum {
    FORGOTTEN = -1
};

static const uint64_t pause_span = NS_PER_SECOND;

typedef struct Copy {
    int fd; /* or FORGOTTEN */
    CheckedFd checked;
} Copy;

struct PrivateTable {
    /* Guards the rest. While a job runs, the worker holds it through the thread that waits. */
    pthread_mutex_t lock;
    TableWorker worker;
    TableChannel channel;

    /* A fork may come between any two stores, and its child reads these without the lock. */
    Copy *_Atomic copies;
    _Atomic size_t count;
    size_t capacity;
    _Atomic bool has_forgotten;
    /* A program that has taken one number may be taking more, so for a while no copy is used. */
    uint64_t paused_until;
    uint64_t full_until; /* a copy could not be made, so for a while no other is tried */
};

/* ThreadSanitizer knows of one table, and would report races among files that share a number. */
__attribute__((weak, visibility("default"))) void
thread_sanitizer_hook(void *address) __asm__("__tsan_acquire");

int private_table_new(PrivateTable **result) {
    *result = NULL;
    /* A delegate closes numbers later, on any thread, so they must mean the same in all. */
    if (thread_sanitizer_hook || safe_close_is_delegated())
        return 0;
    PrivateTable *table = malloc(sizeof *table);
    if (!table)
        return -ENOMEM;
    *table = (PrivateTable){
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .channel = {.worker = &table->worker, .private_end = -1, .program_end.number = -1},
    };
    const int r = table_worker_init(&table->worker, -1);
    if (r < 0)
        free(table);
    else
        *result = table;
    return r == -ENOSYS ? 0 : r;
}

void private_table_free(PrivateTable *table) {
    if (!table)
        return;
    private_table_close_copies(table, -1);
    table_worker_deinit(&table->worker);
    pthread_mutex_destroy(&table->lock);
    free(table->copies);
    free(table);
}

void private_table_enter(const PrivateTable *table) {
    if (table)
        table_role_set(TABLE_ROLE_MEMBER);
}

bool private_table_is_current(const PrivateTable *table) {
    return !table || table_role() != TABLE_ROLE_PROGRAM;
}

int private_table_run(PrivateTable *table, TableJob *job, void *argument) {
    if (private_table_is_current(table))
        return job(argument);
    pthread_mutex_lock(&table->lock);
    const int r = table_worker_run(&table->worker, job, argument);
    pthread_mutex_unlock(&table->lock);
    return r;
}

typedef struct FdList {
    const int *fds;
    size_t count;
} FdList;

static int close_all(void *argument) {
    const FdList *list = argument;
    safe_close(list->fds, list->count);
    return 0;
}

void private_table_close(PrivateTable *table, const int *fds, size_t count) {
    if (count > 0)
        private_table_run(table, close_all, &(FdList){fds, count});
}

static int pass_fds(PrivateTable *table, TableDirection direction, int *fds, size_t count) {
    int copies[MAX_QUEUED_FDS];
    if (private_table_is_current(table) || count == 0)
        return 0;
    if (count > ARRAY_SIZE(copies))
        return -E2BIG;
    pthread_mutex_lock(&table->lock);
    const int r = table_channel_copy(&table->channel, direction, fds, copies, count);
    pthread_mutex_unlock(&table->lock);
    if (r < 0)
        return r;
    if (direction == TO_PROGRAM_TABLE)
        private_table_close(table, fds, count);
    memcpy(fds, copies, count * sizeof *fds);
    return 0;
}

int private_table_copy_in(PrivateTable *table, int *fds, size_t count) {
    return pass_fds(table, TO_PRIVATE_TABLE, fds, count);
}

int private_table_move_out(PrivateTable *table, int *fds, size_t count) {
    return pass_fds(table, TO_PROGRAM_TABLE, fds, count);
}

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
        checked_fd_close(&copy->checked);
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

static int mark(void *argument) {
    CheckedFd *fd = argument;
    *fd = checked_fd_of(fd->number, gettid());
    return 0;
}

static int make_copy(PrivateTable *table, int fd, bool is_required) {
    sweep_locked(table);
    /* The mark is read in the table, since a new number may be the program's a moment later. */
    Copy copy = {.fd = fd, .checked.number = fd};
    table_worker_run(&table->worker, mark, &copy.checked);
    int r = make_room(table);
    if (r == 0)
        r = table_channel_copy(&table->channel, TO_PROGRAM_TABLE, &fd, &copy.checked.number, 1);
    if (r < 0)
        return r;
    if (!checked_fd_move_high(&copy.checked) && !is_required) {
        checked_fd_close(&copy.checked);
        return -EMFILE;
    }
    /* An earlier copy that had this number has gone, and its mark may be the same as this one's. */
    for (size_t i = table->count; i-- > 0;)
        if (table->copies[i].checked.number == copy.checked.number)
            remove_copy(table, &table->copies[i]);
    table->copies[table->count] = copy;
    table->count++;
    return copy.checked.number;
}

static int borrow_locked(PrivateTable *table, int fd, bool is_required) {
    if (!is_required && table->paused_until != 0 && clock_now_coarse() < table->paused_until)
        return -EAGAIN;
    Copy *copy = find_copy(table, fd);
    if (LIKELY(copy && checked_fd_is_ours(&copy->checked)))
        return copy->checked.number;
    if (copy) {
        /* All losses are noticed together, so that they cause one pause and not one each. */
        for (size_t i = table->count; i-- > 0;)
            if (!checked_fd_is_ours(&table->copies[i].checked))
                remove_copy(table, &table->copies[i]);
        table->paused_until = clock_now_coarse() + pause_span;
    }
    if (!is_required && (copy || clock_now_coarse() < table->full_until))
        return -EAGAIN;
    const int r = make_copy(table, fd, is_required);
    if (r < 0)
        table->full_until = clock_now_coarse() + pause_span;
    return r;
}

static int borrow(PrivateTable *table, int fd, bool is_required) {
    if (private_table_is_current(table))
        return fd;
    pthread_mutex_lock(&table->lock);
    const int r = borrow_locked(table, fd, is_required);
    pthread_mutex_unlock(&table->lock);
    return r;
}

bool private_table_await_uses(PrivateTable *table, const struct timespec *deadline) {
    return private_table_is_current(table) ||
           (pthread_mutex_timedlock(&table->lock, deadline) == 0 &&
            pthread_mutex_unlock(&table->lock) == 0);
}

int private_table_borrow(PrivateTable *table, int fd) {
    return borrow(table, fd, false);
}

int private_table_require(PrivateTable *table, int fd) {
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
        r = table_worker_run(&table->worker, use_in_table, &(FileUse){fd, job, argument});
    pthread_mutex_unlock(&table->lock);
    return r;
}

bool private_table_owns_number(PrivateTable *table, int number) {
    pthread_mutex_lock(&table->lock);
    bool owned = table->channel.program_end.number == number &&
                 checked_fd_is_ours(&table->channel.program_end);
    for (size_t i = 0; i < table->count && !owned; i++)
        owned = table->copies[i].checked.number == number &&
                checked_fd_is_ours(&table->copies[i].checked);
    pthread_mutex_unlock(&table->lock);
    return owned;
}

void private_table_forget(PrivateTable *table, int fd) {
    if (!table)
        return;
    if (table_role() != TABLE_ROLE_WORKER)
        pthread_mutex_lock(&table->lock);
    Copy *copy = find_copy(table, fd);
    if (copy) {
        copy->fd = FORGOTTEN;
        table->has_forgotten = true;
    }
    if (table_role() != TABLE_ROLE_WORKER)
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
            checked_fd_close(&table->copies[i].checked);
    checked_fd_close(&table->channel.program_end);
}
