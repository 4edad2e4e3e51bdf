/* An endpoint that an event loop drives, and the bridge's powers. The test's process is the loop.
 */
#include "driver/endpoint/endpoint-state.h"
#include "driver/endpoint/event-loop.h"
#include "driver/endpoint/objects/binder-node.h"
#include "driver/lib/service.h"
#include <errno.h>
#include <poll.h>
#include <signal.h>

enum {
    OBJECT = 0x7000,
    OTHER_OBJECT = 0x8000,
    COOKIE = 77,
    MAPPED_UID = 4242,
    PER_CALL = 4096, /* objects */
};

/* A virtual thread, and what it has read but not looked at. */
typedef struct Worker {
    VirtualThread *thread;
    uint8_t input[256];
    size_t size;
    size_t position;
} Worker;

static int set_up(void **state) {
    service_set_up(state);
    client_open_with(ENDPOINT_DRIVEN);
    endpoint_wake(client_endpoint());
    return 0;
}

static int tear_down(void **state) {
    client_close();
    return site_stop(state);
}

static void worker_init(Worker *worker) {
    *worker = (Worker){.thread = virtual_thread_new(client_endpoint(), worker)};
    assert_non_null(worker->thread);
    assert_ptr_equal(virtual_thread_owner(worker->thread), worker);
}

static void put(const Worker *worker, uint32_t command, const void *argument) {
    RawThread queue = {0};
    raw_put(&queue, command, argument);
    struct binder_write_read exchange = {.write_size = queue.output_size,
                                         .write_buffer = (uintptr_t)queue.output};
    assert_int_equal(virtual_thread_write_read(worker->thread, &exchange), 0);
    assert_int_equal(exchange.write_consumed, exchange.write_size);
}

static void send_call(const Worker *worker, uint32_t code, uint32_t flags,
                      const RawParcel *parcel) {
    const RawTransaction call = raw_transaction(0, code, flags, parcel);
    put(worker, BC_TRANSACTION, &call);
}

/* The next return that matters, with notices confirmed. False: the virtual thread now waits. */
static bool try_read(Worker *worker, RawReturn *item) {
    for (;;) {
        if (worker->position == worker->size) {
            struct binder_write_read exchange = {.read_size = sizeof worker->input,
                                                 .read_buffer = (uintptr_t)worker->input};
            const int r = virtual_thread_write_read(worker->thread, &exchange);
            if (r == -EAGAIN)
                return false;
            assert_int_equal(r, 0);
            worker->size = exchange.read_consumed;
            worker->position = 0;
        }
        worker->position +=
            raw_decode(worker->input + worker->position, worker->size - worker->position, item);
        if (item->command == BR_INCREFS || item->command == BR_ACQUIRE)
            put(worker, item->command == BR_ACQUIRE ? BC_ACQUIRE_DONE : BC_INCREFS_DONE,
                &item->node);
        else if (item->command != BR_NOOP && item->command != BR_TRANSACTION_COMPLETE)
            return true;
    }
}

/* After endpoint_sleep, and with its deadline. A lost wake-up fails here. */
static void wait_for_endpoint(uint64_t deadline) {
    const uint64_t limit = clock_now() + 60 * NS_PER_SECOND;
    struct pollfd watch = {.fd = endpoint_fd(client_endpoint()), .events = POLLIN};
    if (poll(&watch, 1, clock_timeout_ms(MIN(deadline, limit), clock_now())) == 1)
        endpoint_notice(client_endpoint());
    else
        assert_true(deadline < limit);
}

/* The loop as event-loop.h gives it. */
static Worker *await_worker(void) {
    Endpoint *endpoint = client_endpoint();
    VirtualThread *thread;
    while (!(thread = endpoint_next_thread(endpoint))) {
        uint64_t deadline = UINT64_MAX;
        if (endpoint_sleep(endpoint, &deadline))
            wait_for_endpoint(deadline);
        endpoint_wake(endpoint);
    }
    return virtual_thread_owner(thread);
}

static RawReturn expect(Worker *worker, uint32_t command) {
    RawReturn item;
    while (!try_read(worker, &item))
        assert_ptr_equal(await_worker(), worker);
    assert_int_equal(item.command, command);
    return item;
}

static void finish(const Worker *worker, const RawReturn *item) {
    put(worker, BC_FREE_BUFFER, &item->transaction.data.ptr.buffer);
}

static void serve_one(Worker *worker, binder_uintptr_t pointer) {
    const RawReturn item = expect(worker, BR_TRANSACTION);
    const RawTransaction reply = raw_transaction(0, 0, 0, NULL);
    assert_int_equal(item.transaction.target.ptr, pointer);
    if (!(item.transaction.flags & TF_ONE_WAY))
        put(worker, BC_REPLY, &reply);
    finish(worker, &item);
}

static void call_and_finish(Worker *worker, uint32_t code, const RawParcel *parcel, void *result,
                            size_t size) {
    send_call(worker, code, 0, parcel);
    const RawReturn reply = expect(worker, BR_REPLY);
    assert_int_equal(reply.transaction.data_size, size);
    if (size > 0)
        memcpy(result, raw_data(&reply.transaction), size);
    finish(worker, &reply);
}

static void deposit(Worker *worker, binder_uintptr_t pointer) {
    RawParcel parcel = {0};
    raw_add_binder(&parcel, pointer, 0, 0);
    call_and_finish(worker, SERVICE_KEEP, &parcel, NULL, 0);
}

static void many_calls_are_in_flight_at_once(UNUSED void **state) {
    static Worker workers[300];
    RawReturn item;
    for (uint32_t i = 0; i < ARRAY_SIZE(workers); i++) {
        RawParcel parcel = {0};
        raw_add_u32(&parcel, i);
        worker_init(&workers[i]);
        send_call(&workers[i], SERVICE_HOLD, 0, &parcel);
        assert_false(try_read(&workers[i], &item));
    }
    assert_null(endpoint_next_thread(client_endpoint()));
    site.board->gate_is_open = true;
    for (size_t i = 0; i < ARRAY_SIZE(workers); i++) {
        Worker *worker = await_worker();
        const uint32_t number = (uint32_t)(worker - workers);
        item = expect(worker, BR_REPLY);
        assert_memory_equal(raw_data(&item.transaction), &number, sizeof number);
        finish(worker, &item);
    }
}

static void a_nested_call_goes_to_the_virtual_thread_that_waits(UNUSED void **state) {
    Worker caller;
    Worker idle;
    RawReturn item;
    worker_init(&caller);
    worker_init(&idle);
    deposit(&caller, OBJECT);
    assert_false(try_read(&idle, &item));
    send_call(&caller, SERVICE_RELAY, 0, NULL);
    serve_one(&caller, OBJECT);
    expect(&caller, BR_REPLY);
    assert_false(try_read(&idle, &item));
}

static void call_kept_and_expect(uintptr_t result) {
    RawThread thread = client_open();
    const uint32_t handle = client_fetch(&thread, SERVICE_GIVE);
    assert_int_equal(client_call(&thread, handle, SERVICE_ECHO, NULL), -(int)result);
    client_close();
}

static void new_work_goes_to_a_virtual_thread_with_no_call(UNUSED void **state) {
    Worker caller;
    Worker idle;
    RawReturn item;
    worker_init(&caller);
    worker_init(&idle);
    deposit(&caller, OBJECT);
    assert_false(try_read(&idle, &item));
    send_call(&caller, SERVICE_HOLD, 0, NULL);
    assert_false(try_read(&caller, &item));
    const pid_t client = actor_start(call_kept_and_expect, 0);
    serve_one(&idle, OBJECT);
    actor_finish(client);
}

static void freeing_a_virtual_thread_ends_the_call_that_it_serves(UNUSED void **state) {
    Worker worker;
    worker_init(&worker);
    deposit(&worker, OBJECT);
    const pid_t client = actor_start(call_kept_and_expect, EPIPE);
    expect(&worker, BR_TRANSACTION);
    virtual_thread_free(worker.thread);
    actor_finish(client);
}

static void a_message_that_can_never_fit_has_its_own_error(UNUSED void **state) {
    static uint8_t bytes[RAW_MAP_SIZE + 8];
    const RawTransaction call = raw_plain_transaction(0, SERVICE_ECHO, 0, bytes, sizeof bytes);
    Worker worker;
    worker_init(&worker);
    put(&worker, BC_TRANSACTION, &call);
    expect(&worker, BR_FAILED_REPLY);
    assert_int_equal(virtual_thread_take_error(worker.thread).param, -EMSGSIZE);
    assert_int_equal(virtual_thread_take_error(worker.thread).command, BR_OK);
}

static void the_powers_need_the_token(UNUSED void **state) {
    const uint8_t wrong[BRIDGE_TOKEN_SIZE] = {0};
    Endpoint *endpoint = client_endpoint();
    Worker worker;
    worker_init(&worker);
    deposit(&worker, OBJECT);
    assert_int_equal(endpoint_claim_bridge(endpoint, wrong), -EPERM);
    assert_int_equal(endpoint_retire_node(endpoint, OBJECT), -EPERM);
    assert_int_equal(endpoint_refuse_oneway(endpoint, OBJECT, true), -EPERM);
    assert_int_equal(virtual_thread_set_uid(worker.thread, MAPPED_UID), -EPERM);

    assert_int_equal(endpoint_claim_bridge(endpoint, site.token), 0);
    assert_int_equal(endpoint_retire_node(endpoint, OTHER_OBJECT), -ENOENT);
    assert_int_equal(endpoint_refuse_oneway(endpoint, OTHER_OBJECT, true), -ENOENT);
}

static uid_t uid_seen(Worker *worker) {
    Witness witness;
    call_and_finish(worker, SERVICE_WHO, NULL, &witness, sizeof witness);
    return witness.uid;
}

static void a_mapped_uid_belongs_to_one_virtual_thread(UNUSED void **state) {
    Worker mapped;
    Worker plain;
    worker_init(&mapped);
    worker_init(&plain);
    assert_int_equal(uid_seen(&mapped), geteuid());
    assert_int_equal(endpoint_claim_bridge(client_endpoint(), site.token), 0);
    assert_int_equal(virtual_thread_set_uid(mapped.thread, MAPPED_UID), 0);
    assert_int_equal(uid_seen(&mapped), MAPPED_UID);
    assert_int_equal(uid_seen(&plain), geteuid());
    assert_int_equal(virtual_thread_set_uid(mapped.thread, (uid_t)-1), 0);
    assert_int_equal(uid_seen(&mapped), geteuid());
}

static void outlive_object(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    const uint32_t handle = client_fetch(&thread, SERVICE_GIVE);
    client_watch(&thread, handle, COOKIE);
    assert_int_equal(client_notify(&thread, handle, SERVICE_ECHO, NULL, 0), 0);
    site.board->ready++;
    client_await_death(&thread, COOKIE);
    assert_int_equal(client_call(&thread, handle, SERVICE_ECHO, NULL), -EPIPE);
    assert_int_equal(client_call(&thread, client_fetch(&thread, SERVICE_GIVE), SERVICE_ECHO, NULL),
                     0);
    client_close();
}

static bool knows_no_node(void) {
    struct binder_node_debug_info info = {0};
    assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_GET_NODE_DEBUG_INFO, &info), 0);
    return info.ptr == 0;
}

static void a_retired_node_dies_alone_and_in_silence(UNUSED void **state) {
    Worker worker;
    RawReturn item;
    worker_init(&worker);
    assert_int_equal(endpoint_claim_bridge(client_endpoint(), site.token), 0);
    deposit(&worker, OBJECT);
    const pid_t client = actor_start(outlive_object, 0);
    AWAIT(site.board->ready == 1);
    const RawReturn served = expect(&worker, BR_TRANSACTION);
    deposit(&worker, OTHER_OBJECT);
    assert_int_equal(endpoint_retire_node(client_endpoint(), OBJECT), 0);

    serve_one(&worker, OTHER_OBJECT);
    actor_finish(client);
    finish(&worker, &served);
    assert_false(try_read(&worker, &item));
    assert_int_equal(endpoint_retire_node(client_endpoint(), OBJECT), -ENOENT);
}

static void call_across_retirement(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    const uint32_t handle = client_fetch(&thread, SERVICE_GIVE);
    client_watch(&thread, handle, COOKIE);
    for (int i = 0; i < 3; i++)
        assert_int_equal(client_notify(&thread, handle, SERVICE_ECHO, NULL, 0), 0);
    for (int i = 0; i < 2; i++)
        assert_int_equal(client_call(&thread, handle, SERVICE_ECHO, NULL), -EPIPE);
    site.board->ready++;
    client_await_death(&thread, COOKIE);
    client_close();
}

static bool reads_nothing_until_ready(Worker *worker, uint32_t ready) {
    RawReturn item;
    assert_false(try_read(worker, &item));
    return site.board->ready == ready;
}

static int64_t pending_calls(void) {
    endpoint_next_thread(client_endpoint());
    return node_by_pointer_find(client_endpoint()->tables.nodes_by_pointer, OBJECT)->pending_calls;
}

static void retiring_needs_no_broker_to_end_queued_and_later_calls(UNUSED void **state) {
    Worker worker;
    worker_init(&worker);
    assert_int_equal(endpoint_claim_bridge(client_endpoint(), site.token), 0);
    deposit(&worker, OBJECT);
    const pid_t client = actor_start(call_across_retirement, 0);
    AWAIT(pending_calls() == 4);
    actor_suspend(site.broker);
    assert_int_equal(endpoint_retire_node(client_endpoint(), OBJECT), 0);
    AWAIT(reads_nothing_until_ready(&worker, 1));
    kill(site.broker, SIGCONT);
    actor_finish(client);
    AWAIT(knows_no_node());
}

static void watch_and_count(RawThread *thread, const RawReturn *item) {
    site.board->count += item->command == BR_DEAD_BINDER;
    if (item->command != BR_TRANSACTION)
        return;
    struct flat_binder_object object;
    for (size_t i = 0; raw_get_object(&item->transaction, i, &object, sizeof object); i++) {
        const struct binder_handle_cookie watch = {object.handle, object.handle};
        assert_int_equal(object.hdr.type, BINDER_TYPE_HANDLE);
        raw_put(thread, BC_ACQUIRE, &object.handle);
        raw_put(thread, BC_REQUEST_DEATH_NOTIFICATION, &watch);
    }
    const RawTransaction reply = raw_transaction(0, 0, 0, NULL);
    raw_free(thread, &item->transaction);
    raw_reply(thread, &reply);
}

static void be_mourner(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    client_deposit(&thread, OBJECT);
    thread.handler = watch_and_count;
    site.board->ready++;
    while (raw_serve(&thread) == 0)
        continue;
}

/* Starts a process that watches every object that it is sent, and gives the handle to it. */
static uint32_t start_mourner(Worker *worker, pid_t *pid) {
    struct flat_binder_object object;
    assert_int_equal(endpoint_claim_bridge(client_endpoint(), site.token), 0);
    *pid = actor_start(be_mourner, 0);
    AWAIT(site.board->ready == 1);
    send_call(worker, SERVICE_GIVE, 0, NULL);
    const RawReturn reply = expect(worker, BR_REPLY);
    assert_true(raw_get_object(&reply.transaction, 0, &object, sizeof object));
    return object.handle;
}

static void send_objects(const Worker *worker, uint32_t handle, uint64_t first, size_t count) {
    static struct flat_binder_object objects[PER_CALL];
    static binder_size_t offsets[PER_CALL];
    for (size_t i = 0; i < count; i++) {
        objects[i] =
            (struct flat_binder_object){.hdr.type = BINDER_TYPE_BINDER, .binder = first + i};
        offsets[i] = i * sizeof *objects;
    }
    RawTransaction call = raw_plain_transaction(handle, 0, 0, objects, count * sizeof *objects);
    call.offsets_size = count * sizeof *offsets;
    call.data.ptr.offsets = (uintptr_t)offsets;
    put(worker, BC_TRANSACTION, &call);
}

static void an_object_retired_right_after_sending_arrives_and_dies(UNUSED void **state) {
    const uint32_t rounds = 200;
    Worker worker;
    pid_t mourner;
    worker_init(&worker);
    const uint32_t handle = start_mourner(&worker, &mourner);
    for (uint32_t i = 1; i <= rounds; i++) {
        send_objects(&worker, handle, i, 1);
        assert_int_equal(endpoint_retire_node(client_endpoint(), i), 0);
        const RawReturn reply = expect(&worker, BR_REPLY);
        finish(&worker, &reply);
    }
    AWAIT(knows_no_node());
    AWAIT(site.board->count == rounds);
}

static void await_retirements(void) {
    Endpoint *endpoint = client_endpoint();
    while (endpoint->tables.retirement.sent > 0) {
        uint64_t deadline = UINT64_MAX;
        if (endpoint_sleep(endpoint, &deadline) && endpoint->tables.retirement.sent > 0)
            wait_for_endpoint(deadline);
        endpoint_wake(endpoint);
    }
}

static void a_burst_of_retirements_congests_nobody_and_loses_no_notice(UNUSED void **state) {
#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
    const uint32_t count = 2 * PER_CALL;
#else
    const uint32_t count = 1 << 18; /* all that the bridge takes from one peer */
#endif
    Worker worker;
    pid_t mourner;
    worker_init(&worker);
    const uint32_t handle = start_mourner(&worker, &mourner);
    for (uint32_t sent = 0; sent < count; sent += PER_CALL) {
        send_objects(&worker, handle, 1 + sent, PER_CALL);
        const RawReturn reply = expect(&worker, BR_REPLY);
        finish(&worker, &reply);
    }
    actor_suspend(mourner);
    actor_suspend(site.broker);
    for (uint32_t i = 1; i <= count; i++)
        assert_int_equal(endpoint_retire_node(client_endpoint(), i), 0);
    kill(site.broker, SIGCONT);

    /* Others are served meanwhile, and the stopped holder can still be sent objects afterwards. */
    deposit(&worker, count + 1);
    assert_int_equal(endpoint_retire_node(client_endpoint(), count + 1), 0);
    await_retirements();
    assert_true(knows_no_node());
    send_objects(&worker, handle, count + 2, 1);
    kill(mourner, SIGCONT);
    expect(&worker, BR_REPLY);
    AWAIT(site.board->count == count);
}

static void meet_refusal(UNUSED uintptr_t argument) {
    RawThread thread = client_open();
    const uint32_t handle = client_fetch(&thread, SERVICE_GIVE);
    assert_int_equal(client_notify(&thread, handle, SERVICE_ECHO, NULL, 0), 0);
    site.board->ready++;

    AWAIT(site.board->step == 1);
    struct binder_extended_error error;
    assert_int_equal(client_notify(&thread, handle, SERVICE_ECHO, NULL, 0), -ECOMM);
    assert_int_equal(endpoint_ioctl(client_endpoint(), BINDER_GET_EXTENDED_ERROR, &error), 0);
    assert_int_equal(error.param, -ENOSPC);
    assert_int_equal(client_call(&thread, handle, SERVICE_ECHO, NULL), 0);

    AWAIT(site.board->step == 2);
    assert_int_equal(client_notify(&thread, handle, SERVICE_ECHO, NULL, 0), 0);
    client_close();
}

static void refusing_oneway_calls_stops_new_ones_only(UNUSED void **state) {
    Worker worker;
    worker_init(&worker);
    assert_int_equal(endpoint_claim_bridge(client_endpoint(), site.token), 0);
    deposit(&worker, OBJECT);
    const pid_t client = actor_start(meet_refusal, 0);
    AWAIT(site.board->ready == 1);
    assert_int_equal(endpoint_refuse_oneway(client_endpoint(), OBJECT, true), 0);
    site.board->step = 1;
    serve_one(&worker, OBJECT);
    serve_one(&worker, OBJECT);
    assert_int_equal(endpoint_refuse_oneway(client_endpoint(), OBJECT, false), 0);
    site.board->step = 2;
    serve_one(&worker, OBJECT);
    actor_finish(client);
}

static void the_brokers_death_wakes_the_loop(UNUSED void **state) {
    Worker worker;
    RawReturn item;
    worker_init(&worker);
    send_call(&worker, SERVICE_HOLD, 0, NULL);
    assert_false(try_read(&worker, &item));
    actor_kill(site.broker);
    site.broker = 0;
    expect(&worker, BR_DEAD_REPLY);
}

int main(int argc, char **argv) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(many_calls_are_in_flight_at_once),
        TEST(a_nested_call_goes_to_the_virtual_thread_that_waits),
        TEST(new_work_goes_to_a_virtual_thread_with_no_call),
        TEST(freeing_a_virtual_thread_ends_the_call_that_it_serves),
        TEST(a_message_that_can_never_fit_has_its_own_error),
        TEST(the_powers_need_the_token),
        TEST(a_mapped_uid_belongs_to_one_virtual_thread),
        TEST(a_retired_node_dies_alone_and_in_silence),
        TEST(retiring_needs_no_broker_to_end_queued_and_later_calls),
        TEST(an_object_retired_right_after_sending_arrives_and_dies),
        TEST(a_burst_of_retirements_congests_nobody_and_loses_no_notice),
        TEST(refusing_oneway_calls_stops_new_ones_only),
        TEST(the_brokers_death_wakes_the_loop),
    };
    cmocka_set_test_filter(argc > 1 ? argv[1] : NULL);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
