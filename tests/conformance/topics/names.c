/* Symbolic links to the devices, devices that BINDER_CTL_ADD makes, and the log of a process. */
#include "conformance/suite.h"

#include <limits.h>
#include <linux/android/binderfs.h>
#include <stdio.h>
#include <sys/stat.h>

#define BINDERFS "/dev/binderfs"

static long links_task(UNUSED Actor *self) {
    char folder[] = "/tmp/conformance.XXXXXX";
    assert_non_null(mkdtemp(folder));
    assert_return_code(chdir(folder), errno);
    const char *const links[][2] = {
        {BINDER_PATH, "direct"}, {"direct", "chained"},        {"../../dev/binder", "relative"},
        {"/dev", "folder"},      {"folder/binder", "through"}, {"loop", "loop"},
        {"/dev/none", "broken"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(links); i++)
        assert_return_code(symlink(links[i][0], links[i][1]), errno);

    struct stat wanted, found;
    assert_return_code(stat(BINDER_PATH, &wanted), errno);
    const char *const paths[] = {"direct", "chained", "relative", "through"};
    for (size_t i = 0; i < ARRAY_SIZE(paths); i++) {
        const int fds[] = {open(paths[i], O_RDWR), open(paths[i], O_RDWR | O_CREAT, 0600),
                           fileno(fopen(paths[i], "r+"))};
        for (size_t j = 0; j < ARRAY_SIZE(fds); j++)
            assert_return_code(ioctl(fds[j], BINDER_VERSION, &(struct binder_version){0}), errno);
        assert_return_code(access(paths[i], R_OK | W_OK), errno);
        assert_return_code(stat(paths[i], &found), errno);
        assert_int_equal(found.st_rdev, wanted.st_rdev);
        assert_return_code(lstat(paths[i], &found), errno);
        assert_true(S_ISLNK(found.st_mode));
        assert_string_equal(realpath(paths[i], (char[PATH_MAX]){0}), BINDER_PATH);
    }
    char text[32] = "";
    assert_return_code(readlink("chained", text, sizeof(text) - 1), errno);
    assert_string_equal(text, "direct");
    assert_int_equal(or_errno(open("direct", O_RDWR | O_NOFOLLOW)), -ELOOP);
    assert_int_equal(or_errno(open("direct/", O_RDWR)), -ENOTDIR);
    assert_int_equal(or_errno(open("loop", O_RDWR)), -ELOOP);
    assert_int_equal(or_errno(open("broken", O_RDWR)), -ENOENT);

    for (size_t i = 0; i < ARRAY_SIZE(links); i++)
        assert_return_code(unlink(links[i][1]), errno);
    return or_errno(rmdir(folder));
}

TEST(symbolic_links_lead_to_the_device) {
    assert_int_equal(actor_run(actor_spawn("process"), links_task, 0, NULL), 0);
    assert_int_equal(census_opens(), 12);
}

static long become_task(UNUSED Actor *self) {
    return or_errno(setuid((uid_t)self->number));
}

static Actor *new_user(uid_t uid) {
    Actor *actor = actor_spawn("user");
    assert_int_equal(actor_run(actor, become_task, uid, NULL), 0);
    return actor;
}

static long open_task(Actor *self) {
    return MIN(or_errno(open(self->pointer, O_RDONLY)), 0);
}

static long unlink_task(Actor *self) {
    return or_errno(unlink(self->pointer));
}

static long try_path(Actor *actor, Task *task, const char *path) {
    return actor_run(actor, task, 0, share(path, strlen(path) + 1));
}

static Actor *open_control(Actor *admin) {
    require_feature(access(BINDERFS, F_OK) == 0, "there is no binderfs at " BINDERFS);
    open_device(admin, BINDERFS "/binder-control", 0, 0);
    return admin;
}

static long add_device(Actor *admin, const char *name) {
    struct binderfs_device *device = share(NULL, sizeof(*device));
    memcpy(device->name, name, strlen(name));
    return control(admin, BINDER_CTL_ADD, device);
}

TEST(each_added_device_has_a_manager_of_its_own) {
    Actor *admin = open_control(actor_spawn("admin"));
    const char *const paths[] = {BINDERFS "/one", BINDERFS "/and two"};
    Actor *managers[ARRAY_SIZE(paths)];
    for (size_t i = 0; i < ARRAY_SIZE(paths); i++) {
        assert_int_equal(add_device(admin, basename(paths[i])), 0);
        managers[i] = new_process_on("manager", paths[i], RAW_MAP_SIZE);
        become_manager(managers[i], NODE_FLAGS);
    }
    Actor *stranger = new_process("stranger");
    send_call(stranger, 0, 0, 0, NULL);
    expect(stranger, BR_DEAD_REPLY);
    for (size_t i = 0; i < ARRAY_SIZE(paths); i++) {
        round_trip(new_process_on("client", paths[i], RAW_MAP_SIZE), managers[i], 0);
        assert_return_code(unlink(paths[i]), errno);
        assert_int_equal(or_errno(access(paths[i], F_OK)), -ENOENT);
    }

    /* The name is free again, though the old device is still open. */
    assert_int_equal(add_device(admin, "one"), 0);
    become_manager(new_process_on("manager", paths[0], RAW_MAP_SIZE), NODE_FLAGS);
    assert_return_code(unlink(paths[0]), errno);
}

TEST(a_device_cannot_be_added_under_a_bad_or_taken_name) {
    Actor *admin = open_control(actor_spawn("admin"));
    const char *const bad[] = {"", ".", "..", "a/b"};
    const char *const taken[] = {"binder", "binder-control", "features"};
    for (size_t i = 0; i < ARRAY_SIZE(bad); i++)
        assert_int_equal(add_device(admin, bad[i]), -EACCES);
    for (size_t i = 0; i < ARRAY_SIZE(taken); i++)
        assert_int_equal(add_device(admin, taken[i]), -EEXIST);
    assert_int_equal(control(admin, BINDER_CTL_ADD, forbidden_address()), -EFAULT);
}

TEST(an_added_device_is_its_owners_until_its_mode_changes) {
    require_root();
    const char *path = BINDERFS "/private";
    assert_int_equal(add_device(open_control(actor_spawn("admin")), "private"), 0);
    Actor *user = new_user(OTHER_UID);
    assert_int_equal(try_path(user, open_task, path), -EACCES);
    assert_return_code(chmod(path, 0666), errno);
    open_device(user, path, 0, RAW_MAP_SIZE);
    become_manager(user, NODE_FLAGS);
    assert_int_not_equal(try_path(user, unlink_task, path), 0);
    assert_return_code(unlink(path), errno);
}

TEST(a_user_adds_devices_within_a_quota) {
    require_root();
    if (driver_is_kernel())
        skip_because("the kernel's limit is for a mount, and not for a user");
    enum {
        QUOTA = 256
    };
    Actor *user = open_control(new_user(OTHER_UID));
    char path[64];
    for (int i = 0; i < QUOTA; i++) {
        snprintf(path, sizeof(path), BINDERFS "/%d", i);
        assert_int_equal(add_device(user, basename(path)), 0);
    }
    assert_int_equal(add_device(user, "more"), -ENOSPC);
    assert_int_equal(add_device(open_control(new_user(OTHER_UID + 1)), "another's"), 0);
    assert_int_equal(try_path(user, unlink_task, BINDERFS "/another's"), -EPERM);
    assert_return_code(unlink(BINDERFS "/another's"), errno);
    for (int i = 0; i < QUOTA; i++) {
        snprintf(path, sizeof(path), BINDERFS "/%d", i);
        assert_int_equal(try_path(user, unlink_task, path), 0);
    }
    assert_int_equal(add_device(user, "more"), 0);
    assert_int_equal(try_path(user, unlink_task, BINDERFS "/more"), 0);
}

/* A kernel without binderfs has the same files in debugfs. */
static const char *log_path(pid_t pid) {
    char *path = share(NULL, 64);
    snprintf(path, 64, "%s/proc/%d",
             driver_is_kernel() ? "/sys/kernel/debug/binder" : BINDERFS "/binder_logs", pid);
    return path;
}

static const char *read_log(pid_t pid) {
    char *text = share(NULL, 4 * KIB);
    FILE *file = fopen(log_path(pid), "re");
    assert_non_null(file);
    assert_true(fread(text, 1, 4 * KIB - 1, file) > 0);
    fclose(file);
    note("%s", text);
    return text;
}

static void expect_text(const char *text, const char *wanted) {
    if (!strstr(text, wanted))
        fail_because("the log lacks \"%s\"", wanted);
}

TEST(a_process_log_shows_threads_and_leads_from_a_handle_to_its_holders) {
    const Held held = new_held();
    Actor *looper = new_looper(held.owner, "looper");
    expect_nothing(looper);
    begin_waiting(looper);
    char wanted[128];
    snprintf(wanted, sizeof(wanted), ": desc %u node ", held.handle);
    const char *holders = read_log(held.manager->pid);
    expect_text(holders, wanted);
    char *rest = NULL;
    const long node = strtol(strstr(holders, wanted) + strlen(wanted), &rest, 10);
    assert_memory_equal(rest, " s 1 w 0 d 0000000000000000\n", 28);

    const char *owners = read_log(held.owner->pid);
    snprintf(wanted, sizeof(wanted), "binder proc state:\nproc %d\ncontext binder\n",
             held.owner->pid);
    assert_memory_equal(owners, wanted, strlen(wanted));
    snprintf(wanted, sizeof(wanted), "\n  node %ld: u%016x c%016llx ", node, NODE,
             (unsigned long long)COOKIE_OF(NODE));
    expect_text(owners, wanted);
    snprintf(wanted, sizeof(wanted), " hs 1 hw 1 ls 0 lw 0 is 1 iw 1 tr 1 proc %d\n",
             held.manager->pid);
    expect_text(owners, wanted);
    snprintf(wanted, sizeof(wanted), "\n  thread %d: l 02 need_return 0 ", held.owner->tid);
    expect_text(owners, wanted);
    snprintf(wanted, sizeof(wanted), "\n  thread %d: l 12 need_return 0 ", looper->tid);
    expect_text(owners, wanted);
}

TEST(a_process_log_needs_an_open_and_is_not_for_strangers) {
    require_root();
    Actor *process = new_process("process");
    assert_int_equal(or_errno(access(log_path(getpid()), F_OK)), -ENOENT);
    assert_int_equal(try_path(process, open_task, log_path(process->pid)), 0);
    assert_int_equal(try_path(new_user(OTHER_UID), open_task, log_path(process->pid)), -EACCES);
}
