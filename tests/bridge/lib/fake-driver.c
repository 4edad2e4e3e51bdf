#include "bridge/lib/fake-driver.h"
#include "bridge/objects/object.h"

typedef struct Queued {
    List entry;
    DriverReturn item;
    void *tag;
} Queued;

typedef struct FakeBuffer {
    List entry;
    struct binder_transaction_data transaction;
    uint8_t bytes[];
} FakeBuffer;

static FakeDriver *fake_of(Driver *driver) {
    return CONTAINER_OF(driver, FakeDriver, base);
}

static FakeThread *thread_of(DriverThread *thread) {
    return CONTAINER_OF(thread, FakeThread, base);
}

static DriverReturn *enqueue(List *list, uint32_t command, void *tag) {
    Queued *queued = memory_zeroed(sizeof *queued);
    queued->item.command = command;
    queued->tag = tag;
    list_append(list, &queued->entry);
    return &queued->item;
}

static void clear_queue(List *list) {
    for (Queued *queued; (queued = LIST_POP(list, Queued, entry));)
        free(queued);
}

struct flat_binder_object fake_handle_object(uint32_t handle, bool strong) {
    struct flat_binder_object object = {.hdr.type =
                                            strong ? BINDER_TYPE_HANDLE : BINDER_TYPE_WEAK_HANDLE};
    object.handle = handle;
    return object;
}

FakeProxy *fake_proxy(FakeDriver *driver, uint64_t number) {
    static const FakeProxy unknown;
    while (driver->proxies.size <= number * sizeof unknown)
        REQUIRE(buffer_append(&driver->proxies, &unknown, sizeof unknown) == 0);
    return (FakeProxy *)driver->proxies.data + number;
}

static void report(FakeDriver *driver, uint64_t number, bool strong, bool is_held) {
    static const uint32_t commands[2][2] = {{BR_DECREFS, BR_INCREFS}, {BR_RELEASE, BR_ACQUIRE}};
    FakeProxy *proxy = fake_proxy(driver, number);
    if (proxy->reported[strong] != is_held)
        enqueue(&driver->notices, commands[strong][is_held], NULL)->node.ptr = number;
    proxy->reported[strong] = is_held;
}

void fake_hold(FakeDriver *driver, uint64_t number, bool strong, int change) {
    FakeProxy *proxy = fake_proxy(driver, number);
    proxy->holders[strong] += change;
    REQUIRE(proxy->holders[strong] >= 0);
    report(driver, number, true, proxy->holders[true] > 0);
    report(driver, number, false, proxy->holders[true] + proxy->holders[false] > 0);
}

void fake_kill(FakeDriver *driver, uint32_t number) {
    FakeHandle *handle = &driver->handles[number];
    if (handle->cookie && !handle->is_dead)
        enqueue(&driver->work, BR_DEAD_BINDER, NULL)->cookie = handle->cookie;
    handle->is_dead = true;
}

static bool is_proxy(uint32_t type) {
    return type == BINDER_TYPE_BINDER || type == BINDER_TYPE_WEAK_BINDER;
}

static void hold_for_buffer(FakeDriver *driver, const FakeBuffer *buffer, int change) {
    const struct binder_transaction_data *transaction = &buffer->transaction;
    if (transaction->target.ptr)
        fake_hold(driver, transaction->target.ptr, true, change);
    for (size_t i = 0; i < transaction_count_objects(transaction); i++) {
        struct flat_binder_object object;
        const uint32_t type = transaction_get_object(transaction, i, &object, sizeof object);
        if (is_proxy(type))
            fake_hold(driver, object.binder, flat_is_strong(type), change);
    }
}

static struct binder_transaction_data copy_parcel(FakeDriver *driver,
                                                  const struct binder_transaction_data *from) {
    const size_t data_room = ALIGN_UP(from->data_size, 8);
    FakeBuffer *buffer = memory_zeroed(sizeof *buffer + data_room + from->offsets_size);
    buffer->transaction = *from;
    buffer->transaction.data.ptr.buffer = (uintptr_t)buffer->bytes;
    buffer->transaction.data.ptr.offsets = (uintptr_t)(buffer->bytes + data_room);
    if (from->data_size > 0)
        memcpy(buffer->bytes, (const void *)from->data.ptr.buffer, from->data_size);
    if (from->offsets_size > 0)
        memcpy(buffer->bytes + data_room, (const void *)from->data.ptr.offsets, from->offsets_size);
    list_append(&driver->buffers, &buffer->entry);
    hold_for_buffer(driver, buffer, 1);
    return buffer->transaction;
}

void fake_call(FakeDriver *driver, FakeThread *thread, const struct binder_transaction_data *call,
               void *tag) {
    const struct binder_transaction_data copy = copy_parcel(driver, call);
    enqueue(thread ? &thread->returns : &driver->work, BR_TRANSACTION, tag)->transaction = copy;
}

void fake_reply(FakeThread *thread, const struct binder_transaction_data *reply) {
    REQUIRE(thread->depth > 0);
    thread->depth--;
    if (reply) {
        const struct binder_transaction_data copy =
            copy_parcel(fake_of(thread->base.driver), reply);
        enqueue(&thread->returns, BR_REPLY, NULL)->transaction = copy;
    } else {
        enqueue(&thread->returns, BR_DEAD_REPLY, NULL);
    }
}

static DriverThread *thread_new(Driver *driver, void *owner) {
    FakeThread *thread = memory_resize(NULL, sizeof *thread);
    memset(thread, 0, offsetof(FakeThread, stack));
    thread->base.driver = driver;
    thread->owner = owner;
    thread->depth = 0;
    list_init(&thread->returns);
    list_append(&fake_of(driver)->threads, &thread->entry);
    return &thread->base;
}

static void thread_free(DriverThread *base) {
    FakeDriver *driver = fake_of(base->driver);
    FakeThread *thread = thread_of(base);
    if (thread->depth == 1)
        driver->on_reply(driver, thread->stack[0], NULL);
    clear_queue(&thread->returns);
    list_unlink(&thread->entry);
    free(thread);
}

static void check_objects(FakeDriver *driver, const struct binder_transaction_data *transaction) {
    for (size_t i = 0; i < transaction_count_objects(transaction); i++) {
        struct flat_binder_object object;
        const uint32_t type = transaction_get_object(transaction, i, &object, sizeof object);
        if (is_proxy(type))
            REQUIRE(object.binder >= DRIVER_FIRST_PROXY &&
                    !fake_proxy(driver, object.binder)->is_retired);
        if (type == BINDER_TYPE_HANDLE || type == BINDER_TYPE_WEAK_HANDLE)
            REQUIRE(object.handle < FAKE_HANDLES &&
                    driver->handles[object.handle].counts[flat_is_strong(type)] > 0);
    }
}

static uint32_t send_call(FakeDriver *driver, FakeThread *thread, const FakeTransaction *call,
                          uid_t uid) {
    const FakeHandle *target = &driver->handles[call->transaction_data.target.handle];
    REQUIRE(target->counts[true] > 0);
    if (target->is_dead)
        return BR_DEAD_REPLY;
    void *tag = driver->on_call(driver, thread, call, uid);
    thread->error = tag ? 0 : driver->refusal;
    if (tag && !(call->transaction_data.flags & TF_ONE_WAY))
        thread->stack[thread->depth++] = tag;
    return tag ? BR_TRANSACTION_COMPLETE : BR_FAILED_REPLY;
}

static void send_transaction(DriverThread *base, uint32_t command,
                             const FakeTransaction *transaction, uid_t uid) {
    FakeDriver *driver = fake_of(base->driver);
    FakeThread *thread = thread_of(base);
    uint32_t outcome = BR_TRANSACTION_COMPLETE;
    check_objects(driver, &transaction->transaction_data);
    if (command == BC_TRANSACTION_SG) {
        outcome = send_call(driver, thread, transaction, uid);
    } else {
        REQUIRE(thread->depth > 0);
        driver->on_reply(driver, thread->stack[--thread->depth], transaction);
    }
    enqueue(&thread->returns, outcome, NULL);
}

static int take(FakeThread *thread, List *own, DriverReturn *item) {
    Queued *queued = LIST_POP(&fake_of(thread->base.driver)->notices, Queued, entry);
    if (!queued)
        queued = LIST_POP(own, Queued, entry);
    thread->is_waiting = !queued;
    thread->is_accepting = own != &thread->returns;
    if (!queued)
        return -EAGAIN;
    *item = queued->item;
    if (item->command == BR_TRANSACTION && !(item->transaction.flags & TF_ONE_WAY))
        thread->stack[thread->depth++] = queued->tag;
    free(queued);
    return 0;
}

static int receive(DriverThread *thread, DriverReturn *item) {
    return take(thread_of(thread), &thread_of(thread)->returns, item);
}

static int accept_work(DriverThread *thread, DriverReturn *item) {
    REQUIRE(thread_of(thread)->depth == 0 && list_is_empty(&thread_of(thread)->returns));
    return take(thread_of(thread), &fake_of(thread->driver)->work, item);
}

static void *next_ready(Driver *base) {
    const FakeDriver *driver = fake_of(base);
    const bool has_work = !list_is_empty(&driver->work) || !list_is_empty(&driver->notices);
    LIST_FOR_EACH (thread, &driver->threads, FakeThread, entry)
        if (thread->is_waiting &&
            (thread->is_accepting ? has_work : !list_is_empty(&thread->returns)))
            return thread->owner;
    return NULL;
}

static int take_error(DriverThread *thread) {
    return thread_of(thread)->error;
}

static void watch(FakeDriver *driver, const struct binder_handle_cookie *request, bool starts) {
    FakeHandle *handle = &driver->handles[request->handle];
    REQUIRE(handle->cookie == (starts ? 0 : request->cookie));
    handle->cookie = starts ? request->cookie : 0;
    if (starts && handle->is_dead)
        enqueue(&driver->work, BR_DEAD_BINDER, NULL)->cookie = handle->cookie;
}

static void command(Driver *base, uint32_t code, const void *argument) {
    FakeDriver *driver = fake_of(base);
    if (code == BC_FREE_BUFFER) {
        FakeBuffer *buffer = CONTAINER_OF(*(const binder_uintptr_t *)argument, FakeBuffer, bytes);
        hold_for_buffer(driver, buffer, -1);
        list_unlink(&buffer->entry);
        free(buffer);
    } else if (code == BC_REQUEST_DEATH_NOTIFICATION || code == BC_CLEAR_DEATH_NOTIFICATION) {
        watch(driver, argument, code == BC_REQUEST_DEATH_NOTIFICATION);
    } else {
        FakeHandle *handle = &driver->handles[*(const uint32_t *)argument];
        int *count = &handle->counts[code == BC_ACQUIRE || code == BC_RELEASE];
        *count += code == BC_ACQUIRE || code == BC_INCREFS ? 1 : -1;
        REQUIRE(*count == 0 || *count == 1);
    }
}

static int lend(UNUSED Driver *driver, uint64_t proxy, bool strong, UNUSED uint32_t map_size,
                struct flat_binder_object *object) {
    *object = local_binder(proxy, strong);
    return 0;
}

static uint64_t recognise(UNUSED Driver *driver, const struct flat_binder_object *object) {
    return is_proxy(object->hdr.type) ? object->binder : 0;
}

static void retire(Driver *driver, uint64_t number) {
    FakeProxy *proxy = fake_proxy(fake_of(driver), number);
    REQUIRE(!proxy->is_retired);
    proxy->is_retired = true;
}

static void refuse_oneway(Driver *driver, uint64_t proxy, bool refuse) {
    fake_proxy(fake_of(driver), proxy)->refuses_oneway = refuse;
}

static uint32_t owner_map_size(UNUSED Driver *driver, UNUSED uint32_t handle) {
    return DEVICE_MAP_SIZE;
}

void fake_driver_init(FakeDriver *driver) {
    static const DriverOps ops = {.thread_new = thread_new,
                                  .thread_free = thread_free,
                                  .send = send_transaction,
                                  .receive = receive,
                                  .accept = accept_work,
                                  .next_ready = next_ready,
                                  .take_error = take_error,
                                  .command = command,
                                  .lend = lend,
                                  .recognise = recognise,
                                  .retire = retire,
                                  .refuse_oneway = refuse_oneway,
                                  .map_size = owner_map_size};
    *driver = (FakeDriver){.base = {.ops = &ops, .fd = -1}, .refusal = -ENOSPC};
    list_init(&driver->threads);
    list_init(&driver->work);
    list_init(&driver->notices);
    list_init(&driver->buffers);
}

void fake_driver_deinit(FakeDriver *driver) {
    REQUIRE(list_is_empty(&driver->threads));
    clear_queue(&driver->work);
    clear_queue(&driver->notices);
    for (FakeBuffer *buffer; (buffer = LIST_POP(&driver->buffers, FakeBuffer, entry));)
        free(buffer);
    buffer_deinit(&driver->proxies);
}

bool fake_driver_is_clear(const FakeDriver *driver) {
    for (size_t i = 0; i < FAKE_HANDLES; i++)
        if (driver->handles[i].counts[false] > 0 || driver->handles[i].counts[true] > 0)
            return false;
    return list_is_empty(&driver->buffers);
}
