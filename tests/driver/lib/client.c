#include "driver/lib/client.h"
#include "driver/lib/service.h"
#include <errno.h>

enum {
    NO_DESCRIPTOR = INT_MAX
};

static Endpoint *endpoint;
static _Atomic bool interrupted;

int __real_ioctl(int fd, unsigned long request, void *argument);
int __wrap_ioctl(int fd, unsigned long request, void *argument);

int __wrap_ioctl(int fd, unsigned long request, void *argument) {
    if (fd != NO_DESCRIPTOR)
        return __real_ioctl(fd, request, argument);
    const int r = interrupted ? -ESHUTDOWN : endpoint_ioctl(endpoint, (uint32_t)request, argument);
    errno = -r;
    return r < 0 ? -1 : 0;
}

RawThread client_open_with(unsigned flags) {
    const void *map = NULL;
    assert_int_equal(endpoint_open(&endpoint, site.folder, DOMAIN_BINDER, flags), 0);
    /* No test here starts a second broker, and a looper is to end with the first. */
    endpoint_end_with_broker(endpoint);
    assert_int_equal(endpoint_map(endpoint, RAW_MAP_SIZE, &map), 0);
    return client_new_thread();
}

RawThread client_open(void) {
    return client_open_with(0);
}

Endpoint *client_endpoint(void) {
    return endpoint;
}

RawThread client_new_thread(void) {
    return (RawThread){.fd = NO_DESCRIPTOR, .handler = service_handle};
}

void client_interrupt(void) {
    interrupted = true;
    endpoint_flush(endpoint);
}

void client_close(void) {
    if (endpoint)
        endpoint_close(endpoint);
    endpoint = NULL;
    interrupted = false;
}

int client_call(RawThread *thread, uint32_t handle, uint32_t code, const RawParcel *parcel) {
    const RawTransaction call = raw_transaction(handle, code, 0, parcel);
    RawTransaction reply;
    return raw_call(thread, &call, &reply) ?: raw_free(thread, &reply);
}

int client_notify(RawThread *thread, uint32_t handle, uint32_t code, const void *bytes,
                  size_t size) {
    const RawTransaction call = raw_plain_transaction(handle, code, TF_ONE_WAY, bytes, size);
    return raw_call(thread, &call, NULL);
}

void client_echo(RawThread *thread, uint32_t handle, size_t size) {
    uint32_t seed = (uint32_t)clock_now();
    AUTO_FREE uint8_t *bytes = malloc(size + 1);
    site_fill(bytes, size, &seed);
    const RawTransaction call = raw_plain_transaction(handle, SERVICE_ECHO, 0, bytes, size);
    RawTransaction reply;
    assert_int_equal(raw_call(thread, &call, &reply), 0);
    assert_int_equal(reply.data_size, size);
    assert_int_equal(memcmp(raw_data(&reply), bytes, size), 0);
    assert_int_equal(raw_free(thread, &reply), 0);
}

/* The buffer is freed with the thread's next write, so until then its object stays valid. */
static struct flat_binder_object call_for_object(RawThread *thread, uint32_t code,
                                                 const RawParcel *parcel, RawTransaction *reply) {
    const RawTransaction call = raw_transaction(0, code, TF_ACCEPT_FDS, parcel);
    struct flat_binder_object object;
    assert_int_equal(raw_call(thread, &call, reply), 0);
    assert_true(raw_get_object(reply, 0, &object, sizeof object));
    return object;
}

void client_echo_object(RawThread *thread, binder_uintptr_t pointer) {
    RawParcel parcel = {0};
    RawTransaction reply;
    raw_add_binder(&parcel, pointer, ~pointer, 0);
    const struct flat_binder_object home = call_for_object(thread, SERVICE_ECHO, &parcel, &reply);
    assert_int_equal(home.hdr.type, BINDER_TYPE_BINDER);
    assert_int_equal(home.binder, pointer);
    assert_int_equal(home.cookie, ~pointer);
    assert_int_equal(raw_free(thread, &reply), 0);
}

void client_echo_fd(RawThread *thread) {
    RawParcel parcel = {0};
    RawTransaction reply;
    int ends[2];
    char byte = 0;
    assert_int_equal(pipe(ends), 0);
    raw_add_fd(&parcel, ends[1]);
    const int copy = (int)call_for_object(thread, SERVICE_ECHO, &parcel, &reply).handle;
    assert_int_equal(write(copy, "x", 1), 1);
    assert_int_equal(read(ends[0], &byte, 1), 1);
    close(copy);
    close(ends[0]);
    close(ends[1]);
    assert_int_equal(raw_free(thread, &reply), 0);
}

uint32_t client_fetch(RawThread *thread, uint32_t code) {
    RawTransaction reply;
    const struct flat_binder_object object = call_for_object(thread, code, NULL, &reply);
    assert_int_equal(object.hdr.type, BINDER_TYPE_HANDLE);
    assert_int_equal(raw_put(thread, BC_ACQUIRE, &object.handle), 0);
    assert_int_equal(raw_free(thread, &reply), 0);
    return object.handle;
}

void client_deposit(RawThread *thread, binder_uintptr_t pointer) {
    RawParcel parcel = {0};
    raw_add_binder(&parcel, pointer, ~pointer, 0);
    assert_int_equal(client_call(thread, 0, SERVICE_KEEP, &parcel), 0);
}

void client_watch(RawThread *thread, uint32_t handle, binder_uintptr_t cookie) {
    const struct binder_handle_cookie watch = {handle, cookie};
    assert_int_equal(raw_put(thread, BC_REQUEST_DEATH_NOTIFICATION, &watch), 0);
    assert_int_equal(raw_flush(thread), 0);
}

void client_await_death(RawThread *thread, binder_uintptr_t cookie) {
    RawReturn item;
    do
        assert_int_equal(raw_next(thread, &item), 0);
    while (item.command != BR_DEAD_BINDER);
    assert_int_equal(item.cookie, cookie);
}
