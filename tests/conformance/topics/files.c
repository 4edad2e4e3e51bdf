/* The device as a file, binderfs, and the files that have nothing to do with binder. */
#include "conformance/suite.h"

#include <linux/android/binderfs.h>
#include <linux/magic.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>

#define BINDERFS "/dev/binderfs"
#define CONTROL_PATH BINDERFS "/binder-control"

static void require_binderfs(void) {
    require_feature(access(BINDERFS "/binder", R_OK) == 0, "there is no binderfs at " BINDERFS);
}

TEST(the_devices_can_be_probed_and_are_character_devices) {
    const char *const paths[] = {BINDER_PATH, "/dev/hwbinder", "/dev/vndbinder"};
    for (size_t i = 0; i < ARRAY_SIZE(paths); i++) {
        struct stat status;
        assert_return_code(access(paths[i], R_OK | W_OK), errno);
        assert_return_code(faccessat(AT_FDCWD, paths[i], R_OK, 0), errno);
        assert_return_code(stat(paths[i], &status), errno);
        assert_true(S_ISCHR(status.st_mode));
        assert_return_code(statx(AT_FDCWD, paths[i], 0, STATX_TYPE, &(struct statx){0}), errno);
    }
}

/* What glibc's headers turn a two-argument open into when they fortify it. */
int __open_2(const char *path, int flags);
int __open64_2(const char *path, int flags);

static long open_each_way_task(UNUSED Actor *self) {
    const int fds[] = {
        open64(BINDER_PATH, O_RDWR),
        openat(AT_FDCWD, BINDER_PATH, O_RDWR),
        openat64(AT_FDCWD, BINDER_PATH, O_RDWR),
        __open_2(BINDER_PATH, O_RDWR),
        __open64_2(BINDER_PATH, O_RDWR),
    };
    for (size_t i = 0; i < ARRAY_SIZE(fds); i++) {
        struct binder_version version;
        assert_return_code(ioctl(fds[i], BINDER_VERSION, &version), errno);
        assert_true(mmap64(NULL, 4096, PROT_READ, MAP_PRIVATE, fds[i], 0) != MAP_FAILED);
    }
    return ARRAY_SIZE(fds);
}

TEST(each_of_libcs_ways_to_open_and_map_works) {
    const long opens = actor_run(actor_spawn("process"), open_each_way_task, 0, NULL);
    assert_int_equal(census_opens(), opens);
}

static long use_a_file_task(UNUSED Actor *self) {
    char folder[] = "/tmp/conformance.XXXXXX";
    assert_non_null(mkdtemp(folder));
    AUTO_CLOSE int at = open(folder, O_RDONLY | O_DIRECTORY);
    umask(0);
    AUTO_CLOSE int fd = openat(at, "binder", O_RDWR | O_CREAT | O_EXCL, 0641);
    unlinkat(at, "binder", 0);
    rmdir(folder);

    struct stat status;
    assert_return_code(fstat(fd, &status), errno);
    assert_int_equal(status.st_mode, S_IFREG | 0641);
    assert_int_equal(write(fd, "text", 5), 5);
    char *text = mmap(NULL, 5, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    assert_true(text != MAP_FAILED);
    assert_string_equal(text, "text");
    assert_return_code(munmap(text, 5), errno);
    return or_errno(ioctl(fd, BINDER_VERSION, &(struct binder_version){0}));
}

TEST(a_file_named_binder_is_just_a_file) {
    assert_int_equal(actor_run(new_process("process"), use_a_file_task, 0, NULL), -ENOTTY);
}

TEST(names_that_only_resemble_a_device_do_not_exist) {
    const char *const paths[] = {"/dev/binder2",      "/dev/binde",
                                 "/dev/xbinder",      "dev/binder.old",
                                 BINDERFS "/nothing", BINDERFS "/features/nothing"};
    for (size_t i = 0; i < ARRAY_SIZE(paths); i++) {
        assert_int_equal(or_errno(open(paths[i], O_RDONLY)), -ENOENT);
        assert_int_equal(or_errno(access(paths[i], F_OK)), -ENOENT);
    }
}

TEST(a_number_that_was_the_device_can_become_any_file) {
    Actor *process = new_process("process");
    const int number = process->device.fd;
    close_device(process);
    process->device.fd = open_pipe(process).reading;
    assert_int_equal(process->device.fd, number);
    int *available = SHARE(int, -1);
    assert_int_equal(control(process, FIONREAD, available), 0);
    assert_int_equal(*available, 0);
    assert_int_equal(control(process, BINDER_THREAD_EXIT, NULL), -ENOTTY);
}

TEST(binderfs_holds_the_three_contexts) {
    require_binderfs();
    const char *const paths[] = {BINDERFS "/binder", BINDERFS "/hwbinder", BINDERFS "/vndbinder"};
    for (size_t i = 0; i < ARRAY_SIZE(paths); i++) {
        Actor *manager = new_process_on("manager", paths[i], RAW_MAP_SIZE);
        become_manager(manager, NODE_FLAGS);
        round_trip(new_process_on("client", paths[i], RAW_MAP_SIZE), manager, 0);
    }
}

TEST(feature_files_hold_a_1_and_are_read_only) {
    require_binderfs();
    const char *const paths[] = {BINDERFS "/features/oneway_spam_detection",
                                 BINDERFS "/features/extended_error",
                                 BINDERFS "/features/freeze_notification"};
    for (size_t i = 0; i < ARRAY_SIZE(paths); i++) {
        AUTO_CLOSE int fd = open(paths[i], O_RDONLY | O_CLOEXEC);
        require_feature(fd >= 0, "a feature file is missing");
        char text[8] = "";
        assert_int_equal(read(fd, text, sizeof(text) - 1), 2);
        assert_string_equal(text, "1\n");
        assert_int_equal(write(fd, "0", 1), -1);
    }
}

TEST(binderfs_has_its_magic_number_and_a_control_device_that_stays) {
    require_binderfs();
    require_root();
    struct statfs system;
    assert_return_code(statfs(BINDERFS, &system), errno);
    assert_int_equal(system.f_type, BINDERFS_SUPER_MAGIC);
    struct stat status;
    assert_return_code(stat(CONTROL_PATH, &status), errno);
    assert_true(S_ISCHR(status.st_mode));
    assert_int_equal(or_errno(unlink(CONTROL_PATH)), -EPERM);
    assert_int_equal(or_errno(rename(CONTROL_PATH, BINDERFS "/renamed")), -EPERM);

    Actor *admin = actor_spawn("admin");
    open_device(admin, CONTROL_PATH, 0, 0);
    assert_int_equal(control(admin, BINDER_VERSION, SHARE(struct binder_version, 0)), -EINVAL);
}

TEST(binderfs_nodes_are_for_root_alone) {
    require_kernel("our nodes have mode 0666, since every user may open them");
    require_binderfs();
    struct stat status;
    assert_return_code(stat(CONTROL_PATH, &status), errno);
    assert_int_equal(status.st_mode, S_IFCHR | 0600);
}

TEST(the_control_device_adds_a_context_that_outlives_its_name) {
    require_binderfs();
    require_root();
    Actor *admin = actor_spawn("admin");
    open_device(admin, CONTROL_PATH, 0, 0);
    struct binderfs_device *device = SHARE(struct binderfs_device, .name = "conformance");
    assert_int_equal(control(admin, BINDER_CTL_ADD, device), 0);
    assert_int_equal(control(admin, BINDER_CTL_ADD, device), -EEXIST);

    const char *path = BINDERFS "/conformance";
    struct stat status;
    assert_return_code(stat(path, &status), errno);
    Actor *manager = new_process_on("manager", path, RAW_MAP_SIZE);
    Actor *client = new_process_on("client", path, RAW_MAP_SIZE);
    assert_return_code(unlink(path), errno);
    assert_int_equal(status.st_mode, S_IFCHR | 0600);
    assert_int_equal(status.st_rdev, makedev(device->major, device->minor));
    new_manager();
    become_manager(manager, NODE_FLAGS);
    round_trip(client, manager, 0);
}
