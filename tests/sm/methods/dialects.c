/* Requests, replies and errors of each release, byte for byte. */
#include "base/clock.h"
#include "sm/methods/android.h"
#include <stdio.h>

enum {
    BAD_TYPE = INT32_MIN + 1,
    NOT_ENOUGH_DATA = -61,
    UNKNOWN_TRANSACTION = -74,
    LAZY = 1 << 30,
    VNDR = 0x564e4452,
};

static const Android *android;
static const Codes *codes;

static void begin_as(const Android *release) {
    char conf[256];
    snprintf(conf, sizeof conf,
             "[node]\nandroid = %s\n[service hal]\nexec = hal\n"
             "provides = a.IFoo/default, a.IFoo/spare, a.IFood/other\n",
             release->name);
    begin(conf);
    become(release->name, 100, 0);
    android = release;
    codes = &release->codes;
}

/* `handle` is 0 for a miss. */
static void assert_lookup(int size, uint32_t handle, uint32_t level, uint32_t is_lazy) {
    assert_int_equal(reply.data.size, size == 24 && !handle ? 4 : size);
    if (size == 24 && !handle)
        assert_reply("i", 0);
    else if (size <= 32 && handle)
        assert_reply("ehv", handle, level);
    else if (size == 32)
        assert_reply("env", 0);
    else if (size == 40 && handle)
        assert_reply("eiihv", 1, 0, handle, level);
    else if (size == 40)
        assert_reply("eiinv", 1, 0, 0);
    else if (handle)
        assert_reply("eiiiihvi", 1, 0, 1, 36, handle, level, is_lazy);
    else
        assert_reply("eiiiinvi", 1, 0, 1, 36, 0, 0);
}

static void assert_all_lookups(const char *name, uint32_t handle, uint32_t level, uint32_t lazy) {
    const struct {
        uint32_t code;
        int size;
    } lookups[] = {{codes->get, android->number <= 10 ? 24 : 32},
                   {codes->check, android->check_size},
                   {codes->get2, android->service_size},
                   {codes->check2, android->service_size}};
    for (size_t i = 0; i < ARRAY_SIZE(lookups) && lookups[i].code; i++) {
        ask(lookups[i].code, "Ts", name);
        assert_lookup(lookups[i].size, handle, level, lazy);
    }
}

static void check_lookups(void) {
    assert_all_lookups("demo", 0, 0, 0);
    ask(codes->add, "Tshvip", "demo", 5, VENDOR, 0, 8);
    assert_added();
    assert_all_lookups("demo", 5, VENDOR, 0);
    ask(codes->add, "Tshvip", "demo", 6, VINTF, 0, 8 | LAZY);
    assert_added();
    assert_null(world.objects[5].ref);
    assert_all_lookups("demo", 6, VINTF, 1);
    assert_all_lookups("", 0, 0, 0);
    assert_all_lookups("no such!", 0, 0, 0);
    world_kill(6);
    assert_all_lookups("demo", 0, 0, 0);

    ask(codes->get, "Ts", "manager");
    assert_reply("emv", SYSTEM);
    ask(0x5f504e47, "");
    assert_reply("");
}

static void check_legacy_list(void) {
    static const char *const newest_first[] = {"a", "c", "b", "manager"};
    for (uint32_t i = 0; i < ARRAY_SIZE(newest_first); i++) {
        ask(4, "Tip", i, 15);
        assert_reply("s", newest_first[i]);
    }
    ask(4, "Tip", 4, 15);
    assert_thrown(0);
    ask(4, "Tip", -1, 15);
    assert_thrown(0);
    ask(4, "Tip", 1, 15);
    assert_reply("s", "c");
    if (android->number >= 9) {
        ask(4, "Tip", 1, 1 | 2);
        assert_reply("s", "b");
    }
}

static void check_lists(void) {
    ask(codes->add, "Tshvip", "b", 1, SYSTEM, 0, 1);
    ask(codes->add, "Tshvip", "c", 2, SYSTEM, 0, 4);
    if (android->number >= 9)
        ask(codes->add, "Tshvip", "unlisted", 2, SYSTEM, 0, 0);
    ask(codes->add, "Tshvip", "a", 3, SYSTEM, 0, 2);
    if (android->number <= 10) {
        check_legacy_list();
    } else {
        ask(codes->list, "Ti", 15);
        assert_reply("eissss", 4, "a", "b", "c", "manager");
        ask(codes->list, "Ti", 1 | 4);
        assert_reply("eiss", 2, "b", "c");
        ask(codes->list, "Ti", 16);
        assert_reply("ei", 0);
    }
    world_kill(2);
    if (codes->debug_info) {
        ask(codes->debug_info, "T");
        assert_reply("ei iisi iisi iisi", 3, 1, 16, "a", 100, 1, 16, "b", 100, 1, 28, "manager",
                     getpid());
    }
    world_kill(1);
    world_kill(3);
}

static void check_add_errors(void) {
    char name[129] = "";
    memset(name, 'n', 127);
    add(name, 1);
    assert_added();
    assert_int_equal(find(name), 1);
    name[127] = 'n';
    const char *const bad[] = {name, "", "demo@beta"};
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++) {
        add(bad[i], 1);
        assert_thrown(-3);
    }
    add("any text \xe9!", 1);
    if (android->number <= 10)
        assert_added();
    else
        assert_thrown(-3);
    world_kill(1);

    ask(codes->add, "Tsnvip", "demo", 0, 0, 8);
    assert_thrown(-4);
    ask(codes->add, "Tsmvip", "demo", SYSTEM, 0, 8);
    assert_thrown(-5);
    add("manager", 1);
    assert_thrown(-1);
    client.caller.uid = 65534;
    add("demo", 1);
    assert_thrown(-1);
    client.caller.uid = 0;
    assert_int_equal(find("demo"), -1);
    assert_null(world.objects[1].ref);
}

static void assert_refused(int aidl_status) {
    assert_int_equal(reply_status, android->number <= 10 ? -1 : aidl_status);
}

static void check_malformed(void) {
    assert_int_equal(count_logged("fits no dialect"), 0);
    ask(codes->check, "ts", "android.os.IOther", "demo");
    assert_refused(BAD_TYPE);
    assert_logged("has no token for android.os.IServiceManager");
    ask(codes->check, "");
    assert_refused(BAD_TYPE);
    ask(99, "Ts", "demo");
    assert_refused(UNKNOWN_TRANSACTION);
    assert_logged("code 99 from pid 100");
    ask(codes->get, "T");
    assert_refused(NOT_ENOUGH_DATA);
    ask(codes->get, "Ts", NULL);
    assert_thrown(-4);
    /* A handle that is not in the offsets was never given by the driver. */
    ask(codes->add, "Ts iiiiii vip", "demo", 0x73682a85, 0, 7, 0, 0, 0, SYSTEM, 0, 8);
    assert_refused(BAD_TYPE);
    ask(codes->get, "Tsi", "demo", 0);
    if (android->number >= 13)
        assert_thrown(-2);
    else
        assert_lookup(android->check_size, 0, 0, 0);
    for (uint32_t level = 0; android->number >= 11 && level <= 5; level += 5) {
        ask(codes->add, "Tshvip", "demo", 1, level, 0, 8);
        assert_refused(BAD_TYPE);
    }
}

static void check_notifications(void) {
    static const char callback[] = "android.os.IServiceCallback";
    client.marker = VNDR;
    ask(codes->subscribe, "Tshv", "demo", 9, VENDOR);
    assert_reply("e");
    assert_no_call();
    add("demo", 5);
    assert_bytes(take_call(9), "tshv", callback, "demo", 5, SYSTEM);
    ask(codes->subscribe, "Tshv", "demo", 10, VENDOR);
    assert_bytes(take_call(10), "tshv", callback, "demo", 5, SYSTEM);
    ask(codes->unsubscribe, "Tshv", "demo", 9, VENDOR);
    assert_reply("e");
    add("demo", 6);
    assert_bytes(take_call(10), "tshv", callback, "demo", 6, SYSTEM);
    world_kill(10);
    add("demo", 7);
    world_kill(7);
    assert_no_call();

    ask(codes->unsubscribe, "Tshv", "demo", 9, VENDOR);
    assert_thrown(-5);
    ask(codes->subscribe, "Tshv", "bad name", 9, VENDOR);
    assert_thrown(-3);
    ask(codes->subscribe, "Tsnv", "demo", 0);
    assert_thrown(-4);
}

static void check_declarations(void) {
    ask(codes->is_declared, "Ts", "a.IFoo/spare");
    assert_reply("ei", 1);
    ask(codes->is_declared, "Ts", "a.IFoo");
    assert_reply("ei", 0);
    if (codes->instances) {
        ask(codes->instances, "Ts", "a.IFoo");
        assert_reply("eiss", 2, "default", "spare");
        ask(codes->via_apex, "Ts", "a.IFoo/spare");
        assert_reply("ei", -1);
    }
    const uint32_t empty[] = {codes->connection, codes->updatable};
    for (size_t i = 0; i < ARRAY_SIZE(empty) && empty[i]; i++) {
        ask(empty[i], "Ts", "a.IFoo");
        assert_reply("ei", 0);
    }
}

static void check_client_callbacks(void) {
    static const char callback[] = "android.os.IClientCallback";
    static const char format[] = "Tshvhv";
    ask(codes->client_callback, format, "lazy", 5, SYSTEM, 9, SYSTEM);
    assert_thrown(-3);
    ask(codes->try_unregister, "Tshv", "lazy", 5, SYSTEM);
    assert_thrown(-5);
    add("lazy", 5);
    ask(codes->client_callback, "Tshvnv", "lazy", 5, SYSTEM, 0);
    assert_thrown(-4);
    ask(codes->try_unregister, "Tsnv", "lazy", 0);
    assert_thrown(-4);
    ask(codes->client_callback, format, "lazy", 6, SYSTEM, 9, SYSTEM);
    assert_thrown(-3);
    ask(codes->try_unregister, "Tshv", "lazy", 6, SYSTEM);
    assert_thrown(-5);
    client.caller.pid = 101;
    ask(codes->client_callback, format, "lazy", 5, SYSTEM, 9, SYSTEM);
    assert_thrown(-7);
    ask(codes->try_unregister, "Tshv", "lazy", 5, SYSTEM);
    assert_thrown(-7);
    client.caller.pid = 100;

    ask(codes->client_callback, format, "lazy", 5, SYSTEM, 9, SYSTEM);
    assert_reply("e");
    assert_no_call();
    assert_int_equal(find("lazy"), 5);
    assert_bytes(take_call(9), "thvi", callback, 5, SYSTEM, 1);
    ask(codes->try_unregister, "Tshv", "lazy", 5, SYSTEM);
    assert_thrown(-5);
    world_pass_time(5 * NS_PER_SECOND);
    assert_bytes(take_call(9), "thvi", callback, 5, SYSTEM, 0);
    ask(codes->try_unregister, "Tshv", "lazy", 5, SYSTEM);
    assert_reply("e");
    assert_int_equal(find("lazy"), -1);
}

static void test_release(void **state) {
    begin_as(*state);
    check_lookups();
    check_lists();
    check_add_errors();
    if (android->number >= 11) {
        check_notifications();
        check_declarations();
        check_client_callbacks();
    }
    check_malformed();
}

static void test_token_lengths(UNUSED void **state) {
    for (size_t i = 0; i < N_ANDROIDS; i++) {
        begin_as(&androids[i]);
        FlatWriter token = {0};
        flat_write_token(&token, &(FlatForm){dialect_of((Release)i), MARKER_SYSTEM},
                         MANAGER_DESCRIPTOR);
        assert_int_equal(token.data.size, android->number <= 9    ? 64
                                          : android->number == 10 ? 68
                                                                  : 72);
        assert_bytes(&token, "T");
        flat_writer_deinit(&token);
    }
}

/* The library's encoders must write the same bytes, and its decoders read the answers. */
static void test_client_side(UNUSED void **state) {
    for (size_t i = 0; i < N_ANDROIDS; i++) {
        begin_as(&androids[i]);
        const Dialect *dialect = dialect_of((Release)i);
        const FlatForm form = {dialect, MARKER_SYSTEM};
        ServiceBinder binder = {{.hdr.type = BINDER_TYPE_HANDLE, .flags = 0x17f}, STABILITY_VINTF};
        binder.object.handle = 5;
        FlatWriter request = {0};
        assert_int_equal(manager_write_add(&request, &form, "demo", &binder, true, 2), codes->add);
        assert_bytes(&request, "Tshvip", "demo", 5, VINTF, 1, 2);
        ask_written(codes->add, &request);
        FlatReader reader = flat_reader_of_writer(&reply);
        assert_int_equal(manager_read_outcome(&reader, dialect), 0);

        for (int round = 0; round < 4; round++) {
            const char *name = round & 1 ? "demo" : "none";
            const uint32_t code = manager_write_lookup(&request, &form, name, round & 2);
            assert_int_equal(code, round & 2 ? codes->get : codes->check2 ?: codes->check);
            assert_bytes(&request, "Ts", name);
            ask_written(code, &request);
            reader = flat_reader_of_writer(&reply);
            assert_int_equal(manager_read_lookup(&reader, dialect, code, &binder),
                             round & 1 ? 0 : BM_NAME_NOT_FOUND);
            assert_int_equal(binder.object.handle, round & 1 ? 5 : 0);
            assert_int_equal(binder.level, (round & 1) && dialect->aidl ? VINTF : 0);
        }

        assert_int_equal(manager_write_list(&request, &form, 15, 0), codes->list);
        if (dialect->aidl)
            assert_bytes(&request, "Ti", 15);
        else
            assert_bytes(&request, "Tip", 0, 15);
        ask_written(codes->list, &request);
        reader = flat_reader_of_writer(&reply);
        assert_int_equal(manager_read_list(&reader, dialect), dialect->aidl ? 2 : 1);
        assert_true(string16_equals(flat_read_string16(&reader), "demo"));
    }
}

/* With no setting, each release adds a service and then finds everyone's in its own form. */
static void test_all_generations_at_once(UNUSED void **state) {
    begin("");
    for (int finding = 0; finding < 2; finding++) {
        for (uint32_t i = 0; i < N_ANDROIDS; i++) {
            become(androids[i].name, 200 + (pid_t)i, 0);
            codes = &androids[i].codes;
            if (!finding) {
                ask(codes->add, "Tshvip", androids[i].name, i + 1, VINTF, 0, 8);
                assert_added();
            }
            /* No request tells 15b from 15c. */
            const int size = androids[i].check_size == 40 ? 52 : androids[i].check_size;
            for (uint32_t j = 0; finding && j < N_ANDROIDS; j++) {
                ask(codes->check, "Ts", androids[j].name);
                assert_lookup(size, j + 1, androids[j].number <= 10 ? SYSTEM : VINTF, 0);
            }
        }
    }
    assert_int_equal(count_logged("fits no dialect"), 0);
}

static void test_vendor_can_call_service_without_level(UNUSED void **state) {
    begin("");
    become("9", 100, 0);
    add("old", 5);
    become("16", 101, 0);
    client.marker = VNDR;
    ask(1, "Ts", "old");
    assert_reply("ehv", 5, VENDOR);
}

static void test_legacy_quirks(UNUSED void **state) {
    begin("");
    become("9", 100, 0);
    ask(3, "Tsh", "short", 5);
    assert_added();
    ask(4, "Tii", 0, 8);
    assert_reply("s", "short");
    ask(3, "Tshii", "short", 6, 1, 1);
    ask(4, "Tii", 0, 1);
    assert_thrown(0);
    assert_int_equal(find("short"), 6);
    client.caller.uid = 99000;
    assert_int_equal(find("short"), -1);
}

#define RELEASE_TEST(name, index)                                                                  \
    { "Android " name, test_release, NULL, end, (void *)&androids[index] }

int main(void) {
    const struct CMUnitTest tests[] = {
        RELEASE_TEST("8", 0),
        RELEASE_TEST("9", 1),
        RELEASE_TEST("10", 2),
        RELEASE_TEST("11", 3),
        RELEASE_TEST("12", 4),
        RELEASE_TEST("13", 5),
        RELEASE_TEST("14", 6),
        RELEASE_TEST("15a", 7),
        RELEASE_TEST("15b", 8),
        RELEASE_TEST("15c", 9),
        RELEASE_TEST("16", 10),
        TEST(test_token_lengths),
        TEST(test_client_side),
        TEST(test_all_generations_at_once),
        TEST(test_vendor_can_call_service_without_level),
        TEST(test_legacy_quirks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
