/* Clients that pass file descriptors. */
#include "cluster/probe.h"
#include <fcntl.h>
#include <pthread.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <termios.h>

enum {
    LONG_SIZE = 700000, /* several windows */
    SHORT_SIZE = 50000, /* fits a pipe */
    SPILLED_SIZE = 100,
};

static RawParcel parcel_of_fd(int fd, uint32_t number) {
    RawParcel parcel = {0};
    raw_add_fd(&parcel, fd);
    raw_add_u32(&parcel, number);
    return parcel;
}

static void have_written(uint32_t handle, int fd, uint32_t size) {
    const RawParcel parcel = parcel_of_fd(fd, size);
    probe_ask(handle, CODE_WRITE, &parcel, NULL, 0);
}

static uint32_t have_read(uint32_t handle, int fd, uint32_t position) {
    const RawParcel parcel = parcel_of_fd(fd, position);
    uint32_t size;
    probe_ask(handle, CODE_READ, &parcel, &size, sizeof size);
    return size;
}

static int reopen(int fd, int flags) {
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    const int other = open(path, flags);
    CHECK(other >= 0);
    return other;
}

int pattern_file(size_t size) {
    const int fd = memfd_create("probe", MFD_ALLOW_SEALING);
    CHECK(fd >= 0);
    pattern_write(fd, size);
    return fd;
}

static void *write_and_end(void *argument) {
    const int fd = *(const int *)argument;
    pattern_write(fd, LONG_SIZE);
    if (shutdown(fd, SHUT_WR) < 0)
        close(fd);
    return NULL;
}

static void *read_all(void *argument) {
    CHECK(pattern_read(*(const int *)argument, 0) == LONG_SIZE);
    return NULL;
}

static void check_pipes(uint32_t handle) {
    int ends[2];
    int waiting;
    pthread_t helper;
    CHECK(pipe(ends) == 0);
    have_written(handle, ends[1], SHORT_SIZE);
    CHECK(ioctl(ends[0], FIONREAD, &waiting) == 0 && waiting == SHORT_SIZE);
    CHECK(!(fcntl(ends[1], F_GETFL) & O_NONBLOCK) && close(ends[1]) == 0);
    CHECK(pattern_read(ends[0], 0) == SHORT_SIZE);

    CHECK(pipe(ends) == 0 && pthread_create(&helper, NULL, write_and_end, &ends[1]) == 0);
    CHECK(have_read(handle, ends[0], 0) == LONG_SIZE && pthread_join(helper, NULL) == 0);

    /* The writer learns that nobody reads, or this call would never return. */
    CHECK(pipe(ends) == 0 && close(ends[0]) == 0);
    have_written(handle, ends[1], UINT32_MAX);

    const RawParcel size = parcel_of_number(LONG_SIZE);
    const RawTransaction reply = probe_call(handle, CODE_OPEN, &size);
    CHECK(pattern_read((int)object_at(&reply, 0).handle, 0) == LONG_SIZE);
    probe_free(&reply);
}

static void check_sockets(uint32_t handle) {
    int ends[2];
    pthread_t writer;
    pthread_t reader;
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    CHECK(pthread_create(&writer, NULL, write_and_end, &ends[0]) == 0);
    CHECK(pthread_create(&reader, NULL, read_all, &ends[0]) == 0);
    const RawParcel parcel = parcel_of_fd(ends[1], 0);
    probe_ask(handle, CODE_CONVERSE, &parcel, NULL, 0);
    CHECK(close(ends[1]) == 0 && pthread_join(writer, NULL) == 0 &&
          pthread_join(reader, NULL) == 0);

    /* The service closing its copy leaves the socket usable. */
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    for (int round = 0; round < 3; round++) {
        char byte;
        have_written(handle, ends[1], 1);
        CHECK(recv(ends[0], &byte, 1, MSG_DONTWAIT) == 1 && byte == (char)pattern_byte(0));
    }
}

static void check_terminal(uint32_t handle) {
    const int master = posix_openpt(O_RDWR | O_NOCTTY);
    if (master < 0) {
        puts("terminals are left out: this system has no pseudo-terminals");
        return;
    }
    CHECK(grantpt(master) == 0 && unlockpt(master) == 0);
    const int terminal = open(ptsname(master), O_RDWR | O_NOCTTY);
    CHECK(terminal >= 0);
    have_written(handle, terminal, 100);
    for (size_t i = 0; i < 100; i++) {
        uint8_t byte;
        CHECK(read(master, &byte, 1) == 1 && byte == pattern_byte(i));
    }
}

/* streams NAME */
void command_streams(char **words) {
    const uint32_t handle = probe_need(words[0]);
    check_pipes(handle);
    check_sockets(handle);
    check_terminal(handle);

    const int file = pattern_file(0);
    have_written(handle, reopen(file, O_WRONLY), LONG_SIZE);
    CHECK(pattern_read(file, 0) == LONG_SIZE);

    const int null = open("/dev/null", O_RDWR);
    have_written(handle, null, LONG_SIZE);
    CHECK(have_read(handle, null, 0) == 0);
}

/* copies NAME */
void command_copies(char **words) {
    const uint32_t handle = probe_need(words[0]);
    const int file = pattern_file(LONG_SIZE + 3);
    const int read_only = reopen(file, O_RDONLY);
    CHECK(have_read(handle, read_only, 0) == LONG_SIZE + 3);
    CHECK(lseek(read_only, 1000, SEEK_SET) == 1000);
    CHECK(have_read(handle, read_only, 1000) == LONG_SIZE + 3 - 1000);

    CHECK(fcntl(file, F_ADD_SEALS, F_SEAL_WRITE) == 0 && lseek(file, 0, SEEK_SET) == 0);
    CHECK(have_read(handle, file, 0) == LONG_SIZE + 3);
    CHECK(have_read(handle, reopen(pattern_file(0), O_RDONLY), 0) == 0);

    const RawParcel size = parcel_of_number(LONG_SIZE);
    const RawTransaction reply = probe_call(handle, CODE_OPEN_FILE, &size);
    const int copy = (int)object_at(&reply, 0).handle;
    CHECK(lseek(copy, 0, SEEK_CUR) == LONG_SIZE && lseek(copy, 0, SEEK_SET) == 0);
    CHECK(pattern_read(copy, 0) == LONG_SIZE);
    probe_free(&reply);
}

static int try_count(uint32_t handle, uint32_t number, int fd, uint32_t size) {
    RawParcel parcel = parcel_of_fd(fd, number);
    raw_add_u32(&parcel, size);
    const RawTransaction call = raw_transaction(handle, CODE_COUNT_FD, TF_ONE_WAY, &parcel);
    const int r = probe_try(&call, NULL);
    CHECK((r == 0 || r == -ECOMM) && close(fd) == 0);
    return r;
}

/* With `file` below 0 it sends a pipe, which is at its end once `pipe_ends[1]` is closed. */
static bool spill_one(uint32_t handle, uint32_t number, int file, const int pipe_ends[2]) {
    return try_count(handle, number, file < 0 ? dup(pipe_ends[0]) : reopen(file, O_RDONLY),
                     file < 0 ? 0 : SPILLED_SIZE) == 0;
}

/* spill STUCK OTHER pipes|files: as `flood`, with a descriptor in each call. */
void command_spill(char **words) {
    const uint32_t stuck = probe_need(words[0]);
    const int file = strcmp(words[2], "files") == 0 ? pattern_file(SPILLED_SIZE) : -1;
    const RawTransaction block = raw_transaction(stuck, CODE_BLOCK, TF_ONE_WAY, NULL);
    int ends[2];
    CHECK(pipe(ends) == 0 && probe_try(&block, NULL) == 0);
    uint32_t accepted = 0;
    /* A refusal may also mean that the bridge is merely behind, so it must last. */
    for (int refusals = 0; refusals < 50;) {
        const bool is_accepted = spill_one(stuck, accepted, file, ends);
        accepted += is_accepted;
        refusals = is_accepted ? 0 : refusals + 1;
        CHECK(accepted < 20000 && (is_accepted || usleep(4000) == 0));
    }
    check_pipes(probe_need(words[1]));
    CHECK(close(ends[1]) == 0);
    while (counters_of(stuck).blocked == 0)
        usleep(1000);
    probe_ask(stuck, CODE_UNBLOCK, NULL, NULL, 0);
    while (!spill_one(stuck, accepted, file, ends))
        usleep(1000);
    while (counters_of(stuck).counted != accepted + 1)
        usleep(2000);
    printf("%u calls waited\n", accepted);
}

static void *say_hello(void *argument) {
    const int fd = *(const int *)argument;
    char byte = 'x';
    CHECK(write(fd, &byte, 1) == 1 && read(fd, &byte, 1) == 1);
    puts("talking");
    return NULL;
}

/* converse NAME: keeps a socket open to the service, in a call that ends when the socket does. */
void command_converse(char **words) {
    static int ends[2];
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    probe_start_thread(say_hello, &ends[0]);
    const RawParcel parcel = parcel_of_fd(ends[1], 0);
    const RawTransaction call = raw_transaction(probe_need(words[0]), CODE_CONVERSE, 0, &parcel);
    RawTransaction reply;
    CHECK(probe_try(&call, &reply) == STATUS_DEAD_OBJECT);
}

/* refusals NAME */
void command_refusals(char **words) {
    const uint32_t handle = probe_need(words[0]);
    const int huge = pattern_file(0);
    CHECK(ftruncate(huge, (off_t)17 << 30) == 0);
    const int fds[] = {epoll_create1(0),
                       open("/", O_RDONLY),
                       open("/dev/null", O_PATH),
                       open("/dev/zero", O_RDONLY),
                       socket(AF_UNIX, SOCK_DGRAM, 0),
                       pattern_file(10),
                       reopen(huge, O_RDONLY)};
    for (size_t i = 0; i < COUNT_OF(fds); i++) {
        const RawParcel parcel = parcel_of_fd(fds[i], 0);
        const RawTransaction call = raw_transaction(handle, CODE_WRITE, 0, &parcel);
        RawTransaction reply;
        const int r = probe_try(&call, &reply);
        /* The drivers themselves do not pass a descriptor that is only a path. */
        CHECK(r == STATUS_FDS_NOT_ALLOWED || (r == -ECOMM && (fcntl(fds[i], F_GETFL) & O_PATH)));
    }
    command_echo(words);
}

/* False if the call or its reply fails. The service writes a text to two pipes, and returns them.
 */
static bool gather(uint32_t handle, uint32_t number) {
    static const char text[] = "scattered";
    int pipes[2][2];
    CHECK(pipe(pipes[0]) == 0 && pipe(pipes[1]) == 0);
    const Root root = {(uintptr_t)text, sizeof text, {pipes[0][1], pipes[1][1]}};
    const struct binder_buffer_object buffers[] = {
        {.hdr.type = BINDER_TYPE_PTR, .buffer = (uintptr_t)&root, .length = sizeof root},
        {.hdr.type = BINDER_TYPE_PTR,
         .flags = BINDER_BUFFER_FLAG_HAS_PARENT,
         .buffer = (uintptr_t)text,
         .length = sizeof text,
         .parent_offset = offsetof(Root, text)},
    };
    const struct binder_fd_array_object array = {
        .hdr.type = BINDER_TYPE_FDA, .num_fds = 2, .parent_offset = offsetof(Root, fds)};
    RawParcel parcel = parcel_of_number(number);
    raw_add_object(&parcel, &buffers[0], sizeof buffers[0]);
    raw_add_object(&parcel, &buffers[1], sizeof buffers[1]);
    raw_add_object(&parcel, &array, sizeof array);
    const struct binder_transaction_data_sg call = {
        raw_transaction(handle, CODE_GATHER, TF_ACCEPT_FDS, &parcel), sizeof root + 16};
    CHECK(raw_put(probe_thread(), BC_TRANSACTION_SG, &call) == 0);
    RawReturn item;
    do
        CHECK(raw_next(probe_thread(), &item) == 0);
    while (item.command == BR_TRANSACTION_COMPLETE);
    const RawTransaction *reply = &item.transaction;
    const bool has_reply = item.command == BR_REPLY && !(reply->flags & TF_STATUS_CODE);
    if (has_reply) {
        struct binder_buffer_object returned;
        CHECK(reply->data_size == parcel.size && reply->offsets_size == 3 * sizeof(binder_size_t));
        CHECK(number_at(reply, 0) == number + 1);
        CHECK(raw_get_object(reply, 0, &returned, sizeof returned));
        const Root *again = (const Root *)returned.buffer;
        CHECK(strcmp((const char *)again->text, text) == 0);
        for (size_t i = 0; i < COUNT_OF(pipes); i++)
            CHECK(write(again->fds[i], &text[i], 1) == 1);
    }
    if (item.command == BR_REPLY)
        probe_free(reply);
    CHECK(raw_flush(probe_thread()) == 0);
    for (size_t i = 0; i < COUNT_OF(pipes); i++) {
        char got[sizeof text + 2];
        size_t size = 0;
        CHECK(close(pipes[i][1]) == 0);
        for (ssize_t n; (n = read(pipes[i][0], got + size, sizeof got - size)) != 0;
             size += (size_t)n)
            CHECK(n > 0);
        /* The two writers' bytes may have taken different ways. */
        CHECK(!has_reply ||
              (size == sizeof text - i + 1 && memmem(got, size, text + i, sizeof text - i)));
    }
    return has_reply;
}

/* gather NAME */
void command_gather(char **words) {
    CHECK(gather(probe_need(words[0]), 0));
}

/* doomed-arrays NAME: a call with an array fails inside this node's bridge, and then a reply. */
void command_doomed_arrays(char **words) {
    const uint32_t handle = probe_need(words[0]);
    CHECK(!gather(handle, DOOMED_NUMBER));
    CHECK(!gather(handle, DOOMED_NUMBER - 1));
    CHECK(gather(handle, 0));
}
