/*
 * An endpoint opened with ENDPOINT_DRIVEN, for a program that keeps many calls in flight from one
 * event loop. Its binder threads are virtual threads: each has a call stack and a queue as a thread
 * has, but no thread of the system, and never waits. The loop is:
 *
 *     endpoint_wake(endpoint);
 *     while (work comes, or spinning pays)
 *         while ((thread = endpoint_next_thread(endpoint)))
 *             virtual_thread_write_read(thread, ...);
 *     if (endpoint_sleep(endpoint, &deadline))
 *         wait for endpoint_fd(endpoint), the loop's other descriptors, or the deadline;
 *     if (that descriptor is readable)
 *         endpoint_notice(endpoint);
 *
 * Between wake and sleep neither side makes a system call for a call without objects. Sending
 * objects, and the first call to a process, wait for the broker's answer and for nobody else.
 */
#pragma once

#include "driver/endpoint/endpoint.h"

typedef struct EndpointThread VirtualThread;

/* Gives NULL when memory runs out. `owner` is the caller's, and comes back from
 * virtual_thread_owner. */
VirtualThread *virtual_thread_new(Endpoint *endpoint, void *owner);
/* As BINDER_THREAD_EXIT: the calls that it was serving get BR_DEAD_REPLY. */
void virtual_thread_free(VirtualThread *thread);
void *virtual_thread_owner(const VirtualThread *thread);

/*
 * As BINDER_WRITE_READ with O_NONBLOCK. A virtual thread whose read gave -EAGAIN counts as waiting:
 * with an empty call stack it is offered the process's work, otherwise only its own.
 */
int virtual_thread_write_read(VirtualThread *thread, struct binder_write_read *exchange);
/* As BINDER_GET_EXTENDED_ERROR, but a message that can never fit its receiver gives -EMSGSIZE. */
struct binder_extended_error virtual_thread_take_error(VirtualThread *thread);

/* Looks at the links, and returns a waiting virtual thread that now has something to read, or NULL.
 */
VirtualThread *endpoint_next_thread(Endpoint *endpoint);

/* The loop is running: senders need not ring. */
void endpoint_wake(Endpoint *endpoint);
/* Call whenever the descriptor is readable. */
void endpoint_notice(Endpoint *endpoint);
/*
 * The loop is about to wait; false means that work came and it must not. Lowers `*deadline`
 * (see clock_now) if the endpoint has housekeeping to do by then.
 */
bool endpoint_sleep(Endpoint *endpoint, uint64_t *deadline);

/* Gains the powers below. -EPERM: that is not the token which the broker was started with. */
int endpoint_claim_bridge(Endpoint *endpoint, const uint8_t token[BRIDGE_TOKEN_SIZE]);

/*
 * Kills one local object as if its process had died, and never waits. Calls to it that no virtual
 * thread has read get BR_DEAD_REPLY, and nothing more is read about it. Holders get their death
 * notices as the loop goes on, after all that was sent before. Do not send that pointer again.
 * -ENOENT: the driver does not know the pointer.
 */
int endpoint_retire_node(Endpoint *endpoint, binder_uintptr_t pointer);

/*
 * While set, new oneway calls to that object fail at their senders as when the oneway allowance is
 * spent. Those already accepted still arrive. It lasts while anybody holds the object.
 */
int endpoint_refuse_oneway(Endpoint *endpoint, binder_uintptr_t pointer, bool refuse);

/* The size of the receive map of the handle's owner, or 0 if that is not known. */
uint32_t endpoint_owner_map_size(Endpoint *endpoint, uint32_t handle);

/* The virtual thread's later calls and replies arrive with this sender_euid; (uid_t)-1 is the real
 * one. */
int virtual_thread_set_uid(VirtualThread *thread, uid_t uid);

/* While `*origin` is not NULL, a trace shows the calls that are sent as coming from that node. */
void endpoint_watch_origin(Endpoint *endpoint, const char *const *origin);
