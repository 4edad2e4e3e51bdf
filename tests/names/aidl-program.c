/*
 * aidl-program binder|vndbinder COMMAND NAME...
 *
 *     serve NAME...     a lazy service, which exits when the last name has no clients
 *     declared NAME     what the servicemanager says of INTERFACE/INSTANCE
 *     check NAME        looks it up once
 *     hold NAME         waits for the service, calls it, and again after SIGUSR1
 *     pass NAME OTHER   after SIGUSR1, looks both up and at once gives OTHER to NAME
 */
#include "client/manager/manager.h"
#include "names/program.h"

#define INTERFACE "test.ILazy"

enum {
    CODE_PID = 1,
    CODE_IS_OWN,
};

static bm_connection *connection;
static bm_object *lazy_service;
static const char *lazy_name;

static bm_parcel *request_about(const char *name) {
    bm_parcel *request = bm_parcel_new(connection, MANAGER_DESCRIPTOR);
    bm_parcel_write_string(request, name);
    return request;
}

static int ask_manager(Method method, const bm_parcel *request, bm_parcel **reply) {
    AUTO_OBJECT bm_object *manager = bm_context_object(connection);
    return bm_call(manager, connection_dialect(connection)->codes[method], request, reply);
}

static int on_call(UNUSED void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    if (code == CODE_PID)
        bm_parcel_write_i32(reply, getpid());
    else
        bm_parcel_write_i32(reply, bm_parcel_read_object(request) == lazy_service);
    return 0;
}

static int on_clients(UNUSED void *userdata, UNUSED uint32_t code, bm_parcel *request,
                      UNUSED bm_parcel *reply) {
    REQUIRE(bm_parcel_read_object(request) == lazy_service);
    const bool has_clients = bm_parcel_read_i32(request);
    printf("%s has %s\n", lazy_name, has_clients ? "clients" : "none");
    AUTO_PARCEL bm_parcel *goodbye = request_about(lazy_name);
    bm_parcel_write_object(goodbye, lazy_service);
    if (!has_clients && ask_manager(METHOD_TRY_UNREGISTER_SERVICE, goodbye, NULL) == 0)
        _exit(0);
    return 0;
}

static void serve(char **names) {
    for (; *names; names++) {
        lazy_name = *names;
        lazy_service = bm_object_new(connection, INTERFACE, on_call, NULL, 0);
        REQUIRE(bm_add_service(connection, lazy_name, lazy_service) == 0);
    }
    AUTO_PARCEL bm_parcel *request = request_about(lazy_name);
    bm_parcel_write_object(request, lazy_service);
    bm_parcel_write_object(
        request, bm_object_new(connection, CLIENT_CALLBACK_DESCRIPTOR, on_clients, NULL, 0));
    REQUIRE(ask_manager(METHOD_REGISTER_CLIENT_CALLBACK, request, NULL) == 0);
    bm_serve(connection, 1);
}

static void describe_declaration(char *name) {
    AUTO_PARCEL bm_parcel *whole = request_about(name);
    name[strcspn(name, "/")] = '\0';
    AUTO_PARCEL bm_parcel *interface = request_about(name);
    AUTO_PARCEL bm_parcel *is_declared = NULL;
    AUTO_PARCEL bm_parcel *instances = NULL;
    REQUIRE(ask_manager(METHOD_IS_DECLARED, whole, &is_declared) == 0);
    REQUIRE(ask_manager(METHOD_GET_DECLARED_INSTANCES, interface, &instances) == 0);
    printf("declared=%d instances:", bm_parcel_read_i32(is_declared));
    for (int32_t count = bm_parcel_read_i32(instances); count > 0; count--)
        printf(" %s", bm_parcel_read_string(instances));
    printf("\n");
}

static int32_t call(bm_object *service, uint32_t code, bm_object *argument) {
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(connection, INTERFACE);
    AUTO_PARCEL bm_parcel *reply = NULL;
    bm_parcel_write_object(request, argument);
    REQUIRE(bm_call(service, code, request, &reply) == 0);
    return bm_parcel_read_i32(reply);
}

static void hold(const char *name) {
    AUTO_OBJECT bm_object *service = NULL;
    AUTO_OBJECT bm_object *again = NULL;
    REQUIRE(bm_wait_for_service(connection, name, BM_WAIT_FOREVER, &service) == 0);
    const int32_t pid = call(service, CODE_PID, NULL);
    printf("holding %d\n", pid);
    program_pause();
    REQUIRE(call(service, CODE_PID, NULL) == pid);
    REQUIRE(bm_check_service(connection, name, &again) == 0 && again == service);
}

static void check(const char *name) {
    AUTO_OBJECT bm_object *service = NULL;
    printf("status=%d\n", bm_check_service(connection, name, &service));
}

static void pass(const char *name, const char *other_name) {
    AUTO_OBJECT bm_object *service = NULL;
    AUTO_OBJECT bm_object *other = NULL;
    printf("ready\n");
    program_pause();
    REQUIRE(bm_check_service(connection, name, &service) == 0);
    REQUIRE(bm_check_service(connection, other_name, &other) == 0);
    printf("found\n");
    printf("own=%d\n", call(service, CODE_IS_OWN, other));
}

int main(int argc, char **argv) {
    REQUIRE(argc >= 4);
    connection =
        program_start(strcmp(argv[1], "binder") == 0 ? BM_DOMAIN_BINDER : BM_DOMAIN_VNDBINDER);
    if (strcmp(argv[2], "serve") == 0)
        serve(argv + 3);
    else if (strcmp(argv[2], "declared") == 0)
        describe_declaration(argv[3]);
    else if (strcmp(argv[2], "check") == 0)
        check(argv[3]);
    else if (strcmp(argv[2], "hold") == 0)
        hold(argv[3]);
    else
        pass(argv[3], argv[4]);
    _exit(0);
}
