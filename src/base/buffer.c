#include "base/buffer.h"
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

void buffer_deinit(Buffer *buffer) {
    free(buffer->data);
    *buffer = (Buffer){0};
}

int buffer_reserve(Buffer *buffer, size_t extra) {
    if (extra <= buffer->capacity - buffer->size)
        return 0;
    if (extra > SIZE_MAX / 2 - buffer->size)
        return -ENOMEM;
    const size_t capacity = MAX(buffer->size + extra, MAX(2 * buffer->capacity, 128));
    uint8_t *data = realloc(buffer->data, capacity);
    if (!data)
        return -ENOMEM;
    buffer->data = data;
    buffer->capacity = capacity;
    return 0;
}

int buffer_append(Buffer *buffer, const void *bytes, size_t size) {
    const int r = buffer_reserve(buffer, size);
    if (r < 0 || size == 0)
        return r;
    memcpy(buffer->data + buffer->size, bytes, size);
    buffer->size += size;
    return 0;
}

int buffer_printf(Buffer *buffer, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    const int length = vsnprintf(NULL, 0, format, arguments);
    va_end(arguments);
    if (length < 0 || buffer_reserve(buffer, (size_t)length + 1) < 0)
        return -ENOMEM;

    va_start(arguments, format);
    vsnprintf((char *)buffer->data + buffer->size, (size_t)length + 1, format, arguments);
    va_end(arguments);
    buffer->size += (size_t)length;
    return 0;
}

void buffer_consume(Buffer *buffer, size_t size) {
    if (size >= buffer->size) {
        buffer->size = 0;
        return;
    }
    buffer->size -= size;
    memmove(buffer->data, buffer->data + size, buffer->size);
}
