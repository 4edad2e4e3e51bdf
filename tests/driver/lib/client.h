/*
 * A well-behaved program: an endpoint, spoken to through raw.h. The tests are linked with
 * --wrap=ioctl, which leads raw.h's ioctl to the endpoint. A process has one at a time.
 */
#pragma once

#include "conformance/raw.h"
#include "driver/endpoint/endpoint.h"
#include "driver/lib/site.h"

/* Opens and maps. The thread is the caller's. */
RawThread client_open(void);
RawThread client_open_with(unsigned flags);
Endpoint *client_endpoint(void);
/* The same for a further thread. */
RawThread client_new_thread(void);
/* From now on every thread's reads and writes give -ESHUTDOWN. */
void client_interrupt(void);
void client_close(void);

/* These return what raw_call does. */
int client_call(RawThread *thread, uint32_t handle, uint32_t code, const RawParcel *parcel);
int client_notify(RawThread *thread, uint32_t handle, uint32_t code, const void *bytes,
                  size_t size);

/* Each of these asserts that all goes as it should. */
void client_echo(RawThread *thread, uint32_t handle, size_t size);
/* Sends a local object through SERVICE_ECHO, which takes the broker's help both ways. */
void client_echo_object(RawThread *thread, binder_uintptr_t pointer);
void client_echo_fd(RawThread *thread);
/* Asks handle 0 for an object, with SERVICE_PRIVATE or SERVICE_GIVE, and keeps the handle. */
uint32_t client_fetch(RawThread *thread, uint32_t code);
/* Has handle 0 keep a local object. */
void client_deposit(RawThread *thread, binder_uintptr_t pointer);
void client_watch(RawThread *thread, uint32_t handle, binder_uintptr_t cookie);
void client_await_death(RawThread *thread, binder_uintptr_t cookie);
