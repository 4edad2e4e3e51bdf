/* What the tests on a stage have its two peers say, and how they read the bridge's answers. */
#pragma once

#include "bridge/lib/stage.h"
#include "bridge/objects/routes.h"
#include "lib/testing.h"

typedef struct Request {
    uint64_t slot;
    uint64_t chain;
    uint64_t hops;
    uint64_t attached;
    StabilityForm form;
    const void *bytes;
    size_t data_size;
    size_t size; /* 0 for `data_size` */
    binder_size_t offsets[2];
    size_t n_offsets;
} Request;

extern Stage *stage;
extern Session *first;
extern Session *second;
extern WireWriter writer;
extern pid_t calling_pid; /* of the local calls below */
extern uid_t calling_uid; /* of those with a descriptor */

int script_set_up(void **state);
int script_tear_down(void **state);
#define STAGED(test) cmocka_unit_test_setup_teardown(test, script_set_up, script_tear_down)

void begin(const uint64_t *numbers, size_t count, size_t n_more);
/* Starts a message with these numbers, after which `n_more` fields are to be written. */
#define BEGIN(n_more, ...)                                                                         \
    begin((const uint64_t[]){__VA_ARGS__},                                                         \
          sizeof((const uint64_t[]){__VA_ARGS__}) / sizeof(uint64_t), n_more)

void say(Session *session);
#define SAY(session, ...) (BEGIN(0, __VA_ARGS__), say(session))
void say_parcel(Session *session, MessageType type, Request request);
void say_name(Session *session, const char *name, Reference reference);

/* A grant of one of the sender's own objects. */
Reference own_object(uint64_t slot);
/* A proxy for an object that the peer offers under a new name, as a look-up would give it. */
uint64_t import_proxy(Session *session, Reference reference);
/* What a local object is given, when the peer passes it this reference. */
struct flat_binder_object pass(Session *session, Reference reference);

/* A local program calls the proxy. The second takes the descriptor. */
void call_with_bytes(uint64_t proxy, uint32_t flags, size_t size);
void call_with_fd(uint64_t proxy, uint32_t flags, int fd);
/* Runs the loop until the bridge has sent so many messages of that type. */
void await_count(const Session *session, MessageType type, size_t count);

/* Opens the latest message of that type, after the type. */
void open_last(WireReader *reader, const Session *session, MessageType type);
Reference last_named(const Session *session);

void assert_call_fails(Session *session, Request request, const char *reason);
/* Starts the next session. */
void assert_session_fails(Session *session, const char *reason);
/* Of the latest call that has failed. */
void assert_failure(const char *reason);
