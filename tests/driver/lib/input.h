/* Takes a fuzzer's input apart. Past its end there are only zeros. */
#pragma once

#include "base/macros.h"
#include <stdint.h>
#include <stdio.h>
#include <string.h>

typedef struct Input {
    const uint8_t *data;
    size_t size;
} Input;

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#define REQUIRE(condition)                                                                         \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: not %s\n", __LINE__, #condition), abort()))

static inline void input_bytes(Input *input, void *to, size_t size) {
    const size_t given = MIN(size, input->size);
    memset(to, 0, size);
    memcpy(to, input->data, given);
    input->data += given;
    input->size -= given;
}

static inline uint8_t input_byte(Input *input) {
    uint8_t byte;
    input_bytes(input, &byte, sizeof byte);
    return byte;
}

/* Mostly below `usual`, where real ids and sizes lie, but it can be anything. */
static inline uint64_t input_number(Input *input, uint8_t usual) {
    uint64_t number = input_byte(input);
    if (number != UINT8_MAX)
        return number % usual;
    input_bytes(input, &number, sizeof number);
    return number;
}
