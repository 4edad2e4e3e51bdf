/* A growing byte buffer. All zeros is a valid empty one. */
#pragma once

#include "base/macros.h"
#include <stdint.h>

/* Bytes that belong to someone else. */
typedef struct WireBytes {
    const uint8_t *data;
    size_t size;
} WireBytes;

typedef struct Buffer {
    uint8_t *data;
    size_t size;
    size_t capacity;
} Buffer;

void buffer_deinit(Buffer *buffer);

/* These return 0, or -ENOMEM with the buffer unchanged. */
int buffer_reserve(Buffer *buffer, size_t extra);
int buffer_append(Buffer *buffer, const void *bytes, size_t size);
/* Leaves a NUL after the text, which `size` does not count. */
int buffer_printf(Buffer *buffer, const char *format, ...) PRINTF_LIKE(2, 3);

/* Drops the first `size` bytes. */
void buffer_consume(Buffer *buffer, size_t size);
