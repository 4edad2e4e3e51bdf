/* Android's method codes and reply sizes, written down apart from the product's tables. */
#pragma once

#include <stdint.h>

typedef struct Codes {
    uint32_t get, get2, check, check2, add, list, subscribe, unsubscribe, is_declared, instances,
        via_apex, updatable, connection, client_callback, try_unregister, debug_info, access;
} Codes;

typedef struct Android {
    const char *name;
    int number;
    int check_size;   /* of checkService's reply; 24 for the legacy protocol */
    int service_size; /* of getService2's and checkService2's */
    Codes codes;
} Android;

enum {
    N_ANDROIDS = 11
};

extern const Android androids[N_ANDROIDS];

const Android *android_named(const char *name);
