/*
 * The driver's seam without a driver. The test plays every local program: it owns the objects
 * behind the handles, holds proxies, and hears what the bridge sends. Misuse of the seam aborts.
 */
#pragma once

#include "base/list.h"
#include "bridge/drivers/driver.h"
#include <stdio.h>

#define REQUIRE(condition)                                                                         \
    ((condition)                                                                                   \
         ? (void)0                                                                                 \
         : (fprintf(stderr, "%s:%d: not so: %s\n", __FILE__, __LINE__, #condition), abort()))

enum {
    FAKE_HANDLES = 128,
    FAKE_DEPTH = 300,
};

typedef struct FakeHandle {
    int counts[2]; /* the bridge's: weak and strong */
    binder_uintptr_t cookie;
    bool is_dead;
} FakeHandle;

typedef struct FakeProxy {
    int holders[2];
    bool reported[2];
    bool is_retired;
    bool refuses_oneway;
} FakeProxy;

typedef struct FakeThread {
    DriverThread base;
    void *owner;
    List entry;
    List returns;
    bool is_waiting;
    bool is_accepting;
    int error;
    void *stack[FAKE_DEPTH]; /* the test's tags of the calls that are open on it */
    size_t depth;
} FakeThread;

typedef struct FakeDriver FakeDriver;
typedef struct binder_transaction_data_sg FakeTransaction;

struct FakeDriver {
    Driver base;
    /* The bridge calls a live handle. Returns a two-way call's tag; NULL says there is no room. */
    void *(*on_call)(FakeDriver *driver, FakeThread *thread, const FakeTransaction *call,
                     uid_t uid);
    /* It answers the call with this tag. `reply` is NULL if its thread has exited instead. */
    void (*on_reply)(FakeDriver *driver, void *tag, const FakeTransaction *reply);

    FakeHandle handles[FAKE_HANDLES];
    Buffer proxies; /* of FakeProxy, by number */
    List threads;
    List work;
    List notices;
    List buffers;
    int refusal; /* the extended error of a call that `on_call` refuses */
};

void fake_driver_init(FakeDriver *driver);
void fake_driver_deinit(FakeDriver *driver);
/* Whether the bridge holds no handle and no buffer. */
bool fake_driver_is_clear(const FakeDriver *driver);

/* Valid until the next proxy is first seen. */
FakeProxy *fake_proxy(FakeDriver *driver, uint64_t number);
void fake_hold(FakeDriver *driver, uint64_t number, bool strong, int change);
void fake_kill(FakeDriver *driver, uint32_t number);

/* These copy the parcel. `thread` is NULL unless the call is nested in one that the bridge made. */
void fake_call(FakeDriver *driver, FakeThread *thread, const struct binder_transaction_data *call,
               void *tag);
/* Ends the thread's topmost call; with BR_DEAD_REPLY if `reply` is NULL. */
void fake_reply(FakeThread *thread, const struct binder_transaction_data *reply);

struct flat_binder_object fake_handle_object(uint32_t handle, bool strong);
