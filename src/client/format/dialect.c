#include "client/format/dialect.h"
#include <errno.h>

/* The strict-mode bit that a release always sets. Nobody checks it. */
#define POLICY_UP_TO_9 UINT32_C(0x00400000)
#define POLICY_FROM_10 UINT32_C(0x80000000)

#define LEGACY(number, words, policy_bit, from_9)                                                  \
    [number] = {.release = (number),                                                               \
                .token_words = (words),                                                            \
                .policy = (policy_bit),                                                            \
                .has_priority = (from_9),                                                          \
                .has_stack_size = (from_9),                                                        \
                .short_string8 = true,                                                             \
                .codes = {1, 0, 2, 0, 3, 4}}

#define AIDL(number, stability, check, service, ...)                                               \
    [number] = {.release = (number),                                                               \
                .token_words = 3,                                                                  \
                .policy = POLICY_FROM_10,                                                          \
                .stability_form = STABILITY_FORM_##stability,                                      \
                .aidl = true,                                                                      \
                .has_priority = true,                                                              \
                .has_stack_size = true,                                                            \
                .check_form = LOOKUP_FORM_##check,                                                 \
                .service_form = LOOKUP_FORM_##service,                                             \
                .codes = {__VA_ARGS__}}

// clang-format off
static const Dialect dialects[RELEASE_COUNT] = {
    LEGACY(RELEASE_8,  1, POLICY_UP_TO_9, false),
    LEGACY(RELEASE_9,  1, POLICY_UP_TO_9, true),
    LEGACY(RELEASE_10, 2, POLICY_FROM_10, true),
    /*                stability  check     service   the codes, in the order of Method */
    AIDL(RELEASE_11,  PLAIN,     BARE,     BARE,     1,0,2,0,3,4,5,6,7, 0, 0, 0, 0, 8, 9, 0, 0),
    AIDL(RELEASE_12,  VERSIONED, BARE,     BARE,     1,0,2,0,3,4,5,6,7, 8, 9, 0, 0,10,11,12, 0),
    AIDL(RELEASE_13,  PLAIN,     BARE,     BARE,     1,0,2,0,3,4,5,6,7, 8, 9, 0,10,11,12,13, 0),
    AIDL(RELEASE_14,  PLAIN,     BARE,     BARE,     1,0,2,0,3,4,5,6,7, 8, 9,10,11,12,13,14, 0),
    AIDL(RELEASE_15A, PLAIN,     BARE,     BARE,     1,0,2,0,3,4,5,6,7, 8, 9,10,11,12,13,14, 0),
    AIDL(RELEASE_15B, PLAIN,     UNION,    UNION,    1,2,3,0,4,5,6,7,8, 9,10,11,12,13,14,15, 0),
    AIDL(RELEASE_15C, PLAIN,     METADATA, METADATA, 1,2,3,0,4,5,6,7,8, 9,10,11,12,13,14,15, 0),
    AIDL(RELEASE_16,  PLAIN,     BARE,     METADATA, 1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17),
};
// clang-format on

const Dialect *dialect_of(Release release) {
    return &dialects[release];
}

Method dialect_method(const Dialect *dialect, uint32_t code) {
    for (Method method = 0; code != 0 && method < METHOD_COUNT; method++)
        if (dialect->codes[method] == code)
            return method;
    return METHOD_COUNT;
}

LookupForm dialect_lookup_form(const Dialect *dialect, Method method) {
    if (method == METHOD_GET_SERVICE2 || method == METHOD_CHECK_SERVICE2)
        return dialect->service_form;
    return method == METHOD_CHECK_SERVICE ? dialect->check_form : LOOKUP_FORM_BARE;
}

uint32_t stability_to_word(StabilityForm form, Stability level) {
    return form == STABILITY_FORM_VERSIONED ? (uint32_t)level << 24 | 1 : (uint32_t)level;
}

StabilityForm stability_form_of(uint32_t word) {
    return (word & 0x00ffffff) == 1 ? STABILITY_FORM_VERSIONED : STABILITY_FORM_PLAIN;
}

int stability_from_word(uint32_t word, Stability *level) {
    const uint32_t value = stability_form_of(word) == STABILITY_FORM_VERSIONED ? word >> 24 : word;
    if (value != STABILITY_NONE && value != STABILITY_VENDOR && value != STABILITY_SYSTEM &&
        value != STABILITY_VINTF)
        return -EINVAL;
    *level = (Stability)value;
    return 0;
}
