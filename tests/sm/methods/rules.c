/* Access rules, quotas, starting on demand and lazy services. */
#include "base/clock.h"
#include "sm/methods/android.h"
#include <stdio.h>

enum {
    ALICE = 1000,
    BOB = 1001,
    FINANCE = 50,
    GET = 1,
    GET2 = 2,
    ADD = 5,
    LIST = 6,
    SUBSCRIBE = 7,
    IS_DECLARED = 9,
    INSTANCES = 10,
    CLIENT_CALLBACK = 14,
    TRY_UNREGISTER = 15,
    DEBUG_INFO = 16,
    CHECK_ACCESS = 17,
};

#define BILLING "[access billing*]\nadd = 1000, @50\nfind = @50, label:pay_*\nlist = @50\n"

static void act_as(uid_t uid, gid_t group) {
    const pid_t pid = (pid_t)(uid % 5000 + group + 1);
    become("16", pid, uid);
    world.processes[pid].group = group;
}

static bool may_add(const char *name) {
    add(name, 20);
    const bool added = reply.data.size == 4;
    if (!added)
        assert_thrown(-1);
    world_kill(20);
    return added;
}

static void test_default_rule(UNUSED void **state) {
    begin("[service s]\nexec = s\nuser = 1001\ngroup = 9\nprovides = bobs\n");
    assert_true(may_add("demo"));
    act_as(WORLD_NODE_UID, 0);
    assert_true(may_add("demo"));
    act_as(123456, WORLD_NODE_GID);
    assert_true(may_add("demo"));
    act_as(BOB, 0);
    assert_true(may_add("bobs"));
    assert_false(may_add("demo"));
    assert_logged("denied: uid 1001 (pid 1002) may not add \"demo\": by default only root");
    act_as(65534, 0);
    assert_false(may_add("bobs"));
    assert_int_equal(find("manager"), 0);
}

static void test_every_refused_add_is_logged(UNUSED void **state) {
    char long_name[1000] = "";
    memset(long_name, 'x', sizeof long_name - 1);
    begin("");
    become("16", 9, 0);
    add("test@1.0/test", 20);
    assert_logged("uid 0 (pid 9) cannot add \"test@1.0/test\": a name has 1 to 127 characters of");
    add("two\nlines", 20);
    assert_logged("cannot add \"two\\x0alines\": a name has");
    add("", 20);
    assert_logged("cannot add \"\": a name has");
    add(long_name, 20);
    assert_logged("cannot add a name that is too long or is not text");
    ask(ADD, "Tsnvip", "empty", 0, 0, 8);
    assert_logged("cannot add \"empty\": the binder is null");
    ask(ADD, "Tsmvip", "loop", SYSTEM, 0, 8);
    assert_logged("cannot add \"loop\": that binder is the servicemanager itself");
    become("9", 10, 0);
    add("old@1.0", 20);
    assert_logged("(pid 10) cannot add \"old@1.0\": a name has 1 to 127 characters, and no @");

    for (int i = 0; i < 100; i++)
        add("flood@", 20);
    assert_in_range(count_logged("flood@"), 1, 20);
}

static void test_add_rule(UNUSED void **state) {
    begin(BILLING "[access *]\nadd = *\n");
    assert_false(may_add("billing"));
    act_as(ALICE, 0);
    assert_true(may_add("billing.eu"));
    act_as(BOB, FINANCE);
    assert_true(may_add("billing"));
    act_as(BOB, 0);
    assert_false(may_add("billing"));
    assert_logged("uid 1001 (pid 1002) may not add \"billing\": `add` in [access billing*]");
    assert_true(may_add("other"));
}

static void test_find_and_list_rules(UNUSED void **state) {
    begin(BILLING "[service b]\nexec = b\nprovides = billing/x\n");
    act_as(ALICE, FINANCE);
    add("billing", 5);
    assert_int_equal(find("billing"), 5);
    ask(LIST, "Ti", 15);
    assert_reply("eiss", 2, "billing", "manager");

    act_as(BOB, 0);
    assert_int_equal(find("billing"), -1);
    assert_int_equal(find("billing@alpha"), -1);
    assert_logged("`find` in [access billing*]");
    ask(LIST, "Ti", 15);
    assert_reply("eis", 1, "manager");
    assert_logged("`list` in [access billing*]");
    ask(DEBUG_INFO, "T");
    assert_reply("eiiisi", 1, 1, 28, "manager", getpid());
    ask(SUBSCRIBE, "Tshv", "billing", 9, SYSTEM);
    assert_thrown(-1);
    ask(IS_DECLARED, "Ts", "billing/x");
    assert_thrown(-1);
    ask(INSTANCES, "Ts", "billing");
    assert_reply("ei", 0);
    ask(GET, "Ts", "billing/x");
    assert_int_equal(world.n_started, 0);
    become("9", 300, BOB);
    ask(4, "Tii", 0, 15);
    assert_reply("s", "manager");
}

static void test_labels(UNUSED void **state) {
    begin(BILLING);
    act_as(ALICE, 0);
    add("billing", 5);
    client.caller.label = "pay_client";
    assert_int_equal(find("billing"), 5);
    world.processes[client.caller.pid].label = "pay_client";
    client.caller.label = "other";
    assert_int_equal(find("billing"), -1);
    client.caller.label = NULL;
    assert_int_equal(find("billing"), 5);
}

static void test_reload_silences_a_notification(UNUSED void **state) {
    begin("");
    act_as(BOB, 0);
    ask(SUBSCRIBE, "Tshv", "billing", 9, SYSTEM);
    assert_reply("e");
    world_reload(BILLING);
    act_as(ALICE, 0);
    add("billing", 5);
    assert_added();
    assert_no_call();
}

static void test_only_root_or_owner_replaces(UNUSED void **state) {
    begin("[access *]\nadd = *\n");
    act_as(ALICE, 0);
    add("demo", 5);
    act_as(BOB, 0);
    add("demo", 6);
    assert_thrown(-1);
    assert_logged("only root and its owner, uid 1000, may");
    assert_int_equal(find("demo"), 5);
    act_as(ALICE, 1);
    add("demo", 7);
    assert_int_equal(find("demo"), 7);
    act_as(0, 0);
    add("demo", 8);
    assert_int_equal(find("demo"), 8);
    assert_int_equal(users_find(&world.manager.users, ALICE)->used[QUOTA_NAMES], 0);
    world_kill(8);
    act_as(BOB, 0);
    assert_true(may_add("demo"));
}

static void test_isolated(UNUSED void **state) {
    begin("");
    add("closed", 5);
    ask(ADD, "Tshvii", "open", 6, SYSTEM, 1, 8);
    const uid_t isolated[] = {90000, 99999, 1099000};
    for (size_t i = 0; i < ARRAY_SIZE(isolated); i++) {
        act_as(isolated[i], 0);
        assert_int_equal(find("closed"), -1);
        assert_int_equal(find("manager"), -1);
        assert_int_equal(find("open"), 6);
    }
    ask(SUBSCRIBE, "Tshv", "open", 9, SYSTEM);
    assert_thrown(-1);
    become("12", 300, 99000);
    ask(5, "Tshv", "closed", 9, SYSTEM);
    assert_reply("e");
    assert_no_call();
    const uid_t ordinary[] = {89999, 100000, 1234591234};
    for (size_t i = 0; i < ARRAY_SIZE(ordinary); i++) {
        act_as(ordinary[i], 0);
        assert_int_equal(find("closed"), 5);
    }
}

static void check_access(const char *label, uid_t uid, const char *name, const char *permission) {
    const size_t size = 16 + ALIGN_UP(2 * strlen(label) + 2, 4);
    ask(CHECK_ACCESS, "T iisii ss", 1, (uint32_t)size, label, 77, uid, name, permission);
}

static void test_check_service_access(UNUSED void **state) {
    begin(BILLING);
    act_as(ALICE, FINANCE);
    check_access("pay_x", BOB, "billing", "find");
    assert_reply("ei", 1);
    check_access("x", ALICE, "billing", "add");
    assert_reply("ei", 1);
    check_access("x", BOB, "billing", "find");
    assert_thrown(-1);
    check_access("", BOB, "demo", "find");
    assert_thrown(-1);
    check_access("x", BOB, "", "list");
    assert_thrown(-1);
    check_access("x", BOB, "demo", "steal");
    assert_thrown(-1);
    act_as(BOB, 0);
    check_access("pay_x", ALICE, "billing", "find");
    assert_thrown(-1);
}

static void test_denials_are_rate_limited(UNUSED void **state) {
    begin(BILLING);
    for (int i = 0; i < 100; i++)
        find("billing");
    assert_int_equal(count_logged("denied"), 10);
    world_pass_time(6 * NS_PER_SECOND);
    find("billing\n\x1b[2J");
    assert_logged("90 similar lines");
    assert_logged("\"billing\\x0a\\x1b[2J\"");
}

static void test_quotas(UNUSED void **state) {
    begin("");
    char name[32];
    for (int i = 0; i <= 32768; i++) {
        assert_true(i == 0 || reply.data.size == 4);
        snprintf(name, sizeof name, "name.%d", i);
        add(name, 5);
    }
    assert_thrown(-5);
    assert_logged("has reached the limit of 32768 names");
    assert_int_equal(find(name), -1);
    add("name.7", 6);
    assert_added();
    for (int i = 0; i <= 16384; i++)
        ask(SUBSCRIBE, "Tshv", "never", 9, SYSTEM);
    assert_thrown(-5);

    act_as(WORLD_NODE_UID, 0);
    assert_true(may_add(name));
    world_kill(5);
    world_kill(9);
    assert_int_equal(HASH_COUNT(world.manager.registry.entries), 2);
    act_as(0, 0);
    assert_true(may_add(name));
}

static void test_missed_get_starts_provider(UNUSED void **state) {
    begin("[service b]\nexec = b\nprovides = billing\n");
    find("billing");
    ask(GET, "Ts", "other");
    ask(GET, "Ts", "billing@beta");
    assert_int_equal(world.n_started, 0);
    ask(GET, "Ts", "billing");
    ask(GET2, "Ts", "billing@alpha");
    become("9", 101, 0);
    find("billing");
    assert_int_equal(world.n_started, 3);
    assert_string_equal(world.started, "billing");
    add("billing", 5);
    ask(GET, "Ts", "billing");
    assert_int_equal(world.n_started, 3);
}

static void begin_lazy(void) {
    begin("");
    add("lazy", 5);
    assert_int_equal(world.deadline, UINT64_MAX);
    ask(CLIENT_CALLBACK, "Tshvhv", "lazy", 5, SYSTEM, 9, SYSTEM);
    assert_int_equal(world.deadline, world.now + 5 * NS_PER_SECOND);
}

static void tick(int strong_count) {
    world.objects[5].strong_count = strong_count;
    world_pass_time(5 * NS_PER_SECOND);
}

static void assert_told(bool has_clients) {
    assert_bytes(take_call(9), "thvi", "android.os.IClientCallback", 5, SYSTEM, has_clients);
    assert_no_call();
}

static bool try_unregister(int strong_count) {
    world.objects[5].strong_count = strong_count;
    ask(TRY_UNREGISTER, "Tshv", "lazy", 5, SYSTEM);
    return reply.data.size == 4;
}

static void test_lazy_never_repeats(UNUSED void **state) {
    begin_lazy();
    ask(CLIENT_CALLBACK, "Tshvhv", "lazy", 5, SYSTEM, 9, SYSTEM);
    tick(1);
    assert_no_call();
    tick(2);
    assert_told(true);
    find("lazy");
    tick(3);
    tick(-EINVAL);
    assert_no_call();
    tick(1);
    assert_told(false);
    tick(1);
    assert_no_call();

    world.objects[9].send_status = BM_FAILED_TRANSACTION;
    tick(2);
    world.objects[9].send_status = 0;
    tick(2);
    assert_told(true);
    assert_int_equal(world.objects[5].times_owner_was_asked, 0);
    world_kill(9);
    assert_int_equal(world.deadline, UINT64_MAX);
}

static void test_lazy_unregistering(UNUSED void **state) {
    begin_lazy();
    assert_false(try_unregister(3));
    assert_told(true);
    assert_false(try_unregister(1));
    tick(1);
    assert_told(false);
    assert_true(try_unregister(2));

    /* Its exit was refused for another name, so it adds this one again, without a callback. */
    add("lazy", 5);
    find("lazy");
    assert_told(true);
}

static void test_lazy_hears_only_of_its_own(UNUSED void **state) {
    begin_lazy();
    become("16", 101, 0);
    add("lazy", 6);
    find("lazy");
    world.objects[6].strong_count = 5;
    tick(5);
    assert_no_call();
}

static void test_lazy_started_for_a_waiter(UNUSED void **state) {
    begin("");
    ask(SUBSCRIBE, "Tshv", "lazy", 10, SYSTEM);
    add("lazy", 5);
    take_call(10);
    ask(CLIENT_CALLBACK, "Tshvhv", "lazy", 5, SYSTEM, 9, SYSTEM);
    assert_told(true);
    tick(1);
    assert_told(false);
}

static void test_unregistering_without_callback(UNUSED void **state) {
    begin("");
    add("lazy", 5);
    find("lazy");
    assert_false(try_unregister(2));
    assert_true(try_unregister(1));
    assert_null(world.objects[5].ref);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TEST(test_default_rule),
        TEST(test_every_refused_add_is_logged),
        TEST(test_add_rule),
        TEST(test_find_and_list_rules),
        TEST(test_labels),
        TEST(test_reload_silences_a_notification),
        TEST(test_only_root_or_owner_replaces),
        TEST(test_isolated),
        TEST(test_check_service_access),
        TEST(test_denials_are_rate_limited),
        TEST(test_quotas),
        TEST(test_missed_get_starts_provider),
        TEST(test_lazy_never_repeats),
        TEST(test_lazy_unregistering),
        TEST(test_lazy_hears_only_of_its_own),
        TEST(test_lazy_started_for_a_waiter),
        TEST(test_unregistering_without_callback),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
