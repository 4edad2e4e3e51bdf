/*
 * The handle store holds a second handle to every object in a servicemanager's journal. On the
 * kernel's driver nothing else would keep those objects alive, or find them again, once the manager
 * has died. If the store dies instead, the manager fills the next one.
 *
 * The calls have no interface token. A key is an ObjectKey's `open` and `serial`, as two i64. The
 * store runs on through an upgrade, so none of this may change.
 */
#pragma once

/*
 * To handle 0: the node's token, and the store's object. Before it replies, the manager gets what
 * it wants and puts all that it holds. The store then drops the rest.
 */
enum {
    STORE_ATTACH = 0x00b20001
};

typedef enum StoreCode {
    STORE_PUT = 1, /* a key and an object */
    STORE_GET,     /* a key; the reply is the object, or the status is BM_NAME_NOT_FOUND */
    STORE_DROP,    /* a key */
} StoreCode;
