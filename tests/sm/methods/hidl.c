/* The hwservicemanager's methods. Their codes and tokens are written down here a second time. */
#include "client/format/hidl.h"
#include "base/clock.h"
#include "sm/methods/android.h"
#include <stdio.h>

#define BASE "android.hidl.base@1.0::IBase"
#define FOO_0 "a.foo@1.0::IFoo"
#define FOO_1 "a.foo@1.1::IFoo"
#define RULES                                                                                      \
    "[access hwbinder:a.*]\nadd = 0, 1000, 1001\n[access hwbinder:b.*]\nfind = 0\nlist = 0\n"

typedef enum Code {
    GET = 1,
    ADD,
    GET_TRANSPORT,
    LIST,
    LIST_BY_INTERFACE,
    REGISTER_FOR_NOTIFICATIONS,
    DEBUG_DUMP,
    REGISTER_PASSTHROUGH_CLIENT,
    UNREGISTER_FOR_NOTIFICATIONS,
    REGISTER_CLIENT_CALLBACK,
    UNREGISTER_CLIENT_CALLBACK,
    ADD_WITH_CHAIN,
    LIST_MANIFEST_BY_INTERFACE,
    TRY_UNREGISTER,
} Code;

enum {
    OLD = 5,
    NEW = 6,
    OTHER = 7,
    CALLBACK = 9,
};

static const char *const old_chain[] = {FOO_0, BASE, NULL};
static const char *const new_chain[] = {FOO_1, FOO_0, BASE, NULL};
static const char *const other_chain[] = {"b.bar@2.0::IBar", BASE, NULL};

static void begin_hidl(const char *conf) {
    begin_in(DOMAIN_HWBINDER, conf);
    world.objects[OLD].chain = old_chain;
    world.objects[NEW].chain = new_chain;
    world.objects[OTHER].chain = other_chain;
}

/* The format has s for a string, h for a handle (0: null) and v for strings up to a NULL. */
static FlatReader call(uint32_t code, const char *format, ...) {
    FlatWriter request = {0};
    hidl_write_token(&request, code > TRY_UNREGISTER ? BASE
                               : code > UNREGISTER_FOR_NOTIFICATIONS
                                   ? "android.hidl.manager@1.2::IServiceManager"
                               : code == UNREGISTER_FOR_NOTIFICATIONS
                                   ? "android.hidl.manager@1.1::IServiceManager"
                                   : "android.hidl.manager@1.0::IServiceManager");
    va_list arguments;
    va_start(arguments, format);
    for (; *format; format++) {
        if (*format == 's') {
            hidl_write_string(&request, va_arg(arguments, const char *));
        } else if (*format == 'h') {
            struct flat_binder_object object = {0};
            object.handle = va_arg(arguments, uint32_t);
            object.hdr.type = object.handle ? BINDER_TYPE_HANDLE : BINDER_TYPE_BINDER;
            flat_write_object(&request, &object);
        } else {
            const char *const *texts = va_arg(arguments, const char *const *);
            size_t count = 0;
            while (texts[count])
                count++;
            hidl_write_strings(&request, texts, count);
        }
    }
    va_end(arguments);
    ask_written(code, &request);
    assert_int_equal(reply_status, 0);
    FlatReader reader = flat_reader_of_writer(&reply);
    assert_int_equal(flat_read_i32(&reader), 0);
    return reader;
}

static int32_t number_in(FlatReader reader) {
    const int32_t number = flat_read_i32(&reader);
    assert_int_equal(reader.error, 0);
    return number;
}

#define assert_yes(...) assert_int_equal(number_in(call(__VA_ARGS__)), 1)
#define assert_no(...) assert_int_equal(number_in(call(__VA_ARGS__)), 0)

static const char *texts_in(FlatReader reader) {
    static char joined[1024];
    const char *texts[16];
    const size_t count = hidl_read_strings(&reader, texts, ARRAY_SIZE(texts));
    assert_int_equal(reader.error, 0);
    joined[0] = '\0';
    for (size_t i = 0, used = 0; i < count; i++)
        used +=
            (size_t)snprintf(joined + used, sizeof joined - used, "%s%s", i ? " " : "", texts[i]);
    return joined;
}

static uint32_t get(const char *interface, const char *instance) {
    FlatReader reader = call(GET, "ss", interface, instance);
    return flat_read_object(&reader).handle;
}

static void assert_told(const char *interface, const char *instance, bool preexisting) {
    FlatReader reader = flat_reader_of_writer(take_call(CALLBACK));
    assert_string_equal(hidl_read_token(&reader), "android.hidl.manager@1.0::IServiceNotification");
    assert_string_equal(hidl_read_string(&reader), interface);
    assert_string_equal(hidl_read_string(&reader), instance);
    assert_int_equal(number_in(reader), preexisting);
}

static void assert_clients(bool has_clients) {
    FlatReader reader = flat_reader_of_writer(take_call(CALLBACK));
    assert_string_equal(hidl_read_token(&reader), "android.hidl.manager@1.2::IClientCallback");
    assert_int_equal(flat_read_object(&reader).handle, NEW);
    assert_int_equal(number_in(reader), has_clients);
}

static void test_a_service_has_a_name_for_each_interface(UNUSED void **state) {
    begin_hidl("");
    assert_yes(ADD, "sh", "z", NEW);
    assert_yes(ADD_WITH_CHAIN, "shv", "default", NEW, new_chain);
    assert_int_equal(get(FOO_0, "default"), NEW);
    assert_int_equal(get(FOO_1, "z@alpha"), NEW);
    assert_int_equal(get("a.foo@1.2::IFoo", "default"), 0);
    assert_string_equal(texts_in(call(LIST_BY_INTERFACE, "s", FOO_1)), "default z");

    assert_yes(ADD, "sh", "default", OLD);
    assert_int_equal(get(FOO_0, "default"), OLD);
    assert_int_equal(get(FOO_1, "default"), 0);
    assert_int_equal(get(FOO_1, "z"), NEW);
    world_kill(NEW);
    assert_string_equal(texts_in(call(LIST, "")),
                        FOO_0 "/default " BASE "/default "
                              "android.hidl.manager@1.0::IServiceManager/default "
                              "android.hidl.manager@1.1::IServiceManager/default "
                              "android.hidl.manager@1.2::IServiceManager/default");
}

static void test_a_bad_registration_changes_nothing(UNUSED void **state) {
    begin_hidl("");
    assert_no(ADD, "sh", "default", 0);
    assert_no(ADD, "sh", "default", CALLBACK);
    assert_logged("its interfaceChain failed");
    assert_no(ADD, "sh", "", OLD);
    assert_no(ADD, "sh", "default@beta", OLD);
    const char *const bad[] = {"", "a@1.0::I/x", "android.hidl.manager@1.0::IServiceManager"};
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
        assert_no(ADD_WITH_CHAIN, "shv", "default", OLD,
                  (const char *const[]){FOO_0, bad[i], NULL});
    assert_int_equal(get(FOO_0, "default"), 0);

    FlatWriter request = {0};
    hidl_write_token(&request, "android.hidl.manager@1.0::IServiceManager");
    hidl_write_string(&request, FOO_0);
    /* Its addresses have not been through the driver. */
    request.offsets.size = 0;
    ask_written(LIST_BY_INTERFACE, &request);
    assert_int_equal(reply_status, BM_BAD_VALUE);
    hidl_write_token(&request, BASE);
    ask_written(LIST, &request);
    assert_int_equal(reply_status, BM_BAD_TYPE);
}

static void test_access_rules_and_owners(UNUSED void **state) {
    begin_hidl(RULES);
    assert_yes(ADD, "sh", "default", OTHER);
    become("16", 101, 1000);
    assert_yes(ADD, "sh", "default", OLD);
    assert_int_equal(get(BASE, "default"), OTHER);
    assert_no(ADD, "sh", "mine", OTHER);
    assert_int_equal(get(other_chain[0], "default"), 0);
    assert_no(GET_TRANSPORT, "ss", other_chain[0], "default");
    assert_null(strstr(texts_in(call(LIST, "")), "IBar"));
    assert_string_equal(texts_in(call(LIST_BY_INTERFACE, "s", other_chain[0])), "");
    assert_no(REGISTER_FOR_NOTIFICATIONS, "ssh", other_chain[0], "", CALLBACK);
    become("16", 102, 1001);
    assert_no(ADD, "sh", "default", NEW);
    assert_logged("only root and its owner may");
    assert_int_equal(get(FOO_1, "default"), 0);
}

static void test_notifications(UNUSED void **state) {
    begin_hidl("");
    assert_yes(ADD, "sh", "one", NEW);
    assert_yes(REGISTER_FOR_NOTIFICATIONS, "ssh", FOO_0, "", CALLBACK);
    assert_told(FOO_0, "one", true);
    assert_yes(ADD, "sh", "two", OLD);
    assert_told(FOO_0, "two", false);
    assert_yes(REGISTER_FOR_NOTIFICATIONS, "ssh", FOO_1, "three", CALLBACK);
    assert_no(UNREGISTER_FOR_NOTIFICATIONS, "ssh", FOO_1, "two", CALLBACK);
    assert_yes(UNREGISTER_FOR_NOTIFICATIONS, "ssh", FOO_0, "", CALLBACK);
    assert_yes(ADD, "sh", "three", NEW);
    assert_told(FOO_1, "three", false);
    assert_yes(UNREGISTER_FOR_NOTIFICATIONS, "ssh", "", "", CALLBACK);
    assert_yes(ADD, "sh", "three", NEW);
    assert_no_call();
    assert_no(REGISTER_FOR_NOTIFICATIONS, "ssh", FOO_0, "", 0);
}

static void test_a_declared_and_lazy_service(UNUSED void **state) {
    begin_hidl("[service s]\nexec = s\nprovides = hwbinder:" FOO_0 "/z, hwbinder:" FOO_0 "/y\n");
    assert_string_equal(texts_in(call(LIST_MANIFEST_BY_INTERFACE, "s", FOO_0)), "y z");
    assert_yes(GET_TRANSPORT, "ss", FOO_0, "y");
    assert_no(GET_TRANSPORT, "ss", FOO_1, "y");
    assert_int_equal(get(FOO_0, "y"), 0);
    assert_string_equal(world.started, FOO_0 "/y");

    assert_yes(ADD, "sh", "y", NEW);
    assert_yes(GET_TRANSPORT, "ss", FOO_1, "y");
    assert_no(REGISTER_CLIENT_CALLBACK, "sshh", FOO_1, "y", OLD, CALLBACK);
    assert_yes(REGISTER_CLIENT_CALLBACK, "sshh", FOO_1, "y", NEW, CALLBACK);
    assert_int_equal(get(FOO_0, "y"), NEW);
    assert_clients(true);
    assert_no(TRY_UNREGISTER, "ssh", FOO_1, "y", NEW);
    world_pass_time(5 * NS_PER_SECOND);
    assert_clients(false);
    assert_yes(TRY_UNREGISTER, "ssh", FOO_1, "y", NEW);
    assert_string_equal(texts_in(call(LIST_BY_INTERFACE, "s", FOO_0)), "");
    assert_yes(UNREGISTER_CLIENT_CALLBACK, "hh", 0, CALLBACK);
    assert_no(UNREGISTER_CLIENT_CALLBACK, "hh", 0, CALLBACK);
}

static const uint8_t *buffer_of(size_t index, size_t size) {
    const FlatReader reader = flat_reader_of_writer(&reply);
    struct binder_buffer_object object;
    assert_true(index < reader.n_offsets);
    memcpy(&object, reader.data + reader.offsets[index], sizeof object);
    assert_int_equal(object.length, size);
    return (const uint8_t *)(uintptr_t)object.buffer;
}

static void test_what_the_manager_says_of_itself_and_others(UNUSED void **state) {
    begin_hidl("");
    call(0x0f504e47, "");
    assert_non_null(strstr(texts_in(call(0x0f43484e, "")), "1.0::IServiceManager " BASE));
    FlatReader reader = call(0x0f445343, "");
    assert_string_equal(hidl_read_string(&reader), "android.hidl.manager@1.2::IServiceManager");
    call(0x0f485348, "");
    assert_memory_equal(buffer_of(1, 128) + 96, "\xec\x7f\xd7\x9e", 4);
    call(0x0f524546, "");
    assert_memory_equal(buffer_of(0, 24), &(int32_t){getpid()}, 4);

    assert_yes(ADD, "sh", "default", OLD);
    call(DEBUG_DUMP, "");
    assert_memory_equal(buffer_of(1, 320) + 32, &client.caller.pid, 4);
    assert_string_equal(buffer_of(2, sizeof FOO_0), FOO_0);
    assert_string_equal(buffer_of(3, sizeof "default"), "default");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TEST(test_a_service_has_a_name_for_each_interface),
        TEST(test_a_bad_registration_changes_nothing),
        TEST(test_access_rules_and_owners),
        TEST(test_notifications),
        TEST(test_a_declared_and_lazy_service),
        TEST(test_what_the_manager_says_of_itself_and_others),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
