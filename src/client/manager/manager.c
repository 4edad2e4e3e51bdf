/* Adding, finding and waiting for services. */
#include "client/manager/manager.h"
#include "base/clock.h"
#include "client/ipc/object.h"
#include <poll.h>
#include <sys/eventfd.h>

enum {
    PRIORITY_FLAGS = DUMP_PRIORITY_ALL | BM_PRIORITY_PROTO,
    GET_TIMEOUT_MS = 5000,
    FIRST_PAUSE_MS = 2,
    LAST_PAUSE_MS = 100,
    LAST_NOTIFIED_PAUSE_MS = 1000, /* a notification ends the pause early */
};

/* What a waiting thread sleeps on. The callback owns the descriptor. */
typedef struct Alarm {
    bm_connection *connection;
    const char *name;
    bm_object *callback; /* NULL while no notification is registered */
    int fd;
} Alarm;

int bm_add_service_with(bm_connection *connection, const char *name, bm_object *object,
                        unsigned flags) {
    if (!name || !object)
        return error_set(BM_UNEXPECTED_NULL, "a service needs a name and an object");
    if (flags & ~(unsigned)(PRIORITY_FLAGS | BM_ALLOW_ISOLATED))
        return error_set(BM_BAD_VALUE, "unknown flags: %#x", flags);
    if (bm_object_connection(object) != connection)
        return error_set(-EXDEV, "the object belongs to another connection");
    AUTO_MANAGER_CALL ManagerCall call;
    int r = manager_call_begin(&call, connection);
    if (r < 0)
        return r;

    const ServiceBinder binder = {object_flatten(object), (Stability)bm_object_stability(object)};
    const uint32_t priority =
        (flags & PRIORITY_FLAGS) | (flags & DUMP_PRIORITY_ALL ? 0 : DUMP_PRIORITY_DEFAULT);
    const uint32_t code = manager_write_add(&call.request, &call.form, name, &binder,
                                            flags & BM_ALLOW_ISOLATED, priority);
    if (call.request.error == -EILSEQ)
        return error_set(BM_BAD_VALUE, "the name \"%s\" is not UTF-8", name);
    r = manager_call_send(&call, code) ?: manager_read_outcome(&call.reader, call.form.dialect);
    return manager_call_explain(&call, r);
}

int bm_add_service(bm_connection *connection, const char *name, bm_object *object) {
    return bm_add_service_with(connection, name, object, 0);
}

static int look_up(bm_connection *connection, const char *name, bool start, bm_object **object) {
    *object = NULL;
    if (!name)
        return error_set(BM_UNEXPECTED_NULL, "the name is NULL");
    AUTO_MANAGER_CALL ManagerCall call;
    int r = manager_call_begin(&call, connection);
    if (r < 0)
        return r;

    ServiceBinder binder;
    const uint32_t code = manager_write_lookup(&call.request, &call.form, name, start);
    if (call.request.error == -EILSEQ)
        return error_set(BM_BAD_VALUE, "the name \"%s\" is not UTF-8", name);
    r = manager_call_send(&call, code);
    if (r == 0)
        r = manager_read_lookup(&call.reader, call.form.dialect, code, &binder);
    if (r == BM_NAME_NOT_FOUND)
        return error_set(r, "no service \"%s\" is registered, or you may not find it", name);
    if (r != 0)
        return manager_call_explain(&call, r);
    *object = bm_object_ref(parcel_resolve_object(call.reply, &binder.object, binder.level));
    return *object ? 0 : error_set(-ENOMEM, "out of memory");
}

int bm_check_service(bm_connection *connection, const char *name, bm_object **object) {
    return look_up(connection, name, false, object);
}

static int on_registration(void *userdata, UNUSED uint32_t code, UNUSED bm_parcel *request,
                           UNUSED bm_parcel *reply) {
    return eventfd_write((int)(intptr_t)userdata, 1) < 0 ? -errno : 0;
}

static void on_callback_destroyed(void *userdata) {
    close((int)(intptr_t)userdata);
}

static int alarm_tell_manager(const Alarm *alarm, Method method) {
    AUTO_MANAGER_CALL ManagerCall call;
    const int r = manager_call_begin(&call, alarm->connection);
    if (r < 0 || !call.form.dialect->aidl)
        return r ?: BM_INVALID_OPERATION;
    const ServiceBinder binder = {.object = object_flatten(alarm->callback)};
    flat_write_token(&call.request, &call.form, MANAGER_DESCRIPTOR);
    flat_write_string(&call.request, alarm->name);
    manager_write_binder(&call.request, &call.form, &binder);
    return manager_call_send(&call, call.form.dialect->codes[method])
               ?: manager_read_outcome(&call.reader, call.form.dialect);
}

/* Without a pool nobody would read the notification, and it would hold the service for ever. */
static void alarm_set(Alarm *alarm) {
    if (alarm->connection->serving != SERVING_BY_POOL)
        return;
    AUTO_CLOSE int fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (fd >= 0)
        alarm->callback = bm_object_new(alarm->connection, SERVICE_CALLBACK_DESCRIPTOR,
                                        on_registration, (void *)(intptr_t)fd, BM_OBJECT_NO_FDS);
    if (!alarm->callback)
        return;
    bm_object_on_destroy(alarm->callback, on_callback_destroyed);
    alarm->fd = fd_take(&fd);
    if (alarm_tell_manager(alarm, METHOD_REGISTER_FOR_NOTIFICATIONS) < 0) {
        bm_object_unref(alarm->callback);
        alarm->callback = NULL;
        alarm->fd = -1;
    }
}

static void alarm_clear(Alarm *alarm) {
    /* The manager must forget the callback, also when the thread's limit is what ended the wait. */
    const WaitLimit limit = thread_state.limit;
    thread_state.limit = (WaitLimit){0};
    if (limit_is_set(&limit))
        bm_set_deadline(LAST_NOTIFIED_PAUSE_MS);
    if (alarm->callback)
        alarm_tell_manager(alarm, METHOD_UNREGISTER_FOR_NOTIFICATIONS);
    thread_state.limit = limit;
    bm_object_unref(alarm->callback);
}

static void alarm_sleep(const Alarm *alarm, int milliseconds) {
    eventfd_t count;
    if (poll(&(struct pollfd){.fd = alarm->fd, .events = POLLIN}, 1, milliseconds) > 0)
        eventfd_read(alarm->fd, &count);
}

/* To a call, a broker that has gone looks like a missing manager; but no manager can come. */
static int look_up_while_node_runs(bm_connection *connection, const char *name,
                                   bm_object **object) {
    const int r = look_up(connection, name, true, object);
    struct binder_frozen_status_info harmless = {0};
    if (r == BM_DEAD_OBJECT && device_ioctl(connection_device(connection), BINDER_GET_FROZEN_INFO,
                                            &harmless) == -ECONNREFUSED)
        return error_set(-ECONNREFUSED, "the node has stopped");
    return r;
}

static bool may_yet_come(int status) {
    return status == BM_NAME_NOT_FOUND || status == BM_DEAD_OBJECT;
}

/* Gives the last look-up's result. */
static int wait_for(bm_connection *connection, const char *name, int timeout_ms,
                    bm_object **object) {
    const uint64_t deadline =
        timeout_ms < 0 ? UINT64_MAX : clock_now() + (uint64_t)timeout_ms * NS_PER_MS;
    int r = look_up_while_node_runs(connection, name, object);
    if (!may_yet_come(r) || timeout_ms == 0)
        return r;

    CLEANUP(alarm_clear) Alarm alarm = {.connection = connection, .name = name, .fd = -1};
    bool tried_alarm = false;
    for (uint64_t pause = FIRST_PAUSE_MS, now; may_yet_come(r) && (now = clock_now()) < deadline;) {
        if (r == BM_NAME_NOT_FOUND && !tried_alarm) {
            alarm_set(&alarm);
            tried_alarm = true;
        }
        /* The next look-up is what notices the thread's limit. */
        const WaitLimit *limit = &thread_state.limit;
        const uint64_t end = limit->deadline ? MIN(deadline, limit->deadline) : deadline;
        alarm_sleep(&alarm, clock_timeout_ms(MIN(end, now + pause * NS_PER_MS), now));
        pause = MIN(2 * pause, alarm.callback && !limit->cancellation ? LAST_NOTIFIED_PAUSE_MS
                                                                      : LAST_PAUSE_MS);
        r = look_up_while_node_runs(connection, name, object);
    }
    return r;
}

int bm_wait_for_service(bm_connection *connection, const char *name, int timeout_ms,
                        bm_object **object) {
    const int r = wait_for(connection, name, timeout_ms, object);
    if (!may_yet_come(r))
        return r;
    return error_set(
        BM_TIMED_OUT, "after %d ms, %s \"%s\"", timeout_ms,
        r == BM_DEAD_OBJECT ? "no servicemanager answers about" : "you can find no service", name);
}

int bm_get_service(bm_connection *connection, const char *name, bm_object **object) {
    return wait_for(connection, name, GET_TIMEOUT_MS, object);
}
