#include "conformance/harness/steps.h"

#include "conformance/harness/census.h"
#include "conformance/harness/check.h"
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

/* Uses no ioctl, since a thread's first one is special. */
static long open_task(Actor *self) {
    RawDevice *device = &self->device;
    device->fd = open(self->pointer, O_RDWR | (int)self->number);
    if (device->fd < 0 || device->map_size == 0)
        return or_errno(device->fd);
    device->map =
        mmap(NULL, device->map_size, PROT_READ, MAP_PRIVATE | MAP_NORESERVE, device->fd, 0);
    return device->map == MAP_FAILED ? -errno : 0;
}

void open_device(Actor *actor, const char *path, int flags, size_t map_size) {
    actor->device = (RawDevice){.map_size = map_size};
    const long result = actor_run(actor, open_task, flags, share(path, strlen(path) + 1));
    if (result < 0)
        fail_because("%s cannot open and map %s: %s", actor->name, path, strerror((int)-result));
}

static long unmap_task(Actor *self) {
    return or_errno(munmap(self->device.map, self->device.map_size));
}

void unmap_device(Actor *actor) {
    note("%s unmaps", actor->name);
    assert_int_equal(actor_run(actor, unmap_task, 0, NULL), 0);
}

static long close_task(Actor *self) {
    raw_close(&self->device);
    return 0;
}

void close_device(Actor *actor) {
    note("%s unmaps and closes", actor->name);
    actor_run(actor, close_task, 0, NULL);
}

Actor *new_process_on(const char *name, const char *path, size_t map_size) {
    Actor *actor = actor_spawn(name);
    open_device(actor, path, O_CLOEXEC, map_size);
    put(actor, BC_ENTER_LOOPER, NULL);
    return actor;
}

Actor *new_process(const char *name) {
    return new_process_on(name, BINDER_PATH, RAW_MAP_SIZE);
}

Actor *new_looper(Actor *sibling, const char *name) {
    Actor *actor = actor_add_thread(sibling, name);
    put(actor, BC_ENTER_LOOPER, NULL);
    return actor;
}

void end_process(Actor *actor) {
    const long opens = census_opens();
    assert_true(opens > 0);
    actor_kill(actor);
    census_await_opens(opens - 1);
}

static long control_task(Actor *self) {
    return or_errno(ioctl(self->device.fd, (unsigned long)self->number, self->pointer));
}

long control(Actor *actor, unsigned long request, void *argument) {
    return actor_run(actor, control_task, (long)request, argument);
}

long write_read_task(Actor *self) {
    return or_errno(ioctl(self->device.fd, BINDER_WRITE_READ, self->pointer));
}

void commands_add(Commands *commands, uint32_t command, const void *argument) {
    const size_t size = _IOC_SIZE(command);
    assert_true(commands->size + sizeof(command) + size <= sizeof(commands->bytes));
    memcpy(commands->bytes + commands->size, &command, sizeof(command));
    if (argument)
        memcpy(commands->bytes + commands->size + sizeof(command), argument, size);
    commands->size += sizeof(command) + size;
}

struct binder_write_read *new_exchange(const Commands *commands, size_t read_size) {
    return SHARE(struct binder_write_read, .write_size = commands ? commands->size : 0,
                 .write_buffer = commands ? (uintptr_t)share(commands->bytes, commands->size) : 0,
                 .read_size = read_size, .read_buffer = (uintptr_t)share(NULL, read_size));
}

long try_put(Actor *actor, uint32_t command, const void *argument) {
    Commands commands = {0};
    commands_add(&commands, command, argument);
    struct binder_write_read *exchange = new_exchange(&commands, 0);
    note("%s writes %s", actor->name, command_name(command));
    const long result = control(actor, BINDER_WRITE_READ, exchange);
    if (exchange->write_consumed != (result == 0 ? commands.size : 0))
        fail_because("%s: %llu of %zu bytes consumed, with the result %ld", actor->name,
                     exchange->write_consumed, commands.size, result);
    return result;
}

void put(Actor *actor, uint32_t command, const void *argument) {
    const long result = try_put(actor, command, argument);
    if (result != 0)
        fail_because("%s: the write failed: %s", actor->name, strerror((int)-result));
}

void put_handle(Actor *actor, uint32_t command, uint32_t handle) {
    put(actor, command, &handle);
}

void put_cookie(Actor *actor, uint32_t command, binder_uintptr_t cookie) {
    put(actor, command, &cookie);
}

void put_node(Actor *actor, uint32_t command, binder_uintptr_t pointer) {
    put(actor, command, &(struct binder_ptr_cookie){pointer, COOKIE_OF(pointer)});
}

void put_watch(Actor *actor, uint32_t command, uint32_t handle, binder_uintptr_t cookie) {
    put(actor, command, &(struct binder_handle_cookie){handle, cookie});
}

RawTransaction transaction_of(uint32_t handle, uint32_t code, uint32_t flags,
                              const RawParcel *parcel) {
    return raw_transaction(handle, code, flags, parcel ? share(parcel, sizeof(*parcel)) : NULL);
}

RawTransaction transaction_of_size(uint32_t handle, uint32_t flags, size_t size) {
    uint8_t *bytes = share(NULL, size);
    /* A prime stride marks every page differently, at little cost under emulation. */
    for (size_t i = 0; i<size; i += size> 4096 ? 251 : 1)
        bytes[i] = (uint8_t)(i % 241 + 1);
    return raw_plain_transaction(handle, 0, flags, bytes, size);
}

RawTransaction transaction_of_objects(const void *objects, size_t count) {
    const size_t size = sizeof(struct flat_binder_object);
    binder_size_t *offsets = share(NULL, count * sizeof(*offsets));
    for (size_t i = 0; i < count; i++)
        offsets[i] = i * size;
    RawTransaction call = raw_plain_transaction(0, 0, 0, objects, count * size);
    call.offsets_size = count * sizeof(*offsets);
    call.data.ptr.offsets = (uintptr_t)offsets;
    return call;
}

void send_call(Actor *actor, uint32_t handle, uint32_t code, uint32_t flags,
               const RawParcel *parcel) {
    const RawTransaction call = transaction_of(handle, code, flags, parcel);
    put(actor, BC_TRANSACTION, &call);
}

void send_reply(Actor *actor, const RawParcel *parcel) {
    const RawTransaction reply = transaction_of(0, 0, 0, parcel);
    put(actor, BC_REPLY, &reply);
}

static long read_task(Actor *self) {
    const int fd = self->device.fd;
    const bool trying = self->number && !(fcntl(fd, F_GETFL) & O_NONBLOCK);
    if (trying)
        assert_return_code(fcntl(fd, F_SETFL, O_NONBLOCK), errno);
    const long result = or_errno(ioctl(fd, BINDER_WRITE_READ, &self->exchange));
    if (trying)
        assert_return_code(fcntl(fd, F_SETFL, 0), errno);
    return result;
}

static bool has_returns(const Actor *actor) {
    return actor->input_position < actor->exchange.read_consumed;
}

static void begin_read(Actor *actor, bool trying) {
    if (has_returns(actor))
        fail_because("%s has read more than the test expected", actor->name);
    actor->exchange = (struct binder_write_read){.read_size = sizeof(actor->input),
                                                 .read_buffer = (uintptr_t)actor->input};
    actor->input_position = 0;
    actor->reading = true;
    actor_begin(actor, read_task, trying, NULL);
}

/* Completes the read that has been begun, or makes one. False on EAGAIN. */
static bool read_once(Actor *actor, bool trying, const char *waiting_for) {
    if (!actor->reading)
        begin_read(actor, trying);
    const long result = actor_finish(actor, waiting_for);
    actor->reading = false;
    if (result != 0 && !(trying && result == -EAGAIN))
        fail_because("%s: the read failed: %s", actor->name, strerror((int)-result));
    return result == 0;
}

void begin_waiting(Actor *actor) {
    note("%s waits", actor->name);
    begin_read(actor, false);
    actor_await_sleep(actor);
}

void adopt_returns(Actor *actor, const struct binder_write_read *exchange) {
    assert_false(has_returns(actor));
    assert_true(exchange->read_consumed <= sizeof(actor->input));
    memcpy(actor->input, (void *)(uintptr_t)exchange->read_buffer, exchange->read_consumed);
    actor->exchange.read_consumed = exchange->read_consumed;
    actor->input_position = 0;
}

static size_t decode(const Actor *actor, size_t position, RawReturn *item) {
    const size_t length =
        raw_decode(actor->input + position, actor->exchange.read_consumed - position, item);
    if (length == 0)
        fail_because("%s: the read ends inside a return", actor->name);
    return length;
}

static long copy_parcel_task(Actor *self) {
    Message *message = self->pointer;
    RawParcel *parcel = &message->parcel;
    const RawTransaction *header = &message->header;
    parcel->size = MIN(header->data_size, sizeof(parcel->data));
    parcel->n_objects = MIN(header->offsets_size / sizeof(binder_size_t), RAW_PARCEL_OBJECTS);
    memcpy(parcel->data, raw_data(header), parcel->size);
    memcpy(parcel->offsets, (void *)(uintptr_t)header->data.ptr.offsets,
           parcel->n_objects * sizeof(binder_size_t));
    return 0;
}

static Message describe(Actor *actor, const RawReturn *item) {
    const size_t size = _IOC_SIZE(item->command);
    Message message = {.command = item->command};
    if (size >= sizeof(RawTransaction)) {
        message.header = item->transaction;
        message.label = item->command == BR_TRANSACTION_SEC_CTX ? item->labelled.secctx : 0;
        Message *filled = share(&message, sizeof(message));
        actor_run(actor, copy_parcel_task, 0, filled);
        message = *filled;
    } else if (item->command == BR_FROZEN_BINDER) {
        uint32_t is_frozen;
        memcpy(&is_frozen, &item->node.cookie, sizeof(is_frozen));
        message.cookie = item->cookie;
        message.is_frozen = is_frozen;
    } else if (size == sizeof(item->node)) {
        message.pointer = item->node.ptr;
        message.cookie = item->node.cookie;
    } else if (size == sizeof(item->cookie)) {
        message.cookie = item->cookie;
    }
    return message;
}

bool next_already_read(Actor *actor, Message *message) {
    while (!actor->reading && has_returns(actor)) {
        RawReturn item;
        actor->input_position += decode(actor, actor->input_position, &item);
        if (item.command != BR_NOOP) {
            note("%s reads %s", actor->name, command_name(item.command));
            *message = describe(actor, &item);
            return true;
        }
    }
    return false;
}

static bool next(Actor *actor, bool trying, const char *waiting_for, Message *message) {
    while (!next_already_read(actor, message)) {
        check_time(actor->name, waiting_for);
        if (!read_once(actor, trying, waiting_for))
            return false;
    }
    return true;
}

bool try_next(Actor *actor, Message *message) {
    return next(actor, true, "EAGAIN", message);
}

Message expect(Actor *actor, uint32_t command) {
    Message message = {0};
    next(actor, false, command_name(command), &message);
    if (message.command != command)
        fail_because("%s should have read %s", actor->name, command_name(command));
    return message;
}

void expect_node(Actor *actor, uint32_t command, binder_uintptr_t pointer) {
    const Message message = expect(actor, command);
    if (message.pointer != pointer || message.cookie != COOKIE_OF(pointer))
        fail_because("it names node %#llx with cookie %#llx, not node %#llx", message.pointer,
                     message.cookie, pointer);
}

void expect_cookie(Actor *actor, uint32_t command, binder_uintptr_t cookie) {
    const Message message = expect(actor, command);
    if (message.cookie != cookie)
        fail_because("its cookie is %#llx, not %#llx", message.cookie, cookie);
}

/* Any question will do: the broker takes all processes' requests in the order of their sending. */
void settle(Actor *actor) {
    if (!driver_is_kernel())
        control(actor, BINDER_GET_FROZEN_INFO, SHARE(struct binder_frozen_status_info, 0));
}

void expect_nothing(Actor *actor) {
    Message message;
    settle(actor);
    if (try_next(actor, &message))
        fail_because("%s should have nothing to read", actor->name);
    note("%s has nothing to read", actor->name);
}

void expect_read(Actor *actor, const uint32_t *commands, size_t count) {
    read_once(actor, false, command_name(commands[count - 1]));
    size_t seen = 0;
    bool same = true;
    for (size_t position = 0; position < actor->exchange.read_consumed; seen++) {
        RawReturn item;
        position += decode(actor, position, &item);
        note("%s has in one read %s", actor->name, command_name(item.command));
        same = same && seen < count && item.command == commands[seen];
    }
    if (!same || seen != count)
        fail_because("%s should have read %zu returns at once, ending in %s", actor->name, count,
                     command_name(commands[count - 1]));
    if (commands[0] == BR_NOOP)
        actor->input_position = sizeof(uint32_t);
}

struct binder_extended_error take_error(Actor *actor) {
    struct binder_extended_error *error = SHARE(struct binder_extended_error, 0);
    assert_int_equal(control(actor, BINDER_GET_EXTENDED_ERROR, error), 0);
    return *error;
}

void expect_failure(Actor *actor, uint32_t command, int error) {
    expect(actor, command);
    const struct binder_extended_error cause = take_error(actor);
    if (cause.command != command || cause.param != -error)
        fail_because("the extended error is %s with %d, and should be %s with %d (%s)",
                     command_name(cause.command), cause.param, command_name(command), -error,
                     strerror(error));
}

void free_buffer(Actor *actor, const Message *message) {
    put(actor, BC_FREE_BUFFER, &message->header.data.ptr.buffer);
}

typedef struct Copy {
    const void *from;
    void *to;
} Copy;

static long copy_task(Actor *self) {
    const Copy *copy = self->pointer;
    memcpy(copy->to, copy->from, self->number);
    return 0;
}

void *peek(Actor *actor, binder_uintptr_t address, size_t size) {
    Copy *copy = SHARE(Copy, .from = (void *)(uintptr_t)address, .to = share(NULL, size));
    actor_run(actor, copy_task, (long)size, copy);
    return copy->to;
}

struct flat_binder_object object_in(const Message *message, size_t index) {
    const RawTransaction copy = raw_transaction(0, 0, 0, &message->parcel);
    struct flat_binder_object object;
    if (!raw_get_object(&copy, index, &object, sizeof(object)))
        fail_because("the transaction has no object number %zu", index);
    return object;
}
