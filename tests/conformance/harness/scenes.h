/* Sequences of steps that many tests share. */
#pragma once

#include "conformance/harness/steps.h"

enum {
    NODE = 0x1000, /* pointers of nodes */
    OTHER_NODE = 0x2000,
    WATCH = 0x77, /* the cookie of a death or freeze request */
    /* Low byte of a node's flags, by which it asks for no priority of its own. */
    ANY_PRIORITY = 0x7f,
    NODE_FLAGS = ANY_PRIORITY | FLAT_BINDER_FLAG_ACCEPTS_FDS,
};

/* The fixture of every test. The second kills the actors, and fails if the driver leaks. */
int test_set_up(void **state);
int test_tear_down(void **state);

/* Makes the actor the context manager, with a node of these flags and the pointer 0. */
void become_manager(Actor *actor, uint32_t flags);
/* A new process that is the manager, with NODE_FLAGS. */
Actor *new_manager(void);
Actor *new_manager_with_map(size_t map_size);

/* Parcels of one item, in shared memory. */
RawParcel *with_u32(uint32_t value);
RawParcel *with_object(uint32_t type, binder_uintptr_t pointer_or_handle);
RawParcel *with_fd(int fd);
/* A local object gets NODE_FLAGS and its cookie. */
void add_object(RawParcel *parcel, uint32_t type, binder_uintptr_t pointer_or_handle);

/* A oneway call that the driver accepts; `deliver` also has the server read it. */
void post(Actor *client, uint32_t handle, uint32_t code, const RawParcel *parcel);
Message deliver(Actor *client, Actor *server, uint32_t handle, const RawParcel *parcel);
/* The server reads a call with this code, and frees it. */
void take_call(Actor *server, uint32_t code);

/* The halves of a two-way call with TF_ACCEPT_FDS. Each gives what arrived, not yet freed. */
Message begin_call(Actor *client, Actor *server, uint32_t handle, const RawParcel *parcel);
Message end_call(Actor *server, Actor *client, const RawParcel *parcel);
/* A whole empty call; both buffers are freed. Gives the call as the server saw it. */
RawTransaction round_trip(Actor *client, Actor *server, uint32_t handle);

/* The owner reads BR_INCREFS and BR_ACQUIRE for a node, and acknowledges them. */
void confirm_export(Actor *owner, binder_uintptr_t pointer);
/* The owner reads BR_RELEASE and BR_DECREFS. */
void expect_released(Actor *owner, binder_uintptr_t pointer);
/* Takes a strong count on the handle that is the message's first object, and frees the buffer. */
uint32_t keep_handle(Actor *holder, const Message *message);

/* These give a handle on which the new holder has one strong count, and no weak one. */
uint32_t give_to_manager(Actor *owner, Actor *manager, binder_uintptr_t pointer, uint32_t flags);
uint32_t get_from_manager(Actor *holder, Actor *manager, uint32_t managers_handle);
/* Through the manager, which then lets go. */
uint32_t introduce(Actor *owner, Actor *holder, Actor *manager, binder_uintptr_t pointer);

/* The manager is the only holder of the owner's NODE, with one strong count. */
typedef struct Held {
    Actor *manager;
    Actor *owner;
    uint32_t handle;
} Held;

Held new_held(void);

/* The process must have begun as root. */
void set_euid(Actor *actor, uid_t uid);

struct binder_freeze_info *freeze_request(const Actor *target, bool frozen, uint32_t timeout_ms);
void freeze(Actor *freezer, const Actor *target, bool frozen);

/* Descriptors in an actor. */
typedef struct Pipe {
    int reading;
    int writing;
} Pipe;

Pipe open_pipe(Actor *actor);
long close_fd(Actor *actor, int fd);
long duplicate_fd(Actor *actor, int fd);
/* The inode behind a descriptor, or -EBADF. */
long inode_of(Actor *actor, int fd);
/* Closes the writing end, and waits until no copy of it is left anywhere. */
void expect_last_writer(Actor *actor, Pipe pipe);
