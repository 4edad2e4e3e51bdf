/* The library against a manager that, like Android's, knows one release's protocol and no other. */
#include "client/manager/manager.h"
#include "lib/testing.h"
#include "sm/releases.h"
#include "sm/stage.h"
#include <signal.h>
#include <string.h>

/* It has room for one service, which must be called "demo". */
typedef struct Stock {
    const Android *android;
    bm_object *service;
} Stock;

static int32_t stability_word(const Android *android, int32_t level) {
    return android->number == 12 ? level << 24 | 1 : level;
}

static int answer_lookup(const Stock *stock, int size, bm_parcel *request, bm_parcel *reply) {
    const char *name = bm_parcel_read_string(request);
    bm_object *found = name && strcmp(name, "demo") == 0 ? stock->service : NULL;
    const int32_t header[] = {0, 1, 0, 1, 36};
    bm_parcel_write_raw(reply, header, size == 52 ? 20 : size == 24 ? (found ? 0 : 4) : size - 28);
    if (size > 24 || found)
        bm_parcel_write_object(reply, found);
    if (size == 52)
        bm_parcel_write_i32(reply, 0);
    return 0;
}

static int answer_add(Stock *stock, bm_parcel *request, bm_parcel *reply) {
    const char *name = bm_parcel_read_string(request);
    const struct flat_binder_object flat = flat_read_object(parcel_reader(request));
    if (stock->android->number >= 11 &&
        bm_parcel_read_i32(request) != stability_word(stock->android, 12))
        return BM_BAD_TYPE;
    bm_parcel_read_raw(request, stock->android->number >= 9 ? 8 : 4);
    if (bm_parcel_error(request) || strcmp(name, "demo") != 0)
        return stock->android->number <= 10 ? -1 : bm_parcel_throw(reply, BM_EX_SECURITY, "no way");
    stock->service = bm_object_ref(parcel_resolve_object(request, &flat, STABILITY_SYSTEM));
    bm_parcel_write_i32(reply, 0);
    return 0;
}

static int answer_list(const Stock *stock, bm_parcel *request, bm_parcel *reply) {
    static const char *const names[] = {"zebra", "demo"};
    const uint32_t index = (uint32_t)bm_parcel_read_i32(request);
    if (stock->android->number <= 10) {
        if (index >= ARRAY_SIZE(names))
            return -1;
        bm_parcel_write_string(reply, names[index]);
        return 0;
    }
    bm_parcel_write_raw(reply, (int32_t[]){0, 2}, 8);
    bm_parcel_write_string(reply, names[1]);
    bm_parcel_write_string(reply, names[0]);
    return 0;
}

static int answer(Stock *stock, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    const Android *android = stock->android;
    const Codes *codes = &android->codes;
    if (code > 20)
        return BM_UNKNOWN_TRANSACTION;
    bm_parcel_read_raw(request, android->number >= 11 ? 12 : android->number == 10 ? 8 : 4);
    const char *interface = bm_parcel_read_string(request);
    if (!interface || strcmp(interface, MANAGER_DESCRIPTOR) != 0)
        return BM_BAD_TYPE;
    if (code == codes->get)
        return answer_lookup(stock, android->number <= 10 ? 24 : 32, request, reply);
    if (code == codes->check)
        return answer_lookup(stock, android->check_size, request, reply);
    if (code == codes->get2 || code == codes->check2)
        return answer_lookup(stock, android->service_size, request, reply);
    if (code == codes->add)
        return answer_add(stock, request, reply);
    return code == codes->list ? answer_list(stock, request, reply) : BM_UNKNOWN_TRANSACTION;
}

static int on_call(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    Stock *stock = userdata;
    if (code > BM_LAST_CODE)
        return BM_UNKNOWN_TRANSACTION;
    const int r = answer(stock, code, request, reply) ?: bm_parcel_error(request);
    return r < 0 && stock->android->number <= 10 ? -1 : r;
}

static int play_stock_manager(const char *release) {
    static Stock stock;
    stock.android = android_named(release);
    bm_connection *connection = stage_connect(BM_DOMAIN_BINDER);
    bm_set_android(connection, release);
    bm_object *manager = bm_object_new(connection, NULL, on_call, &stock, BM_OBJECT_RAW);
    AWAIT(object_become_context_manager(manager) == 0);
    return bm_serve(connection, 1) < 0;
}

static void collect(void *userdata, const bm_service_info *info) {
    assert_null(info->node);
    buffer_printf(userdata, "%s ", info->name);
}

static void use_manager(bm_connection *connection) {
    AUTO_OBJECT bm_object *service = bm_object_new(connection, "demo.IDemo", NULL, NULL, 0);
    assert_int_equal(bm_add_service(connection, "demo", service), 0);
    assert_int_equal(bm_add_service(connection, "other", service), BM_PERMISSION_DENIED);
    bm_object *found;
    assert_int_equal(bm_check_service(connection, "other", &found), BM_NAME_NOT_FOUND);
    assert_int_equal(bm_check_service(connection, "demo", &found), 0);
    assert_ptr_equal(found, service);
    bm_object_unref(found);
    assert_int_equal(bm_get_service(connection, "demo", &found), 0);
    assert_ptr_equal(found, service);
    bm_object_unref(found);

    CLEANUP(buffer_deinit) Buffer names = {0};
    assert_int_equal(bm_list_services(connection, collect, &names), 0);
    assert_string_equal((char *)names.data, "demo zebra ");
    assert_int_equal(bm_watch_services(connection, collect, NULL), BM_INVALID_OPERATION);
}

/* One connection outlives all the managers, and must find out each one's dialect. */
static void test_each_release(UNUSED void **state) {
    AUTO_DISCONNECT bm_connection *adaptive = stage_connect(BM_DOMAIN_BINDER);
    AUTO_OBJECT bm_object *manager = bm_context_object(adaptive);
    for (size_t i = 0; i < N_ANDROIDS; i++) {
        print_message("Android %s\n", androids[i].name);
        const pid_t pid = stage_spawn_self("stock", androids[i].name);
        AWAIT(bm_ping(manager) == 0);
        use_manager(adaptive);

        AUTO_DISCONNECT bm_connection *told = stage_connect(BM_DOMAIN_BINDER);
        assert_int_equal(bm_set_android(told, androids[i].name), 0);
        use_manager(told);
        bm_object *found;
        assert_int_equal(bm_set_android(told, androids[i].number <= 10 ? "16" : "9"), 0);
        assert_int_not_equal(bm_check_service(told, "demo", &found), 0);

        kill(pid, SIGKILL);
        stage_await_exit(pid);
        AWAIT(bm_check_service(adaptive, "demo", &found) == BM_DEAD_OBJECT);
    }
}

int main(int argc, char **argv) {
    if (argc == 3)
        return play_stock_manager(argv[2]);
    const struct CMUnitTest tests[] = {cmocka_unit_test(test_each_release)};
    return cmocka_run_group_tests(tests, stage_set_up, stage_tear_down);
}
