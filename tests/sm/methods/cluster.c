/* Other nodes' names, and the private transactions of the bridge and of watchers. */
#include "base/clock.h"
#include "sm/methods/android.h"
#include <bindermesh/parcel.h>
#include <stdio.h>

#define TLS "[tls]\nca = ca\ncert = cert\nkey = key\n"
#define PEERS TLS "[peer beta]\naddress = beta\n[peer gamma]\naddress = gamma\n"
#define PEERS_SWAPPED TLS "[peer gamma]\naddress = gamma\n[peer beta]\naddress = beta\n"

enum {
    BRIDGE_PID = 50,
    LISTENER = 40,
    WATCHER = 41,
    SUBSCRIBE = 7,
    MANY = 10000,
};

static FlatWriter request;

static struct flat_binder_object handle_object(uint32_t handle) {
    struct flat_binder_object object = {.hdr.type = BINDER_TYPE_HANDLE};
    object.handle = handle;
    return object;
}

static void ask_as_bridge(uint32_t code) {
    const Client before = client;
    become("16", BRIDGE_PID, 65534);
    ask_written(code, &request);
    client = before;
}

static void subscribe(void) {
    const struct flat_binder_object listener = handle_object(LISTENER);
    ask_as_bridge(private_write_subscribe(&request, world_token, &listener));
    assert_reply("");
}

static void acknowledge(uint32_t handle) {
    const struct flat_binder_object listener = handle_object(handle);
    ask_written(private_write_acknowledge(&request, &listener), &request);
    assert_reply("");
}

static void watch(void) {
    const struct flat_binder_object listener = handle_object(WATCHER);
    ask_written(private_write_watch(&request, &listener), &request);
}

/* Handle 0 withdraws. */
static uint32_t write_import(const uint8_t *token, const char *name, const char *node,
                             uint32_t handle) {
    NameRecord record = {.flags = handle ? 0 : RECORD_GONE, .priority = 2};
    if (handle)
        record.binder = (ServiceBinder){handle_object(handle), STABILITY_VINTF};
    snprintf(record.name, sizeof record.name, "%s", name);
    snprintf(record.node, sizeof record.node, "%s", node);
    const uint32_t code = private_write_import(&request, token);
    name_record_write(&request, &record);
    return code;
}

static void import(const char *name, const char *node, uint32_t handle) {
    ask_as_bridge(write_import(world_token, name, node, handle));
    assert_reply("i", 0);
}

/* Such as "+demo@alpha:5 -old@beta": a chosen record has +, another =, and one that is gone -. */
static const char *describe(const FlatWriter *parcel) {
    static char text[1024];
    size_t used = 0;
    text[0] = '\0';
    FlatReader reader = flat_reader_of_writer(parcel);
    for (NameRecord record; name_record_read(&reader, &record);) {
        const char *sign = record.flags & RECORD_GONE     ? "-"
                           : record.flags & RECORD_CHOSEN ? "+"
                                                          : "=";
        assert_int_equal(!(record.flags & RECORD_LOCAL), strcmp(record.node, "alpha") != 0);
        used += (size_t)snprintf(text + used, sizeof text - used, "%s%s%s@%s", used ? " " : "",
                                 sign, record.name, record.node);
        if (!flat_object_is_null(&record.binder.object))
            used += (size_t)snprintf(text + used, sizeof text - used, ":%u",
                                     record.binder.object.handle);
    }
    assert_int_equal(reader.error, 0);
    return text;
}

static void assert_fed(uint32_t listener, const char *expected) {
    assert_string_equal(describe(take_call(listener)), expected);
    assert_no_call();
}

static void assert_notified(uint32_t callback, const char *name, uint32_t handle, uint32_t level) {
    assert_bytes(take_call(callback), "tshv", "android.os.IServiceCallback", name, handle, level);
}

static void test_local_first_then_peers_in_order(UNUSED void **state) {
    begin(PEERS);
    subscribe();
    import("demo", "gamma", 7);
    assert_int_equal(find("demo"), 7);
    import("demo", "unlisted", 8);
    import("demo", "beta", 6);
    assert_int_equal(find("demo"), 6);
    add("demo", 5);
    assert_int_equal(find("demo"), 5);
    assert_int_equal(find("demo@alpha"), 5);
    assert_int_equal(find("demo@beta"), 6);
    assert_int_equal(find("demo@GAMMA"), 7);
    const char *const absent[] = {"demo@delta", "demo@", "@beta", "demo@beta@beta", "manager@beta"};
    for (size_t i = 0; i < ARRAY_SIZE(absent); i++)
        assert_int_equal(find(absent[i]), -1);
    ask(6, "Ti", 15);
    assert_reply("eiss", 2, "demo", "manager");
    ask_written(private_write_list(&request, ""), &request);
    assert_string_equal(describe(&reply),
                        "+demo@alpha =demo@beta =demo@gamma =demo@unlisted +manager@alpha");

    world_kill(5);
    assert_int_equal(find("demo"), 6);
    assert_int_equal(find("demo@alpha"), -1);
    import("demo", "beta", 0);
    assert_int_equal(find("demo"), 7);
    world_kill(7);
    assert_int_equal(find("demo"), 8);
}

static void import_without_binder(const char *name, const char *node, uint32_t flags) {
    NameRecord record = {.flags = flags, .priority = 2, .binder.level = STABILITY_VINTF};
    snprintf(record.name, sizeof record.name, "%s", name);
    snprintf(record.node, sizeof record.node, "%s", node);
    const uint32_t code = private_write_import(&request, world_token);
    name_record_write(&request, &record);
    ask_as_bridge(code);
}

static NameRecord take_demand(void) {
    const SentCall *call = world_take_call();
    assert_non_null(call);
    assert_int_equal(call->code, DEMAND_CODE);
    FlatReader reader = flat_reader_of_writer(&call->parcel);
    NameRecord record;
    assert_true(name_record_read(&reader, &record));
    return record;
}

/* The bridge has lost beta, and lends handle 7 for any other node. It has a reply of its own. */
static void answer_demand(void) {
    NameRecord record = take_demand();
    record.flags = strcmp(record.node, "beta") == 0 ? RECORD_GONE : RECORD_LOAN;
    record.binder.object = handle_object(7);
    CLEANUP(flat_writer_deinit) FlatWriter answer = {0};
    CLEANUP(flat_writer_deinit) FlatWriter outcome = {0};
    const uint32_t code = private_write_import(&answer, world_token);
    name_record_write(&answer, &record);
    assert_int_equal(world_call((Caller){.pid = BRIDGE_PID, .uid = 65534}, code,
                                flat_reader_of_writer(&answer), &outcome),
                     0);
}

static void test_a_look_up_borrows_the_binder_for_a_second(UNUSED void **state) {
    begin(PEERS);
    subscribe();
    import_without_binder("demo", "beta", 0);
    import_without_binder("demo", "gamma", 0);
    assert_no_call();
    world.meanwhile = answer_demand;
    assert_int_equal(find("demo"), 7);
    assert_int_equal(find("demo"), 7);
    assert_int_equal(world.n_waits, 2);
    world_pass_time(NS_PER_SECOND);
    assert_null(world.objects[7].ref);
    assert_int_equal(world.deadline, UINT64_MAX);

    ask(SUBSCRIBE, "Tshv", "demo", 9, SYSTEM);
    answer_demand();
    assert_notified(9, "demo", 7, VINTF);
}

static void test_a_silent_bridge_is_waited_for_once(UNUSED void **state) {
    begin(PEERS);
    subscribe();
    import_without_binder("demo", "gamma", 0);
    for (int i = 0; i < 2; i++) {
        ask(1, "Ts", "demo");
        assert_thrown(BM_EX_ILLEGAL_STATE);
    }
    assert_int_equal(world.n_waits, 1);
    assert_logged("the bridge does not answer");
    take_demand();
    answer_demand();
    assert_int_equal(find("demo"), 7);
}

static void test_the_first_node_that_declares_a_name_starts_it(UNUSED void **state) {
    begin(PEERS);
    subscribe();
    import_without_binder("demo", "gamma", RECORD_DECLARATION);
    import_without_binder("demo", "beta", RECORD_DECLARATION);
    assert_int_equal(find("demo"), -1);
    assert_no_call();
    ask(1, "Ts", "demo");
    assert_string_equal(take_demand().node, "beta");
    ask(1, "Ts", "demo@gamma");
    assert_string_equal(take_demand().node, "gamma");
    import_without_binder("demo", "beta", RECORD_DECLARATION | RECORD_GONE);
    ask(1, "Ts", "demo");
    assert_string_equal(take_demand().node, "gamma");
    world_reload(PEERS "[service s]\nexec = s\nprovides = demo\n");
    ask(1, "Ts", "demo");
    assert_no_call();
    assert_string_equal(world.started, "demo");
}

static void test_import_keeps_its_level_and_priority(UNUSED void **state) {
    begin(PEERS);
    subscribe();
    import("demo", "beta", 6);
    become("12", 101, 0);
    ask(5, "Tshv", "demo", 9, SYSTEM);
    assert_notified(9, "demo", 6, VINTF);
    ask(4, "Ti", 2);
    assert_reply("eis", 1, "demo");
}

static void test_notifications_follow_the_choice(UNUSED void **state) {
    begin(PEERS);
    subscribe();
    ask(SUBSCRIBE, "Tshv", "demo", 9, SYSTEM);
    ask(SUBSCRIBE, "Tshv", "demo@Gamma", 10, SYSTEM);
    import("demo", "beta", 6);
    assert_notified(9, "demo", 6, VINTF);
    import("demo", "gamma", 7);
    assert_notified(10, "demo@Gamma", 7, VINTF);

    world_reload(PEERS_SWAPPED);
    assert_notified(9, "demo", 7, VINTF);
    assert_int_equal(find("demo"), 7);
    world_kill(7);
    assert_notified(9, "demo", 6, VINTF);
    assert_no_call();
}

static void test_imports_go_with_the_bridge(UNUSED void **state) {
    begin(PEERS);
    subscribe();
    import("demo", "beta", 6);
    import("demo", "gamma", 7);
    import("both", "beta", 6);
    subscribe();
    assert_int_equal(find("demo"), 6);
    add("both", 5);
    ask(SUBSCRIBE, "Tshv", "demo", 9, SYSTEM);
    world.n_taken = world.n_sent;

    world_kill(LISTENER);
    assert_no_call();
    assert_int_equal(find("demo"), -1);
    assert_int_equal(find("both"), 5);
    assert_null(world.objects[6].ref);

    subscribe();
    import("demo", "beta", 6);
    const struct flat_binder_object listener = handle_object(LISTENER + 2);
    ask_written(private_write_subscribe(&request, world_token, &listener), &request);
    assert_int_equal(find("demo"), -1);
    assert_null(world.objects[LISTENER].ref);
}

static void test_bridge_needs_the_token(UNUSED void **state) {
    begin(PEERS);
    uint8_t wrong[BRIDGE_TOKEN_SIZE];
    memcpy(wrong, world_token, sizeof wrong);
    wrong[BRIDGE_TOKEN_SIZE - 1] ^= 1;
    const struct flat_binder_object listener = handle_object(LISTENER);
    ask_written(private_write_subscribe(&request, wrong, &listener), &request);
    assert_int_equal(reply_status, BM_PERMISSION_DENIED);
    assert_logged("only the bridge may make");
    ask(PRIVATE_IMPORT, "");
    assert_int_equal(reply_status, BM_PERMISSION_DENIED);
    ask_as_bridge(write_import(world_token, "demo", "beta", 6));
    assert_int_equal(reply_status, BM_INVALID_OPERATION);
    subscribe();
    ask_as_bridge(write_import(wrong, "demo", "beta", 6));
    assert_int_equal(reply_status, BM_PERMISSION_DENIED);
    assert_int_equal(find("demo"), -1);
}

static void test_bad_imports_are_refused(UNUSED void **state) {
    static const char *const bad[][2] = {{"manager", "beta"}, {BRIDGE_SERVICE_NAME, "beta"},
                                         {"a@gamma", "beta"}, {"", "beta"},
                                         {"demo", "Alpha"},   {"demo", ""}};
    begin(PEERS);
    subscribe();
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++) {
        ask_as_bridge(write_import(world_token, bad[i][0], bad[i][1], 6));
        assert_reply("i", 1);
    }
    assert_null(world.objects[6].ref);
    ask_as_bridge(write_import(world_token, "manager", "alpha", 0));
    assert_int_equal(find("manager"), 0);
}

static void test_bridge_name_is_the_bridges(UNUSED void **state) {
    begin(PEERS);
    subscribe();
    watch();
    add(BRIDGE_SERVICE_NAME, 5);
    assert_thrown(-1);
    become("16", BRIDGE_PID, 65534);
    add(BRIDGE_SERVICE_NAME, 5);
    assert_int_equal(find(BRIDGE_SERVICE_NAME), 5);
    assert_no_call();
    become("16", 101, 65534);
    assert_int_equal(find(BRIDGE_SERVICE_NAME), -1);
    ask(6, "Ti", 15);
    assert_reply("eis", 1, "manager");
}

static void test_feed_of_local_names(UNUSED void **state) {
    begin(PEERS);
    ask(5, "Tshvii", "old", 5, VENDOR, 1, 4);
    subscribe();
    FlatReader reader = flat_reader_of_writer(take_call(LISTENER));
    NameRecord record;
    assert_true(name_record_read(&reader, &record));
    assert_int_equal(record.binder.level, VENDOR);
    assert_int_equal(record.priority, 4);
    assert_int_equal(record.pid, 100);
    assert_true(record.flags & RECORD_ALLOW_ISOLATED);
    assert_false(name_record_read(&reader, &record));

    import("theirs", "beta", 20);
    add("brief", 6);
    add("new", 7);
    add("new", 8);
    world_kill(6);
    world_kill(5);
    assert_no_call();
    acknowledge(LISTENER);
    assert_fed(LISTENER, "+new@alpha:8 -old@alpha");

    /* Asking again must not lose a withdrawal that is still queued. */
    add("kept", 9);
    world_kill(8);
    subscribe();
    acknowledge(LISTENER);
    assert_fed(LISTENER, "+kept@alpha:9 -new@alpha");
}

static void test_refused_batch_comes_again(UNUSED void **state) {
    begin(PEERS);
    subscribe();
    world.objects[LISTENER].send_status = BM_FAILED_TRANSACTION;
    add("demo", 5);
    for (int i = 0; i < 20; i++) {
        assert_in_range(world.deadline - world.now, NS_PER_MS, NS_PER_SECOND);
        world_pass_time(world.deadline - world.now);
    }
    world.objects[LISTENER].send_status = 0;
    world_pass_time(world.deadline - world.now);
    assert_fed(LISTENER, "+demo@alpha:5");
    assert_int_equal(world.deadline, UINT64_MAX);
}

/* Counts the records, which must be the next of "name.00000", "name.00001" and so on. */
static int count_in_order(const FlatWriter *parcel, int count, NameRecord *record) {
    assert_in_range(parcel->data.size, 0, BATCH_SIZE + 1024);
    FlatReader reader = flat_reader_of_writer(parcel);
    while (name_record_read(&reader, record))
        assert_int_equal(strtol(record->name + strlen("name."), NULL, 10), count++);
    return count;
}

static void test_many_names(UNUSED void **state) {
    begin(PEERS);
    char name[32];
    for (int i = 0; i < MANY; i++) {
        snprintf(name, sizeof name, "name.%05d", i);
        add(name, 5);
    }
    subscribe();
    NameRecord record;
    for (int count = 0; count < MANY; acknowledge(LISTENER)) {
        count = count_in_order(take_call(LISTENER), count, &record);
        assert_no_call();
    }
    assert_no_call();

    snprintf(record.name, sizeof record.name, "manager");
    int count = 0;
    do {
        ask_written(private_write_list(&request, record.name), &request);
        count = count_in_order(&reply, count, &record);
    } while (reply.data.size > 0);
    assert_int_equal(count, MANY);

    become("9", 101, 0);
    for (int i = 0; i < MANY; i++) {
        snprintf(name, sizeof name, "name.%05d", MANY - 1 - i);
        ask(4, "Tii", i, 15);
        assert_reply("s", name);
    }
}

static void test_watchers(UNUSED void **state) {
    begin(PEERS "[access secret]\nlist = 0\n");
    add("before", 4);
    become("16", 101, 1000);
    watch();
    assert_no_call();
    become("16", 100, 0);
    add("secret", 5);
    assert_no_call();
    add("demo", 6);
    assert_fed(WATCHER, "+demo@alpha");
    subscribe();
    take_call(LISTENER);
    import("demo", "beta", 7);
    world_kill(4);
    acknowledge(WATCHER);
    assert_fed(WATCHER, "=demo@beta -before@alpha");

    become("16", 101, 1000);
    for (int i = 1; i <= 16; i++) {
        watch();
        assert_int_equal(reply_status, i < 16 ? 0 : -EDQUOT);
    }
    world_kill(WATCHER);
    watch();
    assert_reply("");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TEST(test_local_first_then_peers_in_order),
        TEST(test_a_look_up_borrows_the_binder_for_a_second),
        TEST(test_a_silent_bridge_is_waited_for_once),
        TEST(test_the_first_node_that_declares_a_name_starts_it),
        TEST(test_import_keeps_its_level_and_priority),
        TEST(test_notifications_follow_the_choice),
        TEST(test_imports_go_with_the_bridge),
        TEST(test_bridge_needs_the_token),
        TEST(test_bad_imports_are_refused),
        TEST(test_bridge_name_is_the_bridges),
        TEST(test_feed_of_local_names),
        TEST(test_refused_batch_comes_again),
        TEST(test_many_names),
        TEST(test_watchers),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
