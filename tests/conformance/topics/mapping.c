/* mmap of the device. */
#include "conformance/suite.h"

#include <signal.h>
#include <sys/mman.h>

static long map_task(Actor *self) {
    self->device.map_size = RAW_MAP_SIZE;
    self->device.map = mmap(NULL, RAW_MAP_SIZE, (int)self->number, MAP_PRIVATE, self->device.fd, 0);
    return self->device.map == MAP_FAILED ? -errno : 0;
}

static long map(Actor *actor, int protection) {
    return actor_run(actor, map_task, protection, NULL);
}

static long protect_task(Actor *self) {
    return or_errno(mprotect(self->device.map, self->device.map_size, PROT_READ | PROT_WRITE));
}

TEST(the_mapping_is_never_writable) {
    Actor *process = new_process_on("process", BINDER_PATH, 0);
    assert_int_equal(map(process, PROT_READ | PROT_WRITE), -EPERM);
    assert_int_equal(map(process, PROT_READ), 0);
    assert_int_equal(actor_run(process, protect_task, 0, NULL), -EACCES);
}

TEST(an_open_is_mapped_once_even_after_unmapping) {
    Actor *process = new_process("process");
    const RawDevice mapped = process->device;
    assert_int_equal(map(process, PROT_READ), -EBUSY);
    process->device = mapped;
    unmap_device(process);
    assert_int_equal(map(process, PROT_READ), -EBUSY);
}

TEST(only_the_opening_process_can_map) {
    Actor *parent = new_process_on("parent", BINDER_PATH, 0);
    assert_int_equal(map(actor_fork(parent, "child"), PROT_READ), -EINVAL);
    assert_int_equal(map(actor_add_thread(parent, "thread"), PROT_READ), 0);
}

TEST(a_process_can_be_called_as_soon_as_it_has_mapped) {
    Actor *manager = new_manager_with_map(0), *client = new_process("client");
    send_call(client, 0, 0, 0, NULL);
    expect(client, BR_DEAD_REPLY);
    assert_int_equal(map(manager, PROT_READ), 0);
    round_trip(client, manager, 0);
}

TEST(only_the_first_4_mib_are_used) {
    Actor *manager = new_manager_with_map(8 * MIB), *client = new_process("client");
    RawTransaction call = transaction_of_size(0, 0, 4 * MIB + 1);
    put(client, BC_TRANSACTION, &call);
    expect_failure(client, BR_FAILED_REPLY, ENOSPC);
    call.data_size = 2 * MIB + 1;
    call.flags = TF_ONE_WAY;
    put(client, BC_TRANSACTION, &call);
    expect_failure(client, BR_FAILED_REPLY, ENOSPC);

    call.data_size = 4 * MIB;
    call.flags = 0;
    put(client, BC_TRANSACTION, &call);
    const Message received = expect(manager, BR_TRANSACTION);
    assert_true(memcmp(peek(manager, received.header.data.ptr.buffer, 4 * MIB), raw_data(&call),
                       4 * MIB) == 0);
}

TEST(the_size_is_rounded_up_to_whole_pages) {
    Actor *manager = new_manager_with_map(1);
    const RawTransaction call = transaction_of_size(0, 0, getpagesize());
    put(new_process("client"), BC_TRANSACTION, &call);
    assert_int_equal(expect(manager, BR_TRANSACTION).header.data_size, getpagesize());
}

/* Writes if `number` is set. A sanitizer's handler would turn the signal into an exit status. */
static long touch_task(Actor *self) {
    volatile uint8_t *byte = self->device.map;
    signal(SIGBUS, SIG_DFL);
    signal(SIGSEGV, SIG_DFL);
    if (self->number)
        *byte = 0;
    return *byte;
}

TEST(writing_to_a_delivered_buffer_raises_sigsegv) {
    Actor *manager = new_manager();
    deliver(new_process("client"), manager, 0, with_u32(41));
    assert_int_equal(actor_end(manager, touch_task, true, NULL), SIGSEGV);
}

TEST(reading_a_page_that_no_buffer_has_used_raises_sigbus) {
    require_kernel("our mapping is shared memory, in which such a page reads as zeros");
    assert_int_equal(actor_end(new_process("process"), touch_task, false, NULL), SIGBUS);
}
