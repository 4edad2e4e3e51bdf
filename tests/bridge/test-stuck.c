/* A peer, an object or a file that is stuck uses up its own share, and holds up nobody else. */
#include "bridge/blocking/blocking-guard.h"
#include "bridge/lib/script.h"
#include <fcntl.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>

enum {
    FILE_LIMIT = 256,
    FD_POOL = FILE_LIMIT / 2,
};

/* The linker puts these in place of the C library's, so that one file can be made to hang. */
// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)
ssize_t __real_pread(int fd, void *bytes, size_t size, off_t offset);
ssize_t __wrap_pread(int fd, void *bytes, size_t size, off_t offset);
ssize_t __real_write(int fd, const void *bytes, size_t size);
ssize_t __wrap_write(int fd, const void *bytes, size_t size);
int __real_close(int fd);
int __wrap_close(int fd);

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t thawed = PTHREAD_COND_INITIALIZER;
static struct stat hanging; /* guarded by `lock`; all zeros for none */

static void hang_if_chosen(int fd) {
    struct stat status;
    if (fstat(fd, &status) < 0)
        return;
    pthread_mutex_lock(&lock);
    while (hanging.st_ino == status.st_ino && hanging.st_dev == status.st_dev)
        pthread_cond_wait(&thawed, &lock);
    pthread_mutex_unlock(&lock);
}

ssize_t __wrap_pread(int fd, void *bytes, size_t size, off_t offset) {
    hang_if_chosen(fd);
    return __real_pread(fd, bytes, size, offset);
}

ssize_t __wrap_write(int fd, const void *bytes, size_t size) {
    hang_if_chosen(fd);
    return __real_write(fd, bytes, size);
}

int __wrap_close(int fd) {
    hang_if_chosen(fd);
    return __real_close(fd);
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp)

/* -1 lets the file go on. */
static void choose_hanging(int fd) {
    pthread_mutex_lock(&lock);
    if (fstat(fd, &hanging) < 0)
        hanging = (struct stat){0};
    pthread_cond_broadcast(&thawed);
    pthread_mutex_unlock(&lock);
}

static int make_hanging_file(void) {
    const int fd = memfd_create("hanging", 0);
    assert_int_equal(write(fd, "content", 7), 7);
    choose_hanging(fd);
    return fd;
}

static int reopen(int fd, int flags) {
    char path[32];
    snprintf(path, sizeof path, "/proc/self/fd/%d", fd);
    return open(path, flags);
}

/* It crosses as a stream. */
static int open_pipe(void) {
    int ends[2];
    assert_int_equal(pipe(ends), 0);
    close(ends[0]);
    return ends[1];
}

static void a_file_that_hangs_holds_up_only_its_call(UNUSED void **state) {
    const uint64_t proxy = import_proxy(first, own_object(1));
    AUTO_CLOSE int file = make_hanging_file();
    for (int i = 0; i < 8; i++)
        call_with_fd(proxy, 0, reopen(file, O_RDONLY));
    call_with_bytes(proxy, 0, 8);
    assert_int_equal(first->counts[MESSAGE_CALL], 1);
    call_with_fd(proxy, 0, open("/proc/version", O_RDONLY));
    await_count(first, MESSAGE_CALL, 2);

    choose_hanging(-1);
    await_count(first, MESSAGE_CALL, 10);
    const Buffer *last = &first->last[MESSAGE_MIRROR_CHANGE];
    assert_memory_equal(last->data + last->size - 7, "content", 7);
}

static void a_call_whose_file_hangs_ends_with_its_target(UNUSED void **state) {
    AUTO_CLOSE int file = make_hanging_file();
    call_with_fd(import_proxy(first, own_object(1)), 0, reopen(file, O_RDONLY));
    assert_int_equal(stage->core.shared.alive[COUNTER_CALLS], 1);
    SAY(first, MESSAGE_DEAD, 1);
    assert_int_equal(stage->core.shared.alive[COUNTER_CALLS], 0);
    assert_int_equal(stage->core.shared.n_waiting_fds, 0);
    choose_hanging(-1);
}

static void oneway_calls_wait_in_order_behind_a_file(UNUSED void **state) {
    const uint64_t proxy = import_proxy(first, own_object(1));
    AUTO_CLOSE int file = make_hanging_file();
    call_with_fd(proxy, TF_ONE_WAY, reopen(file, O_RDONLY));
    call_with_bytes(proxy, TF_ONE_WAY, 1000);
    assert_int_equal(first->counts[MESSAGE_ONEWAY], 0);
    choose_hanging(-1);
    await_count(first, MESSAGE_ONEWAY, 2);
    assert_true(first->last[MESSAGE_ONEWAY].size > 1000);
}

static void a_write_that_hangs_is_not_credited_and_not_lost(UNUSED void **state) {
    AUTO_CLOSE int file = make_hanging_file();
    call_with_fd(import_proxy(first, own_object(1)), 0, reopen(file, O_WRONLY | O_APPEND));
    WireReader reader;
    open_last(&reader, first, MESSAGE_ATTACH_STREAM);
    wire_get_u64(&reader);
    const uint64_t stream = wire_get_u64(&reader) + 1;
    for (const char *letter = "abc"; *letter; letter++) {
        BEGIN(1, MESSAGE_STREAM_DATA, stream);
        wire_put_bin(&writer, letter, 1);
        say(first);
    }
    BEGIN(1, MESSAGE_STREAM_END, stream);
    wire_put_bool(&writer, false);
    say(first);
    assert_int_equal(first->counts[MESSAGE_STREAM_CREDIT], 0);

    choose_hanging(-1);
    await_count(first, MESSAGE_STREAM_CREDIT, 2);
    char content[16] = "";
    assert_int_equal(pread(file, content, sizeof content, 0), 10);
    assert_string_equal(content, "contentabc");
    assert_int_equal(stage->core.shared.alive[COUNTER_STREAMS], 0);
}

static void a_blocking_pipe_does_not_hold_the_bridge(UNUSED void **state) {
    int ends[2];
    char byte;
    assert_int_equal(pipe(ends), 0);
    blocking_guard_begin();
    const ssize_t n = read(ends[0], &byte, 1);
    blocking_guard_end();
    assert_true(n < 0 && errno == EINTR);
    guarded_close(&ends[0], UNKNOWN_SENDER);
    guarded_close(&ends[1], UNKNOWN_SENDER);
}

static struct rlimit set_file_limit(rlim_t count) {
    struct rlimit earlier;
    assert_int_equal(getrlimit(RLIMIT_NOFILE, &earlier), 0);
    const struct rlimit limit = {MIN(count, earlier.rlim_max), earlier.rlim_max};
    assert_int_equal(setrlimit(RLIMIT_NOFILE, &limit), 0);
    return earlier;
}

/* The stream is over, but its descriptor waits for the parcel. */
static void attach_ended_stream(Session *session, uint64_t number) {
    SAY(session, MESSAGE_ATTACH_STREAM, number, 2 * number, STREAM_READABLE);
    BEGIN(1, MESSAGE_STREAM_END, 2 * number);
    wire_put_bool(&writer, false);
    say(session);
}

static void a_peer_fills_only_its_share_of_the_descriptors(UNUSED void **state) {
    const struct rlimit earlier = set_file_limit(FILE_LIMIT);
    for (uint64_t i = 1; i <= FD_POOL; i++)
        attach_ended_stream(first, i);
    assert_int_equal(first->counts[MESSAGE_STREAM_STOP], FD_POOL / 2);
    call_with_fd(import_proxy(first, own_object(1)), 0, open_pipe());
    assert_failure("the bridge has no descriptor to spare");

    attach_ended_stream(second, 1);
    assert_int_equal(second->counts[MESSAGE_STREAM_STOP], 0);
    call_with_fd(import_proxy(second, own_object(1)), 0, open_pipe());
    assert_int_equal(second->counts[MESSAGE_CALL], 1);
    set_file_limit(earlier.rlim_cur);
}

static void an_object_fills_only_its_share_of_the_streams(UNUSED void **state) {
    const uint64_t stuck = import_proxy(first, own_object(1));
    for (int i = 0; i <= MAX_PEER_STREAMS / 2; i++)
        call_with_fd(stuck, 0, open_pipe());
    assert_int_equal(first->counts[MESSAGE_CALL], MAX_PEER_STREAMS / 2);
    assert_failure("too many streams are open to the peer");
    WireReader reader;
    open_last(&reader, first, MESSAGE_ATTACH_STREAM);
    wire_get_u64(&reader);
    const uint64_t stream = wire_get_u64(&reader) + 1;

    /* A oneway call has returned already, so it waits instead. */
    call_with_fd(stuck, TF_ONE_WAY, open_pipe());
    assert_int_equal(first->counts[MESSAGE_ONEWAY], 0);
    BEGIN(1, MESSAGE_STREAM_END, stream);
    wire_put_bool(&writer, false);
    say(first);
    stage->core.shared.now = core_deadline(&stage->core);
    stage_poll(stage);
    assert_int_equal(first->counts[MESSAGE_ONEWAY], 1);

    call_with_fd(import_proxy(first, own_object(2)), 0, open_pipe());
    assert_int_equal(first->counts[MESSAGE_CALL], MAX_PEER_STREAMS / 2 + 1);
}

static void a_user_fills_only_its_share_of_the_eventfds(UNUSED void **state) {
    const struct rlimit earlier = set_file_limit(FILE_LIMIT);
    const uint64_t proxy = import_proxy(first, own_object(1));
    for (int i = 0; i < FILE_LIMIT / 4; i++)
        call_with_fd(proxy, 0, eventfd(0, 0));
    assert_int_equal(first->counts[MESSAGE_CALL], FILE_LIMIT / 8);
    assert_failure("too many eventfds are shared with the peer");
    calling_uid = 1234;
    call_with_fd(proxy, 0, eventfd(0, 0));
    calling_uid = 0;
    assert_int_equal(first->counts[MESSAGE_CALL], FILE_LIMIT / 8 + 1);
    set_file_limit(earlier.rlim_cur);
}

static void an_object_fills_only_its_share_of_the_calls(UNUSED void **state) {
    for (int i = 0; i < MAX_PEER_CALLS / 2; i++)
        say_parcel(second, MESSAGE_CALL, (Request){.slot = OPEN_SLOT});
    assert_call_fails(second, (Request){.slot = OPEN_SLOT}, "too many calls to the object");
    say_parcel(second, MESSAGE_CALL, (Request){.slot = last_named(second).slot});
    say_parcel(first, MESSAGE_CALL, (Request){.slot = OPEN_SLOT});
    assert_int_equal(stage->n_calls, MAX_PEER_CALLS / 2 + 2);
}

static void a_peer_that_reconnects_gets_no_new_share(UNUSED void **state) {
    char name[16];
    for (uint32_t handle = SECRET_HANDLE + 1; handle < SECRET_HANDLE + 12; handle++) {
        const struct flat_binder_object flat = fake_handle_object(handle, true);
        snprintf(name, sizeof name, "%u", handle);
        directory_set_local(&stage->core.directory, name,
                            &(Service){.object = object_from_flat(&stage->core.objects, &flat)});
        for (int i = 0; i < MAX_PEER_CALLS / 4; i++)
            say_parcel(second, MESSAGE_CALL, (Request){.slot = last_named(second).slot});
        stage_reconnect(second);
    }
    assert_int_equal(stage->n_calls, MAX_CALLS / 2);
    assert_failure("too many calls are in flight");
    say_parcel(first, MESSAGE_CALL, (Request){.slot = OPEN_SLOT});
    assert_int_equal(stage->n_calls, MAX_CALLS / 2 + 1);
}

static void a_peer_is_sent_only_so_many_calls(UNUSED void **state) {
    const uint64_t stuck = import_proxy(first, own_object(1));
    for (int i = 0; i <= MAX_PEER_CALLS; i++)
        call_with_bytes(stuck, 0, 0);
    assert_int_equal(first->counts[MESSAGE_CALL], MAX_PEER_CALLS);
    assert_failure("too many calls to the peer are in flight");
    call_with_bytes(import_proxy(second, own_object(1)), 0, 0);
    assert_int_equal(second->counts[MESSAGE_CALL], 1);
}

static void a_peer_fills_only_its_share_of_waiting_bytes(UNUSED void **state) {
    const size_t size = 4 << 20;
    const uint64_t stuck = import_proxy(first, own_object(1));
    first->is_congested = second->is_congested = true;
    for (size_t i = 0; i <= MAX_WAITING_SIZE / 2 / size; i++)
        call_with_bytes(stuck, 0, size);
    assert_int_equal(stage->core.shared.waiting_size, MAX_WAITING_SIZE / 2);
    assert_failure("too many large parcels are waiting");
    call_with_bytes(import_proxy(second, own_object(1)), 0, size);
    second->is_congested = false;
    stage->core.handler.drained(&stage->core.handler, second);
    assert_int_equal(second->counts[MESSAGE_CALL], 1);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        STAGED(a_peer_fills_only_its_share_of_the_descriptors),
        STAGED(an_object_fills_only_its_share_of_the_streams),
        STAGED(a_user_fills_only_its_share_of_the_eventfds),
        STAGED(an_object_fills_only_its_share_of_the_calls),
        STAGED(a_peer_that_reconnects_gets_no_new_share),
        STAGED(a_peer_is_sent_only_so_many_calls),
        STAGED(a_peer_fills_only_its_share_of_waiting_bytes),
        STAGED(a_blocking_pipe_does_not_hold_the_bridge),
        STAGED(a_file_that_hangs_holds_up_only_its_call),
        STAGED(a_call_whose_file_hangs_ends_with_its_target),
        STAGED(oneway_calls_wait_in_order_behind_a_file),
        STAGED(a_write_that_hangs_is_not_credited_and_not_lost),
    };
    alarm(300);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
