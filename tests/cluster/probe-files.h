/* CODE_FILES: the service keeps descriptors in slots, and does to them what a client asks. */
#pragma once

#include "cluster/probe.h"

enum {
    FILE_SLOTS = 9,
    HEAP_SIZE = 1 << 20,
};

typedef enum FileOp {
    OP_NOTHING,
    OP_CLOSE,
    OP_READ,      /* up to `a` bytes */
    OP_READ_ALL,  /* the pattern, to its end */
    OP_READ_PART, /* `a` bytes of the pattern from position `b`; then closes, if there is text */
    OP_WRITE,     /* `a` bytes of the request's text */
    OP_WRITE_AT,  /* the same, at position `b` */
    OP_READ_AT,   /* up to `a` bytes at position `b` */
    OP_WRITE_ALL, /* `a` bytes of the pattern */
    OP_SEEK,      /* to `a` */
    OP_TRUNCATE,  /* to `a` */
    OP_DESCRIBE,  /* its type, flags and size, as text */
    OP_SEND_BACK,
    OP_MAKE_HEAP, /* maps a memfd, seals it against future writes, and sends it */
    OP_POKE,      /* `a` bytes of the text, at position `b` of that heap */
    OP_POKE_LATER /* the same after the reply, once a byte can be read from the slot */
} FileOp;

/* A descriptor, if there is one, comes after it and is put in the slot first. */
typedef struct FileRequest {
    uint32_t op;
    uint32_t slot;
    int64_t a;
    int64_t b;
    char text[32];
} FileRequest;

/* Likewise. */
typedef struct FileAnswer {
    int64_t result; /* or a negative errno */
    char text[64];
} FileAnswer;

void describe_fd(int fd, FileAnswer *answer);
