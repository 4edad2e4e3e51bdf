/* Telling the releases apart where one request does not. */
#include "base/clock.h"
#include "sm/methods/android.h"

static size_t size_of_code_2(void) {
    ask(2, "Ts", "manager");
    return reply.data.size;
}

static void test_earlier_request_decides(UNUSED void **state) {
    begin("");
    become("14", 100, 0);
    assert_int_equal(size_of_code_2(), 52);
    ask(4, "Ti", 15);
    assert_int_equal(size_of_code_2(), 32);
    world_pass_time(NS_PER_SECOND);
    assert_int_equal(size_of_code_2(), 32);
    become("16", 101, 0);
    assert_int_equal(size_of_code_2(), 52);

    /* As after an exec. */
    become("16", 100, 0);
    ask(6, "Ti", 15);
    assert_int_equal(size_of_code_2(), 52);
}

static void test_codes_6_and_7(UNUSED void **state) {
    begin("");
    for (size_t i = 3; i < N_ANDROIDS; i++) {
        become(androids[i].name, 200 + (pid_t)i, 0);
        ask(client.android->codes.subscribe, "Tshv", "demo", 9, SYSTEM);
        assert_reply("e");
        ask(client.android->codes.unsubscribe, "Tshv", "demo", 9, SYSTEM);
        assert_reply("e");
        assert_null(world.objects[9].ref);
    }
}

static void test_gbinder(UNUSED void **state) {
    begin("");
    become("13", 100, 65534);
    client.policy = 0x00400000;
    assert_int_equal(size_of_code_2(), 32);
    add("demo", 5);
    assert_int_equal(reply_status, -1);

    begin("[node]\nandroid = 15c\n");
    client.policy = 0x00400000;
    ask(3, "Ts", "manager");
    assert_reply("emv", SYSTEM);
}

static void pin(Release release) {
    FlatWriter request = {0};
    ask_written(private_write_hello(&request, HELLO_PIN, release), &request);
    assert_int_equal(reply_status, 0);
}

static void test_pin(UNUSED void **state) {
    begin("");
    ask(4, "Ts", "shows 16");
    pin(RELEASE_15B);
    assert_int_equal(size_of_code_2(), 40);

    world.processes[102].ancestry.parent = 101;
    world.processes[101].ancestry.parent = 100;
    become("15b", 102, 0);
    assert_int_equal(size_of_code_2(), 40);
    ask(4, "Ts", "shows 16");
    assert_int_equal(size_of_code_2(), 52);
    become("16", 103, 0);
    assert_int_equal(size_of_code_2(), 52);
}

static void test_unseen_process_cannot_pin(UNUSED void **state) {
    begin("");
    become("14", 0, 0);
    FlatWriter request = {0};
    ask_written(private_write_hello(&request, HELLO_PIN, RELEASE_14), &request);
    assert_int_equal(reply_status, -ESRCH);
    ask(4, "Ti", 15);
    assert_int_equal(size_of_code_2(), 52);
}

static void test_reused_pid_starts_afresh(UNUSED void **state) {
    begin("");
    pin(RELEASE_14);
    world_pass_time(NS_PER_SECOND);
    world.processes[100].ancestry.start_time++;
    world.processes[101].ancestry.parent = 100;
    become("16", 101, 0);
    assert_int_equal(size_of_code_2(), 52);
    become("16", 100, 0);
    assert_int_equal(size_of_code_2(), 52);
}

static void test_memory_of_processes_is_bounded(UNUSED void **state) {
    begin("");
    pin(RELEASE_14);
    for (pid_t pid = 1000; pid < 10000; pid++) {
        become("16", pid, 0);
        find("demo");
        world.processes[pid].has_gone = true;
    }
    assert_in_range(HASH_COUNT(world.manager.known_callers.by_pid), 1, 4);
    for (pid_t pid = 10000; pid < 19000; pid++) {
        become("16", pid, 7);
        find("demo");
    }
    assert_int_equal(users_find(&world.manager.users, 7)->used[QUOTA_KNOWN_CALLERS], 8192);
    become("14", 100, 0);
    assert_int_equal(size_of_code_2(), 32);
}

static ManagerInfo hello(uid_t uid) {
    FlatWriter request = {0};
    become("16", 100 + (pid_t)uid, uid);
    ask_written(private_write_hello(&request, HELLO_ASK, RELEASE_8), &request);
    FlatReader reader = flat_reader_of_writer(&reply);
    ManagerInfo info;
    assert_int_equal(manager_info_read(&reader, &info), 0);
    return info;
}

static void test_bad_requests_are_reported(UNUSED void **state) {
    begin("[node]\nandroid = 13\n");
    become("16", 107, 7);
    for (int i = 0; i < 50; i++)
        ask(1, "iiii", 0x72646e61, 0x2e64696f, 0x6c646968, 0x6e616d2e);
    assert_int_equal(count_logged("HIDL call, which belongs on /dev/hwbinder"), 10);
    world_pass_time(42 * NS_PER_SECOND);
    const ManagerInfo info = hello(7);
    assert_int_equal(info.bad_request_age_seconds, 42);
    assert_string_equal(info.node, "alpha");
    assert_int_equal(info.release, RELEASE_13);
    assert_int_equal(info.n_bad_requests, 50);
    assert_non_null(strstr(info.bad_request, "code 1 from pid 107"));
    assert_int_equal(hello(0).n_bad_requests, 50);
    assert_int_equal(hello(8).n_bad_requests, 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TEST(test_earlier_request_decides),
        TEST(test_codes_6_and_7),
        TEST(test_gbinder),
        TEST(test_pin),
        TEST(test_unseen_process_cannot_pin),
        TEST(test_reused_pid_starts_afresh),
        TEST(test_memory_of_processes_is_bounded),
        TEST(test_bad_requests_are_reported),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
