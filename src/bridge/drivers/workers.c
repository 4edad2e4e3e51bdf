#include "bridge/drivers/workers.h"
#include "base/thread.h"
#include "bridge/drivers/kernel-fd-arrays.h"
#include "bridge/drivers/kernel-inner-parcel.h"
#include "bridge/util/memory.h"
#include <fcntl.h>
#include <poll.h>
#include <stdatomic.h>
#include <sys/eventfd.h>

enum {
    /* Each is in the pipe once at most, and a pipe holds twice as many pointers. */
    MAX_WORKERS = 4096,
    STACK_SIZE = 128 << 10,
};

static int make_ioctl(int fd, uint32_t code, void *argument) {
    Device device = {.fd = fd};
    return code == BINDER_WRITE_READ ? device_try(&device, argument)
                                     : device_ioctl(&device, code, argument);
}

void worker_report_ready(Worker *worker) {
    if (!atomic_exchange(&worker->is_reported, true) &&
        write(worker->workers->ready[1], &worker, sizeof(Worker *)) < 0)
        atomic_store(&worker->is_reported, false);
}

static void *worker_main(void *argument) {
    Worker *worker = argument;
    struct pollfd fds[2] = {{.fd = worker->doorbell, .events = POLLIN},
                            {.fd = -1, .events = POLLIN}};
    for (;;) {
        eventfd_t rung;
        if (poll(fds, ARRAY_SIZE(fds), -1) <= 0)
            continue;
        fds[1].fd = -1;
        if (!fds[0].revents || eventfd_read(worker->doorbell, &rung) < 0) {
            worker_report_ready(worker);
            continue;
        }
        if (worker->request.quits)
            return NULL;
        if (worker->request.job)
            worker->request.job(worker, worker->request.argument);
        const int r = worker->request.code ? make_ioctl(worker->request.fd, worker->request.code,
                                                        worker->request.argument)
                                           : 0;
        if (r == -EAGAIN && worker->request.watches)
            fds[1].fd = worker->request.fd;
        worker->request.result = r;
        sem_post(&worker->done);
    }
}

static int finish_request(Worker *worker) {
    if (worker->is_running)
        while (sem_wait(&worker->done) < 0)
            continue;
    worker->is_running = false;
    return worker->request.result;
}

static void start_request(Worker *worker, WorkerJob *job, uint32_t code, void *argument,
                          bool watches) {
    finish_request(worker);
    worker->request.job = job;
    worker->request.fd = worker->fd;
    worker->request.code = code;
    worker->request.argument = argument;
    worker->request.watches = watches;
    worker->is_running = true;
    worker->is_watching = watches;
    eventfd_write(worker->doorbell, 1);
}

void worker_run(Worker *worker, WorkerJob *job, void *argument) {
    start_request(worker, job, 0, argument, false);
    finish_request(worker);
}

int worker_ioctl(Worker *worker, uint32_t code, void *argument) {
    start_request(worker, NULL, code, argument, false);
    return finish_request(worker);
}

void worker_write(Worker *worker, uint32_t command, const void *argument) {
    CommandBuffer buffer;
    struct binder_write_read exchange = exchange_for_command(&buffer, command, argument);
    /* What becomes of a transaction is told by a return. */
    (void)worker_ioctl(worker, BINDER_WRITE_READ, &exchange);
}

void open_write(int fd, uint32_t command, const void *argument) {
    binder_uintptr_t freed = 0;
    if (command == BC_FREE_BUFFER) {
        freed = inner_parcel_release(*(const binder_uintptr_t *)argument);
        if (fd_arrays_free_buffer(fd, freed))
            return;
        argument = &freed;
    }
    CommandBuffer buffer;
    struct binder_write_read exchange = exchange_for_command(&buffer, command, argument);
    (void)make_ioctl(fd, BINDER_WRITE_READ, &exchange);
}

void commands_add(Buffer *commands, uint32_t command, const void *argument) {
    if (buffer_append(commands, &command, sizeof command) < 0 ||
        (argument && buffer_append(commands, argument, _IOC_SIZE(command)) < 0))
        memory_exhausted();
}

int commands_flush(Buffer *commands, int fd, ReturnBuffer *returns) {
    struct binder_write_read exchange = {0};
    if (returns)
        exchange = exchange_for_returns(returns);
    else if (commands->size == 0)
        return 0;
    exchange.write_buffer = (uintptr_t)commands->data;
    exchange.write_size = commands->size;
    commands->size = 0;
    const int r = device_ioctl(&(Device){.fd = fd}, BINDER_WRITE_READ, &exchange);
    if (returns)
        returns->size = exchange.read_consumed;
    return r;
}

/* `worker` is NULL for the calling thread. */
static int read_return(Worker *worker, int fd, ReturnBuffer *returns, DriverReturn *item,
                       bool watches) {
    while (!return_buffer_take(returns, item)) {
        struct binder_write_read exchange = exchange_for_returns(returns);
        if (worker && worker->must_enter_looper) {
            static const uint32_t enter = BC_ENTER_LOOPER;
            exchange.write_buffer = (uintptr_t)&enter;
            exchange.write_size = sizeof enter;
            worker->must_enter_looper = false;
        }
        if (worker)
            start_request(worker, NULL, BINDER_WRITE_READ, &exchange, watches);
        const int r =
            worker ? finish_request(worker) : make_ioctl(fd, BINDER_WRITE_READ, &exchange);
        if (r < 0)
            return r;
        returns->size = exchange.read_consumed;
    }
    if (item->command == BR_TRANSACTION || item->command == BR_REPLY)
        fd_arrays_note(&item->transaction);
    const uint32_t acknowledgement = driver_return_acknowledgement(item);
    if (acknowledgement)
        open_write(fd, acknowledgement, &item->node);
    return 0;
}

int worker_read(Worker *worker, DriverReturn *item, bool watches) {
    return read_return(worker, worker->fd, &worker->returns, item, watches);
}

int open_read(int fd, ReturnBuffer *returns, DriverReturn *item) {
    return read_return(NULL, fd, returns, item, false);
}

static void worker_free(Worker *worker) {
    sem_destroy(&worker->done);
    fd_close(&worker->doorbell);
    free(worker);
}

static Worker *worker_new(Workers *workers) {
    if (workers->count == MAX_WORKERS)
        return NULL;
    Worker *worker = memory_zeroed(sizeof *worker);
    worker->workers = workers;
    worker->doorbell = eventfd(0, EFD_CLOEXEC);
    sem_init(&worker->done, 0, 0);
    if (worker->doorbell < 0 ||
        thread_start(&worker->thread, STACK_SIZE, worker_main, worker) < 0) {
        worker_free(worker);
        return NULL;
    }
    list_append(&workers->all, &worker->of_all);
    workers->count++;
    return worker;
}

Worker *worker_take(Workers *workers, WorkerRole role, void *user, int fd) {
    Worker *worker = LIST_POP(&workers->idle, Worker, of_idle);
    if (!worker)
        worker = worker_new(workers);
    if (worker) {
        worker->role = role;
        worker->user = user;
        worker->fd = fd;
        worker->returns.size = 0;
        worker->must_enter_looper = role != WORKER_DRIVER_THREAD;
    }
    return worker;
}

void worker_put_back(Worker *worker, bool exits) {
    worker->role = WORKER_IDLE;
    worker->user = NULL;
    if (exits) {
        /* Nobody waits for it: after polling, the kernel takes a grace period over this. */
        start_request(worker, NULL, BINDER_THREAD_EXIT, NULL, false);
        list_append(&worker->workers->idle, &worker->of_idle);
        return;
    }
    /* Watching an open keeps it from closing. */
    if (worker->is_watching)
        worker_ioctl(worker, 0, NULL);
    list_prepend(&worker->workers->idle, &worker->of_idle);
}

Worker *workers_next_ready(Workers *workers) {
    Worker *worker;
    if (read(workers->ready[0], &worker, sizeof(Worker *)) != sizeof(Worker *))
        return NULL;
    atomic_store(&worker->is_reported, false);
    return worker;
}

int workers_init(Workers *workers) {
    *workers = (Workers){.ready = {-1, -1}};
    list_init(&workers->all);
    list_init(&workers->idle);
    return pipe2(workers->ready, O_CLOEXEC | O_NONBLOCK) < 0 ? -errno : 0;
}

void workers_deinit(Workers *workers) {
    for (Worker *worker; (worker = LIST_POP(&workers->all, Worker, of_all));) {
        finish_request(worker);
        worker->request.quits = true;
        eventfd_write(worker->doorbell, 1);
        pthread_join(worker->thread, NULL);
        worker_free(worker);
    }
    fd_close(&workers->ready[0]);
    fd_close(&workers->ready[1]);
}
