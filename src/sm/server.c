#include "sm/server.h"
#include "base/clock.h"
#include "base/fd.h"
#include "client/format/hidl.h"
#include "client/ipc/internal.h"
#include "client/ipc/object.h"
#include "driver/endpoint/recovery.h"
#include "sm/handle-0/context-manager.h"
#include "sm/handle-0/fd-closer.h"
#include "sm/methods/dispatch.h"
#include "sm/server-threads.h"
#include "sm/succession.h"
#include <poll.h>
#include <signal.h>

typedef enum Source {
    SOURCE_THREADS,
    SOURCE_DRIVER,
    SOURCE_NODE,
    SOURCE_SIGNAL,
    SOURCE_COUNT,
} Source;

struct Platform {
    Handoff *handoff;
    bm_connection *connection;
    Manager manager;
    Succession succession;
    ServerThreads threads;
    int stop_signal;
    bool has_stopped; /* at that signal */
};

static void on_death(void *userdata, UNUSED bm_object *object) {
    Ref *ref = userdata;
    succession_note_death(&ref->refs->platform->succession);
    ref_mark_dead(ref);
}

bm_object *platform_hold(Platform *platform, uint32_t handle, Ref *ref) {
    AUTO_OBJECT bm_object *object = proxy_get(platform->connection, handle);
    return object && bm_link_to_death(object, on_death, ref) == 0 ? bm_object_ref(object) : NULL;
}

void platform_release(bm_object *object, Ref *ref) {
    bm_unlink_to_death(object, on_death, ref);
    bm_object_unref(object);
}

int platform_send(Platform *platform, bm_object *object, uint32_t code, FlatWriter *request) {
    AUTO_PARCEL bm_parcel *parcel = bm_parcel_new(platform->connection, NULL);
    if (!parcel) {
        flat_writer_deinit(request);
        return -ENOMEM;
    }
    *parcel_writer(parcel) = *request;
    *request = (FlatWriter){0};
    return bm_call_oneway(object, code, parcel);
}

int platform_strong_count(Platform *platform, bm_object *object) {
    return succession_strong_count(&platform->succession, object);
}

int platform_count_holders(Platform *platform, bm_object *object) {
    Endpoint *endpoint = connection_device(platform->connection)->endpoint;
    return endpoint ? endpoint_count_holders(endpoint, object_handle(object))
                    : platform_strong_count(platform, object);
}

int platform_identify(Platform *platform, bm_object *object, ObjectKey *key) {
    return succession_identify(&platform->succession, object, key);
}

void platform_forget(Platform *platform, const ObjectKey *key) {
    succession_forget(&platform->succession, key);
}

int platform_recover(Platform *platform, ObjectKey *key, uint32_t *handle) {
    return succession_recover(&platform->succession, key, handle);
}

bool platform_find_unclaimed(Platform *platform, uint32_t index, pid_t *pid, uid_t *uid) {
    Endpoint *endpoint = connection_device(platform->connection)->endpoint;
    return endpoint && endpoint_find_unclaimed(endpoint, index, pid, uid) == 0;
}

void platform_start_service(Platform *platform, const char *name) {
    handoff_request_service(platform->handoff, name);
}

uint64_t platform_wait(Platform *platform, uint64_t deadline) {
    return server_threads_wait(&platform->threads, deadline) ? clock_now() : UINT64_MAX;
}

static int call_interface_chain(bm_object *object, Buffer *chain) {
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(bm_object_connection(object), NULL);
    AUTO_PARCEL bm_parcel *reply = NULL;
    hidl_write_token(parcel_writer(request), HIDL_BASE);
    int r = bm_call(object, HIDL_INTERFACE_CHAIN, request, &reply);
    if (r != 0)
        return r;
    const char *interfaces[HIDL_MAX_CHAIN];
    const size_t count =
        hidl_read_strings(parcel_reader(reply), interfaces, ARRAY_SIZE(interfaces));
    for (size_t i = 0; i < count && r == 0; i++)
        r = buffer_append(chain, interfaces[i], strlen(interfaces[i]) + 1);
    return r ?: bm_parcel_error(reply);
}

int platform_get_interface_chain(Platform *platform, uint32_t handle, Buffer *chain) {
    AUTO_OBJECT bm_object *object = proxy_get(platform->connection, handle);
    if (!object || !server_threads_leave(&platform->threads))
        return -EAGAIN;
    const int r = call_interface_chain(object, chain);
    server_threads_return(&platform->threads);
    platform->manager.now = clock_now();
    return r;
}

static int answer(Platform *platform, Caller *caller, uint32_t code, bm_parcel *request,
                  bm_parcel *reply) {
    /* A descriptor can only be for a dump, which is empty, as that of Android's manager is. */
    fd_closer_take_all(request);
    /* A service that calls back from interfaceChain finds this thread without the lock. */
    if (server_thread_is_away())
        return BM_INVALID_OPERATION;
    /* No method is oneway, and the driver does not say which process sent such a call. */
    if (!bm_caller_waits(request))
        return 0;
    return manager_serve(&platform->manager, caller, code, *parcel_reader(request),
                         parcel_writer(reply), clock_now());
}

static int on_call(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    AUTO_CALLER Caller caller = {.pid = bm_caller_pid(request),
                                 .uid = bm_caller_uid(request),
                                 .label = bm_caller_label(request)};
    return answer(userdata, &caller, code, request, reply);
}

/* Only the handle store is ever given this object, so its word on the caller is believed. */
static int on_relayed_call(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    AUTO_CALLER Caller caller = {0};
    return succession_read_caller(request, &caller)
               ? answer(userdata, &caller, code, request, reply)
               : BM_BAD_VALUE;
}

/* Returns false once bindermeshd has gone. */
static bool reload(Platform *platform) {
    Handoff *handoff = platform->handoff;
    Settings next;
    const int r = handoff_receive_reload(handoff, &next);
    if (r == -EAGAIN)
        return true;
    if (r < 0) {
        log_error("bindermeshd has gone");
        return false;
    }
    manager_reload(&platform->manager, next.config, clock_now());
    settings_deinit(&handoff->settings);
    handoff->settings = next;
    handoff_accept(handoff);
    return true;
}

static bool take_turn(ServerThreads *threads) {
    Platform *platform = CONTAINER_OF(threads, Platform, threads);
    /* It makes this thread a binder thread. */
    static _Thread_local int driver_fd = -1;
    if (driver_fd < 0 && (driver_fd = connection_poll_fd(platform->connection)) < 0) {
        log_error("%s", error_message());
        return false;
    }
    const uint64_t now = clock_now();
    const uint64_t store_deadline = succession_run(&platform->succession, now);
    const uint64_t manager_deadline = manager_run(&platform->manager, now);
    const uint64_t deadline = MIN(store_deadline, manager_deadline);
    struct pollfd fds[SOURCE_COUNT] = {[SOURCE_DRIVER] = {driver_fd, POLLIN},
                                       [SOURCE_NODE] = {platform->handoff->fd, POLLIN},
                                       [SOURCE_SIGNAL] = {platform->stop_signal, POLLIN}};
    const int r = server_threads_poll(threads, fds, SOURCE_COUNT, clock_timeout_ms(deadline, now));
    if (r < 0 && r != -EINTR) {
        log_error("cannot wait: %s", strerror(-r));
        return false;
    }
    platform->has_stopped = fds[SOURCE_SIGNAL].revents;
    if (platform->has_stopped || (fds[SOURCE_NODE].revents && !reload(platform)))
        return false;
    if (fds[SOURCE_DRIVER].revents && bm_dispatch(platform->connection) < 0) {
        log_error("%s", error_message());
        return false;
    }
    return true;
}

static bool serve(Platform *platform) {
    const int r = server_threads_run(&platform->threads, take_turn);
    if (r == -EBUSY)
        _exit(platform->has_stopped ? EXIT_SUCCESS : EXIT_FAILURE);
    if (r < 0)
        log_error("cannot start a thread: %s", strerror(-r));
    return platform->has_stopped;
}

bool server_run(Handoff *handoff) {
    const HandoffFacts *facts = &handoff->facts;
    AUTO_CLOSE int stop_signal = fd_open_signals((const int[]){SIGTERM, 0});
    AUTO_DISCONNECT bm_connection *connection = NULL;
    fd_closer_init();
    if (bm_connect_to(&connection, *facts->device ? facts->device : NULL,
                      (bm_domain)facts->domain) < 0) {
        handoff_refuse(handoff, "%s", error_message());
        return false;
    }

    device_end_with_broker(connection_device(connection));
    fd_closer_attach(connection);

    Platform platform = {.handoff = handoff, .connection = connection, .stop_signal = stop_signal};
    AUTO_OBJECT bm_object *object = bm_object_new(connection, MANAGER_DESCRIPTOR, on_call,
                                                  &platform, BM_OBJECT_RAW | BM_OBJECT_WANTS_LABEL);
    AUTO_OBJECT bm_object *receiver =
        bm_object_new(connection, MANAGER_DESCRIPTOR, on_relayed_call, &platform, BM_OBJECT_RAW);
    const struct flat_binder_object self = object_flatten(object);
    int r = object && receiver ? MIN(stop_signal, 0) : -ENOMEM;
    r = r ?: manager_init(&platform.manager, &platform, handoff->settings.config, facts, &self);
    if (r < 0) {
        handoff_refuse(handoff, "cannot start: %s", bm_strerror(r));
        return false;
    }

    bool stopped = false;
    r = succession_begin(&platform.succession, &platform.manager, connection, handoff->status_fd);
    if (r < 0) {
        handoff_refuse(handoff, "cannot take over the names: %s", bm_strerror(r));
    } else if ((r = succession_take_handle_0(&platform.succession, object, receiver)) < 0) {
        context_manager_refuse(handoff, r);
    } else {
        handoff_accept(handoff);
        stopped = serve(&platform);
    }
    succession_end(&platform.succession);
    manager_deinit(&platform.manager);
    return stopped;
}
