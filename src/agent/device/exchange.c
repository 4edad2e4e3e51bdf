/*
 * A signal can end the thread's ioctl at any point of the agent's work, and even after the answer
 * was sent. The kernel then repeats the ioctl, or the program sees EINTR and goes on from
 * `write_consumed`. Three rules keep a command from running twice and a return from being lost:
 *
 * 1. Commands are marked as consumed in the thread's structure just before they run. If the thread
 *    may have missed the mark, they are remembered, and skipped when they come again.
 * 2. Returns are kept until the answer has been sent, and go to the next read otherwise.
 * 3. A structure that comes back just as the agent has filled it is answered again at once.
 *
 * Binder ends a wait with EINTR even under SA_RESTART. So an ioctl that comes back while the agent
 * is still waiting for its first try gets EINTR instead of waiting again.
 *
 * SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV would keep signals out, but also from a thread that waits
 * for work, for as long as none comes.
 */
#include "agent/device/exchange.h"
#include "agent/device/commands.h"
#include "agent/seccomp/workers.h"
#include <errno.h>
#include <fcntl.h>

enum {
    READ_ROOM = 64 << 10,
    /* The endpoint tells apart an empty buffer, one with a BR_NOOP, and any fuller one. */
    READ_START_LIMIT = 2 * sizeof(uint32_t),
    /* A program may also mean to add to a buffer, and must then get to wait in the end. */
    MAX_REPEATS = 16,
};

typedef struct Exchange {
    ProgramThread *thread;
    const Notification *notification;
    ExchangeMemory *memory;
    uint64_t address;
    struct binder_write_read program; /* the thread's structure, as it will be left */
    bool may_read;                    /* its read buffer has proved writable */
    bool has_read;
} Exchange;

static MemoryRange structure_range(const Exchange *exchange, const struct binder_write_read *copy) {
    return (MemoryRange){exchange->address, copy, sizeof *copy};
}

/* Rule 1. As the kernel does, it also starts an empty read buffer with BR_NOOP. */
static int mark_consumed(Exchange *exchange, const CommandBatch *batch, bool reads_next) {
    static const uint32_t noop = BR_NOOP;
    struct binder_write_read marked = exchange->program;
    marked.write_consumed += batch ? batch->size : 0;
    const MemoryRange ranges[] = {
        structure_range(exchange, &marked),
        {marked.read_buffer, &noop, reads_next && marked.read_consumed == 0 ? sizeof noop : 0},
    };
    int r = notification_write(exchange->notification, ranges, ARRAY_SIZE(ranges));
    exchange->may_read = reads_next && r == 0;
    if (r == -EFAULT)
        r = notification_write(exchange->notification, ranges, 1);
    if (r == 0 && batch && !notification_is_valid(exchange->notification))
        buffer_append(&exchange->memory->unconfirmed, batch->original, batch->size);
    return r;
}

static void skip_unconfirmed(Exchange *exchange) {
    struct binder_write_read *program = &exchange->program;
    Buffer *unconfirmed = &exchange->memory->unconfirmed;
    uint8_t next[BATCH_ROOM];
    if (unconfirmed->size > 0 && unconfirmed->size <= sizeof next &&
        program->write_consumed < program->write_size &&
        notification_read(exchange->notification, program->write_buffer + program->write_consumed,
                          next, unconfirmed->size) == 0 &&
        memcmp(next, unconfirmed->data, unconfirmed->size) == 0)
        program->write_consumed += unconfirmed->size;
}

static bool has_unread(const ExchangeMemory *memory) {
    return memory->unread.size > 0 || memory->wants_looper;
}

static void note_blocking(const Exchange *exchange) {
    OpenDevice *device = exchange->thread->device;
    AUTO_CLOSE int copy =
        program_thread_copy_fd(exchange->thread, (int)exchange->notification->arguments[0]);
    const bool is_nonblocking = copy >= 0 && (fcntl(copy, F_GETFL) & O_NONBLOCK);
    if (is_nonblocking != device->is_nonblocking) {
        device->is_nonblocking = is_nonblocking;
        endpoint_set_nonblock(device->endpoint, is_nonblocking);
    }
}

/* Runs the batch, if any, and then reads into `unread` if `reads`. */
static int run(Exchange *exchange, const CommandBatch *batch, bool reads) {
    struct binder_write_read *program = &exchange->program;
    ExchangeMemory *memory = exchange->memory;
    uint32_t returns[READ_ROOM / sizeof(uint32_t)];
    struct binder_write_read own = {.write_size = batch ? batch->size : 0,
                                    .write_buffer = batch ? (uintptr_t)batch->copy : 0};
    const size_t start = MIN(program->read_consumed, READ_START_LIMIT);
    returns[0] = BR_NOOP;
    if (reads) {
        const uint64_t room = program->read_size - MIN(program->read_consumed, program->read_size);
        own.read_buffer = (uintptr_t)returns;
        own.read_consumed = start;
        own.read_size = start + MIN(room, sizeof returns - start);
        note_blocking(exchange);
        /* The thread that would end this wait may be waiting for a receiver. */
        if (workers_are_contended())
            workers_hand_over();
    }
    const int r = endpoint_ioctl(exchange->thread->device->endpoint, BINDER_WRITE_READ, &own);
    program->write_consumed += own.write_consumed;
    if (batch && own.write_consumed < batch->size)
        memory->unconfirmed.size = MIN(memory->unconfirmed.size, own.write_consumed);
    if (r < 0 && own.write_consumed < own.write_size && r != -EINTR && r != -EAGAIN)
        program->read_consumed = 0;
    if (r == -EINTR && reads && program_thread_has_returned(exchange->thread)) {
        memory->address = exchange->address;
        memory->written = *program;
        memory->was_interrupted = true;
    }
    if (r < 0 || !reads)
        return r;
    const size_t first = start ?: sizeof(uint32_t);
    exchange->has_read = true;
    memory->wants_looper = returns[0] == BR_SPAWN_LOOPER;
    return buffer_append(&memory->unread, (uint8_t *)returns + first, own.read_consumed - first);
}

static bool wants_read(const Exchange *exchange) {
    return exchange->program.read_size > 0 && !has_unread(exchange->memory);
}

/* Returns 1 if more commands should follow. The last batch reads in the same step. */
static int write_batch(Exchange *exchange) {
    struct binder_write_read *program = &exchange->program;
    CLEANUP(command_batch_deinit) CommandBatch batch;
    command_batch_init(&batch, exchange->thread, program->write_buffer + program->write_consumed,
                       program->write_size - program->write_consumed);
    const uint64_t end = program->write_consumed + batch.size;
    const bool is_last = end >= program->write_size;
    if (!notification_is_valid(exchange->notification))
        return -EINTR;
    exchange->memory->unconfirmed.size = 0;
    int r = mark_consumed(exchange, &batch, is_last && wants_read(exchange));
    if (r == 0)
        r = run(exchange, &batch, exchange->may_read);
    if (r < 0 || program->write_consumed < end)
        return r;
    if (batch.error < 0)
        program->read_consumed = 0;
    return batch.error ?: !is_last;
}

static int write_and_read(Exchange *exchange) {
    const struct binder_write_read *program = &exchange->program;
    const uint64_t consumed = program->write_consumed;
    int r = 0;
    skip_unconfirmed(exchange);
    if (program->write_consumed != consumed)
        r = mark_consumed(exchange, NULL, false);
    if (r < 0 || !notification_is_valid(exchange->notification))
        return r ?: -EINTR;
    exchange->memory->unconfirmed.size = 0;
    for (r = program->write_consumed<program->write_size; r> 0;)
        r = write_batch(exchange);
    if (r < 0 || exchange->has_read || has_unread(exchange->memory))
        return r;
    if (program->read_size == 0)
        return program->write_size == 0 ? run(exchange, NULL, false) : 0;
    r = mark_consumed(exchange, NULL, true);
    if (r == 0)
        r = exchange->may_read ? run(exchange, NULL, true) : -EFAULT;
    return r;
}

/* How many bytes of whole returns fit. */
static size_t count_fitting(const Buffer *returns, uint64_t room) {
    size_t size = 0;
    while (size < returns->size) {
        uint32_t command;
        memcpy(&command, returns->data + size, sizeof command);
        if (size + sizeof command + _IOC_SIZE(command) > room)
            break;
        size += sizeof command + _IOC_SIZE(command);
    }
    return size;
}

static int write_back(Exchange *exchange, bool with_returns) {
    struct binder_write_read *program = &exchange->program;
    ExchangeMemory *memory = exchange->memory;
    const uint32_t head = memory->wants_looper ? BR_SPAWN_LOOPER : BR_NOOP;
    MemoryRange ranges[] = {{0}, {0}, structure_range(exchange, program)};
    struct binder_write_read before = *program;
    if (with_returns) {
        const uint64_t start = program->read_consumed ?: sizeof head;
        memory->delivered =
            count_fitting(&memory->unread, program->read_size - MIN(start, program->read_size));
        if (program->read_consumed == 0 || memory->wants_looper)
            ranges[0] = (MemoryRange){program->read_buffer, &head, sizeof head};
        ranges[1] =
            (MemoryRange){program->read_buffer + start, memory->unread.data, memory->delivered};
        program->read_consumed = start + memory->delivered;
    }
    const int r = notification_write(exchange->notification, ranges, ARRAY_SIZE(ranges));
    if (r == 0 && with_returns) {
        memory->address = exchange->address;
        memory->written = *program;
    } else if (r == -EFAULT) {
        const MemoryRange range = structure_range(exchange, &before);
        notification_write(exchange->notification, &range, 1);
    }
    return r;
}

/* Rule 2. */
static void answer_with_returns(const Exchange *exchange) {
    ExchangeMemory *memory = exchange->memory;
    if (notification_answer(exchange->notification, 0) < 0)
        return;
    memory->unread.size -= memory->delivered;
    if (memory->unread.size > 0)
        memmove(memory->unread.data, memory->unread.data + memory->delivered, memory->unread.size);
    memory->delivered = 0;
    memory->wants_looper = false;
    memory->repeats++;
}

/* Rule 3. */
static bool is_repeat(const Exchange *exchange) {
    const ExchangeMemory *memory = exchange->memory;
    return memory->address == exchange->address && memory->repeats < MAX_REPEATS &&
           memcmp(&memory->written, &exchange->program, sizeof memory->written) == 0;
}

void exchange_serve(ProgramThread *thread, uint64_t address) {
    Exchange exchange = {thread, thread->notification, &thread->exchange, .address = address};
    int r = notification_read(exchange.notification, address, &exchange.program,
                              sizeof exchange.program);
    if (r < 0 || !notification_is_valid(exchange.notification)) {
        notification_answer(exchange.notification, r);
        return;
    }
    const bool repeats = is_repeat(&exchange);
    if (repeats && !exchange.memory->was_interrupted) {
        answer_with_returns(&exchange);
        return;
    }
    exchange.memory->must_not_wait = repeats;
    exchange.memory->was_interrupted = false;
    exchange.memory->address = 0;
    exchange.memory->repeats = 0;
    r = write_and_read(&exchange);
    const bool with_returns = r == 0 && exchange.program.read_size > 0;
    const int written = write_back(&exchange, with_returns);
    if (written < 0)
        r = written;
    if (r == 0 && with_returns)
        answer_with_returns(&exchange);
    else
        notification_answer(exchange.notification, r);
}
