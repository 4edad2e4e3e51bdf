/* The inside of a parcel: its bytes, and the references and descriptors that they stand for. */
#pragma once

#include "client/ipc/internal.h"

typedef enum ParcelKind {
    PARCEL_WRITTEN,
    PARCEL_RECEIVED, /* it reads a buffer of the driver's, and owns the descriptors in it */
    PARCEL_VIEW,     /* it reads another parcel, in a call to a local object */
} ParcelKind;

typedef struct Caller {
    pid_t pid;
    uid_t uid;
    const char *label;
    bool waits;
} Caller;

typedef struct Thrown {
    int32_t exception;
    int32_t service_error;
    const char *message;
} Thrown;

struct bm_parcel {
    bm_connection *connection; /* NULL if it can hold no objects */
    ParcelKind kind;
    bool sensitive; /* received with TF_CLEAR_BUF */
    FlatForm own_form;
    FlatForm *form; /* a reply's is its request's, so it follows what reading that reveals */
    FlatWriter writer;
    FlatReader reader;
    Buffer objects; /* of bm_object *: a reference to each that was written or read */
    struct Allocation *allocations;
    const bm_object *target; /* of a request that is being served */
    Caller caller;
    Thrown thrown;
};

/* For parcels on the stack, which hold no reference to the connection. */
void parcel_init(bm_parcel *parcel, bm_connection *connection, const FlatForm *form);
void parcel_init_received(bm_parcel *parcel, bm_connection *connection, const FlatForm *form,
                          const struct binder_transaction_data *transaction);
/* Leaves a written parcel empty and usable. A driver's buffer is for the caller to free. */
void parcel_clear(bm_parcel *parcel);

/* Takes over a reply's buffer. On failure, which gives NULL, it is freed. */
bm_parcel *parcel_new_reply(bm_connection *connection, const FlatForm *form,
                            const struct binder_transaction_data *transaction);

/* The whole content, from its start. */
FlatReader parcel_content(const bm_parcel *parcel);
/* Makes it the payload of a transaction. */
void parcel_attach(const bm_parcel *parcel, struct binder_transaction_data *transaction);

/* Memory that lasts as long as the parcel. A failure sticks. */
void *parcel_allocate(bm_parcel *parcel, size_t size);
/* The same, and `release` is given the memory as the parcel ends. */
typedef void ParcelRelease(void *memory);
void *parcel_allocate_with(bm_parcel *parcel, size_t size, ParcelRelease *release);
/* As UTF-8 that lasts as long as the parcel. Returns 0 or a status, which does not stick. */
int parcel_keep_string(bm_parcel *parcel, String16 string, const char **text);
