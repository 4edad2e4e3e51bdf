/* Programs that call mlockall, as those for audio and control do. */
#include "conformance/suite.h"

#include <linux/capability.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/syscall.h>

enum {
    LINKS = 10,
    ORDINARY_LIMIT = 8 * MIB,
    BUDGET = 16 * MIB,
};

static long locked_task(UNUSED Actor *self) {
    FILE *status = fopen("/proc/self/status", "re");
    assert_non_null(status);
    long kib = -1;
    for (char line[256]; fgets(line, sizeof(line), status);)
        if (strncmp(line, "VmLck:", strlen("VmLck:")) == 0)
            kib = strtol(line + strlen("VmLck:"), NULL, 10);
    fclose(status);
    return kib * KIB;
}

static long lock_task(UNUSED Actor *self) {
    return or_errno(mlockall(MCL_CURRENT | MCL_FUTURE));
}

/* Most of an actor's address space is what the harness shares, and a test needs only its start. */
static long prepare_task(Actor *self) {
    uint8_t *spare = (uint8_t *)ALIGN_UP((uintptr_t)self + 512 * KIB, (uintptr_t)getpagesize());
    assert_return_code(munmap(spare, (size_t)((uint8_t *)forbidden_address() - spare)), errno);
    if (!self->number)
        return 0;
    if (setrlimit(RLIMIT_MEMLOCK, &(struct rlimit){ORDINARY_LIMIT, ORDINARY_LIMIT}) < 0)
        return -errno;
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct none[_LINUX_CAPABILITY_U32S_3] = {0};
    return or_errno(syscall(SYS_capset, &header, none));
}

static void try_locking(bool before_open, bool limited) {
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
    skip_because("a sanitizer makes mlockall do nothing");
#endif
    require_root();
    Actor *manager = new_manager(), *service = actor_spawn("service");
    assert_int_equal(actor_run(service, prepare_task, limited, NULL), 0);
    if (before_open)
        assert_int_equal(actor_run(service, lock_task, 0, NULL), 0);
    open_device(service, BINDER_PATH, 0, RAW_MAP_SIZE);
    put(service, BC_ENTER_LOOPER, NULL);
    const uint32_t managers_handle = give_to_manager(service, manager, NODE, NODE_FLAGS);

    Actor *client = NULL;
    uint32_t handle = 0;
    for (int i = 0; i < LINKS; i++) {
        client = new_process("client");
        handle = get_from_manager(client, manager, managers_handle);
        round_trip(client, service, handle);
    }
    if (!before_open)
        assert_int_equal(actor_run(service, lock_task, 0, NULL), 0);

    const RawTransaction large = transaction_of_size(handle, TF_ONE_WAY, 100 * KIB);
    for (int i = 0; i < 4; i++) {
        put(client, BC_TRANSACTION, &large);
        expect(client, BR_TRANSACTION_COMPLETE);
    }
    for (int i = 0; i < 4; i++)
        take_call(service, large.code);
    const long locked = actor_run(service, locked_task, 0, NULL);
    print_message("%ld KiB are locked\n", locked / KIB);
    assert_in_range(locked, 1, BUDGET);
}

TEST(locking_before_the_open_takes_little) {
    try_locking(true, false);
}

TEST(locking_after_the_open_takes_little) {
    try_locking(false, false);
}

TEST(locking_before_the_open_fits_an_ordinary_limit) {
    try_locking(true, true);
}

TEST(locking_after_the_open_fits_an_ordinary_limit) {
    try_locking(false, true);
}
