/* The real daemon on a real driver, used through the library. */
#include "client/format/hidl.h"
#include "client/ipc/object.h"
#include "client/manager/manager.h"
#include "lib/stalling-fs.h"
#include "lib/testing.h"
#include "sm/releases.h"
#include "sm/stage.h"
#include <grp.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>

#define CONF                                                                                       \
    "[tls]\nca = ca\ncert = cert\nkey = key\n[peer beta]\naddress = beta\n"                        \
    "[service s]\nexec = s\nprovides = on.demand\n"

enum {
    STRANGER = 4711,
};

static Daemon manager;
static bm_connection *server;
static bm_connection *client;
static bm_object *service;

static int set_up(UNUSED void **state) {
    manager = daemon_start(CONF, DOMAIN_BINDER);
    assert_int_equal(daemon_report(&manager).verb, HANDOFF_ACCEPT);
    server = stage_connect(BM_DOMAIN_BINDER);
    client = stage_connect(BM_DOMAIN_BINDER);
    service = bm_object_new(server, "demo.IDemo", NULL, NULL, 0);
    return bm_start_threads(server, 1);
}

static void stop_server(void) {
    bm_object_unref(service);
    bm_disconnect(server);
    service = NULL;
    server = NULL;
}

static int tear_down(UNUSED void **state) {
    stop_server();
    bm_disconnect(client);
    return daemon_stop(&manager);
}

static int check(bm_connection *connection, const char *name) {
    AUTO_OBJECT bm_object *found = NULL;
    return bm_check_service(connection, name, &found);
}

static void describe(void *userdata, const bm_service_info *info) {
    buffer_printf(userdata, "%s@%s%s ", info->name, info->node,
                  info->pid == getpid() ? "(us)" : "");
}

static void test_each_dialect(UNUSED void **state) {
    bm_object_set_stability(service, BM_STABILITY_VINTF);
    for (size_t i = 0; i < N_ANDROIDS; i++) {
        AUTO_DISCONNECT bm_connection *connection = stage_connect(BM_DOMAIN_BINDER);
        assert_int_equal(bm_set_android(connection, androids[i].name), 0);
        AUTO_OBJECT bm_object *own = bm_object_new(connection, "demo.IOwn", NULL, NULL, 0);
        assert_int_equal(bm_add_service(connection, "own", own), 0);
        assert_int_equal(bm_add_service(connection, "a@b", own),
                         androids[i].number <= 10 ? BM_PERMISSION_DENIED : BM_BAD_VALUE);
        assert_int_equal(bm_add_service(server, "demo", service), 0);

        AUTO_OBJECT bm_object *checked = NULL;
        AUTO_OBJECT bm_object *got = NULL;
        assert_int_equal(bm_check_service(connection, "demo", &checked), 0);
        assert_int_equal(bm_get_service(connection, "demo@alpha", &got), 0);
        assert_ptr_equal(checked, got);
        assert_int_equal(bm_ping(got), 0);
        assert_int_equal(bm_object_stability(got),
                         androids[i].number <= 10 ? BM_STABILITY_SYSTEM : BM_STABILITY_VINTF);
        assert_int_equal(check(connection, "none"), BM_NAME_NOT_FOUND);

        CLEANUP(buffer_deinit) Buffer names = {0};
        assert_int_equal(bm_list_services(connection, describe, &names), 0);
        assert_string_equal((char *)names.data, "demo@alpha(us) manager@alpha own@alpha(us) ");
    }
}

static void test_manager_itself(UNUSED void **state) {
    AUTO_OBJECT bm_object *found = NULL;
    AUTO_OBJECT bm_object *context = bm_context_object(client);
    assert_int_equal(bm_check_service(client, "manager", &found), 0);
    assert_ptr_equal(found, context);
    assert_int_equal(bm_ping(found), 0);
    AUTO_FREE char *interface = NULL;
    assert_int_equal(bm_get_interface(found, &interface), 0);
    assert_string_equal(interface, MANAGER_DESCRIPTOR);
    assert_int_equal(bm_add_service(client, "alias", found), BM_EXCEPTION);
}

static int send_in_dump(int fd) {
    AUTO_OBJECT bm_object *context = bm_context_object(client);
    return bm_dump(context, fd, 0, NULL);
}

static int send_in_array(int fd) {
    AUTO_OBJECT bm_object *context = bm_context_object(client);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(client, MANAGER_DESCRIPTOR);
    FlatWriter *writer = parcel_writer(request);
    const HidlBuffer buffer = hidl_write_buffer(writer, sizeof fd);
    assert_non_null(buffer.bytes);
    memcpy(buffer.bytes, &fd, sizeof fd);
    const struct binder_fd_array_object array = {
        .hdr.type = BINDER_TYPE_FDA, .num_fds = 1, .parent = buffer.index};
    const binder_size_t offset = writer->data.size;
    flat_write_raw(writer, &array, sizeof array);
    assert_int_equal(buffer_append(&writer->offsets, &offset, sizeof offset), 0);
    return bm_transact(context, BM_CODE_PING, request, NULL, 0);
}

static void check_that_a_pipe_ends(int (*send)(int fd)) {
    int ends[2];
    assert_return_code(pipe(ends), errno);
    assert_int_equal(send(ends[1]), 0);
    close(ends[1]);
    assert_int_equal(read(ends[0], (char[1]){0}, 1), 0);
    close(ends[0]);
}

static void test_a_dump_is_empty_and_ends(UNUSED void **state) {
    check_that_a_pipe_ends(send_in_dump);
}

static void test_descriptors_in_an_array_are_closed(UNUSED void **state) {
    check_that_a_pipe_ends(send_in_array);
}

static void check_that_a_file_that_hangs_holds_up_nobody(int (*send)(int fd)) {
    StallingFs fs = {0};
    const char *reason = stalling_fs_start(&fs);
    if (reason) {
        print_message("skipped: %s\n", reason);
        skip();
    }
    int fd = stalling_fs_open(&fs);
    const int sent = send(fd);
    while (sent == 0 && *fs.unanswered == 0)
        usleep(1000);
    check_that_a_pipe_ends(send);
    fd_close(&fd);
    /* Nor does it keep the manager from being replaced. */
    assert_int_equal(daemon_stop(&manager), 0);
    manager = daemon_start(CONF, DOMAIN_BINDER);
    assert_int_equal(daemon_report(&manager).verb, HANDOFF_ACCEPT);
    stalling_fs_stop(&fs);
    assert_int_equal(sent, 0);
}

static void test_a_dump_to_a_file_that_hangs_holds_up_nobody(UNUSED void **state) {
    check_that_a_file_that_hangs_holds_up_nobody(send_in_dump);
}

static void test_an_array_with_a_file_that_hangs_holds_up_nobody(UNUSED void **state) {
    check_that_a_file_that_hangs_holds_up_nobody(send_in_array);
}

static void test_name_goes_with_its_service(UNUSED void **state) {
    assert_int_equal(bm_add_service(server, "demo", service), 0);
    AUTO_OBJECT bm_object *proxy = NULL;
    assert_int_equal(bm_check_service(client, "demo", &proxy), 0);
    stop_server();
    AWAIT(check(client, "demo") == BM_NAME_NOT_FOUND);
    assert_int_equal(bm_add_service(client, "dead", proxy), 0);
    AWAIT(check(client, "dead") == BM_NAME_NOT_FOUND);
}

static void *provide_on_request(UNUSED void *argument) {
    const HandoffReport report = daemon_report(&manager);
    if (report.verb == HANDOFF_REQUEST)
        bm_add_service(server, report.text, service);
    return NULL;
}

static void test_waiting_starts_the_provider(UNUSED void **state) {
    AUTO_OBJECT bm_object *found = NULL;
    assert_int_equal(bm_wait_for_service(client, "none", 20, &found), BM_TIMED_OUT);
    assert_int_equal(bm_start_threads(client, 1), 0);
    pthread_t thread;
    assert_int_equal(pthread_create(&thread, NULL, provide_on_request, NULL), 0);
    assert_int_equal(bm_wait_for_service(client, "on.demand", STAGE_WAIT_MS, &found), 0);
    pthread_join(thread, NULL);
    assert_int_equal(bm_ping(found), 0);
}

static int call_with_service(Method method, const char *name, bm_object *callback) {
    AUTO_OBJECT bm_object *context = bm_context_object(server);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(server, MANAGER_DESCRIPTOR);
    bm_parcel_write_string(request, name);
    bm_parcel_write_object(request, service);
    if (callback)
        bm_parcel_write_object(request, callback);
    return bm_call(context, connection_dialect(server)->codes[method], request, NULL);
}

/* As libbinder, it unregisters from inside the callback. */
static int on_clients(void *userdata, UNUSED uint32_t code, bm_parcel *request,
                      UNUSED bm_parcel *reply) {
    atomic_int *times_told_true = userdata;
    if (bm_parcel_read_object(request) != service)
        abort();
    if (bm_parcel_read_bool(request))
        ++*times_told_true;
    else
        call_with_service(METHOD_TRY_UNREGISTER_SERVICE, "lazy", NULL);
    return 0;
}

static void count_change(void *userdata, const bm_service_info *info) {
    atomic_int *present = userdata;
    *present += info->gone ? -1 : 1;
}

static void test_lazy_service(UNUSED void **state) {
    static atomic_int times_told_true;
    static atomic_int present;
    assert_int_equal(bm_start_threads(client, 1), 0);
    assert_int_equal(bm_watch_services(client, count_change, &present), 0);
    assert_int_equal(bm_add_service(server, "lazy", service), 0);
    AWAIT(present == 1);
    bm_object *held;
    assert_int_equal(bm_check_service(client, "lazy", &held), 0);
    assert_int_equal(call_with_service(METHOD_TRY_UNREGISTER_SERVICE, "lazy", NULL), BM_EXCEPTION);

    AUTO_OBJECT bm_object *callback =
        bm_object_new(server, CLIENT_CALLBACK_DESCRIPTOR, on_clients, &times_told_true, 0);
    assert_int_equal(call_with_service(METHOD_REGISTER_CLIENT_CALLBACK, "lazy", callback), 0);
    AWAIT(times_told_true == 1);
    bm_object_unref(held);
    AWAIT(present == 0);
    assert_int_equal(times_told_true, 1);
}

static int call_private(bm_connection *connection, uint32_t code, FlatWriter *request) {
    AUTO_MANAGER_CALL ManagerCall call;
    const int r = manager_call_begin(&call, connection);
    call.request = *request;
    *request = (FlatWriter){0};
    return r ?: manager_call_send(&call, code);
}

typedef struct Mirror {
    bm_connection *connection;
    struct flat_binder_object listener;
    atomic_int n_names;
} Mirror;

/* Plays the bridge, and imports each of this node's names as beta's. */
static int on_feed(void *userdata, UNUSED uint32_t code, bm_parcel *request,
                   UNUSED bm_parcel *reply) {
    Mirror *mirror = userdata;
    FlatWriter out = {0};
    const uint32_t import = private_write_import(&out, stage_token);
    int count = 0;
    for (NameRecord record; name_record_read(parcel_reader(request), &record); count++) {
        snprintf(record.node, sizeof record.node, "beta");
        name_record_write(&out, &record);
    }
    if (call_private(mirror->connection, import, &out) == 0)
        mirror->n_names += count;
    return call_private(mirror->connection, private_write_acknowledge(&out, &mirror->listener),
                        &out);
}

static void test_bridge_with_many_names(UNUSED void **state) {
    /* The emulator is slow, and this many still fill several batches. */
    const int many = stage_is_kernel() ? 1000 : 10000;
    char name[32];
    for (int i = 0; i < many; i++) {
        snprintf(name, sizeof name, "name.%d", i);
        assert_int_equal(bm_add_service(server, name, service), 0);
    }
    static Mirror mirror;
    mirror.connection = stage_connect(BM_DOMAIN_BINDER);
    AUTO_OBJECT bm_object *listener =
        bm_object_new(mirror.connection, NULL, on_feed, &mirror, BM_OBJECT_RAW);
    mirror.listener = object_flatten(listener);
    assert_int_equal(bm_start_threads(mirror.connection, 1), 0);
    FlatWriter request = {0};
    const uint32_t code = private_write_subscribe(&request, stage_token, &mirror.listener);
    assert_int_equal(call_private(mirror.connection, code, &request), 0);
    AWAIT(mirror.n_names == many);

    atomic_int listed = 0;
    assert_int_equal(bm_list_services(client, count_change, &listed), 0);
    assert_int_equal(listed, 2 * many + 1);
    assert_int_equal(check(client, "name.999@beta"), 0);
    bm_disconnect(mirror.connection);
    AWAIT(check(client, "name.999@beta") == BM_NAME_NOT_FOUND);
    assert_int_equal(check(client, "name.999"), 0);
}

static void test_reload(UNUSED void **state) {
    assert_int_equal(bm_add_service(server, "demo", service), 0);
    daemon_reload(&manager, "[node]\nandroid = 12\n[access demo]\nadd = 4711\nfind = 4711\n");
    assert_int_equal(check(client, "demo"), BM_NAME_NOT_FOUND);
    assert_int_equal(bm_add_service(server, "demo", service), BM_PERMISSION_DENIED);
    assert_non_null(strstr(bm_last_error(), "[access demo]"));
    ManagerInfo info;
    assert_int_equal(manager_hello(client, HELLO_ASK, RELEASE_DEFAULT, &info), 0);
    assert_int_equal(info.release, RELEASE_12);
    assert_int_equal(check(client, "manager"), 0);
}

static int add_as_stranger(const char *group) {
    const gid_t gids[] = {7, (gid_t)strtoul(group, NULL, 10), 9999};
    if (setgroups(ARRAY_SIZE(gids), gids) < 0 || setgid(STRANGER) < 0 || setuid(STRANGER) < 0)
        return 2;
    AUTO_DISCONNECT bm_connection *connection = stage_connect(BM_DOMAIN_BINDER);
    AUTO_OBJECT bm_object *object = bm_object_new(connection, NULL, NULL, NULL, 0);
    const int r = bm_add_service(connection, "strangers", object);
    return r == 0 ? 0 : r == BM_PERMISSION_DENIED ? 1 : 2;
}

static void test_groups_of_another_user(UNUSED void **state) {
    if (geteuid() != 0) {
        print_message("only root can become another user\n");
        skip();
    }
    assert_int_equal(stage_await_exit(stage_spawn_self("add", "4241")), 1);
    assert_int_equal(stage_await_exit(stage_spawn_self("add", "4242")), 0);
    daemon_reload(&manager, "[access *]\nadd = @4711\n");
    assert_int_equal(stage_await_exit(stage_spawn_self("add", "8")), 0);
}

static void test_label(UNUSED void **state) {
    char label[256] = "";
    FILE *file = fopen("/proc/self/attr/current", "re");
    const bool has_label = file && fscanf(file, "%255s", label) == 1;
    if (file)
        fclose(file);
    daemon_reload(&manager, "[access *]\nfind = label:someone_else\n");
    assert_int_equal(check(client, "manager"), BM_NAME_NOT_FOUND);

    char conf[512];
    snprintf(conf, sizeof conf, "[access *]\nfind = label:%s*\n", has_label ? label : "unlabeled");
    daemon_reload(&manager, conf);
    print_message("this process's label: %s\n", has_label ? label : "none");
    /* Our driver gives every caller a label. */
    assert_int_equal(check(client, "manager"),
                     has_label || !stage_is_kernel() ? 0 : BM_NAME_NOT_FOUND);
}

/* The size of the reply to code 2, which no request can settle. */
static int size_of_ambiguous_reply(void) {
    AUTO_DISCONNECT bm_connection *connection = stage_connect(BM_DOMAIN_BINDER);
    AUTO_OBJECT bm_object *context = bm_context_object(connection);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(connection, MANAGER_DESCRIPTOR);
    AUTO_PARCEL bm_parcel *reply = NULL;
    bm_parcel_write_string(request, "none");
    return bm_call(context, 2, request, &reply) < 0 ? 1 : (int)bm_parcel_size(reply);
}

static int pin_and_start(const char *how) {
    bm_connection *connection = stage_connect(BM_DOMAIN_BINDER);
    if (manager_hello(connection, HELLO_PIN, RELEASE_15B, NULL) < 0)
        return 1;
    bm_disconnect(connection);
    if (strcmp(how, "child") == 0)
        return stage_await_exit(stage_spawn_self("size", ""));
    execl("/proc/self/exe", "live", "size", "", NULL);
    return 1;
}

static void test_pin_survives_exec(UNUSED void **state) {
    assert_int_equal(stage_await_exit(stage_spawn_self("pin", "exec")), 40);
    assert_int_equal(stage_await_exit(stage_spawn_self("pin", "child")), 40);
    assert_int_equal(stage_await_exit(stage_spawn_self("size", "")), 52);
}

static void test_handle_0_is_taken_once(UNUSED void **state) {
    Daemon second = daemon_start(CONF, DOMAIN_BINDER);
    const HandoffReport report = daemon_report(&second);
    assert_int_equal(report.verb, HANDOFF_REFUSE);
    assert_non_null(strstr(report.text, "already has a context manager"));
    assert_int_equal(daemon_stop(&second), 1);

    kill(manager.pid, SIGKILL);
    daemon_stop(&manager);
    manager = daemon_start(CONF, DOMAIN_BINDER);
    assert_int_equal(daemon_report(&manager).verb, HANDOFF_ACCEPT);
    assert_int_equal(bm_add_service(server, "demo", service), 0);
    assert_int_equal(check(client, "demo"), 0);
}

static void test_vndbinder(UNUSED void **state) {
    Daemon vendor_manager = daemon_start(CONF, DOMAIN_VNDBINDER);
    assert_int_equal(daemon_report(&vendor_manager).verb, HANDOFF_ACCEPT);
    AUTO_DISCONNECT bm_connection *vendor = stage_connect(BM_DOMAIN_VNDBINDER);
    AUTO_DISCONNECT bm_connection *other = stage_connect(BM_DOMAIN_VNDBINDER);
    AUTO_OBJECT bm_object *object = bm_object_new(vendor, NULL, NULL, NULL, 0);
    AUTO_OBJECT bm_object *found = NULL;
    assert_int_equal(bm_add_service(vendor, "hal", object), 0);
    assert_int_equal(bm_check_service(other, "hal", &found), 0);
    assert_int_equal(bm_object_stability(found), BM_STABILITY_VENDOR);
    assert_int_equal(check(client, "hal"), BM_NAME_NOT_FOUND);
    assert_int_equal(daemon_stop(&vendor_manager), 0);
}

static void test_all_ends_with_the_broker(UNUSED void **state) {
    if (stage_is_kernel()) {
        print_message("the kernel's driver has no broker\n");
        skip();
    }
    AUTO_DISCONNECT bm_connection *connection = stage_connect(BM_DOMAIN_BINDER);
    bm_object *found;
    assert_int_equal(bm_wait_for_service(connection, "demo", 20, &found), BM_TIMED_OUT);
    assert_non_null(strstr(bm_last_error(), "no servicemanager answers"));
    manager = daemon_start(CONF, DOMAIN_BINDER);
    assert_int_equal(daemon_report(&manager).verb, HANDOFF_ACCEPT);

    assert_int_equal(stage_stop_broker(), 0);
    assert_int_equal(stage_await_exit(manager.pid), 1);
    fd_close(&manager.fd);
    assert_int_equal(bm_wait_for_service(connection, "demo", BM_WAIT_FOREVER, &found),
                     -ECONNREFUSED);
}

#define TEST(function) cmocka_unit_test_setup_teardown(function, set_up, tear_down)

int main(int argc, char **argv) {
    if (argc == 3)
        return strcmp(argv[1], "add") == 0   ? add_as_stranger(argv[2])
               : strcmp(argv[1], "pin") == 0 ? pin_and_start(argv[2])
                                             : size_of_ambiguous_reply();
    const struct CMUnitTest tests[] = {
        TEST(test_each_dialect),
        TEST(test_manager_itself),
        TEST(test_a_dump_is_empty_and_ends),
        TEST(test_a_dump_to_a_file_that_hangs_holds_up_nobody),
        TEST(test_descriptors_in_an_array_are_closed),
        TEST(test_an_array_with_a_file_that_hangs_holds_up_nobody),
        TEST(test_name_goes_with_its_service),
        TEST(test_waiting_starts_the_provider),
        TEST(test_lazy_service),
        TEST(test_bridge_with_many_names),
        TEST(test_reload),
        TEST(test_groups_of_another_user),
        TEST(test_label),
        TEST(test_pin_survives_exec),
        TEST(test_handle_0_is_taken_once),
        TEST(test_vndbinder),
        cmocka_unit_test(test_all_ends_with_the_broker),
    };
    return cmocka_run_group_tests(tests, stage_set_up, stage_tear_down);
}
