#include "conformance/harness/scenes.h"

#include "conformance/harness/census.h"
#include "conformance/harness/check.h"
#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>

int test_set_up(UNUSED void **state) {
    check_begin();
    return 0;
}

int test_tear_down(UNUSED void **state) {
    const bool clean = actors_clear();
    check_begin();
    census_await_nothing();
    return clean ? 0 : -1;
}

void become_manager(Actor *actor, uint32_t flags) {
    struct flat_binder_object *node = SHARE(struct flat_binder_object, .flags = flags);
    assert_int_equal(control(actor, BINDER_SET_CONTEXT_MGR_EXT, node), 0);
}

Actor *new_manager_with_map(size_t map_size) {
    Actor *manager = new_process_on("manager", BINDER_PATH, map_size);
    become_manager(manager, NODE_FLAGS);
    return manager;
}

Actor *new_manager(void) {
    return new_manager_with_map(RAW_MAP_SIZE);
}

RawParcel *with_u32(uint32_t value) {
    RawParcel *parcel = SHARE(RawParcel, 0);
    raw_add_u32(parcel, value);
    return parcel;
}

void add_object(RawParcel *parcel, uint32_t type, binder_uintptr_t pointer_or_handle) {
    struct flat_binder_object object = {.hdr.type = type};
    if (type == BINDER_TYPE_BINDER || type == BINDER_TYPE_WEAK_BINDER) {
        object.flags = NODE_FLAGS;
        object.binder = pointer_or_handle;
        object.cookie = COOKIE_OF(pointer_or_handle);
    } else {
        object.handle = (uint32_t)pointer_or_handle;
    }
    raw_add_object(parcel, &object, sizeof(object));
}

RawParcel *with_object(uint32_t type, binder_uintptr_t pointer_or_handle) {
    RawParcel *parcel = SHARE(RawParcel, 0);
    add_object(parcel, type, pointer_or_handle);
    return parcel;
}

RawParcel *with_fd(int fd) {
    return with_object(BINDER_TYPE_FD, (binder_uintptr_t)fd);
}

void post(Actor *client, uint32_t handle, uint32_t code, const RawParcel *parcel) {
    send_call(client, handle, code, TF_ONE_WAY, parcel);
    expect(client, BR_TRANSACTION_COMPLETE);
}

Message deliver(Actor *client, Actor *server, uint32_t handle, const RawParcel *parcel) {
    post(client, handle, 0, parcel);
    return expect(server, BR_TRANSACTION);
}

void take_call(Actor *server, uint32_t code) {
    const Message call = expect(server, BR_TRANSACTION);
    if (call.header.code != code)
        fail_because("its code is %u, not %u", call.header.code, code);
    free_buffer(server, &call);
}

Message begin_call(Actor *client, Actor *server, uint32_t handle, const RawParcel *parcel) {
    send_call(client, handle, 0, TF_ACCEPT_FDS, parcel);
    return expect(server, BR_TRANSACTION);
}

Message end_call(Actor *server, Actor *client, const RawParcel *parcel) {
    send_reply(server, parcel);
    expect(server, BR_TRANSACTION_COMPLETE);
    expect(client, BR_TRANSACTION_COMPLETE);
    return expect(client, BR_REPLY);
}

RawTransaction round_trip(Actor *client, Actor *server, uint32_t handle) {
    const Message call = begin_call(client, server, handle, NULL);
    free_buffer(server, &call);
    const Message reply = end_call(server, client, NULL);
    free_buffer(client, &reply);
    return call.header;
}

void confirm_export(Actor *owner, binder_uintptr_t pointer) {
    expect_node(owner, BR_INCREFS, pointer);
    expect_node(owner, BR_ACQUIRE, pointer);
    put_node(owner, BC_INCREFS_DONE, pointer);
    put_node(owner, BC_ACQUIRE_DONE, pointer);
}

void expect_released(Actor *owner, binder_uintptr_t pointer) {
    expect_node(owner, BR_RELEASE, pointer);
    expect_node(owner, BR_DECREFS, pointer);
}

uint32_t keep_handle(Actor *holder, const Message *message) {
    const struct flat_binder_object object = object_in(message, 0);
    assert_int_equal(object.hdr.type, BINDER_TYPE_HANDLE);
    put_handle(holder, BC_ACQUIRE, object.handle);
    free_buffer(holder, message);
    return object.handle;
}

uint32_t give_to_manager(Actor *owner, Actor *manager, binder_uintptr_t pointer, uint32_t flags) {
    RawParcel parcel = {0};
    raw_add_binder(&parcel, pointer, COOKIE_OF(pointer), flags);
    send_call(owner, 0, 0, TF_ONE_WAY, &parcel);
    confirm_export(owner, pointer);
    expect(owner, BR_TRANSACTION_COMPLETE);
    const Message call = expect(manager, BR_TRANSACTION);
    return keep_handle(manager, &call);
}

uint32_t get_from_manager(Actor *holder, Actor *manager, uint32_t managers_handle) {
    const Message call = begin_call(holder, manager, 0, NULL);
    free_buffer(manager, &call);
    const Message reply =
        end_call(manager, holder, with_object(BINDER_TYPE_HANDLE, managers_handle));
    return keep_handle(holder, &reply);
}

uint32_t introduce(Actor *owner, Actor *holder, Actor *manager, binder_uintptr_t pointer) {
    const uint32_t managers_handle = give_to_manager(owner, manager, pointer, NODE_FLAGS);
    const uint32_t handle = get_from_manager(holder, manager, managers_handle);
    put_handle(manager, BC_RELEASE, managers_handle);
    return handle;
}

Held new_held(void) {
    Held held = {new_manager(), new_process("owner"), 0};
    held.handle = give_to_manager(held.owner, held.manager, NODE, NODE_FLAGS);
    return held;
}

static long euid_task(Actor *self) {
    return seteuid(0) < 0 ? -errno : or_errno(seteuid((uid_t)self->number));
}

void set_euid(Actor *actor, uid_t uid) {
    note("%s becomes user %u", actor->name, uid);
    assert_int_equal(actor_run(actor, euid_task, uid, NULL), 0);
}

struct binder_freeze_info *freeze_request(const Actor *target, bool frozen, uint32_t timeout_ms) {
    return SHARE(struct binder_freeze_info, (uint32_t)target->pid, frozen, timeout_ms);
}

void freeze(Actor *freezer, const Actor *target, bool frozen) {
    note("%s %s %s", freezer->name, frozen ? "freezes" : "thaws", target->name);
    assert_int_equal(control(freezer, BINDER_FREEZE, freeze_request(target, frozen, 0)), 0);
}

static long pipe_task(Actor *self) {
    return or_errno(pipe2(self->pointer, O_CLOEXEC));
}

Pipe open_pipe(Actor *actor) {
    int *fds = share(NULL, 2 * sizeof(int));
    assert_int_equal(actor_run(actor, pipe_task, 0, fds), 0);
    return (Pipe){fds[0], fds[1]};
}

static long close_task(Actor *self) {
    return or_errno(close((int)self->number));
}

long close_fd(Actor *actor, int fd) {
    note("%s closes a descriptor", actor->name);
    return actor_run(actor, close_task, fd, NULL);
}

static long duplicate_task(Actor *self) {
    return or_errno(dup((int)self->number));
}

long duplicate_fd(Actor *actor, int fd) {
    return actor_run(actor, duplicate_task, fd, NULL);
}

static long inode_task(Actor *self) {
    struct stat status;
    return fstat((int)self->number, &status) < 0 ? -errno : (long)status.st_ino;
}

long inode_of(Actor *actor, int fd) {
    return actor_run(actor, inode_task, fd, NULL);
}

static long read_byte_task(Actor *self) {
    char byte;
    return or_errno(read((int)self->number, &byte, 1));
}

void expect_last_writer(Actor *actor, Pipe pipe) {
    assert_int_equal(close_fd(actor, pipe.writing), 0);
    actor_begin(actor, read_byte_task, pipe.reading, NULL);
    assert_int_equal(actor_finish(actor, "every copy of a pipe's writing end to be closed"), 0);
}
