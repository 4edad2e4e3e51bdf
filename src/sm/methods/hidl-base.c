#include "sm/methods/hidl-base.h"
#include "base/text.h"
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    HASH_SIZE = 32,
    ARCHITECTURE_64_BIT = 1,
    ARCHITECTURE_32_BIT = 2,
};

typedef struct HidlDebugInfo {
    int32_t pid;
    uint32_t padding;
    uint64_t pointer;
    int32_t architecture;
    uint32_t end_padding;
} HidlDebugInfo;

static const char *const chain[] = {HIDL_MANAGER(2), HIDL_MANAGER(1), HIDL_MANAGER(0), HIDL_BASE};

/* Android identifies each frozen interface by the SHA-256 of its definition. */
static const char *const hashes[ARRAY_SIZE(chain)] = {
    "6f3a8a3fd4bfbd02e4e61c732d2df616ff69434a1ed83cda337303adc6d714df",
    "0b94dc876f749ed24a98f61c41d46ad75a27511163f1968a084213a33c684ef6",
    "85394f8a0d15e7fb2ee45c52d1fb8b8fd3c13c333e63c78c4aa1ff86840cf6dc",
    "ec7fd79ed02dfa85bc499426adae3ebe23ef0524f3cd6957139324b83b18ca4c",
};

static void write_hashes(FlatWriter *reply) {
    uint8_t *byte = hidl_write_vector(reply, ARRAY_SIZE(hashes), HASH_SIZE).bytes;
    for (size_t i = 0; i < ARRAY_SIZE(hashes) && byte; i++)
        for (const char *digits = hashes[i]; *digits; digits += 2)
            *byte++ = text_hex_byte(digits);
}

/* The object's address is left out, since it would help an attacker. */
static void write_debug_info(FlatWriter *reply) {
    const HidlDebugInfo info = {.pid = getpid(),
                                .architecture = sizeof(void *) == 8 ? ARCHITECTURE_64_BIT
                                                                    : ARCHITECTURE_32_BIT};
    uint8_t *bytes = hidl_write_buffer(reply, sizeof info).bytes;
    if (bytes)
        memcpy(bytes, &info, sizeof info);
}

int hidl_base_serve(uint32_t code, FlatWriter *reply) {
    switch (code) {
    case HIDL_INTERFACE_CHAIN:
        hidl_write_strings(reply, chain, ARRAY_SIZE(chain));
        return 0;
    case HIDL_INTERFACE_DESCRIPTOR:
        hidl_write_string(reply, chain[0]);
        return 0;
    case HIDL_GET_HASH_CHAIN:
        write_hashes(reply);
        return 0;
    case HIDL_GET_DEBUG_INFO:
        write_debug_info(reply);
        return 0;
    case HIDL_PING:
    case HIDL_DEBUG:
    case HIDL_NOTIFY_SYSPROPS_CHANGED:
    case HIDL_SET_INSTRUMENTATION:
        return 0;
    default:
        return BM_UNKNOWN_TRANSACTION;
    }
}
