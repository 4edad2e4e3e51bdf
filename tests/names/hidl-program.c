/*
 * hidl-program COMMAND INSTANCE, about the interface test@1.1::IEcho, which extends 1.0:
 *
 *     serve   registers as libhidl 1.0 does, so that the manager calls back for the interfaces
 *     lazy    the same, and asks to hear of its clients
 *     stall   the same, but never answers that call
 *     use     waits for a notification, and calls the service with strings and a file
 *     mourn   waits for the service's death
 */
#include "client/format/hidl.h"
#include "names/program.h"
#include <fcntl.h>
#include <semaphore.h>
#include <sys/mman.h>

#define OLD_INTERFACE "test@1.0::IEcho"

enum {
    MANAGER_GET = 1,
    MANAGER_ADD = 2,
    MANAGER_REGISTER_FOR_NOTIFICATIONS = 6,
    MANAGER_REGISTER_CLIENT_CALLBACK = 10,
    CODE_ECHO = 1,
    N_TEXTS = 3,
};

/* libcutils' native_handle_t, with one descriptor. */
typedef struct NativeHandle {
    int32_t version;
    int32_t n_fds;
    int32_t n_ints;
    int32_t fd;
} NativeHandle;

static bm_connection *connection;
static sem_t news;
static bool stalls;

static void write_handle(FlatWriter *writer, int fd) {
    const NativeHandle handle = {offsetof(NativeHandle, fd), 1, 0, fd};
    const HidlBuffer buffer = hidl_write_buffer(writer, sizeof handle);
    REQUIRE(buffer.bytes);
    memcpy(buffer.bytes, &handle, sizeof handle);
    const struct binder_fd_array_object array = {.hdr.type = BINDER_TYPE_FDA,
                                                 .num_fds = 1,
                                                 .parent = buffer.index,
                                                 .parent_offset = offsetof(NativeHandle, fd)};
    const binder_size_t offset = writer->data.size;
    flat_write_raw(writer, &array, sizeof array);
    REQUIRE(buffer_append(&writer->offsets, &offset, sizeof offset) == 0);
}

static int read_handle(FlatReader *reader) {
    struct binder_buffer_object object;
    const void *bytes = flat_read_raw(reader, sizeof object);
    REQUIRE(bytes);
    memcpy(&object, bytes, sizeof object);
    return ((const NativeHandle *)(uintptr_t)object.buffer)->fd;
}

/* Replies with the strings, and with what is in the file. */
static void echo(FlatReader *reader, FlatWriter *writer) {
    const char *texts[N_TEXTS];
    char content[32] = "";
    hidl_write_strings(writer, texts, hidl_read_strings(reader, texts, N_TEXTS));
    REQUIRE(pread(read_handle(reader), content, sizeof content - 1, 0) >= 0);
    hidl_write_string(writer, content);
}

static int on_call(UNUSED void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    static const char *const chain[] = {"test@1.1::IEcho", OLD_INTERFACE, HIDL_BASE};
    FlatReader *reader = parcel_reader(request);
    FlatWriter *writer = parcel_writer(reply);
    REQUIRE(hidl_read_token(reader));
    if (stalls) {
        printf("stalling\n");
        program_pause();
    }
    flat_write_i32(writer, 0);
    if (code == HIDL_INTERFACE_CHAIN)
        hidl_write_strings(writer, chain, ARRAY_SIZE(chain));
    else if (code == HIDL_INTERFACE_DESCRIPTOR)
        hidl_write_string(writer, chain[0]);
    else if (code == CODE_ECHO)
        echo(reader, writer);
    return reader->error;
}

/* `interface` and `object` may be NULL. */
static bm_parcel *ask_manager(uint32_t code, const char *interface, const char *instance,
                              bm_object *object) {
    AUTO_OBJECT bm_object *manager = bm_context_object(connection);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(connection, NULL);
    FlatWriter *writer = parcel_writer(request);
    hidl_write_token(writer, HIDL_MANAGER(0));
    if (interface)
        hidl_write_string(writer, interface);
    hidl_write_string(writer, instance);
    if (object) {
        const struct flat_binder_object flat = object_flatten(object);
        flat_write_object(writer, &flat);
    }
    bm_parcel *reply = NULL;
    REQUIRE(bm_call(manager, code, request, &reply) == 0);
    return reply;
}

static int on_clients(UNUSED void *userdata, UNUSED uint32_t code, UNUSED bm_parcel *request,
                      UNUSED bm_parcel *reply) {
    printf("it has clients, or has had\n");
    return 0;
}

static void follow_clients(const char *instance, const bm_object *service) {
    AUTO_OBJECT bm_object *manager = bm_context_object(connection);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(connection, NULL);
    AUTO_PARCEL bm_parcel *reply = NULL;
    const struct flat_binder_object objects[] = {
        object_flatten(service),
        object_flatten(bm_object_new(connection, "", on_clients, NULL, BM_OBJECT_RAW))};
    FlatWriter *writer = parcel_writer(request);
    hidl_write_token(writer, HIDL_MANAGER(2));
    hidl_write_string(writer, "test@1.1::IEcho");
    hidl_write_string(writer, instance);
    for (size_t i = 0; i < ARRAY_SIZE(objects); i++)
        flat_write_object(writer, &objects[i]);
    REQUIRE(bm_call(manager, MANAGER_REGISTER_CLIENT_CALLBACK, request, &reply) == 0);
    REQUIRE(bm_parcel_read_i32(reply) == 1);
}

static void serve(const char *instance, bool is_lazy) {
    bm_object *service = bm_object_new(connection, "", on_call, NULL, BM_OBJECT_RAW);
    AUTO_PARCEL bm_parcel *reply = ask_manager(MANAGER_ADD, NULL, instance, service);
    REQUIRE(bm_parcel_read_i32(reply) == 1);
    if (is_lazy)
        follow_clients(instance, service);
    printf("serving\n");
    program_pause();
}

static int on_registration(UNUSED void *userdata, UNUSED uint32_t code, bm_parcel *request,
                           UNUSED bm_parcel *reply) {
    FlatReader *reader = parcel_reader(request);
    REQUIRE(hidl_read_token(reader));
    const char *interface = hidl_read_string(reader);
    printf("told of %s/%s\n", interface, hidl_read_string(reader));
    sem_post(&news);
    return 0;
}

static void on_death(UNUSED void *userdata, UNUSED bm_object *object) {
    sem_post(&news);
}

static bm_object *get(const char *instance) {
    AUTO_PARCEL bm_parcel *reply = ask_manager(MANAGER_GET, OLD_INTERFACE, instance, NULL);
    const struct flat_binder_object flat = flat_read_object(parcel_reader(reply));
    return bm_object_ref(parcel_resolve_object(reply, &flat, STABILITY_NONE));
}

static bm_object *await_service(const char *instance) {
    /* This starts a declared service. */
    bm_object_unref(get(instance));
    bm_object *callback = bm_object_new(connection, "", on_registration, NULL, BM_OBJECT_RAW);
    bm_parcel_free(
        ask_manager(MANAGER_REGISTER_FOR_NOTIFICATIONS, OLD_INTERFACE, instance, callback));
    sem_wait(&news);
    return get(instance);
}

static void use(bm_object *service) {
    const char *texts[N_TEXTS] = {"one", "", "three"};
    const int fd = memfd_create("content", MFD_CLOEXEC | MFD_ALLOW_SEALING);
    REQUIRE(write(fd, "content", 7) == 7);
    REQUIRE(fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE | F_SEAL_GROW | F_SEAL_SHRINK) == 0);
    AUTO_PARCEL bm_parcel *request = bm_parcel_new(connection, NULL);
    AUTO_PARCEL bm_parcel *reply = NULL;
    hidl_write_token(parcel_writer(request), OLD_INTERFACE);
    hidl_write_strings(parcel_writer(request), texts, N_TEXTS);
    write_handle(parcel_writer(request), fd);
    printf("calling\n");
    REQUIRE(bm_call(service, CODE_ECHO, request, &reply) == 0);
    REQUIRE(hidl_read_strings(parcel_reader(reply), texts, N_TEXTS) == N_TEXTS);
    printf("echo %s,%s,%s %s\n", texts[0], texts[1], texts[2],
           hidl_read_string(parcel_reader(reply)));
}

static void mourn(bm_object *service, const char *instance) {
    REQUIRE(bm_link_to_death(service, on_death, NULL) == 0);
    printf("watching\n");
    sem_wait(&news);
    printf("dead, and then %s\n", get(instance) ? "found" : "not found");
}

int main(int argc, char **argv) {
    REQUIRE(argc == 3);
    connection = program_start(BM_DOMAIN_HWBINDER);
    sem_init(&news, 0, 0);
    REQUIRE(bm_start_threads(connection, 1) == 0);
    stalls = strcmp(argv[1], "stall") == 0;
    const bool is_lazy = strcmp(argv[1], "lazy") == 0;
    if (stalls || is_lazy || strcmp(argv[1], "serve") == 0)
        serve(argv[2], is_lazy);
    else if (strcmp(argv[1], "use") == 0)
        use(await_service(argv[2]));
    else
        mourn(await_service(argv[2]), argv[2]);
    _exit(0);
}
