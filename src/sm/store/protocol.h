/*
 * The kernel's driver refuses calls to handle 0 while no process has it, and lets go of a process's
 * handles when it dies. So a small process that outlives the servicemanagers does both for them:
 * the handle store has handle 0 and relays its calls, and it holds a second handle to every object
 * in the journal. If the store dies instead, the manager fills the next one.
 *
 * The calls have no interface token, and all are two-way. A key is an ObjectKey's `open` and
 * `serial`, as two i64. The store runs on through an upgrade, so none of this may change.
 */
#pragma once

#include <stdint.h>

/*
 * To handle 0, with the node's token. The reply begins with an object of the store's. The manager
 * then gets what it wants, puts all that it holds, and sends STORE_SERVE. -EPERM: it is another
 * user's.
 */
enum {
    STORE_ATTACH = 0x00b20001
};

typedef enum StoreCode {
    STORE_PUT = 1, /* a key and an object */
    STORE_GET,     /* a key; the reply is the object, or the status is BM_NAME_NOT_FOUND */
    STORE_DROP,    /* a key */
    /* An object. The reply is its strong count without the store, an i32. Only handle 0 may ask. */
    STORE_COUNT,
    /*
     * The object that takes relayed calls, and the one that stands for handle 0 in its replies.
     * The store drops what has not been put since STORE_ATTACH.
     */
    STORE_SERVE,
} StoreCode;

/* A relayed call keeps its code. Its data is followed by the caller's label, and then by this. */
typedef struct RelayTrailer {
    uint32_t data_size;
    uint32_t label_size; /* with its NUL, or 0; the data and the label are each padded to 4 bytes */
    int32_t pid;
    uint32_t uid;
} RelayTrailer;
