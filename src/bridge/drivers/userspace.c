/* The seam on bindermesh's own driver, where threads are virtual and a proxy is one binder node. */
#include "bridge/drivers/driver.h"
#include "bridge/util/memory.h"
#include "driver/endpoint/event-loop.h"
#include "driver/link/control.h"
#include <errno.h>

typedef struct Userspace {
    Driver base;
    Device device;
    VirtualThread *command_writer; /* writes the commands that have no outcome, and never reads */
} Userspace;

typedef struct Thread {
    DriverThread base;
    VirtualThread *virtual_thread;
    uid_t uid;
    int error; /* of a send that the driver did not even take */
    ReturnBuffer returns;
} Thread;

static Userspace *userspace_of(Driver *driver) {
    return CONTAINER_OF(driver, Userspace, base);
}

static Endpoint *endpoint_of(Driver *driver) {
    return userspace_of(driver)->device.endpoint;
}

static Thread *thread_of(DriverThread *thread) {
    return CONTAINER_OF(thread, Thread, base);
}

static int write_command(VirtualThread *virtual_thread, uint32_t command, const void *argument) {
    CommandBuffer buffer;
    struct binder_write_read exchange = exchange_for_command(&buffer, command, argument);
    return virtual_thread_write_read(virtual_thread, &exchange);
}

static DriverThread *thread_new(Driver *driver, void *owner) {
    VirtualThread *virtual_thread = virtual_thread_new(endpoint_of(driver), owner);
    if (!virtual_thread)
        return NULL;
    Thread *thread = memory_zeroed(sizeof *thread);
    thread->base.driver = driver;
    thread->virtual_thread = virtual_thread;
    thread->uid = DRIVER_OWN_UID;
    return &thread->base;
}

static void thread_free(DriverThread *base) {
    Thread *thread = thread_of(base);
    virtual_thread_free(thread->virtual_thread);
    free(thread);
}

static void command(Driver *driver, uint32_t code, const void *argument) {
    /* It fails only once the broker has gone, which the next read tells. */
    (void)write_command(userspace_of(driver)->command_writer, code, argument);
}

static void send_transaction(DriverThread *base, uint32_t code,
                             const struct binder_transaction_data_sg *transaction, uid_t uid) {
    Thread *thread = thread_of(base);
    if (thread->uid != uid) {
        thread->error = virtual_thread_set_uid(thread->virtual_thread, uid);
        if (thread->error < 0)
            return;
        thread->uid = uid;
    }
    thread->error = write_command(thread->virtual_thread, code, transaction);
}

static int receive(DriverThread *base, DriverReturn *item) {
    Thread *thread = thread_of(base);
    if (thread->error < 0)
        return thread->error;
    while (!return_buffer_take(&thread->returns, item)) {
        struct binder_write_read exchange = exchange_for_returns(&thread->returns);
        const int r = virtual_thread_write_read(thread->virtual_thread, &exchange);
        if (r < 0)
            return r;
        thread->returns.size = exchange.read_consumed;
    }
    const uint32_t acknowledgement = driver_return_acknowledgement(item);
    if (acknowledgement)
        command(base->driver, acknowledgement, &item->node);
    return 0;
}

static void *next_ready(Driver *driver) {
    const VirtualThread *virtual_thread = endpoint_next_thread(endpoint_of(driver));
    return virtual_thread ? virtual_thread_owner(virtual_thread) : NULL;
}

static int take_error(DriverThread *thread) {
    return virtual_thread_take_error(thread_of(thread)->virtual_thread).param;
}

static int lend(UNUSED Driver *driver, uint64_t proxy, bool strong, uint32_t map_size,
                struct flat_binder_object *object) {
    *object = local_binder(proxy, strong);
    object->flags |= object_flags_of_map(map_size);
    return 0;
}

static uint64_t recognise(UNUSED Driver *driver, const struct flat_binder_object *object) {
    const uint32_t type = object->hdr.type;
    return type == BINDER_TYPE_BINDER || type == BINDER_TYPE_WEAK_BINDER ? object->binder : 0;
}

static void retire(Driver *driver, uint64_t proxy) {
    /* The driver does not know a proxy that nobody holds, and then there is nobody to tell. */
    (void)endpoint_retire_node(endpoint_of(driver), proxy);
}

static void refuse_oneway(Driver *driver, uint64_t proxy, bool refuse) {
    (void)endpoint_refuse_oneway(endpoint_of(driver), proxy, refuse);
}

static uint32_t owner_map_size(Driver *driver, uint32_t handle) {
    return endpoint_owner_map_size(endpoint_of(driver), handle);
}

static bool prepare_sleep(Driver *driver, uint64_t *deadline) {
    return endpoint_sleep(endpoint_of(driver), deadline);
}

static void wake(Driver *driver) {
    endpoint_wake(endpoint_of(driver));
}

static void notice(Driver *driver) {
    endpoint_notice(endpoint_of(driver));
}

static void userspace_free(Driver *driver) {
    Userspace *userspace = userspace_of(driver);
    if (userspace->command_writer)
        virtual_thread_free(userspace->command_writer);
    device_close(&userspace->device);
    free(userspace);
}

static const DriverOps ops = {
    .thread_new = thread_new,
    .thread_free = thread_free,
    .send = send_transaction,
    .receive = receive,
    .accept = receive,
    .next_ready = next_ready,
    .take_error = take_error,
    .command = command,
    .lend = lend,
    .recognise = recognise,
    .retire = retire,
    .refuse_oneway = refuse_oneway,
    .map_size = owner_map_size,
    .sleep = prepare_sleep,
    .wake = wake,
    .notice = notice,
    .free = userspace_free,
};

int driver_open_userspace(Driver **driver, const DeviceAddress *address,
                          const uint8_t token[BRIDGE_TOKEN_SIZE]) {
    Device device;
    int r = device_open(&device, address, DRIVER_MAP_SIZE, ENDPOINT_DRIVEN | ENDPOINT_UID_REPORTED);
    if (r < 0)
        return r;
    Userspace *userspace = memory_zeroed(sizeof *userspace);
    userspace->base = (Driver){.ops = &ops, .fd = endpoint_fd(device.endpoint)};
    userspace->device = device;
    userspace->command_writer = virtual_thread_new(device.endpoint, NULL);
    r = userspace->command_writer ? endpoint_claim_bridge(device.endpoint, token) : -ENOMEM;
    if (r < 0) {
        userspace_free(&userspace->base);
        return r;
    }
    endpoint_watch_origin(device.endpoint, &userspace->base.origin);
    endpoint_wake(device.endpoint);
    *driver = &userspace->base;
    return 0;
}
