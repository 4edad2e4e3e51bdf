/* The parts of src/base that use files, sockets and the environment. */
#include "attach/attach.h"
#include "base/clock.h"
#include "base/file.h"
#include "base/log.h"
#include "base/paths.h"
#include "base/socket.h"
#include "base/spin.h"
#include "lib/testing.h"
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <sched.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/stat.h>

static char folder[PATH_MAX];
static char path[PATH_MAX]; /* a free name in it */

static int set_up(UNUSED void **state) {
    snprintf(folder, sizeof folder, "/tmp/bindermesh-base-XXXXXX");
    return mkdtemp(folder) ? paths_join(path, folder, "name") : -1;
}

static int remove_one(const char *name, UNUSED const struct stat *status, UNUSED int type,
                      UNUSED struct FTW *place) {
    return remove(name);
}

static int tear_down(UNUSED void **state) {
    return nftw(folder, remove_one, 8, FTW_DEPTH | FTW_PHYS);
}

static void assert_holds(const char *text) {
    CLEANUP(buffer_deinit) Buffer bytes = {0};
    assert_int_equal(file_read(path, strlen(text), &bytes), 0);
    assert_string_equal(bytes.data, text);
}

static mode_t permissions_of(const char *name) {
    struct stat status;
    assert_int_equal(stat(name, &status), 0);
    return status.st_mode & ALLPERMS;
}

static void a_file_is_replaced_only_when_asked(UNUSED void **state) {
    assert_int_equal(file_write(path, "one", 3, 0640, FILE_NEW), 0);
    assert_int_equal(permissions_of(path), 0640);
    assert_int_equal(file_write(path, "two", 3, 0600, FILE_NEW), -EEXIST);
    assert_holds("one");
    assert_int_equal(file_write(path, "", 0, 0666, FILE_REPLACE), 0);
    assert_int_equal(permissions_of(path), 0666);
    assert_holds("");

    /* No draft is left. */
    assert_int_equal(unlink(path), 0);
    assert_int_equal(rmdir(folder), 0);
    assert_int_equal(file_write(path, "", 0, 0600, FILE_NEW), -ENOENT);
    assert_int_equal(file_make_folders(folder), 1);
}

static void reading_has_a_limit_and_waits_for_no_writer(UNUSED void **state) {
    CLEANUP(buffer_deinit) Buffer bytes = {0};
    assert_int_equal(file_read(path, 10, &bytes), -ENOENT);
    assert_int_equal(file_read(folder, 10, &bytes), -EISDIR);
    assert_int_equal(file_read("/dev/zero", 100000, &bytes), -EFBIG);
    assert_int_equal(mkfifo(path, 0600), 0);
    assert_holds("");
    assert_int_equal(file_write(path, "abc", 3, 0600, FILE_REFRESH), 0);
    assert_int_equal(file_read(path, 2, &bytes), -EFBIG);
}

static void folders_are_made_whatever_the_umask(UNUSED void **state) {
    const mode_t mask = umask(077);
    assert_int_equal(paths_join(path, folder, "a//b/"), 0);
    assert_int_equal(file_make_folders(path), 2);
    assert_int_equal(umask(mask), 077);
    assert_int_equal(permissions_of(path), 0755);
    assert_int_equal(file_make_folders(path), 0);
    assert_int_equal(file_make_folders(""), -ENOENT);
}

static void a_socket_may_lie_deeper_than_an_address_reaches(UNUSED void **state) {
    char name[200] = "";
    memset(name, 'x', sizeof name - 1);
    assert_int_equal(paths_join(path, folder, name), 0);
    assert_int_equal(file_make_folders(path), 1);
    assert_int_equal(socket_connect(path, "s", SOCK_STREAM), -ENOENT);
    close(socket_listen(path, "s", SOCK_STREAM, 0600));
    assert_int_equal(socket_connect(path, "s", SOCK_STREAM), -ECONNREFUSED);

    AUTO_CLOSE int listener = socket_listen(path, "s", SOCK_STREAM, 0666);
    AUTO_CLOSE int client = socket_connect(path, "s", SOCK_STREAM);
    assert_true(listener >= 0 && client >= 0);
    assert_int_equal(socket_connect(path, name, SOCK_STREAM), -ENAMETOOLONG);
}

static void descriptors_arrive_all_or_none(UNUSED void **state) {
    int ends[2];
    int fds[2];
    char byte = 0;
    size_t count = 2;
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM, 0, ends), 0);
    const int sent[] = {STDERR_FILENO, STDERR_FILENO};
    assert_int_equal(socket_send(ends[0], "a", 1, sent, 2, 0), 1);
    assert_int_equal(socket_receive(ends[1], &byte, 1, fds, &count, 0), 1);
    assert_int_equal(count, 2);
    assert_int_equal(fcntl(fds[1], F_GETFD), FD_CLOEXEC);
    close(fds[0]);
    close(fds[1]);

    const int first_free = fds[0];
    count = 1;
    assert_int_equal(socket_send(ends[0], "b", 1, sent, 2, 0), 1);
    assert_int_equal(socket_receive(ends[1], &byte, 1, fds, &count, 0), -EMFILE);
    assert_int_equal(count, 0);
    assert_int_equal(fcntl(first_free, F_GETFD), -1);

    close(ends[1]);
    assert_int_equal(socket_send(ends[0], "c", 1, NULL, 0, 0), -EPIPE);
    close(ends[0]);
}

static void the_variable_chooses_the_runtime_folder(UNUSED void **state) {
    char name[PATH_MAX + 1] = "";
    setenv(RUNTIME_DIR_VARIABLE, folder, 1);
    assert_int_equal(paths_find_runtime_dir(path), 0);
    assert_string_equal(path, folder);
    memset(name, 'x', sizeof name - 1);
    setenv(RUNTIME_DIR_VARIABLE, name, 1);
    assert_int_equal(paths_find_runtime_dir(path), -ENAMETOOLONG);

    /* This user has no node of its own. */
    setenv(RUNTIME_DIR_VARIABLE, "", 1);
    setenv("XDG_RUNTIME_DIR", folder, 1);
    assert_int_equal(paths_find_runtime_dir(path), 0);
    assert_string_equal(path, SYSTEM_RUNTIME_DIR);

    /* The folder that a stopped node leaves is not a node. */
    assert_false(paths_has_node(folder));
    assert_int_equal(paths_join(path, folder, RUNTIME_LOCK_FILE), 0);
    assert_int_equal(file_write(path, "", 0, 0600, FILE_NEW), 0);
    assert_true(paths_has_node(folder));
    assert_int_equal(unlink(path), 0);
}

static void the_preload_library_is_added_once_and_last(UNUSED void **state) {
    setenv("LD_PRELOAD", "/lib/first.so", 1);
    unsetenv("LD_LIBRARY_PATH");
    assert_int_equal(attach_environment(folder, "/opt/ours.so"), 0);
    assert_int_equal(attach_environment(folder, "/opt/ours.so"), 0);
    assert_string_equal(getenv("LD_PRELOAD"), "/lib/first.so:/opt/ours.so");
    assert_string_equal(getenv(RUNTIME_DIR_VARIABLE), folder);

    unsetenv("LD_PRELOAD");
    assert_int_equal(attach_environment(folder, "/my files/ours.so"), 0);
    assert_string_equal(getenv("LD_PRELOAD"), "ours.so");
    assert_string_equal(getenv("LD_LIBRARY_PATH"), "/my files");
    assert_int_equal(attach_environment(folder, "/a:b/ours.so"), -EINVAL);
}

static void the_users_sanitizer_options_come_after_ours(UNUSED void **state) {
    setenv("ASAN_OPTIONS", "detect_leaks=0", 1);
    unsetenv("TSAN_OPTIONS");
    assert_int_equal(attach_environment(folder, NULL), 0);
    assert_string_equal(getenv("ASAN_OPTIONS"), "detect_leaks=0");
    assert_int_equal(attach_environment(folder, "/opt/ours.so"), 0);
    assert_int_equal(attach_environment(folder, "/opt/ours.so"), 0);
    assert_string_equal(getenv("ASAN_OPTIONS"), "verify_asan_link_order=0:detect_leaks=0");
    assert_string_equal(getenv("TSAN_OPTIONS"), "die_after_fork=0");
}

static void log_lines_are_escaped_and_limited(UNUSED void **state) {
    AUTO_CLOSE int saved = dup(STDERR_FILENO);
    AUTO_CLOSE int file = open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    LogLimit limit = {0};
    int allowed = 0;
    log_set_name("test");

    dup2(file, STDERR_FILENO);
    log_warning("name %s", "a\nb");
    for (int i = 0; i < 13; i++)
        allowed += log_limit_allows(&limit, NS_PER_SECOND);
    allowed += log_limit_allows(&limit, 6 * NS_PER_SECOND);
    dup2(saved, STDERR_FILENO);

    assert_int_equal(allowed, 11);
    assert_holds("test: warning: name a\\x0ab\ntest: 3 similar lines were left out\n");
}

static void a_wait_on_the_bridge_yields_at_once_wherever_that_runs(UNUSED void **state) {
    SpinHistory local = {0}, relayed = {.is_relayed = true};
    Spin spin;
    spin_begin(&spin, &local, true, -1);
    assert_true(spin.yield_after > 0);
    for (int i = 0; i < 100; i++) {
        spin_begin(&spin, &relayed, true, sched_getcpu());
        assert_true(spin.active);
        assert_int_equal(spin.yield_after, 0);
    }
}

int main(void) {
#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)
    const struct CMUnitTest tests[] = {
        TEST(a_file_is_replaced_only_when_asked),
        TEST(reading_has_a_limit_and_waits_for_no_writer),
        TEST(folders_are_made_whatever_the_umask),
        TEST(a_socket_may_lie_deeper_than_an_address_reaches),
        TEST(descriptors_arrive_all_or_none),
        TEST(the_variable_chooses_the_runtime_folder),
        TEST(the_preload_library_is_added_once_and_last),
        TEST(the_users_sanitizer_options_come_after_ours),
        TEST(log_lines_are_escaped_and_limited),
        TEST(a_wait_on_the_bridge_yields_at_once_wherever_that_runs),
    };
    alarm(120);
    return cmocka_run_group_tests(tests, NULL, NULL);
}
