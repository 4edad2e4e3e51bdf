/* What every well-behaved process of a test answers, and the one that has handle 0. */
#pragma once

#include "driver/lib/client.h"

typedef enum ServiceCode {
    SERVICE_ECHO = 1,    /* replies with the bytes and objects that it got */
    SERVICE_WHO,         /* replies with a Witness */
    SERVICE_PRIVATE,     /* replies with PRIVATE_OBJECT, whose calls the board counts */
    SERVICE_KEEP,        /* keeps the first object, if that is a handle */
    SERVICE_GIVE,        /* replies with the one kept last */
    SERVICE_RELAY,       /* calls that one with the code in its data; replies with the result */
    SERVICE_NOTIFY_KEPT, /* sends it a oneway call; replies with the result */
    SERVICE_HOLD,        /* waits for the board's gate, then echoes */
    SERVICE_NOTE,        /* starts with a Numbered, which must be its sender's next */
    SERVICE_CODE_END,
} ServiceCode;

enum {
    PRIVATE_OBJECT = 0x5ec000
};

typedef struct Witness {
    int32_t pid;
    uint32_t uid;
    int32_t thread; /* that served the call */
    int32_t nice;   /* of that thread */
} Witness;

typedef struct Numbered {
    uint32_t sender;
    uint32_t number;
} Numbered;

RawHandler service_handle;
/* For pthread_create: a looper that serves until client_interrupt, or the death of the broker. */
void *service_loop(void *argument);

/* Starts site.service with so many loopers, and waits until it has handle 0. */
void service_start(unsigned loopers);
/* A cmocka setup: a site and a service with two loopers. */
int service_set_up(void **state);
/* A Role that has handle 0 keep its object, counts itself `ready`, and serves for ever. */
Role service_be_kept;

Witness service_ask_who(RawThread *thread, uint32_t handle);

/* Starts a client that holds PRIVATE_OBJECT. */
void bystander_start(void);
/* That client and a newcomer are both served, and nobody has reached the object. */
void bystander_check(void);
