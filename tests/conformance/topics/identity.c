/* What a receiver learns about the sender. */
#include "conformance/suite.h"

#include <sys/syscall.h>

static void send_forged(Actor *sender, uint32_t command, uint32_t flags) {
    RawTransaction forged = transaction_of(0, 0, flags, NULL);
    forged.sender_pid = 1;
    forged.sender_euid = OTHER_UID;
    put(sender, command, &forged);
}

TEST(a_call_carries_the_real_pid_and_euid) {
    Actor *manager = new_manager(), *client = new_process("client");
    send_forged(actor_add_thread(client, "thread"), BC_TRANSACTION, 0);
    const Message call = expect(manager, BR_TRANSACTION);
    assert_int_equal(call.header.sender_pid, client->pid);
    assert_int_equal(call.header.sender_euid, geteuid());
}

TEST(a_oneway_call_carries_the_euid_and_no_pid) {
    Actor *manager = new_manager();
    send_forged(new_process("client"), BC_TRANSACTION, TF_ONE_WAY);
    const Message call = expect(manager, BR_TRANSACTION);
    assert_int_equal(call.header.sender_pid, 0);
    assert_int_equal(call.header.sender_euid, geteuid());
}

TEST(a_reply_carries_the_euid_and_no_pid) {
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    send_forged(manager, BC_REPLY, 0);
    expect(client, BR_TRANSACTION_COMPLETE);
    const Message reply = expect(client, BR_REPLY);
    assert_int_equal(reply.header.sender_pid, 0);
    assert_int_equal(reply.header.sender_euid, geteuid());
}

TEST(a_call_whose_process_has_died_carries_no_pid) {
    Actor *manager = new_manager(), *client = new_process("client");
    send_call(client, 0, 0, 0, NULL);
    end_process(client);
    const Message call = expect(manager, BR_TRANSACTION);
    assert_int_equal(call.header.sender_pid, 0);
    assert_int_equal(call.header.sender_euid, geteuid());
}

TEST(a_call_whose_thread_has_left_carries_no_pid) {
    Actor *manager = new_manager(), *client = new_process("client");
    send_call(client, 0, 0, 0, NULL);
    assert_int_equal(control(client, BINDER_THREAD_EXIT, NULL), 0);
    assert_int_equal(expect(manager, BR_TRANSACTION).header.sender_pid, 0);
}

typedef enum UidCall {
    BY_SETEUID,
    BY_SETUID,
    BY_SETREUID,
    BY_SETRESUID,
    BY_SYSCALL,
} UidCall;

static long drop_task(Actor *self) {
    switch ((UidCall)self->number) {
    case BY_SETEUID:
        return or_errno(seteuid(OTHER_UID));
    case BY_SETUID:
        return or_errno(setuid(OTHER_UID));
    case BY_SETREUID:
        return or_errno(setreuid((uid_t)-1, OTHER_UID));
    case BY_SETRESUID:
        return or_errno(setresuid(OTHER_UID + 1, OTHER_UID, OTHER_UID + 2));
    default:
        return or_errno(syscall(SYS_setresuid, -1, OTHER_UID, -1));
    }
}

TEST(the_euid_follows_a_process_that_drops_privileges) {
    require_root();
    Actor *manager = new_manager();
    for (UidCall way = 0; way < BY_SYSCALL; way++) {
        note("way number %d of changing the uid", way);
        Actor *client = new_process("client");
        assert_int_equal(round_trip(client, manager, 0).sender_euid, 0);
        assert_int_equal(actor_run(client, drop_task, way, NULL), 0);
        assert_int_equal(round_trip(client, manager, 0).sender_euid, OTHER_UID);
    }
}

static Actor *new_client_that_dropped_by_syscall(Actor *manager) {
    Actor *client = new_process("client");
    round_trip(client, manager, 0);
    assert_int_equal(actor_run(client, drop_task, BY_SYSCALL, NULL), 0);
    return client;
}

TEST(the_euid_follows_a_bare_system_call) {
    require_root();
    Actor *manager = new_manager(), *client = new_client_that_dropped_by_syscall(manager);
    while (round_trip(client, manager, 0).sender_euid != OTHER_UID)
        check_again_soon(manager->name, "the new uid");
}

TEST(the_euid_follows_a_bare_system_call_at_once) {
    require_kernel("our driver sees a change of uid that bypasses libc within 100 ms");
    require_root();
    Actor *manager = new_manager(), *client = new_client_that_dropped_by_syscall(manager);
    assert_int_equal(round_trip(client, manager, 0).sender_euid, OTHER_UID);
}

TEST(the_euid_is_that_of_the_time_of_sending) {
    require_root();
    Actor *manager = new_manager(), *client = new_process("client");
    const uid_t uids[] = {0, OTHER_UID, 0, OTHER_UID + 1};
    for (size_t i = 0; i < ARRAY_SIZE(uids); i++) {
        set_euid(client, uids[i]);
        post(client, 0, 0, NULL);
    }
    for (size_t i = 0; i < ARRAY_SIZE(uids); i++) {
        const Message call = expect(manager, BR_TRANSACTION);
        assert_int_equal(call.header.sender_euid, uids[i]);
        free_buffer(manager, &call);
    }
}

TEST(a_reply_shows_that_the_server_dropped_privileges) {
    require_root();
    Actor *manager = new_manager(), *client = new_process("client");
    begin_call(client, manager, 0, NULL);
    set_euid(manager, OTHER_UID);
    assert_int_equal(end_call(manager, client, NULL).header.sender_euid, OTHER_UID);
}

/* Where processes have none, our driver makes one up, and the kernel's fails the call. */
static void get_own_label(char label[256]) {
    AUTO_CLOSE int fd = open("/proc/self/attr/current", O_RDONLY | O_CLOEXEC);
    const ssize_t size = read(fd, label, 255);
    label[MAX(size, 0)] = '\0';
    label[strcspn(label, "\n")] = '\0';
    if (!label[0] && driver_is_kernel())
        skip_because("processes have no security labels here");
    if (!label[0])
        memcpy(label, "unlabeled", sizeof("unlabeled"));
}

TEST(a_node_that_asks_gets_the_label_in_the_same_buffer) {
    char label[256];
    get_own_label(label);
    Actor *manager = new_manager(), *owner = new_process("owner");
    const uint32_t handle =
        give_to_manager(owner, manager, NODE, NODE_FLAGS | FLAT_BINDER_FLAG_TXN_SECURITY_CTX);
    const uint32_t flags[] = {TF_ONE_WAY, 0};
    for (size_t i = 0; i < ARRAY_SIZE(flags); i++) {
        send_call(manager, handle, 0, flags[i], with_u32(41));
        const Message call = expect(owner, BR_TRANSACTION_SEC_CTX);
        assert_memory_equal(call.parcel.data, &(uint32_t){41}, 4);
        assert_int_equal(call.label, call.header.data.ptr.buffer + 8);
        assert_string_equal(peek(owner, call.label, strlen(label) + 1), label);
    }
}

TEST(the_manager_can_ask_for_labels_and_replies_carry_none) {
    char label[256];
    get_own_label(label);
    Actor *manager = new_process("manager"), *client = new_process("client");
    become_manager(manager, NODE_FLAGS | FLAT_BINDER_FLAG_TXN_SECURITY_CTX);
    send_call(client, 0, 0, 0, NULL);
    const Message call = expect(manager, BR_TRANSACTION_SEC_CTX);
    assert_int_equal(call.header.sender_pid, client->pid);
    assert_string_equal(peek(manager, call.label, strlen(label) + 1), label);
    end_call(manager, client, NULL);
}
