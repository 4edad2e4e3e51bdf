#include "sm/table.h"
#include "base/clock.h"
#include "base/macros.h"
#include <sys/random.h>

/* Folds the full product, so that every bit of the result depends on the secret. */
static uint64_t mix(uint64_t a, uint64_t b) {
    const uint64_t low = (a & UINT32_MAX) * b;
    const uint64_t high = (a >> 32) * b;
    return (low ^ low >> 32) + (high << 32 | high >> 32);
}

unsigned table_hash(const void *key, size_t size) {
    static uint64_t secret[2];
    if (UNLIKELY(secret[1] == 0)) {
        if (getrandom(secret, sizeof secret, GRND_NONBLOCK) < 0) {
            secret[0] = clock_now();
            secret[1] = secret[0] * UINT64_C(0x9e3779b97f4a7c15);
        }
        secret[1] |= 1;
    }

    uint64_t state = secret[0] ^ size;
    for (size_t done = 0; done < size; done += sizeof state) {
        uint64_t word = 0;
        memcpy(&word, (const char *)key + done, MIN(sizeof word, size - done));
        state = mix(mix(state ^ word, secret[1]), secret[1]);
    }
    return (unsigned)(state ^ state >> 32);
}
