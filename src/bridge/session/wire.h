/*
 * Writing and reading msgpack. Frames and messages are arrays of fields in a fixed order; later
 * versions add fields at the end, and a reader ignores those that it does not ask for.
 *
 * Both directions remember their first failure, so a caller handles all fields and checks once.
 */
#pragma once

#include "base/buffer.h"
#include <stdbool.h>

enum {
    WIRE_MAX_DEPTH = 8 /* arrays and maps inside one another, the outermost included */
};

/* All zeros is an empty writer. Keep one and reset it, and writing allocates nothing. */
typedef struct WireWriter {
    Buffer buffer;
    bool failed; /* memory ran out */
} WireWriter;

void wire_writer_deinit(WireWriter *writer);
void wire_writer_reset(WireWriter *writer);
WireBytes wire_writer_bytes(const WireWriter *writer);

/* The next `count` values are the array's. */
void wire_put_array(WireWriter *writer, size_t count);
void wire_put_uint(WireWriter *writer, uint64_t value);
void wire_put_bool(WireWriter *writer, bool value);
void wire_put_string(WireWriter *writer, const char *text);
void wire_put_bin(WireWriter *writer, const void *bytes, size_t size);
/* A bin whose `size` bytes follow by wire_put_raw, or as the tail of session_send. */
void wire_put_bin_header(WireWriter *writer, size_t size);
void wire_put_raw(WireWriter *writer, const void *bytes, size_t size);

/*
 * A cursor over one array. It allocates nothing, and what it returns points into the bytes that
 * were opened. After a failure every getter gives zero or empty and nothing is left. A reader for
 * an inner array reports its failures to the outermost one, which must not move meanwhile.
 */
typedef struct WireReader {
    const uint8_t *next;
    const uint8_t *end;
    uint32_t left;
    const char *error;
    struct WireReader *outer;
} WireReader;

/* Fails unless `bytes` are exactly one well-formed array within WIRE_MAX_DEPTH. */
void wire_open(WireReader *reader, WireBytes bytes);
/* NULL, or the first thing that was wrong, as a phrase for a log line. */
const char *wire_error(const WireReader *reader);
/* For the caller's own checks. `error` is a string constant. */
void wire_fail(WireReader *reader, const char *error);
/* The number of fields not yet read. A field that older senders lack is read only if not 0. */
uint32_t wire_left(const WireReader *reader);

uint64_t wire_get_u64(WireReader *reader);
uint32_t wire_get_u32(WireReader *reader);
bool wire_get_bool(WireReader *reader);
WireBytes wire_get_bin(WireReader *reader);
/* Copies a str and ends it with a NUL. Fails if it holds a NUL or does not fit. */
void wire_get_string(WireReader *reader, char *out, size_t out_size);
/* Opens the next field as an array of at most `max_count` values, and moves `reader` past it. */
void wire_get_array(WireReader *reader, WireReader *inner, uint32_t max_count);
