/* What the bridge sends for descriptors, and what it does with a peer's messages about them. */
#include "base/clock.h"
#include "base/fd.h"
#include "bridge/files/descriptor-kind.h"
#include "bridge/files/mirror/change.h"
#include "bridge/files/open-file.h"
#include "bridge/lib/script.h"
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/xattr.h>

enum {
    PAGE_BYTES = 4096,
    HEAP_BYTES = 256 * PAGE_BYTES,
    OWNER_PID = 100,
    OTHER_PID = 200,
    NOBODY = 65534,
    PEERS_NUMBER = 2, /* of a descriptor that the peer offers */
};

static void say_change(uint64_t mirror, ChangeKind kind, uint64_t position, size_t mask_size,
                       size_t size) {
    static const uint8_t zeros[CHANGE_MAX_SIZE + 1];
    BEGIN(2, MESSAGE_MIRROR_CHANGE, mirror, kind, position);
    wire_put_bin(&writer, zeros, mask_size);
    wire_put_bin(&writer, zeros, size);
    say(first);
}

/* As the peer writes it. */
static uint64_t last_opened_mirror(void) {
    WireReader reader;
    open_last(&reader, first, MESSAGE_MIRROR_OPEN);
    return wire_get_u64(&reader) + 1;
}

static int make_heap(uint8_t **bytes) {
    const int fd = memfd_create("heap", MFD_ALLOW_SEALING);
    assert_int_equal(ftruncate(fd, HEAP_BYTES), 0);
    *bytes = mmap(NULL, HEAP_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    assert_int_equal(fcntl(fd, F_ADD_SEALS, F_SEAL_FUTURE_WRITE), 0);
    return fd;
}

static void only_the_owner_waits_and_only_changes_are_sent(UNUSED void **state) {
    uint8_t *heap;
    const uint64_t proxy = import_proxy(first, own_object(1));
    calling_pid = OWNER_PID;
    call_with_fd(proxy, 0, make_heap(&heap));
    await_count(first, MESSAGE_CALL, 1);
    assert_int_equal(first->counts[MESSAGE_MIRROR_CHANGE], 1); /* its size */

    heap[7 * PAGE_BYTES + 1] = 1;
    call_with_bytes(proxy, 0, 8);
    assert_int_equal(first->counts[MESSAGE_CALL], 1);
    calling_pid = OTHER_PID;
    call_with_bytes(proxy, 0, 8);
    assert_int_equal(first->counts[MESSAGE_CALL], 2);
    await_count(first, MESSAGE_CALL, 3);

    WireReader reader;
    assert_int_equal(first->counts[MESSAGE_MIRROR_CHANGE], 2);
    open_last(&reader, first, MESSAGE_MIRROR_CHANGE);
    wire_get_u64(&reader);
    assert_int_equal(wire_get_u64(&reader), CHANGE_WRITE);
    assert_int_equal(wire_get_u64(&reader), 7 * PAGE_BYTES);
    wire_get_bin(&reader);
    assert_int_equal(wire_get_bin(&reader).size, PAGE_BYTES);
    munmap(heap, HEAP_BYTES);
}

static void a_peer_cannot_write_to_what_it_may_only_read(UNUSED void **state) {
    for (ChangeKind kind = CHANGE_WRITE; kind <= CHANGE_SHRINK; kind++) {
        uint8_t *heap;
        call_with_fd(import_proxy(first, own_object(1)), 0, make_heap(&heap));
        say_change(last_opened_mirror(), kind, 0, 0, kind <= CHANGE_APPEND);
        assert_session_fails(first, "does not allow such a change");
        munmap(heap, HEAP_BYTES);
    }
}

static void malformed_changes_end_the_session(UNUSED void **state) {
    static const struct {
        const char *reason;
        ChangeKind kind;
        uint64_t position;
        size_t mask_size;
        size_t size;
    } cases[] = {
        {"no known kind", N_CHANGE_KINDS, 0, 0, 0},
        {"out of bounds", CHANGE_WRITE, UINT64_MAX, 0, 2},
        {"out of bounds", CHANGE_WRITE, MAX_FILE_SIZE, 0, 1},
        {"out of bounds", CHANGE_WRITE, 0, 0, CHANGE_MAX_SIZE + 1},
        {"out of bounds", CHANGE_WRITE, 0, 1, 9},
        {"out of bounds", CHANGE_GROW, 0, 0, 1},
        {"does not allow", CHANGE_APPEND, 0, 0, 1},
        {"more changes were applied", CHANGE_APPLIED, 1, 0, 0},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        SAY(first, MESSAGE_MIRROR_OPEN, PEERS_NUMBER, STREAM_DUPLEX, 0);
        say_change(PEERS_NUMBER, cases[i].kind, cases[i].position, cases[i].mask_size,
                   cases[i].size);
        assert_session_fails(first, cases[i].reason);
    }
    SAY(first, MESSAGE_MIRROR_OPEN, PEERS_NUMBER, STREAM_READABLE, 0);
    SAY(first, MESSAGE_ATTACH_EVENTFD, 1, PEERS_NUMBER, DESCRIPTOR_NEW, 0);
    assert_session_fails(first, "number is taken");
}

static uint64_t count_copies_that_fit(void) {
    const uint64_t memory = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)getpagesize();
    const uint64_t size = MIN(memory / 16, MAX_FILE_SIZE);
    for (uint64_t count = 0;; count++) {
        assert_true(count * size < memory / 2);
        SAY(first, MESSAGE_MIRROR_OPEN, 2 * count + 2, STREAM_READABLE, 0);
        say_change(2 * count + 2, CHANGE_GROW, size, 0, 0);
        assert_string_equal(first->failure, "");
        if (first->counts[MESSAGE_MIRROR_END] > 0)
            return count;
    }
}

static void copies_cannot_fill_the_hosts_memory(UNUSED void **state) {
    const uint64_t count = count_copies_that_fit();
    assert_true(count > 0);
    stage_reconnect(first);
    assert_int_equal(count_copies_that_fit(), count);
}

/* A change within the clock tick of the last one is looked for anyway. */
static void await_next_tick(int fd) {
    struct stat status;
    assert_int_equal(fstat(fd, &status), 0);
    do {
        usleep(1000);
    } while (clock_ns(CLOCK_REALTIME_COARSE) <= timespec_ns(status.st_ctim));
}

static volatile uint8_t *map_for_writing(int fd) {
    AUTO_CLOSE int writable = fd_reopen(fd, O_RDWR);
    uint8_t *page = mmap(NULL, PAGE_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, writable, 0);
    assert_true(page != MAP_FAILED);
    return page;
}

static int make_read_only_file(const char *folder, off_t size) {
    AUTO_CLOSE int fd = open(folder, O_TMPFILE | O_RDWR, 0600);
    assert_int_equal(ftruncate(fd, size), 0);
    return fd_reopen(fd, O_RDONLY);
}

static void call_and_await(uint64_t proxy, int fd) {
    const size_t n_calls = first->counts[MESSAGE_CALL];
    if (fd >= 0)
        call_with_fd(proxy, 0, dup(fd));
    else
        call_with_bytes(proxy, 0, 8);
    await_count(first, MESSAGE_CALL, n_calls + 1);
}

static void assert_write_goes_first(uint64_t proxy, volatile uint8_t *page) {
    const size_t n_changes = first->counts[MESSAGE_MIRROR_CHANGE];
    page[1] = page[0] + 1;
    call_and_await(proxy, -1);
    assert_int_equal(first->counts[MESSAGE_MIRROR_CHANGE], n_changes + 1);
    munmap((void *)(uintptr_t)page, PAGE_BYTES);
}

static void a_write_through_a_mapping_goes_before_the_next_call(UNUSED void **state) {
    const uint64_t proxy = import_proxy(first, own_object(1));
    AUTO_CLOSE int in_memory = make_read_only_file("/dev/shm", PAGE_BYTES);
    await_next_tick(in_memory);
    call_and_await(proxy, in_memory);
    assert_write_goes_first(proxy, map_for_writing(in_memory));

    /* A large one that the bridge cannot lease, with a page that is dirty already. */
    AUTO_CLOSE int large = make_read_only_file("/tmp", 65 << 20);
    volatile uint8_t *page = map_for_writing(large);
    page[0] = 1;
    assert_int_equal(fchmod(large, 0), 0);
    await_next_tick(large);
    const bool was_root = geteuid() == 0 && seteuid(NOBODY) == 0;
    call_and_await(proxy, large);
    assert_write_goes_first(proxy, page);
    assert_true(!was_root || seteuid(0) == 0);
}

static void a_lost_write_fails_the_next_call_however_late(UNUSED void **state) {
    uint8_t *heap;
    const uint64_t proxy = import_proxy(first, own_object(1));
    calling_pid = getpid();
    AUTO_CLOSE int fd = make_heap(&heap);
    call_and_await(proxy, fd);
    SAY(first, MESSAGE_MIRROR_END, last_opened_mirror(), FAULT_NO_ROOM);
    /* The stage's clock is far behind the loop's, so every timer is due. */
    stage_run_loop(stage);
    call_with_bytes(proxy, 0, 8);
    assert_failure("the receiving host has no room for a copy of the file");
    call_and_await(proxy, -1);
    munmap(heap, HEAP_BYTES);
}

static void say_call_with_fd(Session *session, uint64_t slot, uint64_t parcel) {
    const struct binder_fd_object object = {.hdr.type = BINDER_TYPE_FD};
    say_parcel(
        session, MESSAGE_ONEWAY,
        (Request){slot, .attached = parcel, .bytes = &object, sizeof object, .n_offsets = 1});
}

static void a_revoked_file_cannot_be_kept_by_sending_it_back(UNUSED void **state) {
    static const binder_size_t offset = 0;
    static PeerConfig peers[STAGE_PEERS];
    static Config config;
    uint8_t *heap;
    WireReader reader;
    const struct binder_fd_object object = {{BINDER_TYPE_FD}, .fd = (uint32_t)make_heap(&heap)};
    say_parcel(second, MESSAGE_CALL, (Request){last_named(second).slot, .chain = 1, .bytes = ""});
    fake_reply(stage->last_thread, &(struct binder_transaction_data){
                                       .data_size = sizeof object,
                                       .offsets_size = sizeof offset,
                                       .data.ptr = {(uintptr_t)&object, (uintptr_t)&offset}});
    await_count(second, MESSAGE_REPLY, 1);
    open_last(&reader, second, MESSAGE_MIRROR_OPEN);
    const uint64_t mirror = wire_get_u64(&reader) + 1;

    /* It came from "secret". It goes back to "open" once before that is revoked, and once after. */
    SAY(second, MESSAGE_ATTACH_MIRROR, 1, mirror, 0, 0);
    SAY(second, MESSAGE_ATTACH_MIRROR, 2, mirror, 0, 0);
    say_call_with_fd(second, OPEN_SLOT, 1);
    assert_int_equal(stage->n_calls, 2);
    memcpy(peers, stage->peers, sizeof peers);
    peers[1].exports = peers[0].exports;
    config = stage->config;
    config.peers = peers;
    core_reload(&stage->core, &config);
    assert_int_equal(second->counts[MESSAGE_MIRROR_END], 1);
    say_call_with_fd(second, OPEN_SLOT, 2);
    assert_int_equal(stage->n_calls, 2);
    munmap(heap, HEAP_BYTES);
}

static uint64_t last_window(void) {
    WireReader reader;
    open_last(&reader, first, MESSAGE_STREAM_CREDIT);
    wire_get_u64(&reader);
    wire_get_u64(&reader);
    return wire_get_u64(&reader);
}

static void a_window_grows_only_as_its_stream_is_read(UNUSED void **state) {
    static uint8_t bytes[32 << 10];
    int ends[2];
    WireReader reader;
    assert_int_equal(pipe(ends), 0);
    call_with_fd(import_proxy(first, own_object(1)), 0, ends[1]);
    open_last(&reader, first, MESSAGE_ATTACH_STREAM);
    wire_get_u64(&reader);
    const uint64_t stream = wire_get_u64(&reader) + 1;
    SAY(first, MESSAGE_STREAM_WANT, stream, 1 << 20);
    for (size_t sent = sizeof bytes; sent <= 1 << 20; sent += sizeof bytes) {
        BEGIN(1, MESSAGE_STREAM_DATA, stream);
        wire_put_bin(&writer, bytes, sizeof bytes);
        say(first);
        assert_int_equal(read(ends[0], bytes, sizeof bytes), sizeof bytes);
        assert_int_equal(last_window(), MIN(MAX(2 * sent, STREAM_WINDOW), 1 << 20));
    }
    stage_reconnect(first);
    assert_int_equal(stage->core.shared.stream_windows, 0);
    close(ends[0]);
}

/* The peer calls with a stream for writing, and the service writes to it and replies. */
static void write_and_reply(uint64_t number, DescriptorFlags flags) {
    struct binder_fd_object object = {.hdr.type = BINDER_TYPE_FD};
    SAY(first, MESSAGE_ATTACH_STREAM, number, number, STREAM_WRITABLE, flags);
    stage->keeps_fd = true;
    say_parcel(first, MESSAGE_CALL,
               (Request){OPEN_SLOT, number, .attached = number, .bytes = &object, sizeof object,
                         .n_offsets = 1});
    assert_int_equal(write(stage->kept_fd, "text", 4), 4);
    fd_close(&stage->kept_fd);
    fake_reply(stage->last_thread, &(struct binder_transaction_data){0});
    /* The stage's clock is far behind the loop's, so every timer is due. */
    for (int turn = 0; turn < 3; turn++)
        stage_run_loop(stage);
}

static void a_reply_waits_for_a_file_and_for_a_pipe_that_is_read(UNUSED void **state) {
    write_and_reply(PEERS_NUMBER, DESCRIPTOR_APPEND | DESCRIPTOR_FILE);
    SAY(first, MESSAGE_STREAM_CREDIT, PEERS_NUMBER, 0);
    assert_int_equal(first->counts[MESSAGE_REPLY], 0);
    SAY(first, MESSAGE_STREAM_CREDIT, PEERS_NUMBER, 4);
    assert_int_equal(first->counts[MESSAGE_REPLY], 1);

    write_and_reply(PEERS_NUMBER + 2, 0);
    assert_int_equal(first->counts[MESSAGE_REPLY], 1);
    SAY(first, MESSAGE_STREAM_CREDIT, PEERS_NUMBER + 2, 0);
    assert_int_equal(first->counts[MESSAGE_REPLY], 2);

    write_and_reply(PEERS_NUMBER + 4, DESCRIPTOR_APPEND | DESCRIPTOR_FILE);
    SAY(first, MESSAGE_STREAM_STOP, PEERS_NUMBER + 4);
    assert_failure("a file could not be written");
}

static void a_file_on_fuse_holds_up_only_its_own_call(UNUSED void **state) {
    const DescriptorFlags flags = DESCRIPTOR_APPEND | DESCRIPTOR_FILE | DESCRIPTOR_FUSE;
    struct binder_fd_object object = {.hdr.type = BINDER_TYPE_FD};
    const uint64_t proxy = import_proxy(first, own_object(1));
    SAY(first, MESSAGE_ATTACH_STREAM, 1, PEERS_NUMBER, STREAM_WRITABLE, flags);
    stage->keeps_fd = true;
    say_parcel(
        first, MESSAGE_ONEWAY,
        (Request){OPEN_SLOT, .attached = 1, .bytes = &object, sizeof object, .n_offsets = 1});
    assert_int_equal(write(stage->kept_fd, "text", 4), 4);
    fd_close(&stage->kept_fd);
    calling_pid = OTHER_PID;
    call_with_bytes(proxy, 0, 8);
    assert_int_equal(first->counts[MESSAGE_CALL], 1);

    write_and_reply(PEERS_NUMBER + 2, flags);
    assert_int_equal(first->counts[MESSAGE_REPLY], 0);
    SAY(first, MESSAGE_STREAM_STOP, PEERS_NUMBER + 2);
    assert_failure("a file could not be written");
}

/* Everyone may read the file, except for that user. */
static bool shut_out(int fd, uid_t uid) {
    const uint32_t no_id = (uint32_t)ACL_UNDEFINED_ID;
    const struct {
        struct posix_acl_xattr_header header;
        struct posix_acl_xattr_entry entries[5];
    } list = {{htole32(POSIX_ACL_XATTR_VERSION)},
              {{htole16(ACL_USER_OBJ), htole16(ACL_READ), no_id},
               {htole16(ACL_USER), 0, htole32(uid)},
               {htole16(ACL_GROUP_OBJ), htole16(ACL_READ), no_id},
               {htole16(ACL_MASK), htole16(ACL_READ), no_id},
               {htole16(ACL_OTHER), htole16(ACL_READ), no_id}}};
    return fsetxattr(fd, "system.posix_acl_access", &list, sizeof list, 0) == 0;
}

static void a_file_for_writing_is_read_only_if_its_sender_could(UNUSED void **state) {
    static const struct {
        const char *name;
        mode_t mode;
        bool is_owner;
        bool is_shut_out;
        bool is_read;
    } cases[] = {
        {"file", 0600, .is_owner = true, .is_read = true},
        {"file", 0644, .is_read = true},
        {"file", 0200, .is_owner = true},
        {"file", 0662, .is_read = false},
        {"file", 0626, .is_read = false},
        {COPY_NAME, 0622, .is_read = false},
        {"file", 0644, .is_shut_out = true},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        AUTO_CLOSE int file = memfd_create(cases[i].name, 0);
        assert_int_equal(write(file, "secret", 6), 6);
        AUTO_CLOSE int fd = fd_reopen(file, O_WRONLY);
        assert_int_equal(fchmod(file, cases[i].mode), 0);
        calling_uid = geteuid() + !cases[i].is_owner;
        if (cases[i].is_shut_out && !shut_out(file, calling_uid)) {
            print_message("one case is left out, since tmpfs takes no such ACL here\n");
            continue;
        }
        call_with_fd(import_proxy(first, own_object(1)), 0, fd_take(&fd));
        while (first->counts[MESSAGE_MIRROR_CHANGE] + first->counts[MESSAGE_ATTACH_STREAM] == 0) {
            usleep(1000);
            stage_run_loop(stage);
        }
        assert_int_equal(first->counts[MESSAGE_MIRROR_CHANGE] > 0, cases[i].is_read);
        stage_reconnect(first);
    }
    calling_uid = 0;
}

static void a_socket_never_gives_bytes_twice_in_silence(UNUSED void **state) {
    struct binder_fd_object object = {.hdr.type = BINDER_TYPE_FD};
    char text[4] = "";
    SAY(first, MESSAGE_ATTACH_STREAM, 1, PEERS_NUMBER, STREAM_DUPLEX, DESCRIPTOR_PEEKED);
    BEGIN(1, MESSAGE_STREAM_DATA, PEERS_NUMBER);
    wire_put_bin(&writer, "abcdef", 6);
    say(first);
    stage->keeps_fd = true;
    say_parcel(
        first, MESSAGE_CALL,
        (Request){OPEN_SLOT, 1, .attached = 1, .bytes = &object, sizeof object, .n_offsets = 1});
    SAY(first, MESSAGE_STREAM_DROP, PEERS_NUMBER, 2);
    assert_int_equal(read(stage->kept_fd, text, 2), 2);
    assert_string_equal(text, "cd");
    stage_run_loop(stage);

    /* After an idle second the bridge can take nothing back. */
    stage->core.shared.now += NS_PER_SECOND;
    stage_run_loop(stage);
    SAY(first, MESSAGE_STREAM_DROP, PEERS_NUMBER, 5);
    assert_int_equal(read(stage->kept_fd, text, 2), 2);
    fake_reply(stage->last_thread, &(struct binder_transaction_data){0});
    stage_poll(stage);
    assert_failure("programs on two hosts have read the same bytes of a socket");
    fd_close(&stage->kept_fd);
}

static void a_full_pipe_is_reported_as_stalled(UNUSED void **state) {
    static const uint8_t bytes[PAGE_BYTES + 1];
    int ends[2];
    WireReader reader;
    assert_true(pipe(ends) == 0 && fcntl(ends[0], F_SETPIPE_SZ, PAGE_BYTES) > 0);
    call_with_fd(import_proxy(first, own_object(1)), 0, ends[1]);
    open_last(&reader, first, MESSAGE_ATTACH_STREAM);
    wire_get_u64(&reader);
    const uint64_t stream = wire_get_u64(&reader) + 1;
    for (int sent = 0; sent <= getpagesize(); sent += sizeof bytes) {
        BEGIN(1, MESSAGE_STREAM_DATA, stream);
        wire_put_bin(&writer, bytes, sizeof bytes);
        say(first);
    }
    await_count(first, MESSAGE_STREAM_CREDIT, first->counts[MESSAGE_STREAM_CREDIT] + 1);
    open_last(&reader, first, MESSAGE_STREAM_CREDIT);
    wire_get_u64(&reader);
    assert_int_equal(wire_get_u64(&reader), 0);
    close(ends[0]);
}

static void a_peer_of_the_first_release_gets_only_what_it_knows(UNUSED void **state) {
    uint8_t *heap;
    int ends[2];
    stage->abilities = 0;
    stage_reconnect(first);
    const uint64_t proxy = import_proxy(first, own_object(1));
    call_with_fd(proxy, 0, make_heap(&heap));
    await_count(first, MESSAGE_CALL, 1);
    assert_int_equal(first->counts[MESSAGE_ATTACH_FILE], 1);
    call_with_fd(proxy, 0, open("/dev/null", O_RDWR));
    assert_int_equal(first->counts[MESSAGE_ATTACH_STREAM], 1);

    call_with_fd(proxy, 0, eventfd(0, 0));
    assert_failure("the peer is too old to take eventfds and packet sockets");
    call_with_fd(proxy, 0, memfd_create("empty", 0));
    assert_failure("the peer is too old to take a file for both reading and writing");
    assert_int_equal(socketpair(AF_UNIX, SOCK_SEQPACKET, 0, ends), 0);
    call_with_fd(proxy, 0, ends[0]);
    assert_failure("the peer is too old to take eventfds and packet sockets");
    for (MessageType type = MESSAGE_STREAM_WANT; type <= MESSAGE_EVENTFD_END; type++)
        assert_int_equal(first->counts[type], 0);
    close(ends[1]);
    munmap(heap, HEAP_BYTES);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        STAGED(only_the_owner_waits_and_only_changes_are_sent),
        STAGED(a_peer_cannot_write_to_what_it_may_only_read),
        STAGED(malformed_changes_end_the_session),
        STAGED(copies_cannot_fill_the_hosts_memory),
        STAGED(a_write_through_a_mapping_goes_before_the_next_call),
        STAGED(a_lost_write_fails_the_next_call_however_late),
        STAGED(a_revoked_file_cannot_be_kept_by_sending_it_back),
        STAGED(a_window_grows_only_as_its_stream_is_read),
        STAGED(a_reply_waits_for_a_file_and_for_a_pipe_that_is_read),
        STAGED(a_file_on_fuse_holds_up_only_its_own_call),
        STAGED(a_file_for_writing_is_read_only_if_its_sender_could),
        STAGED(a_socket_never_gives_bytes_twice_in_silence),
        STAGED(a_full_pipe_is_reported_as_stalled),
        STAGED(a_peer_of_the_first_release_gets_only_what_it_knows),
    };
    alarm(300);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
