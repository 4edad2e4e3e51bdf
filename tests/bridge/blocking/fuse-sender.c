/*
 * fuse-sender ROUTE NAME STATUS-SOCKET: gives the bridge files that hang, by one route, in calls to
 * a remote probe service. Once the bridge is waiting for one it prints "sent", and keeps the file
 * systems up until it is killed. Without arguments it tells whether FUSE can be used here.
 */
#include "base/socket.h"
#include "cluster/probe.h"
#include "lib/stalling-fs.h"
#include <fcntl.h>
#include <libgen.h>
#include <signal.h>
#include <sys/socket.h>

enum {
    MANY_MOUNTS = 12,
    FILES_PER_MOUNT = 5,
    FILES_PER_CALL = 16,
    REFUSED_CALLS = 100,   /* with more files than the test lets the bridge open */
    NO_ACCESS = O_ACCMODE, /* such a descriptor is refused */
};

static RawThread thread;
static uint32_t service;

void check_failed(const char *file, int line, const char *condition) {
    fprintf(stderr, "%s:%d: not so: %s\n", file, line, condition);
    _exit(1);
}

static void find_service(const char *name) {
    RawDevice device;
    RawParcel request = {0};
    RawTransaction reply;
    Flat object;
    CHECK(raw_open(&device, "/dev/binder", RAW_MAP_SIZE) == 0);
    thread.fd = device.fd;
    raw_add_u32(&request, 0x00400000);
    raw_add_string16(&request, "android.os.IServiceManager");
    raw_add_string16(&request, name);
    const RawTransaction call = raw_transaction(0, 2, 0, &request);
    /* The reply is never freed, and so keeps the handle. */
    CHECK(raw_call(&thread, &call, &reply) == 0 &&
          raw_get_object(&reply, 0, &object, sizeof object));
    service = object.handle;
}

static int open_file(const StallingFs *fs, int access) {
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", stalling_fs_open(fs));
    const int fd = open(path, access);
    CHECK(fd >= 0);
    return fd;
}

/* A two-way call must be refused for its descriptor. */
static void send_parcel(const RawParcel *parcel, uint32_t flags, size_t buffers_size) {
    const struct binder_transaction_data_sg call = {
        raw_transaction(service, CODE_WRITE, flags, parcel), buffers_size};
    RawReturn item;
    CHECK(raw_put(&thread, BC_TRANSACTION_SG, &call) == 0);
    CHECK(raw_next(&thread, &item) == 0 && item.command == BR_TRANSACTION_COMPLETE);
    if (flags & TF_ONE_WAY)
        return;
    int32_t status;
    CHECK(raw_next(&thread, &item) == 0 && item.command == BR_REPLY);
    CHECK(item.transaction.flags & TF_STATUS_CODE);
    memcpy(&status, raw_data(&item.transaction), sizeof status);
    CHECK(status == STATUS_FDS_NOT_ALLOWED);
}

static void send_file(int fd, uint32_t flags) {
    RawParcel parcel = {0};
    raw_add_fd(&parcel, fd);
    raw_add_u32(&parcel, 100);
    send_parcel(&parcel, flags, 0);
}

static void send_array(int fd, uint32_t flags) {
    const int32_t fds[2] = {fd, fd};
    const struct binder_buffer_object buffer = {
        .hdr.type = BINDER_TYPE_PTR, .buffer = (uintptr_t)fds, .length = sizeof fds};
    const struct binder_fd_array_object array = {.hdr.type = BINDER_TYPE_FDA, .num_fds = 2};
    RawParcel parcel = {0};
    raw_add_u32(&parcel, 0); /* no driver takes a parent at offset 0 */
    raw_add_object(&parcel, &buffer, sizeof buffer);
    raw_add_object(&parcel, &array, sizeof array);
    send_parcel(&parcel, flags, sizeof fds);
}

static void send_count(uint32_t number) {
    const RawTransaction call =
        raw_plain_transaction(service, CODE_COUNT, TF_ONE_WAY, &number, sizeof number);
    CHECK(raw_call(&thread, &call, NULL) == 0);
}

static void send_to_socket(int fd, char *path) {
    const char *name = basename(path);
    const int socket = socket_connect(dirname(path), name, SOCK_STREAM);
    CHECK(socket >= 0 && socket_send(socket, "s", 1, &fd, 1, 0) == 1);
}

/* Sends files until the driver itself refuses the call. */
static void flood(const StallingFs *fs) {
    RawParcel parcel = {0};
    const int fd = open_file(fs, NO_ACCESS);
    for (int i = 0; i < FILES_PER_CALL; i++)
        raw_add_fd(&parcel, fd);
    const RawTransaction call = raw_transaction(service, CODE_WRITE, 0, &parcel);
    for (int i = 0, n_refused = 0; n_refused < REFUSED_CALLS; i++) {
        RawTransaction reply;
        n_refused += raw_call(&thread, &call, &reply) == -ECOMM;
        CHECK(i < 2 * REFUSED_CALLS);
    }
}

static void take_route(const char *route, const StallingFs *mounts, char *status_socket) {
    if (strcmp(route, "refused") == 0) {
        send_file(open_file(mounts, NO_ACCESS), 0);
        send_file(open_file(mounts, NO_ACCESS), TF_ONE_WAY);
    } else if (strcmp(route, "array") == 0) {
        send_array(open_file(mounts, NO_ACCESS), 0);
        send_array(open_file(mounts, NO_ACCESS), TF_ONE_WAY);
    } else if (strcmp(route, "stream") == 0) {
        send_file(open_file(mounts, O_WRONLY | O_APPEND), TF_ONE_WAY);
    } else if (strcmp(route, "append") == 0) {
        send_file(open_file(mounts, O_WRONLY | O_APPEND), 0);
    } else if (strcmp(route, "copy") == 0) {
        send_file(open_file(mounts, O_RDONLY), TF_ONE_WAY);
        send_count(0);
    } else if (strcmp(route, "flood") == 0) {
        flood(mounts);
    } else if (strcmp(route, "status") == 0) {
        send_to_socket(open_file(mounts, NO_ACCESS), status_socket);
    } else {
        CHECK(strcmp(route, "many") == 0);
        for (size_t i = 0; i < (size_t)MANY_MOUNTS * FILES_PER_MOUNT; i++)
            send_file(open_file(&mounts[i % MANY_MOUNTS], NO_ACCESS), 0);
    }
}

int main(int argc, char **argv) {
    static StallingFs mounts[MANY_MOUNTS];
    const size_t n_mounts = argc > 1 && strcmp(argv[1], "many") == 0 ? MANY_MOUNTS : 1;
    for (size_t i = 0; i < n_mounts; i++) {
        const char *obstacle = stalling_fs_start(&mounts[i]);
        if (obstacle) {
            puts(obstacle);
            return 1;
        }
    }
    if (argc == 1) {
        stalling_fs_stop(mounts);
        return 0;
    }
    CHECK(argc == 4);
    find_service(argv[2]);
    take_route(argv[1], mounts, argv[3]);
    while (*mounts->unanswered == 0)
        usleep(1000);
    /* Stopping in good order removes the folders. */
    sigset_t stop;
    sigemptyset(&stop);
    sigaddset(&stop, SIGTERM);
    sigprocmask(SIG_BLOCK, &stop, NULL);
    puts("sent");
    fflush(stdout);
    sigwaitinfo(&stop, NULL);
    for (size_t i = 0; i < n_mounts; i++)
        stalling_fs_stop(&mounts[i]);
    _exit(0);
}
