/* The C library's many ways to open, test, duplicate and close a file, each tried on the device. */
#include "conformance/suite.h"

#include <dirent.h>
#include <dlfcn.h>
#include <limits.h>
#include <linux/openat2.h>
#include <mntent.h>
#include <mqueue.h>
#include <poll.h>
#include <pty.h>
#include <spawn.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <sys/vfs.h>
#include <sys/wait.h>
#include <sys/xattr.h>
#include <utmp.h>

/* A function that today's headers do not declare, as a program of an earlier time would find it. */
#define OLD(Type, name) ((Type)dlsym(RTLD_DEFAULT, name))

static void expect_device(int fd) {
    struct binder_version version = {0};
    assert_return_code(ioctl(fd, BINDER_VERSION, &version), errno);
    assert_int_equal(version.protocol_version, BINDER_CURRENT_PROTOCOL_VERSION);
}

static int open_folder(const char *path) {
    return open(path, O_PATH | O_DIRECTORY);
}

static int descriptor_of(FILE *stream) {
    assert_non_null(stream);
    return fileno(stream);
}

static int reopen(int fd) {
    char path[32];
    snprintf(path, sizeof(path), "/proc/self/fd/%d", fd);
    AUTO_CLOSE int original = fd;
    return open(path, O_RDWR);
}

static long open_each_way_task(UNUSED Actor *self) {
    /* This comes first, so that the ways that create a file are not tried where they would. */
    expect_device(descriptor_of(fopen(BINDER_PATH, "r+")));
    const struct open_how how = {.flags = O_RDWR};
    assert_return_code(chdir("/dev"), errno);
    const int fds[] = {
        descriptor_of(fopen64(BINDER_PATH, "we")),
        descriptor_of(freopen(BINDER_PATH, "r+", fopen("/dev/null", "r"))),
        descriptor_of(freopen64(BINDER_PATH, "a", fopen("/dev/null", "r"))),
        descriptor_of(setmntent(BINDER_PATH, "r")),
        creat(BINDER_PATH, 0600),
        creat64(BINDER_PATH, 0600),
        OLD(int (*)(const char *, int, ...), "__open")(BINDER_PATH, O_RDWR),
        (int)syscall(SYS_openat, AT_FDCWD, BINDER_PATH, O_RDWR),
        (int)syscall(SYS_openat2, AT_FDCWD, BINDER_PATH, &how, sizeof(how)),
        open("//dev/.//binder", O_RDWR),
        open("/dev/shm/../binder", O_RDWR),
        open("binder", O_RDWR),
        openat(open_folder("/dev"), "binder", O_RDWR),
        openat(open_folder("/"), "dev/hwbinder", O_RDWR),
        reopen(open(BINDER_PATH, O_PATH)),
    };
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++)
        expect_device(fds[i]);
    assert_int_equal(fcntl(fds[0], F_GETFD), FD_CLOEXEC);
    assert_int_equal(fcntl(fds[0], F_GETFL) & O_ACCMODE, O_WRONLY);
    assert_int_equal(fcntl(fds[1], F_GETFD), 0);
    return 1 + ARRAY_SIZE(fds);
}

TEST(streams_system_calls_and_any_spelling_of_the_path_open_it) {
    const long opens = actor_run(actor_spawn("process"), open_each_way_task, 0, NULL);
    assert_int_equal(census_opens(), opens);
}

static long refusals_task(UNUSED Actor *self) {
    assert_int_equal(or_errno(open(BINDER_PATH "/", O_RDWR)), -ENOTDIR);
    assert_int_equal(or_errno(access(BINDER_PATH "/more", F_OK)), -ENOTDIR);
    assert_null(opendir(BINDER_PATH));
    assert_int_equal(errno, ENOTDIR);
    assert_null(fopen(BINDER_PATH, "wx"));
    assert_int_equal(errno, EEXIST);
    assert_int_equal(or_errno(mkdir(BINDER_PATH, 0700)), -EEXIST);
    assert_int_equal(or_errno(mknod(BINDER_PATH, S_IFIFO, 0)), -EEXIST);
    assert_int_equal(or_errno(symlink("null", BINDER_PATH)), -EEXIST);
    assert_int_equal(or_errno(readlink(BINDER_PATH, (char[8]){0}, 8)), -EINVAL);
    assert_int_equal(or_errno(ioctl(open(BINDER_PATH, O_PATH), BINDER_THREAD_EXIT, 0)), -EBADF);
    assert_true(mmap(NULL, 4096, PROT_READ, MAP_PRIVATE, open(BINDER_PATH, O_WRONLY), 0) ==
                MAP_FAILED);
    assert_int_equal(errno, EACCES);
    return 0;
}

TEST(it_is_no_folder_and_no_link_and_its_name_is_taken) {
    actor_run(actor_spawn("process"), refusals_task, 0, NULL);
}

static void expect_same_file(long result, const struct stat *found, const struct stat *wanted) {
    assert_return_code(result, errno);
    assert_true(S_ISCHR(found->st_mode));
    assert_int_equal(found->st_ino, wanted->st_ino);
    assert_int_equal(found->st_rdev, wanted->st_rdev);
}

#define EXPECT_SAME_FILE(call) expect_same_file((found = (struct stat){0}, call), &found, &wanted)

static long describe_task(UNUSED Actor *self) {
    const char *path = "/dev/hwbinder";
    const int fd = open(path, O_RDWR);
    struct stat wanted, found;
    assert_return_code(stat(path, &wanted), errno);
    EXPECT_SAME_FILE(fstat(fd, &found));
    EXPECT_SAME_FILE(fstatat(fd, "", &found, AT_EMPTY_PATH));
    EXPECT_SAME_FILE(fstat(open(path, O_PATH), &found));
#ifdef __x86_64__
    EXPECT_SAME_FILE(OLD(int (*)(int, const char *, struct stat *), "__xstat")(1, path, &found));
    EXPECT_SAME_FILE(OLD(int (*)(int, const char *, struct stat *), "__lxstat64")(1, path, &found));
    EXPECT_SAME_FILE(OLD(int (*)(int, int, struct stat *), "__fxstat")(1, fd, &found));
    EXPECT_SAME_FILE(OLD(int (*)(int, int, const char *, struct stat *, int),
                         "__fxstatat")(1, AT_FDCWD, path, &found, 0));
    EXPECT_SAME_FILE(syscall(SYS_stat, path, &found));
    EXPECT_SAME_FILE(syscall(SYS_fstat, fd, &found));
#endif
    struct statx extended;
    assert_return_code(statx(fd, "", AT_EMPTY_PATH, STATX_INO, &extended), errno);
    assert_int_equal(extended.stx_ino, wanted.st_ino);
    const char *const others[] = {BINDER_PATH, "/dev/null"};
    for (size_t i = 0; i < ARRAY_SIZE(others); i++) {
        assert_return_code(stat(others[i], &found), errno);
        assert_int_not_equal(found.st_ino, wanted.st_ino);
        assert_int_not_equal(found.st_rdev, wanted.st_rdev);
    }

    struct statfs by_path, by_fd;
    assert_return_code(statfs(path, &by_path), errno);
    assert_return_code(fstatfs(fd, &by_fd), errno);
    assert_int_equal(by_fd.f_type, by_path.f_type);
    assert_return_code(statvfs(path, &(struct statvfs){0}), errno);
    assert_return_code(euidaccess(path, R_OK | W_OK), errno);
    assert_return_code(syscall(SYS_faccessat, AT_FDCWD, path, W_OK), errno);
    assert_int_equal(pathconf(path, _PC_NAME_MAX), NAME_MAX);
    assert_return_code(llistxattr(path, NULL, 0), errno);
    assert_int_equal(or_errno(getxattr(path, "user.none", NULL, 0)), -ENODATA);
    assert_return_code(chmod(path, wanted.st_mode), errno);

    char text[PATH_MAX] = "", link[32];
    snprintf(link, sizeof(link), "/proc/self/fd/%d", fd);
    assert_return_code(readlink(link, text, sizeof(text) - 1), errno);
    assert_string_equal(text, path);
    assert_non_null(realpath("/dev/./hwbinder", text));
    assert_string_equal(text, path);
    AUTO_FREE char *canonical = canonicalize_file_name(link);
    assert_non_null(canonical);
    assert_string_equal(canonical, path);
    return 0;
}

TEST(each_way_to_ask_about_it_describes_the_same_file) {
    actor_run(actor_spawn("process"), describe_task, 0, NULL);
}

typedef enum CloseCall {
    BY_FCLOSE,
    BY_OLD_FCLOSE,
    BY_FREOPEN,
    BY_FAILED_FREOPEN,
    BY_ENDMNTENT,
    BY_MQ_CLOSE,
    BY_OLD_CLOSE,
    BY_OLD_DUP2,
    BY_SYSTEM_CLOSE,
    BY_SYSTEM_CLOSE_RANGE,
    BY_SYSTEM_DUP3,
    BY_LOGIN_TTY,
    CLOSE_CALL_COUNT,
} CloseCall;

static long close_by_terminal(int fd) {
    int master, terminal;
    assert_return_code(openpty(&master, &terminal, NULL, NULL, NULL), errno);
    dup2(fd, STDIN_FILENO);
    close(fd);
    return login_tty(terminal);
}

static long close_task(Actor *self) {
    const int fd = self->device.fd;
    switch ((CloseCall)self->number) {
    case BY_FCLOSE:
        return fclose(fdopen(fd, "r+"));
    case BY_OLD_FCLOSE:
        return OLD(int (*)(FILE *), "_IO_fclose")(fdopen(fd, "r"));
    case BY_FREOPEN:
        return descriptor_of(freopen("/dev/null", "r", fdopen(fd, "r")));
    case BY_FAILED_FREOPEN:
        return freopen("/dev/null/none", "r", fdopen(fd, "r")) ? -1 : 0;
    case BY_ENDMNTENT:
        return endmntent(fdopen(fd, "r"));
    case BY_MQ_CLOSE:
        return mq_close(fd);
    case BY_OLD_CLOSE:
        return OLD(int (*)(int), "__close")(fd);
    case BY_OLD_DUP2:
        return OLD(int (*)(int, int), "__dup2")(STDERR_FILENO, fd);
    case BY_SYSTEM_CLOSE:
        return syscall(SYS_close, fd);
    case BY_SYSTEM_CLOSE_RANGE:
        return syscall(SYS_close_range, fd, fd, 0);
    case BY_SYSTEM_DUP3:
        return syscall(SYS_dup3, STDERR_FILENO, fd, 0);
    default:
        return close_by_terminal(fd);
    }
}

TEST(each_way_to_close_it_releases_the_open) {
    Actor *process = actor_spawn("process");
    for (CloseCall way = 0; way < CLOSE_CALL_COUNT; way++) {
        note("way %d", way);
        open_device(process, BINDER_PATH, 0, 0);
        assert_int_equal(census_opens(), 1);
        assert_true(actor_run(process, close_task, way, NULL) >= 0);
        census_await_opens(0);
    }
}

static long reuse_task(Actor *self) {
    /* The C library's own definition, which no preloaded library sees. */
    int (*inner_close)(int) = (int (*)(int))dlsym(dlopen("libc.so.6", RTLD_NOW), "close");
    assert_return_code(inner_close(self->device.fd), errno);
    const int fd = memfd_create("mine", 0);
    assert_int_equal(fd, self->device.fd);
    assert_int_equal(pwrite(fd, "text", 5, 0), 5);
    struct stat status;
    int available = 0;
    if (self->number == 0)
        return fstat(fd, &status) == 0 && S_ISREG(status.st_mode);
    if (self->number == 1)
        return ioctl(fd, FIONREAD, &available) == 0 && available == 5;
    if (self->number == 2)
        return poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, 0) == 1;
    const char *text = mmap(NULL, 5, PROT_READ, MAP_SHARED, fd, 0);
    return text != MAP_FAILED && strcmp(text, "text") == 0;
}

TEST(after_an_unseen_close_the_number_is_the_next_files) {
    Actor *process = actor_spawn("process");
    for (long use = 0; use < 4; use++) {
        note("use %ld", use);
        open_device(process, BINDER_PATH, 0, 0);
        put(process, BC_ENTER_LOOPER, NULL);
        assert_int_equal(control(process, FIONBIO, SHARE(int, 1)), 0);
        expect_nothing(process);
        assert_true(actor_run(process, reuse_task, use, NULL));
        census_await_opens(0);
    }
}

static long duplicate_task(Actor *self) {
    const int fd = self->device.fd;
    switch (self->number) {
    case 0:
        return syscall(SYS_dup, fd);
    case 1:
        return syscall(SYS_dup3, fd, 200, 0);
    case 2:
        return syscall(SYS_fcntl, fd, F_DUPFD, 0);
    case 3:
        return OLD(int (*)(int, int, ...), "__fcntl")(fd, F_DUPFD, 0);
    default:
        return syscall(SYS_pidfd_getfd, syscall(SYS_pidfd_open, getpid(), 0), fd, 0);
    }
}

TEST(each_way_to_duplicate_it_gives_the_same_open) {
    const Held held = new_held();
    for (long way = 0; way < 5; way++) {
        const long duplicate = actor_run(held.owner, duplicate_task, way, NULL);
        assert_true(duplicate >= 0);
        assert_int_equal(close_fd(held.owner, held.owner->device.fd), 0);
        held.owner->device.fd = (int)duplicate;
        round_trip(held.manager, held.owner, held.handle);
    }
}

static long raw_use_task(Actor *self) {
    const int fd = (int)syscall(SYS_openat, AT_FDCWD, BINDER_PATH, O_RDWR);
    const long map = syscall(SYS_mmap, NULL, RAW_MAP_SIZE, PROT_READ, MAP_PRIVATE, fd, 0L);
    assert_int_not_equal(map, -1);
    self->device = (RawDevice){fd, (void *)map, RAW_MAP_SIZE};
    return or_errno(syscall(SYS_ioctl, fd, BINDER_VERSION, &(struct binder_version){0}));
}

static long raw_poll_task(Actor *self) {
    struct pollfd watch = {.fd = self->device.fd, .events = POLLIN};
    return or_errno(syscall(SYS_ppoll, &watch, 1L, NULL, NULL, 0L));
}

static long raw_end_task(Actor *self) {
    return syscall(SYS_munmap, self->device.map, self->device.map_size)
               ?: syscall(SYS_close, self->device.fd);
}

TEST(a_program_can_do_everything_through_syscall) {
    Actor *manager = actor_spawn("manager"), *client = new_process("client");
    assert_int_equal(actor_run(manager, raw_use_task, 0, NULL), 0);
    become_manager(manager, NODE_FLAGS);
    put(manager, BC_ENTER_LOOPER, NULL);
    round_trip(client, manager, 0);
    actor_begin(manager, raw_poll_task, 0, NULL);
    actor_await_sleep(manager);
    post(client, 0, 7, NULL);
    assert_int_equal(actor_finish(manager, "a call"), 1);
    take_call(manager, 7);
    assert_int_equal(actor_run(manager, raw_end_task, 0, NULL), 0);
    census_await_opens(1);
}

static long spawn_task(Actor *self) {
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, STDERR_FILENO, self->device.fd);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, BINDER_PATH, O_RDWR, 0);
    char program[] = "test", question[] = "-c", path[] = "/dev/stdin";
    pid_t child;
    int status = -1;
    assert_int_equal(posix_spawnp(&child, program, &actions, NULL,
                                  (char *[]){program, question, path, NULL}, (char *[]){NULL}),
                     0);
    waitpid(child, &status, 0);
    posix_spawn_file_actions_destroy(&actions);
    return status;
}

TEST(the_file_actions_of_a_spawn_find_it_and_leave_the_parent_working) {
    const Held held = new_held();
    assert_int_equal(actor_run(held.owner, spawn_task, 0, NULL), 0);
    round_trip(held.manager, held.owner, held.handle);
}
