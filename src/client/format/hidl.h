/*
 * The parcels and names of HIDL, the interface language of the hwbinder context.
 *
 * A string or a vector is a header in one scatter-gather buffer, whose first field points to the
 * elements in another. Errors stick, as in flat.h.
 */
#pragma once

#include "client/format/flat.h"

#define HIDL_BASE "android.hidl.base@1.0::IBase"

#define HIDL_MANAGER_PACKAGE "android.hidl.manager@"

#define HIDL_MANAGER(minor) HIDL_MANAGER_PACKAGE "1." #minor "::IServiceManager"

#define HIDL_RESERVED_CODE(a, b, c) (0x0f << 24 | (a) << 16 | (b) << 8 | (c))

/* The methods of IBase that travel. Every HIDL object has them. */
typedef enum HidlBaseCode {
    HIDL_PING = HIDL_RESERVED_CODE('P', 'N', 'G'),
    HIDL_INTERFACE_CHAIN = HIDL_RESERVED_CODE('C', 'H', 'N'),
    HIDL_INTERFACE_DESCRIPTOR = HIDL_RESERVED_CODE('D', 'S', 'C'),
    HIDL_NOTIFY_SYSPROPS_CHANGED = HIDL_RESERVED_CODE('S', 'Y', 'S'),
    HIDL_SET_INSTRUMENTATION = HIDL_RESERVED_CODE('I', 'N', 'T'),
    HIDL_GET_DEBUG_INFO = HIDL_RESERVED_CODE('R', 'E', 'F'),
    HIDL_DEBUG = HIDL_RESERVED_CODE('D', 'B', 'G'),
    HIDL_GET_HASH_CHAIN = HIDL_RESERVED_CODE('H', 'S', 'H'),
} HidlBaseCode;

enum {
    HIDL_MAX_CHAIN = 64, /* interfaces of one object */
};

/* A hidl_string or a hidl_vec. */
typedef struct HidlHeader {
    uint64_t pointer;
    uint32_t count;
    uint32_t owns_buffer;
} HidlHeader;

/* A scatter-gather buffer that has been written, and may still be filled in. */
typedef struct HidlBuffer {
    uint8_t *bytes; /* NULL after an error */
    size_t index;   /* among the parcel's objects */
} HidlBuffer;

void hidl_write_token(FlatWriter *writer, const char *interface);
/* Zeroed memory, for a struct. */
HidlBuffer hidl_write_buffer(FlatWriter *writer, size_t size);
/* These two fill in the header at `offset` of the parent. A vector's elements are zeroed. */
HidlBuffer hidl_embed_vector(FlatWriter *writer, HidlBuffer parent, size_t offset, size_t count,
                             size_t element_size);
void hidl_embed_string(FlatWriter *writer, HidlBuffer parent, size_t offset, const char *text);
HidlBuffer hidl_write_vector(FlatWriter *writer, size_t count, size_t element_size);
void hidl_write_string(FlatWriter *writer, const char *text);
void hidl_write_strings(FlatWriter *writer, const char *const *texts, size_t count);
/* The room that the driver needs for the scatter-gather buffers of a transaction. */
size_t hidl_buffers_size(const struct binder_transaction_data *transaction);

/* The interface that the request names, or NULL if it does not begin as HIDL's do. */
const char *hidl_read_token(FlatReader *reader);
/* The text lies in the parcel. It is "" after an error, and one with a NUL in it is an error. */
const char *hidl_read_string(FlatReader *reader);
/* Returns how many there are. More than `capacity` is an error. */
size_t hidl_read_strings(FlatReader *reader, const char **texts, size_t capacity);

/* Whether it has the form INTERFACE/INSTANCE, with no @ in the instance. */
bool hidl_name_is_valid(const char *name);
/* Whether it is in the package of the hwservicemanager, which is each node's own. */
bool name_is_hidl_manager(const char *name);
/* Where NAME ends in NAME or NAME@NODE. An @ before a slash, as of a HIDL version, is part of the
 * name. */
size_t name_length_before_node(const char *text);
