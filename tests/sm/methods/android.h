/*
 * Android's wire formats, written down a second time and apart from the product's tables and
 * encoders, and a client that speaks them to the manager of world.h.
 *
 * A format has a letter for each item, which takes the arguments in brackets:
 *
 *     T  the servicemanager's token     t  a token (descriptor)
 *     i  an i32 (value)                 s  a String16 (ASCII text, or NULL)
 *     h  a listed handle (number)       n  a null binder
 *     m  the manager's own object       v  a stability word, if the release has one (level)
 *     e  AIDL's "no exception" word     p  a dump priority, if the release has one (value)
 */
#pragma once

#include "lib/testing.h"
#include "sm/methods/world.h"
#include "sm/releases.h"

typedef struct Client {
    const Android *android;
    uint32_t policy;
    uint32_t marker;
    Caller caller;
} Client;

enum {
    VENDOR = 3,
    SYSTEM = 12,
    VINTF = 63,
    TEST_SECONDS = 120,
};

/* Who makes the calls below, and the latest one's answer. */
extern Client client;
extern int reply_status;
extern FlatWriter reply;

/* Starts the world, with a client of Android 16 that is root, and keeps the log for assert_logged.
 */
void begin(const char *conf);
void begin_in(Domain domain, const char *conf);
int end(void **state);
#define TEST(function) cmocka_unit_test_teardown(function, end)

void become(const char *release, pid_t pid, uid_t uid);

void ask(uint32_t code, const char *format, ...);
/* Sends what one of the product's encoders wrote, and empties it. */
void ask_written(uint32_t code, FlatWriter *request);
/* Adds a service of level SYSTEM and priority 8, whatever comes of it. */
void add(const char *name, uint32_t handle);
/* The handle that the client's check gives: 0 for the manager, -1 for none. */
int find(const char *name);

void assert_bytes(const FlatWriter *actual, const char *format, ...);
#define assert_reply(...) (assert_int_equal(reply_status, 0), assert_bytes(&reply, __VA_ARGS__))
#define assert_added() assert_reply("i", 0)
/* The exception, or the legacy protocol's status of -1. */
void assert_thrown(int32_t exception);
/* The parcel of the next oneway call, which must be for that handle, with code 1. */
const FlatWriter *take_call(uint32_t handle);
#define assert_no_call() assert_null(world_take_call())
/* How many lines of the log hold the text. */
int count_logged(const char *text);
#define assert_logged(text) assert_int_not_equal(count_logged(text), 0)
