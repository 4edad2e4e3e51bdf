/*
 * The main program of the round trips; see random.h. Parcels are written here with the plain
 * bm_parcel_write functions, so that the codec is held against something other than itself.
 */
#include "aidl/json/json.h"
#include "aidl/random.h"
#include "client/typed/codec.h"
#include <math.h>
#include <string.h>

enum {
    ROUNDS = 25,
    MAX_DEPTH = 3,
};

typedef struct Trip {
    uint64_t random;
    bm_connection *connection;
    AidlSchema *schema;
    const AidlMember *method;
    bm_object *forwarder;
    Forwarding forwarding;
    bm_parcel *request; /* that the target expects, or NULL for any */
    bm_parcel *reply;   /* that it gives */
    uint64_t reply_seed;
    unsigned arrivals;
} Trip;

static void require(const Trip *trip, bool condition, const char *what) {
    if (condition)
        return;
    fprintf(stderr, "%s.%s: %s (%s)\n", trip->method->owner->full_name, trip->method->name, what,
            bm_last_error());
    _exit(1);
}

static void write_string(Trip *trip, bm_parcel *parcel) {
    static const uint16_t characters[][2] = {{'a'},    {0},      {'"'},           {0x9b},
                                             {0xd55c}, {0xfffd}, {0xd83d, 0xde00}};
    uint16_t units[10];
    size_t count = 0;
    for (unsigned i = random_below(&trip->random, 5); i > 0; i--) {
        const uint16_t *character = characters[random_below(&trip->random, ARRAY_SIZE(characters))];
        memcpy(units + count, character, sizeof characters[0]);
        count += character[1] ? 2 : 1;
    }
    bm_parcel_write_utf16(parcel, units, count);
}

static void write_random(Trip *trip, bm_parcel *parcel, const AidlType *type, unsigned depth);

static void write_array(Trip *trip, bm_parcel *parcel, const AidlType *type, unsigned depth) {
    const uint64_t bytes = random_next(&trip->random);
    const size_t count = type->length ? type->table.count : depth < MAX_DEPTH ? bytes % 6 : 0;
    if (type->element->table.kind == BM_KIND_BYTE) {
        bm_parcel_write_bytes(parcel, &bytes, count);
        return;
    }
    bm_parcel_write_i32(parcel, (int32_t)count);
    for (size_t i = 0; i < count; i++)
        write_random(trip, parcel, type->element, depth + 1);
}

static void write_record(Trip *trip, bm_parcel *parcel, const AidlDeclaration *record,
                         unsigned depth) {
    if (record->form == AIDL_UNION) {
        const unsigned tag = random_below(&trip->random, (unsigned)record->table.count);
        const AidlMember *field = record->fields;
        for (unsigned i = 0; i < tag; i++)
            field = field->next;
        bm_parcel_write_i32(parcel, 1);
        bm_parcel_write_i32(parcel, (int32_t)tag);
        write_random(trip, parcel, field->type, depth + 1);
        return;
    }
    const size_t mark = bm_parcel_write_begin(parcel);
    AIDL_FOR_EACH (field, record->fields)
        write_random(trip, parcel, field->type, depth + 1);
    bm_parcel_write_end(parcel, mark);
}

static void write_random(Trip *trip, bm_parcel *parcel, const AidlType *type, unsigned depth) {
    const int64_t bits = (int64_t)random_next(&trip->random);
    const bool null = (type->table.flags & BM_NULLABLE) && (depth >= MAX_DEPTH || bits % 3 == 0);
    const bm_kind kind = type->table.kind;
    if (kind == BM_KIND_OBJECT)
        bm_parcel_write_object(parcel, null ? NULL : trip->forwarder);
    else if (null)
        bm_parcel_write_i32(parcel, kind == BM_KIND_POINTER && !type->element->length ? 0 : -1);
    else if (kind == BM_KIND_LONG)
        bm_parcel_write_i64(parcel, bits);
    else if (kind == BM_KIND_FLOAT)
        bm_parcel_write_float(parcel, bits % 9 == 0 ? -INFINITY : (float)bits / 3e17F);
    else if (kind == BM_KIND_DOUBLE)
        bm_parcel_write_double(parcel, (double)bits / 3e17);
    else if (kind < BM_KIND_LONG)
        bm_parcel_write_i32(
            parcel, (int32_t[]){bits & 1, (int8_t)bits, (uint16_t)bits, (int32_t)bits}[kind]);
    else if (kind == BM_KIND_STRING)
        write_string(trip, parcel);
    else if (kind == BM_KIND_HOLDER)
        bm_parcel_write_raw(parcel, (int32_t[]){1, 0, 0}, 3 * sizeof(int32_t));
    else if (kind == BM_KIND_POINTER)
        write_random(trip, parcel, type->element, depth);
    else if (type->element)
        write_array(trip, parcel, type, depth);
    else
        write_record(trip, parcel, type->declaration, depth);
}

static void write_request(Trip *trip, bm_parcel *request) {
    AIDL_FOR_EACH (argument, trip->method->arguments) {
        if (argument->direction == BM_OUT_ARRAY)
            bm_parcel_write_i32(request, (int32_t)random_below(&trip->random, 4) -
                                             !!(argument->type->table.flags & BM_NULLABLE));
        else if (argument->direction & BM_IN)
            write_random(trip, request, argument->type, 0);
    }
}

/* Each time the same, for one reply_seed. */
static void write_reply(const Trip *original, bm_parcel *reply) {
    Trip trip = *original;
    trip.random = trip.reply_seed;
    bm_parcel_write_i32(reply, BM_EX_NONE);
    if (trip.method->type)
        write_random(&trip, reply, trip.method->type, 0);
    AIDL_FOR_EACH (argument, trip.method->arguments)
        if (argument->direction & BM_OUT)
            write_random(&trip, reply, argument->type, 0);
}

static WireBytes bytes_of(const bm_parcel *parcel) {
    return (WireBytes){bm_parcel_data(parcel), bm_parcel_size(parcel)};
}

static bool are_equal(const bm_parcel *a, const bm_parcel *b) {
    return bm_parcel_size(a) == bm_parcel_size(b) &&
           memcmp(bm_parcel_data(a), bm_parcel_data(b), bm_parcel_size(a)) == 0;
}

static int on_arrival(void *userdata, uint32_t code, bm_parcel *request, bm_parcel *reply) {
    Trip *trip = userdata;
    require(trip, code == trip->method->table.code, "the code has changed");
    require(trip, bm_caller_waits(request) != trip->method->oneway, "oneway has changed");
    require(trip, !trip->request || are_equal(request, trip->request), "the request has changed");
    write_reply(trip, reply);
    trip->arrivals++;
    return 0;
}

static int send_through(Trip *trip, const bm_parcel *request) {
    AUTO_PARCEL bm_parcel *reply = NULL;
    const bm_method *method = &trip->method->table;
    const int r = bm_transact(trip->forwarder, method->code, request, &reply, method->flags);
    require(trip, !reply || are_equal(reply, trip->reply), "the reply has changed");
    bm_parcel_free(trip->forwarding.reply);
    trip->forwarding.reply = NULL;
    return r;
}

/* As the command line does it, with the tables of the front end. */
static void send_as_json(Trip *trip) {
    const AidlMember *method = trip->method;
    json_auto_t *decoded = aidl_decode_request(trip->schema, method, bytes_of(trip->request));
    AUTO_FREE char *text = aidl_json_text(decoded, trip->random % 2);
    require(trip, text, "the request gives no JSON");
    if (strstr(text, "\"binder\""))
        return;
    json_auto_t *json = json_loads(text, JSON_ALLOW_NUL, NULL);
    AUTO_PARCEL bm_parcel *owner = bm_parcel_new(trip->connection, NULL);
    AUTO_PARCEL bm_parcel *reply = NULL;
    JsonReader reader = {.schema = trip->schema, .owner = owner};
    void **values = aidl_values_new(method, owner);
    size_t index = method->type ? 1 : 0;
    AIDL_FOR_EACH (argument, method->arguments) {
        const json_t *value = json_object_get(json, argument->name);
        const bool read =
            !value || (argument->direction & BM_IN ? aidl_from_json : aidl_length_from_json)(
                          &reader, argument->type, value, values[index]);
        require(trip, read, reader.error);
        index++;
    }
    const int r = bm_invoke(trip->forwarding.target, method->owner->descriptor, &method->table,
                            (const void *const *)values, &reply);
    require(trip, r == 0, "the call from JSON failed");
    json_auto_t *results = aidl_values_to_json(trip->schema, method, BM_OUT, values);
    json_auto_t *expected = aidl_decode_reply(trip->schema, method, bytes_of(trip->reply));
    require(trip, json_equal(results, expected), "the results differ as JSON");
}

/* A spoilt request may mean something else, but a short one must never reach the handler. */
static void send_spoilt(Trip *trip, const bm_parcel *request, size_t token_size) {
    const size_t words = (bm_parcel_size(request) - token_size) / 4;
    if (words == 0)
        return;
    const size_t at = token_size + 4 * random_below(&trip->random, (unsigned)words);
    const unsigned arrivals = trip->arrivals;
    AUTO_PARCEL bm_parcel *spoilt = bm_parcel_new(trip->connection, NULL);
    bm_parcel_write_raw(spoilt, bm_parcel_data(request), at);
    send_through(trip, spoilt);
    require(trip, trip->arrivals == arrivals, "a short request was served");
    bm_parcel_write_i32(
        spoilt, (int32_t[]){-2, -1, 0, 2, 8, 1000, INT32_MAX}[random_below(&trip->random, 7)]);
    bm_parcel_write_raw(spoilt, bytes_of(request).data + at + 4, bm_parcel_size(request) - at - 4);
    send_through(trip, spoilt);
}

static void make_trip(Trip *trip) {
    AUTO_PARCEL bm_parcel *request =
        bm_parcel_new(trip->connection, trip->method->owner->descriptor);
    AUTO_PARCEL bm_parcel *reply = bm_parcel_new(trip->connection, NULL);
    const size_t token_size = bm_parcel_size(request);
    const unsigned arrivals = trip->arrivals;
    trip->reply_seed = random_next(&trip->random);
    write_request(trip, request);
    write_reply(trip, reply);
    trip->request = request;
    trip->reply = reply;
    require(trip, send_through(trip, request) == 0 && trip->arrivals == arrivals + 1,
            "the call failed");
    send_as_json(trip);
    trip->request = NULL;
    send_spoilt(trip, request, token_size);
}

/* The front end's layout and defaults must be the C compiler's, or `call` would differ from C. */
static void compare_tables(const Trip *trip, const bm_type *ours, const bm_type *theirs,
                           unsigned depth) {
    require(trip,
            ours->kind == theirs->kind && ours->size == theirs->size &&
                ours->count == theirs->count && ours->flags == theirs->flags,
            "the tables differ");
    if (depth > MAX_DEPTH)
        return;
    if (ours->element && ours->kind != BM_KIND_UNION)
        compare_tables(trip, ours->element, theirs->element, depth + 1);
    for (size_t i = 0; ours->name && i < ours->count; i++) {
        const bm_field *a = &ours->fields[i];
        const bm_field *b = &theirs->fields[i];
        require(trip, a->offset == b->offset && !a->initial == !b->initial, "the fields differ");
        compare_tables(trip, a->type, b->type, depth + 1);
        AUTO_PARCEL bm_parcel *first = bm_parcel_new(NULL, NULL);
        AUTO_PARCEL bm_parcel *second = bm_parcel_new(NULL, NULL);
        require(trip,
                !a->initial ||
                    (bm_value_write(first, a->type, a->initial) == 0 &&
                     bm_value_write(second, b->type, b->initial) == 0 && are_equal(first, second)),
                "the defaults differ");
    }
}

static unsigned try_interface(bm_connection *connection, const Forwarder *forwarder,
                              uint64_t seed) {
    const bm_interface *interface = forwarder->interface;
    CLEANUP(buffer_deinit) Buffer text = {0};
    for (const char *const *line = interface->description; *line; line++)
        buffer_printf(&text, "%s\n", *line);
    AUTO_SCHEMA AidlSchema *schema = aidl_schema_new();
    aidl_add_text(schema, "description", (const char *)text.data, text.size);
    if (!aidl_resolve(schema)) {
        fprintf(stderr, "%s\n", aidl_error(schema));
        _exit(1);
    }
    Trip trip = {.random = seed, .connection = connection, .schema = schema};
    AUTO_OBJECT bm_object *target = bm_object_new(connection, "", on_arrival, &trip, BM_OBJECT_RAW);
    AUTO_OBJECT bm_object *object =
        bm_interface_new(connection, interface, forwarder->handlers, &trip.forwarding, 0);
    trip.forwarder = object;
    trip.forwarding.target = target;
    const bm_method *generated = interface->methods;
    for (trip.method = aidl_files(schema)->declarations->methods; !trip.method->implicit;
         trip.method = trip.method->next, generated++) {
        for (size_t i = 0; i < generated->count; i++)
            compare_tables(&trip, trip.method->table.arguments[i].type,
                           generated->arguments[i].type, 0);
        for (unsigned round = 0; round < ROUNDS; round++)
            make_trip(&trip);
    }
    return trip.arrivals;
}

int main(int argc, char **argv) {
    AUTO_DISCONNECT bm_connection *connection = NULL;
    if (argc != 2 || bm_connect(&connection) < 0)
        return 2;
    unsigned calls = 0;
    uint64_t seed = strtoull(argv[1], NULL, 10);
    for (const Forwarder *forwarder = forwarders; forwarder->interface; forwarder++)
        calls += try_interface(connection, forwarder, seed++);
    printf("%u calls arrived\n", calls);
    return 0;
}
