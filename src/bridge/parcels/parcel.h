/*
 * A parcel between hosts: the data, then each scatter-gather buffer, then each copied file, every
 * one padded to 8 bytes. Wherever the driver's form has a handle, a pointer or a descriptor number
 * this one has zeros, and an attachment says what belongs there.
 */
#pragma once

#include "bridge/files/mirror/mirrors.h"
#include "bridge/objects/object.h"

typedef enum AttachmentKind {
    ATTACHMENT_OBJECT,
    ATTACHMENT_DESCRIPTOR,
    ATTACHMENT_FILE, /* a copy among the parcel's bytes */
} AttachmentKind;

typedef struct Attachment {
    AttachmentKind kind;
    int fd;      /* owned, or -1 */
    int kept_fd; /* likewise: a duplicate that outlasts parcel_drop_bytes */
    union {
        struct {
            Object *object; /* held; NULL for a dead one */
            bool strong;
            uint64_t key;      /* that the object had, if it came from a peer */
            uint64_t stand_in; /* the proxy that goes to the driver for a dead one, or 0 */
        };
        struct {
            uint64_t received_as;    /* the number of its SharedFd, if it came from a peer */
            Mirror *received_mirror; /* referenced, or NULL */
            DescriptorKind sent_as;  /* these two are for the parcel's destination */
            Mirror *sent_mirror;
            size_t size;       /* of a copy */
            uint64_t position; /* its file offset */
        };
    };
} Attachment;

typedef enum PlaceKind {
    PLACE_STRONG, /* a whole flat_binder_object */
    PLACE_WEAK,
    PLACE_FD,             /* the 16 bytes after the header of a binder_fd_object */
    PLACE_ARRAY_FD,       /* 4 bytes in a buffer */
    PLACE_POINTER,        /* the address in a binder_buffer_object */
    PLACE_PARENT_POINTER, /* its copy in the parent buffer, which the driver writes */
} PlaceKind;

/* Bytes that mean something on one host only. All but pointers take the attachments in order. */
typedef struct Place {
    PlaceKind kind;
    uint32_t position;
    uint32_t target; /* where a pointer's buffer starts */
} Place;

/* Stands in a list for a parcel, which may move. */
typedef struct ParcelWaiter {
    Waiter waiter;
    Waiter *owner;
} ParcelWaiter;

/* All zeros is an empty one. */
typedef struct Parcel {
    const uint8_t *bytes;
    uint8_t *owned; /* the same, or NULL while they are someone else's */
    size_t size;
    size_t data_size;
    size_t buffers_size;
    StabilityForm form; /* of the node that it came from */
    binder_size_t *offsets;
    size_t n_offsets;
    Place *places;
    size_t n_places;
    Attachment *attachments;
    size_t n_attachments;

    Sender sender;
    uint64_t moment; /* at which the bridge got it */
    Peer *payer;     /* referenced; whose share its descriptors count against */
    size_t n_charged;
    Peer *destination; /* referenced; that its descriptors are being prepared for, or NULL */
    bool is_unready;   /* see descriptors_prepare */
    ParcelWaiter *waiter;
    size_t n_unread;  /* its last so many files are not in its bytes yet */
    FileJob *reading; /* the first of those */
} Parcel;

void parcel_deinit(Parcel *parcel);
/* If an object in it cannot be passed on yet, has the waiter wait for that, and says so. */
bool parcel_wait_for_claims(const Parcel *parcel, Waiter *waiter);
/* Takes over `from`, which is left empty. */
void parcel_move(Parcel *to, Parcel *from);
/* Copies the bytes unless they are the parcel's own already. */
void parcel_keep(Parcel *parcel);
/* Keeps the attachments alone, and none of their descriptors. */
void parcel_drop_bytes(Parcel *parcel);

/* Nothing will resume whoever waits for it to be ready. */
void parcel_stop_waiting(Parcel *parcel);

/* The new attachment has no descriptor. */
Attachment *parcel_add_attachment(Parcel *parcel, AttachmentKind kind);
size_t parcel_count_attachments(const Parcel *parcel, AttachmentKind kind);
/* Counts one more descriptor, if the peer has room for it, until the parcel's are closed. */
bool parcel_charge_descriptor(Parcel *parcel, Peer *payer);
/*
 * Each gives NULL, or what is wrong. The first reads the offsets and sets `places` and
 * `buffers_size`; the second compares those with the attachments and the size.
 */
const char *parcel_find_places(Parcel *parcel);
const char *parcel_check_attachments(const Parcel *parcel);

/* Zeroes each place of a parcel that owns its bytes, but for the type of a binder. */
void parcel_scrub(Parcel *parcel);

static inline bool place_takes_attachment(const Place *place) {
    return place->kind != PLACE_POINTER && place->kind != PLACE_PARENT_POINTER;
}

static inline bool place_is_binder(const Place *place) {
    return place->kind == PLACE_STRONG || place->kind == PLACE_WEAK;
}

/* Where the first copied file starts. */
static inline size_t parcel_files_start(const Parcel *parcel) {
    return ALIGN_UP(parcel->data_size, 8) + parcel->buffers_size;
}
