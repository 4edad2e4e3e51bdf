/*
 * Types and functions for programs that use code from bindermesh-aidl.
 *
 * A value that you receive is freed with the parcel that it came in. A value that you send is never
 * freed for you.
 */
#pragma once

#include <bindermesh/object.h>
#include <bindermesh/parcel.h>

/* Describes an AIDL type. For a parcelable or union NAME, the generated code defines NAME_type. */
typedef struct bm_type bm_type;

/*
 * The call that a handler is serving. Pass `request` to bm_caller_uid to learn who is calling, and
 * pass `reply` to bm_parcel_throw to answer with an exception.
 */
typedef struct bm_incoming {
    void *userdata;
    bm_connection *connection;
    bm_parcel *request;
    bm_parcel *reply;
} bm_incoming;

/*
 * An AIDL array or List is a struct with the fields `items` and `count`. A @nullable array is null
 * when `items` is NULL and `count` is 0. Each line below defines such a struct, and gives its name
 * and the type of its items.
 */
#define BM_DEFINE_ARRAY(name, Item)                                                                \
    typedef struct name {                                                                          \
        Item const *items;                                                                         \
        size_t count;                                                                              \
    } name

BM_DEFINE_ARRAY(bm_bool_array, bool);
BM_DEFINE_ARRAY(bm_byte_array, uint8_t);
BM_DEFINE_ARRAY(bm_char_array, uint16_t);
BM_DEFINE_ARRAY(bm_int_array, int32_t);
BM_DEFINE_ARRAY(bm_long_array, int64_t);
BM_DEFINE_ARRAY(bm_float_array, float);
BM_DEFINE_ARRAY(bm_double_array, double);
BM_DEFINE_ARRAY(bm_string_array, const char *);
BM_DEFINE_ARRAY(bm_object_array, bm_object *);
BM_DEFINE_ARRAY(bm_fd_array, int);

/*
 * A ParcelableHolder, which is a field that can hold a parcelable of any type. A holder that is all
 * zeros is empty. To put a parcelable of the type NAME in it, set `type` to &NAME_type and `value`
 * to the parcelable's address. In a holder that you received, `name` says which type it holds. You
 * can send such a holder on without reading it.
 */
typedef struct bm_holder {
    const bm_type *type;
    const void *value;
    const char *name;
    /* Private: where the received value is in its parcel. */
    bm_parcel *parcel;
    size_t start;
    size_t end;
} bm_holder;

/*
 * Reads the parcelable in a holder into `value`. Returns BM_NAME_NOT_FOUND if the holder is empty,
 * and BM_BAD_TYPE if it holds a different type.
 * It allocates in the parcel that the holder came in, so only one thread may call it at a time.
 */
BM_API int bm_holder_get(const bm_holder *holder, const bm_type *type, void *value);

/*
 * These make a parcel the owner of zeroed memory, of a copy of a string, of your reference to an
 * object, or of your file descriptor. Freeing the parcel frees what it owns. A handler's results
 * are sent after the handler has returned, so a handler uses these functions to make the reply own
 * its results. On failure they return NULL or -1, and bm_parcel_error reports the failure.
 */
BM_API void *bm_parcel_alloc(bm_parcel *owner, size_t count, size_t size);
BM_API const char *bm_parcel_strdup(bm_parcel *owner, const char *text);
BM_API bm_object *bm_parcel_adopt_object(bm_parcel *owner, bm_object *object);
BM_API int bm_parcel_adopt_fd(bm_parcel *owner, int fd);

/*
 * These fill a value with its defaults, write a value to a parcel, and read one from a parcel. For
 * a parcelable or union NAME, prefer the generated NAME_init, NAME_write and NAME_read, whose
 * arguments the compiler can check.
 */
BM_API void bm_value_init(const bm_type *type, void *value);
BM_API int bm_value_write(bm_parcel *parcel, const bm_type *type, const void *value);
BM_API int bm_value_read(bm_parcel *parcel, const bm_type *type, void *value);

/*
 * Makes a deep copy of a value, as the generated NAME_copy does. The parcel `owner` owns all that
 * the copy points to. `copy` and `value` may be the same address.
 */
BM_API int bm_value_copy(bm_parcel *owner, const bm_type *type, const void *value, void *copy);

/* The rest is for generated code, and libbindermesh(3) leaves it out. */

enum {
    BM_CODE_INTERFACE_VERSION = 0x00ffffff,
    BM_CODE_INTERFACE_HASH = 0x00fffffe,
    BM_CODE_DESCRIPTION = 0x5f49444c /* the reply is the interface's AIDL, as an array of lines */
};

typedef enum bm_kind {
    BM_KIND_BOOL,
    BM_KIND_BYTE,
    BM_KIND_CHAR,
    BM_KIND_INT,
    BM_KIND_LONG,
    BM_KIND_FLOAT,
    BM_KIND_DOUBLE,
    BM_KIND_STRING,
    BM_KIND_OBJECT,
    BM_KIND_FD,
    BM_KIND_PARCEL_FD,
    BM_KIND_HOLDER,
    BM_KIND_ARRAY,
    BM_KIND_FIXED_ARRAY,
    BM_KIND_POINTER, /* to a parcelable, union or fixed array that may be null */
    BM_KIND_PARCELABLE,
    BM_KIND_UNION
} bm_kind;

/* Flags of types and interfaces. */
enum {
    BM_NULLABLE = 1 << 0,
    BM_VINTF = 1 << 1,
    BM_PLAIN = 1 << 2 /* a parcelable or union that points to nothing, and holds no descriptor */
};

typedef struct bm_field {
    const char *name;
    const bm_type *type;
    size_t offset;
    const void *initial; /* its default, if it states one */
} bm_field;

struct bm_type {
    bm_kind kind;
    unsigned flags;
    size_t size;
    const bm_type *element; /* of an array or pointer; for a union, its tag, at offset 0 */
    size_t count;           /* of fields, or of a fixed array's elements */
    const bm_field *fields;
    const char *name; /* of a parcelable or union, with its package */
};

#define BM_TYPE(which, options, bytes, inner, length)                                              \
    (&(const bm_type){BM_KIND_##which, options, bytes, inner, length, NULL, NULL})
#define BM_TYPE_BOOL BM_TYPE(BOOL, 0, sizeof(bool), NULL, 0)
#define BM_TYPE_BYTE BM_TYPE(BYTE, 0, 1, NULL, 0)
#define BM_TYPE_CHAR BM_TYPE(CHAR, 0, 2, NULL, 0)
#define BM_TYPE_INT BM_TYPE(INT, 0, 4, NULL, 0)
#define BM_TYPE_LONG BM_TYPE(LONG, 0, 8, NULL, 0)
#define BM_TYPE_FLOAT BM_TYPE(FLOAT, 0, 4, NULL, 0)
#define BM_TYPE_DOUBLE BM_TYPE(DOUBLE, 0, 8, NULL, 0)
#define BM_TYPE_STRING(flags) BM_TYPE(STRING, flags, sizeof(char *), NULL, 0)
#define BM_TYPE_OBJECT(flags) BM_TYPE(OBJECT, flags, sizeof(bm_object *), NULL, 0)
#define BM_TYPE_FD(flags) BM_TYPE(FD, flags, sizeof(int), NULL, 0)
#define BM_TYPE_PARCEL_FD(flags) BM_TYPE(PARCEL_FD, flags, sizeof(int), NULL, 0)
#define BM_TYPE_HOLDER(flags) BM_TYPE(HOLDER, flags, sizeof(bm_holder), NULL, 0)
#define BM_TYPE_ARRAY(flags, element) BM_TYPE(ARRAY, flags, sizeof(bm_byte_array), element, 0)
#define BM_TYPE_FIXED_ARRAY(Type, count, element)                                                  \
    BM_TYPE(FIXED_ARRAY, 0, sizeof(Type), element, count)
#define BM_TYPE_POINTER(element) BM_TYPE(POINTER, BM_NULLABLE, sizeof(void *), element, 0)

typedef enum bm_direction {
    BM_IN = 1 << 0,
    BM_OUT = 1 << 1,
    BM_INOUT = BM_IN | BM_OUT,
    BM_OUT_ARRAY = BM_OUT | 1 << 2 /* the request holds its length */
} bm_direction;

typedef struct bm_argument {
    const char *name;
    bm_direction direction;
    const bm_type *type;
} bm_argument;

/* Calls one member of a table of handlers. `values` has the address of each argument. */
typedef int bm_method_handler(const void *handlers, bm_incoming *call, void *const *values);

typedef struct bm_method {
    const char *name;
    uint32_t code;
    unsigned flags; /* of bm_transact */
    size_t count;
    const bm_argument *arguments; /* the return value, if there is one, comes first */
    bm_method_handler *serve;
} bm_method;

typedef struct bm_interface {
    const char *descriptor;
    unsigned flags;
    int32_t version;  /* 0: it has none */
    const char *hash; /* or NULL */
    size_t count;
    const bm_method *methods;
    const char *const *description; /* lines, and then NULL */
} bm_interface;

/* As bm_object_new. The interface and the handlers must outlive the object. */
BM_API bm_object *bm_interface_new(bm_connection *connection, const bm_interface *interface,
                                   const void *handlers, void *userdata, unsigned flags);

/*
 * As bm_call. Results are stored only on success, and belong to *reply. `reply` may be NULL if no
 * result that is asked for holds a string, array, pointer, object or descriptor.
 */
BM_API int bm_invoke(bm_object *object, const char *descriptor, const bm_method *method,
                     const void *const *values, bm_parcel **reply);
