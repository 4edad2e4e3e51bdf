/*
 * The steps that tests are made of. Each has one actor do one thing with the driver, and fails the
 * test if that goes wrong; those that return a `long` give the result or a negative errno instead.
 */
#pragma once

#include "conformance/harness/actor.h"
#include "conformance/harness/commands.h"

#define BINDER_PATH "/dev/binder"

/* Tests name nodes by small numbers; each one's cookie follows from its pointer. */
#define COOKIE_OF(pointer) ((binder_uintptr_t)(pointer) + UINT64_C(0xc00c1e0000000000))

/* Opening and closing */

/* Opens and maps, and makes that the actor's `device`. The thread stays new to the driver. */
void open_device(Actor *actor, const char *path, int flags, size_t map_size);
void unmap_device(Actor *actor);
/* Unmaps, too. */
void close_device(Actor *actor);
/* A process, or one more thread, that has sent BC_ENTER_LOOPER. */
Actor *new_process(const char *name);
Actor *new_process_on(const char *name, const char *path, size_t map_size);
Actor *new_looper(Actor *sibling, const char *name);
/* Kills a process that has one open, and waits until the driver has released it. */
void end_process(Actor *actor);

/* An ioctl. `argument` must be shared memory, or an address that is meant to be bad. */
long control(Actor *actor, unsigned long request, void *argument);
/* BINDER_WRITE_READ as a task, for actor_begin; `pointer` is the struct. */
Task write_read_task;

/* Writing */

/* Commands being put together, for tests of one write that holds several. */
typedef struct Commands {
    uint8_t bytes[512];
    size_t size;
} Commands;

void commands_add(Commands *commands, uint32_t command, const void *argument);
/* A shared struct for BINDER_WRITE_READ with these commands (NULL: none) and room to read. */
struct binder_write_read *new_exchange(const Commands *commands, size_t read_size);

/* Writes one command, which the driver must consume; try_put gives the ioctl's error instead. */
void put(Actor *actor, uint32_t command, const void *argument);
long try_put(Actor *actor, uint32_t command, const void *argument);
void put_handle(Actor *actor, uint32_t command, uint32_t handle);
void put_cookie(Actor *actor, uint32_t command, binder_uintptr_t cookie);
void put_node(Actor *actor, uint32_t command, binder_uintptr_t pointer);
void put_watch(Actor *actor, uint32_t command, uint32_t handle, binder_uintptr_t cookie);

/* raw_transaction on a shared copy of the parcel; and one of `size` patterned bytes. */
RawTransaction transaction_of(uint32_t handle, uint32_t code, uint32_t flags,
                              const RawParcel *parcel);
RawTransaction transaction_of_size(uint32_t handle, uint32_t flags, size_t size);
/* A call to handle 0 that is all objects of 24 bytes, which are in shared memory. */
RawTransaction transaction_of_objects(const void *objects, size_t count);
void send_call(Actor *actor, uint32_t handle, uint32_t code, uint32_t flags,
               const RawParcel *parcel);
void send_reply(Actor *actor, const RawParcel *parcel);

/* Reading. Steps see returns one by one, without BR_NOOP, however the reads divide them. */

typedef struct Message {
    uint32_t command;
    bool is_frozen;
    RawTransaction header;
    binder_uintptr_t label;
    RawParcel parcel; /* a copy of as much as fits */
    binder_uintptr_t pointer;
    binder_uintptr_t cookie;
} Message;

/* Starts a read that the next step of this actor, an `expect`, completes. Returns as it sleeps. */
void begin_waiting(Actor *actor);
Message expect(Actor *actor, uint32_t command);
void expect_node(Actor *actor, uint32_t command, binder_uintptr_t pointer);
void expect_cookie(Actor *actor, uint32_t command, binder_uintptr_t cookie);
/* A read with O_NONBLOCK: false on EAGAIN. */
bool try_next(Actor *actor, Message *message);
/* Without reading: false if nothing is left of the last read. */
bool next_already_read(Actor *actor, Message *message);
/*
 * On our driver a release or a call is on its way for a moment, and other senders see the room that
 * a call takes only once it has arrived. Waits until every earlier one has reached the actor.
 */
void settle(Actor *actor);
void expect_nothing(Actor *actor);
/* Exactly these returns, BR_NOOP included, in one read. All but BR_NOOP remain to be expected. */
void expect_read(Actor *actor, const uint32_t *commands, size_t count);
#define EXPECT_READ(actor, ...)                                                                    \
    expect_read(actor, (uint32_t[]){__VA_ARGS__}, ARRAY_SIZE(((uint32_t[]){__VA_ARGS__})))
/* Takes over the returns of a BINDER_WRITE_READ that the test made itself, to expect them. */
void adopt_returns(Actor *actor, const struct binder_write_read *exchange);

struct binder_extended_error take_error(Actor *actor);
/* The next return is this failure, and the extended error gives `error` as its cause. */
void expect_failure(Actor *actor, uint32_t command, int error);
void free_buffer(Actor *actor, const Message *message);

/* A shared copy of the actor's memory. */
void *peek(Actor *actor, binder_uintptr_t address, size_t size);
struct flat_binder_object object_in(const Message *message, size_t index);
