/*
 * Clients that share descriptors with a service and print what each side sees. Run against a
 * local and a remote service, they must print the same.
 */
#include "cluster/probe-files.h"
#include <ctype.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/stat.h>

enum {
    LARGE_SIZE = (9 << 20) + 5, /* beyond what a parcel can carry */
    MANY_BINDERS = 3000,
};

static uint32_t service;
static const char *folder;
static int received_fd;

static void show(const char *what, const FileAnswer *answer) {
    printf("%s: %lld ", what, (long long)answer->result);
    size_t size = sizeof answer->text;
    while (size > 0 && answer->text[size - 1] == '\0')
        size--;
    for (size_t i = 0; i < size; i++)
        printf(isprint((uint8_t)answer->text[i]) ? "%c" : "\\%o", (uint8_t)answer->text[i]);
    putchar('\n');
}

static int try_request(FileRequest request, int fd, FileAnswer *answer) {
    RawParcel parcel = {0};
    raw_add(&parcel, &request, sizeof request);
    if (fd >= 0)
        raw_add_fd(&parcel, fd);
    const RawTransaction call = raw_transaction(service, CODE_FILES, TF_ACCEPT_FDS, &parcel);
    RawTransaction reply;
    const int r = probe_try(&call, &reply);
    if (r != 0)
        return r;
    memcpy(answer, raw_data(&reply), sizeof *answer);
    if (reply.offsets_size > 0)
        received_fd = (int)object_at(&reply, 0).handle;
    probe_free(&reply);
    return 0;
}

static void ask_with(const char *what, int fd, FileRequest request) {
    FileAnswer answer;
    const int r = try_request(request, fd, &answer);
    if (r != 0)
        fprintf(stderr, "%s: the call failed with %d\n", what, r);
    CHECK(r == 0);
    show(what, &answer);
}

/* These take the fields of a FileRequest. The first sends a descriptor too. */
#define SEND(fd, ...) ask_with(#fd ", " #__VA_ARGS__, fd, (FileRequest){.op = __VA_ARGS__})
#define ASK(...) ask_with(#__VA_ARGS__, -1, (FileRequest){.op = __VA_ARGS__})

static void put(int fd, const char *text) {
    CHECK(write(fd, text, strlen(text)) == (ssize_t)strlen(text));
}

static void show_read(int fd, size_t size) {
    FileAnswer answer = {0};
    answer.result = read(fd, answer.text, size);
    answer.result = answer.result < 0 ? -errno : answer.result;
    show("read here", &answer);
}

static void show_file(int fd) {
    char path[32];
    FileAnswer answer = {0};
    describe_fd(fd, &answer);
    show("file here", &answer);
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    const int reader = open(path, O_RDONLY);
    show_read(reader, sizeof answer.text);
    CHECK(close(reader) == 0);
}

static void show_same(int a, int b) {
    struct stat first;
    struct stat second;
    CHECK(fstat(a, &first) == 0 && fstat(b, &second) == 0);
    printf("the same: %d\n", first.st_dev == second.st_dev && first.st_ino == second.st_ino);
}

/* `*writer`, if given, is a second open of the file. */
static int make_file(const char *content, int flags, int *writer) {
    char path[256];
    snprintf(path, sizeof path, "%s/file-XXXXXX", folder);
    const int first = mkstemp(path);
    put(first, content);
    const int fd = open(path, flags);
    /* When root runs this, the bridge is another user and may not open the file. */
    CHECK(fd >= 0 && unlink(path) == 0);
    if (writer)
        *writer = first;
    else
        CHECK(close(first) == 0);
    return fd;
}

static const char *receive_heap(uint32_t slot) {
    ASK(OP_MAKE_HEAP, slot);
    const char *heap = mmap(NULL, HEAP_SIZE, PROT_READ, MAP_SHARED, received_fd, 0);
    CHECK(heap != MAP_FAILED);
    printf("seals %x, writable %d\n", fcntl(received_fd, F_GET_SEALS) & ~F_SEAL_SEAL,
           mmap(NULL, HEAP_SIZE, PROT_WRITE, MAP_SHARED, received_fd, 0) != MAP_FAILED);
    /* The mapping alone must keep it up to date. */
    CHECK(close(received_fd) == 0);
    return heap;
}

__attribute__((no_sanitize("thread"))) static void await_byte(const volatile char *byte) {
    while (*byte == '\0')
        usleep(2000);
}

static void share_memory(void) {
    const char *heap = receive_heap(0);
    for (int64_t position = 0; position < HEAP_SIZE; position += HEAP_SIZE / 3) {
        ASK(OP_POKE, 0, 1, position, "x");
        printf("the heap has %.1s\n", heap + position);
    }
    ASK(OP_POKE, 0, 1, 0, "");
    printf("the heap has %d\n", heap[0]);

    int ends[2];
    CHECK(pipe(ends) == 0);
    SEND(ends[0], OP_POKE_LATER, 1, 1, 5000, "y");
    put(ends[1], "!");
    await_byte(heap + 5000);

    /* Ours, in the other direction. */
    const int fd = memfd_create("own", MFD_ALLOW_SEALING);
    CHECK(ftruncate(fd, HEAP_SIZE) == 0);
    char *own = mmap(NULL, HEAP_SIZE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    CHECK(own != MAP_FAILED && fcntl(fd, F_ADD_SEALS, F_SEAL_FUTURE_WRITE) == 0);
    SEND(fd, OP_DESCRIBE);
    memset(own, 'z', HEAP_SIZE);
    ASK(OP_READ_AT, 0, 8, HEAP_SIZE - 4);
    ASK(OP_WRITE, 0, 1, 0, "w");
    ASK(OP_SEND_BACK);
    show_same(fd, received_fd);
}

static void share_read_only_files(void) {
    int writer;
    const int fd = make_file("0123456789", O_RDONLY | O_NONBLOCK, &writer);
    CHECK(lseek(fd, 2, SEEK_SET) == 2);
    SEND(fd, OP_READ, 0, 3);
    show_read(fd, 2);
    CHECK(pwrite(writer, "ab", 2, 0) == 2);
    ASK(OP_READ_AT, 0, 20);
    put(writer, "more");
    CHECK(close(writer) == 0);
    ASK(OP_READ_AT, 0, 20);
    SEND(fd, OP_DESCRIBE);
    ASK(OP_WRITE, 0, 1, 0, "w");

    const int large = make_file("", O_RDONLY, &writer);
    pattern_write(writer, LARGE_SIZE);
    SEND(large, OP_READ_ALL);
    show_read(large, 1);
    CHECK(ftruncate(writer, 5) == 0);
    ASK(OP_READ_AT, 0, 20);
    CHECK(ftruncate(writer, 5000) == 0);
    ASK(OP_READ_AT, 0, 8);
    ASK(OP_READ_AT, 0, 20, 4990);
}

static void share_writable_files(void) {
    const int fd = make_file("0123456789", O_RDWR, NULL);
    SEND(fd, OP_WRITE, 0, 3, 0, "abc");
    show_file(fd);
    CHECK(pwrite(fd, "XY", 2, 5) == 2);
    ASK(OP_WRITE_AT, 0, 2, 3, "\0\0");
    ASK(OP_WRITE_AT, 0, 2, 14, "de");
    show_file(fd);
    ASK(OP_READ_AT, 0, 30);
    ASK(OP_TRUNCATE, 0, 4);
    show_file(fd);
    ASK(OP_TRUNCATE, 0, 9);
    show_file(fd);
    CHECK(lseek(fd, 0, SEEK_SET) == 0);
    SEND(fd, OP_WRITE_ALL, 0, 300000);
    CHECK(lseek(fd, 0, SEEK_SET) == 0);
    printf("%zu bytes of the pattern\n", pattern_read(fd, 0));
    ASK(OP_SEND_BACK);
    show_same(fd, received_fd);

    const int empty = make_file("", O_WRONLY, NULL);
    SEND(empty, OP_WRITE, 0, 6, 0, "header");
    ASK(OP_WRITE_AT, 0, 2, 1, "\0E");
    show_file(empty);

    const int unmoved = make_file("", O_WRONLY, NULL);
    SEND(unmoved, OP_WRITE_AT, 0, 4, 2, "body");
    show_file(unmoved);

    const int write_only = make_file("0123456789", O_WRONLY, NULL);
    SEND(write_only, OP_SEEK, 0, 8);
    SEND(write_only, OP_WRITE, 0, 5, 0, "\0bcde");
    ASK(OP_WRITE_AT, 0, 2, 1, "\0A");
    ASK(OP_READ, 0, 1);
    show_file(write_only);
    /* Both sides write at the end, as they do to a standard output that they share. */
    put(write_only, "[ours]");
    ASK(OP_WRITE, 0, 8, 0, "[theirs]");
    put(write_only, "[ours]");
    show_file(write_only);

    /* The service writes the same again, after the caller has changed or emptied the file. */
    for (int is_empty = 0; is_empty <= 1; is_empty++) {
        const int reused = make_file(is_empty ? "" : "0123456789", O_WRONLY, NULL);
        CHECK(lseek(reused, 1, SEEK_SET) == 1);
        SEND(reused, OP_WRITE_AT, 0, 4, 0, "same");
        CHECK(pwrite(reused, "XX", 2, 1) == 2);
        ASK(OP_WRITE_AT, 0, 4, 0, "same");
        show_file(reused);
        CHECK(ftruncate(reused, 0) == 0);
        ASK(OP_WRITE_AT, 0, 4, 0, "same");
        show_file(reused);
        CHECK(pwrite(reused, "grown", 5, 10) == 5);
        ASK(OP_DESCRIBE);
        ASK(OP_WRITE_AT, 0, 1, 12, "!");
        show_file(reused);
    }

    for (int access = O_WRONLY; access <= O_RDWR; access++) {
        const int log = make_file("start ", access | O_APPEND, NULL);
        SEND(log, OP_WRITE, 0, 4, 0, "one ");
        put(log, "two ");
        SEND(log, OP_WRITE, 0, 5, 0, "three");
        show_file(log);
        ASK(OP_WRITE, 0, 5, 0, " four");
        show_file(log);
    }
    ASK(OP_READ_AT, 0, 30);
    ASK(OP_DESCRIBE);
}

static void share_pipes(void) {
    int ends[2];
    CHECK(pipe2(ends, O_NONBLOCK) == 0);
    put(ends[1], "hello");
    SEND(ends[0], OP_DESCRIBE);
    ASK(OP_CLOSE);
    show_read(ends[0], 20);

    put(ends[1], "0123456789");
    SEND(ends[0], OP_READ, 0, 4);
    show_read(ends[0], 2);
    ASK(OP_READ, 0, 3);
    show_read(ends[0], 20);
    ASK(OP_READ, 0, 20);
    put(ends[1], "new");
    ASK(OP_READ, 0, 20);

    ASK(OP_SEND_BACK);
    const int reader = received_fd;
    SEND(ends[1], OP_WRITE, 1, 5, 0, "first");
    ASK(OP_SEND_BACK, 1);
    show_same(ends[0], reader);
    show_same(ends[1], received_fd);
    put(received_fd, "second");
    show_read(reader, 20);

    CHECK(pipe(ends) == 0);
    put(ends[1], "ended");
    CHECK(close(ends[1]) == 0);
    SEND(ends[0], OP_READ, 0, 2);
    show_read(ends[0], 1);
    ASK(OP_READ, 0, 20);
    ASK(OP_READ, 0, 20);

    const int null = open("/dev/null", O_WRONLY | O_APPEND);
    SEND(null, OP_DESCRIBE);
}

static void share_sockets(int type) {
    int ends[2];
    CHECK(socketpair(AF_UNIX, type | SOCK_NONBLOCK, 0, ends) == 0);
    put(ends[0], "one");
    put(ends[0], "three");
    SEND(ends[1], OP_SEND_BACK);
    show_same(ends[1], received_fd);
    ASK(OP_CLOSE);
    show_read(received_fd, 20);
    show_read(received_fd, 20);

    CHECK(socketpair(AF_UNIX, type | SOCK_NONBLOCK, 0, ends) == 0);
    put(ends[0], "a");
    put(ends[0], "bcd");
    SEND(ends[1], OP_READ, 0, 20);
    ASK(OP_READ, 0, 20);
    ASK(OP_DESCRIBE);
    put(ends[1], "x");
    SEND(ends[1], OP_WRITE, 1, 2, 0, "yz");
    SEND(ends[1], OP_WRITE, 2, 0);
    for (int i = 0; i < 4; i++)
        show_read(ends[0], 20);
}

typedef struct Feed {
    int fd;
    size_t size;
} Feed;

static void *feed(void *argument) {
    const Feed *order = argument;
    pattern_write(order->fd, order->size);
    CHECK(close(order->fd) == 0);
    return NULL;
}

/* The service reads so much, in two calls, and the caller reads the rest. A type of 0 is a pipe. */
static void share_part(int type, int64_t part, size_t size) {
    int ends[2];
    pthread_t feeder;
    CHECK((type ? socketpair(AF_UNIX, type, 0, ends) : pipe(ends)) == 0);
    Feed order = {ends[1], size};
    CHECK(pthread_create(&feeder, NULL, feed, &order) == 0);
    /* A small one has ended before it is sent. */
    CHECK(part > 1 || pthread_join(feeder, NULL) == 0);
    if (part > 1) {
        SEND(ends[0], OP_READ_PART, 0, part / 2);
        ASK(OP_READ_PART, 0, part - part / 2, part / 2);
        ASK(OP_CLOSE);
    } else {
        SEND(ends[0], OP_READ_PART, 0, part, 0, "close");
    }
    printf("%zu bytes are left\n", pattern_read(ends[0], (size_t)part));
    CHECK((part == 1 || pthread_join(feeder, NULL) == 0) && close(ends[0]) == 0);
}

static void share_parts(void) {
    share_part(0, 1, 100);
    share_part(0, 1500001, 3000000);
    share_part(0, 17 << 20, 17 << 20);
    share_part(SOCK_STREAM, 1, 100);
    share_part(SOCK_STREAM, 700001, 1500000);
    share_part(SOCK_STREAM, 5 << 20, 5 << 20);

    /* The service has had the socket for a while when the bytes come. */
    const int types[] = {SOCK_STREAM, SOCK_SEQPACKET, SOCK_DGRAM};
    for (size_t i = 0; i < COUNT_OF(types); i++) {
        int ends[2];
        CHECK(socketpair(AF_UNIX, types[i] | SOCK_NONBLOCK, 0, ends) == 0);
        SEND(ends[0], OP_NOTHING);
        put(ends[1], "one");
        put(ends[1], "two");
        put(ends[1], "three");
        ASK(OP_READ, 0, 4);
        ASK(OP_SEND_BACK);
        show_same(ends[0], received_fd);
        show_read(ends[0], 20);
        show_read(ends[0], 20);
    }
}

static void share_eventfds(void) {
    const int fd = eventfd(3, EFD_NONBLOCK);
    SEND(fd, OP_WRITE, 0, 8, 0, "\4");
    show_read(fd, 8);
    ASK(OP_READ, 0, 8);
    CHECK(eventfd_write(fd, 1) == 0 && eventfd_write(fd, 2) == 0);
    ASK(OP_READ, 0, 8);
    show_read(fd, 8);
    ASK(OP_SEND_BACK);
    CHECK(eventfd_write(received_fd, 5) == 0);
    show_read(fd, 8);

    const int blocking = eventfd(0, 0);
    SEND(blocking, OP_DESCRIBE);
    CHECK(eventfd_write(blocking, 9) == 0);
    ASK(OP_READ, 0, 8);
}

static void send_many_binders(void) {
    RawTransaction call = probe_make_many(MANY_BINDERS);
    call.target.handle = service;
    call.code = CODE_ECHO;
    RawTransaction reply;
    CHECK(probe_try(&call, &reply) == 0);
    /* The service answers with the bytes that it got, in which each object has its own handle. */
    const Flat *seen = (const Flat *)raw_data(&reply);
    size_t n_different = 0;
    for (size_t i = 1; i < reply.data_size / sizeof *seen; i++)
        n_different += seen[i].hdr.type == BINDER_TYPE_HANDLE && seen[i].handle != seen[0].handle;
    printf("%zu other handles\n", n_different);
    probe_free(&reply);
}

static void send_large_oneway_calls(void) {
    static const uint8_t zeros[RAW_MAP_SIZE / 2 + 1];
    for (size_t size = sizeof zeros; size >= sizeof zeros - 1; size--) {
        const RawTransaction call =
            raw_plain_transaction(service, CODE_ECHO, TF_ONE_WAY, zeros, size);
        printf("a oneway call of %zu bytes: %d\n", size, probe_try(&call, NULL));
    }
}

static void close_slots(void) {
    const int null = open("/dev/null", O_RDONLY);
    for (uint32_t slot = 0; slot < FILE_SLOTS; slot++)
        SEND(null, OP_CLOSE, slot);
}

/* share NAME FOLDER [SLOT]: with the service, or with the object that it keeps in that slot. */
void command_share(char **words) {
    service = probe_need(words[0]);
    if (words[2]) {
        const RawParcel slot = parcel_of_number((uint32_t)strtoul(words[2], NULL, 10));
        const RawTransaction reply = probe_call(service, CODE_FETCH, &slot);
        service = probe_take_object(&reply).handle;
    }
    folder = words[1];
    share_memory();
    share_read_only_files();
    share_writable_files();
    share_pipes();
    share_sockets(SOCK_STREAM);
    share_sockets(SOCK_SEQPACKET);
    share_sockets(SOCK_DGRAM);
    share_parts();
    share_eventfds();
    close_slots();
    probe_start_pool();
    send_many_binders();
    send_large_oneway_calls();
}

/* share-slowly NAME FOLDER: shares one of each kind, and uses them after SIGUSR1. */
void command_share_slowly(char **words) {
    sigset_t go;
    int ends[2];
    int sockets[2];
    int bytes[2];
    int writer;
    service = probe_need(words[0]);
    folder = words[1];
    CHECK(sigemptyset(&go) == 0 && sigaddset(&go, SIGUSR1) == 0 &&
          sigprocmask(SIG_BLOCK, &go, NULL) == 0);
    CHECK(pipe(ends) == 0 && socketpair(AF_UNIX, SOCK_SEQPACKET, 0, sockets) == 0);
    const char *heap = receive_heap(0);
    const int file = make_file("0123456789", O_RDWR, NULL);
    const int large = make_file("", O_RDONLY, &writer);
    const int event = eventfd(0, 0);
    SEND(file, OP_NOTHING, 1);
    SEND(large, OP_NOTHING, 2);
    SEND(ends[0], OP_NOTHING, 3);
    SEND(sockets[1], OP_NOTHING, 4);
    const int write_only = make_file("0123456789", O_WRONLY, NULL);
    const int log = make_file("start ", O_WRONLY | O_APPEND, NULL);
    CHECK(socketpair(AF_UNIX, SOCK_STREAM, 0, bytes) == 0);
    SEND(event, OP_NOTHING, 5);
    SEND(write_only, OP_NOTHING, 6);
    SEND(log, OP_NOTHING, 7);
    SEND(bytes[1], OP_NOTHING, 8);
    puts("shared");
    CHECK(sigwaitinfo(&go, NULL) == SIGUSR1);

    put(file, "ab");
    pattern_write(writer, LARGE_SIZE);
    put(ends[1], "hello");
    put(sockets[0], "packet");
    put(bytes[0], "head, body");
    CHECK(eventfd_write(event, 7) == 0);
    puts("changed");
    ASK(OP_POKE, 0, 1, 77, "x");
    printf("the heap has %.1s\n", heap + 77);
    ASK(OP_WRITE_AT, 1, 2, 8, "yz");
    ASK(OP_READ_AT, 1, 20);
    show_file(file);
    ASK(OP_READ_ALL, 2);
    ASK(OP_READ, 3, 2);
    show_read(ends[0], 20);
    ASK(OP_READ, 4, 20);
    ASK(OP_READ, 5, 8);
    ASK(OP_WRITE_AT, 6, 2, 3, "\0w");
    show_file(write_only);
    ASK(OP_WRITE, 7, 4, 0, "line");
    show_file(log);
    ASK(OP_READ, 8, 4);
    show_read(bytes[1], 20);
    close_slots();
}

/* bequeath NAME: sends an eventfd, leaves it to a child, and exits. The child reads it. */
void command_bequeath(char **words) {
    service = probe_need(words[0]);
    const int fd = eventfd(0, 0);
    const int unwanted = eventfd(0, 0);
    SEND(fd, OP_NOTHING, 0);
    SEND(unwanted, OP_NOTHING, 1);
    CHECK(close(unwanted) == 0 && fflush(stdout) == 0);
    if (fork() == 0) {
        dup2(fd, STDIN_FILENO);
        execlp("od", "od", "-An", "-N8", "-tu8", NULL);
    }
}

/* raise NAME: the service writes to that eventfd. */
void command_raise(char **words) {
    service = probe_need(words[0]);
    ASK(OP_WRITE, 0, 8, 0, "\7");
    close_slots();
}

/* overfill NAME: the caller's file cannot take what the service writes. */
void command_overfill(char **words) {
    FileAnswer answer;
    service = probe_need(words[0]);
    const int fd = memfd_create("full", MFD_ALLOW_SEALING);
    SEND(fd, OP_NOTHING);
    CHECK(fcntl(fd, F_ADD_SEALS, F_SEAL_GROW) == 0);
    CHECK(try_request((FileRequest){OP_WRITE, 0, 4, 0, "lost"}, -1, &answer) ==
          STATUS_FDS_NOT_ALLOWED);
    /* Its copy is sealed soon after. */
    do
        CHECK(try_request((FileRequest){OP_WRITE, 0, 1, 0, "x"}, -1, &answer) == 0);
    while (answer.result != -EPERM);

    /* The same for a file that is open for appending, and so arrives as a pipe. */
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    const int log = open(path, O_WRONLY | O_APPEND);
    SEND(log, OP_NOTHING);
    CHECK(try_request((FileRequest){OP_WRITE, 0, 4, 0, "lost"}, -1, &answer) ==
          STATUS_FDS_NOT_ALLOWED);
    close_slots();
}
