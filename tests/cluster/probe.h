/*
 * The program that the cluster tests run: services, clients and a stand-in for a stock
 * servicemanager. It uses open, mmap, ioctl and the kernel's header, and nothing of bindermesh.
 * A client exits with 1, and says why, as soon as anything is not as binder has it.
 */
#pragma once

#include "conformance/raw.h"
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define CHECK(condition) ((condition) ? (void)0 : check_failed(__FILE__, __LINE__, #condition))
#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))

typedef struct flat_binder_object Flat;

enum {
    MAIN_OBJECT = 1, /* pointers above it are objects that were made on request */
    KEPT_SLOTS = 8,
    DOOMED_NUMBER = 0xd003ed, /* old-kernel.so fails a transaction that begins with it */
    STATUS_DEAD_OBJECT = -EPIPE,
    STATUS_FDS_NOT_ALLOWED = INT32_MIN + 7,
};

/* What every object of a probe answers. */
typedef enum Code {
    CODE_ECHO = 1, /* bytes -> the same */
    CODE_WHO,      /* -> Who */
    CODE_COUNTERS, /* -> Counters */
    CODE_MAKE,     /* -> a new object */
    CODE_RETURN,   /* object -> the object, then the Flat as it arrived, as plain data */
    CODE_KEEP,     /* object, slot */
    CODE_FETCH,    /* slot -> the object */
    CODE_DROP,     /* slot */
    CODE_ASK_KEPT, /* slot -> the result of a call to it, and Who */
    CODE_CHAIN,    /* objects: calls the first with the rest -> Who of each, the last first */
    CODE_BLOCK,    /* returns after the next CODE_UNBLOCK */
    CODE_UNBLOCK,
    CODE_COUNT,     /* a number, which must be the count of those before it */
    CODE_PRODUCE,   /* size -> so many bytes */
    CODE_WRITE,     /* fd, size: writes the pattern */
    CODE_READ,      /* fd -> how much of the pattern it holds, up to its end */
    CODE_CONVERSE,  /* socket: echoes until its end */
    CODE_OPEN,      /* size -> a pipe that gives so much of the pattern */
    CODE_GATHER,    /* a number, buffers and an array of descriptors -> the next number, the rest */
    CODE_COUNT_FD,  /* fd, a number as for CODE_COUNT, the size of the pattern that it must hold */
    CODE_OPEN_FILE, /* size -> a sealed file with so much of the pattern, and its offset at the end
                     */
    CODE_FILES,     /* see probe-files.h */
    CODE_MAKE_MANY, /* count -> so many new objects */
    CODE_DUMP = 0x5f444d50,
} Code;

typedef struct Who {
    char tag[16];
    uint64_t object;
    uint32_t thread;
    uint32_t caller_uid;
} Who;

typedef struct Counters {
    uint32_t strong; /* made objects that someone holds so */
    uint32_t weak;
    uint32_t deaths;
    uint32_t blocked;
    uint32_t counted;
} Counters;

/* The buffer that CODE_GATHER's other objects hang on. */
typedef struct Root {
    uint64_t text; /* the address of a second buffer */
    uint64_t text_size;
    int32_t fds[2];
} Root;

_Noreturn void check_failed(const char *file, int line, const char *condition);

/* `tag` is what Who reports. */
void probe_open(const char *tag);
/* The calling thread's. Calls that reach it are answered as a service does. */
RawThread *probe_thread(void);
Who probe_who(uint64_t object, uint32_t caller_uid);
void probe_handle(RawThread *thread, const RawReturn *item);
Counters probe_counters(void);
Flat probe_make_object(void);
/* A parcel of so many new objects, which lasts until the next one is made. */
RawTransaction probe_make_many(uint32_t count);
/* Starts a thread that serves, and lets the driver ask for more. */
void probe_start_pool(void);
void probe_start_thread(void *(*function)(void *), void *argument);

/* 0, an error of raw_call, or the transport status. The caller frees a reply after 0. */
int probe_try(const RawTransaction *call, RawTransaction *reply);
/* These must succeed. The first copies exactly `size` bytes of the reply, the second keeps it. */
void probe_ask(uint32_t handle, Code code, const RawParcel *parcel, void *answer, size_t size);
RawTransaction probe_call(uint32_t handle, Code code, const RawParcel *parcel);
void probe_free(const RawTransaction *received);
Counters counters_of(uint32_t handle);
/* Takes a reference on the first object of a reply, and frees that. */
Flat probe_take_object(const RawTransaction *reply);
void probe_count_reference(const Flat *object, bool adds);

RawParcel parcel_of_number(uint32_t number);
RawParcel parcel_of_object(const Flat *object, uint32_t number);
Flat flat_of_handle(uint32_t handle);
Flat object_at(const RawTransaction *transaction, size_t index);
uint32_t number_at(const RawTransaction *transaction, size_t offset);

/* In the servicemanager, as Android 9 asks. probe_find gives 0 for a name that is not there. */
uint32_t probe_find(const char *name);
/* Also gives 0 if the bridge makes no proxy for the name, as when it is stopping. */
uint32_t probe_find_if_bridged(const char *name);
uint32_t probe_need(const char *name);
void probe_register(const char *name, const Flat *object);

uint8_t pattern_byte(size_t position);
void pattern_write(int fd, size_t size);
/* A memfd that can be sealed. */
int pattern_file(size_t size);
/* Reads to the end, which must be the pattern from `position` on, and gives the size read. */
size_t pattern_read(int fd, size_t position);

void serve_files(const RawTransaction *call, RawParcel *reply);

/* A command's words after its name. */
typedef void Command(char **words);
Command command_serve, command_serve_without_fds, command_manager;
Command command_who, command_counters, command_hand, command_ask_kept, command_drop,
    command_unblock, command_echo, command_identity, command_weak, command_mourn, command_stability,
    command_alias;
Command command_send_many, command_fetch_many;
Command command_chain, command_flood, command_crowd, command_sizes, command_hang, command_steady,
    command_interrupted, command_mix, command_backlog, command_unwanted, command_bulky,
    command_count_on;
Command command_streams, command_copies, command_refusals, command_gather, command_spill,
    command_converse, command_doomed_arrays;
Command command_share, command_share_slowly, command_overfill, command_bequeath, command_raise;
