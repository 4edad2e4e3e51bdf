/*
 * What differs between Android's releases on the wire, as data: the interface token, the stability
 * word, and the codes and layouts of android.os.IServiceManager.
 */
#pragma once

#include "base/android-release.h"
#include <stdbool.h>
#include <stdint.h>

#define MANAGER_DESCRIPTOR "android.os.IServiceManager"

/* The third word of an interface token from Android 11. A receiver accepts only its own. */
enum {
    MARKER_SYSTEM = 0x53595354,
    MARKER_VENDOR = 0x564e4452,
};

/* A level, apart from any release's way of writing it. */
typedef enum Stability {
    STABILITY_NONE = 0, /* of a null binder, or from a release without levels */
    STABILITY_VENDOR = 3,
    STABILITY_SYSTEM = 12,
    STABILITY_VINTF = 63,
} Stability;

typedef enum StabilityForm {
    STABILITY_FORM_ABSENT,    /* no word follows a binder */
    STABILITY_FORM_PLAIN,     /* the word is the level */
    STABILITY_FORM_VERSIONED, /* the bytes are 1, 0, 0, level */
} StabilityForm;

/* How a look-up's reply holds the binder. */
typedef enum LookupForm {
    LOOKUP_FORM_BARE,
    LOOKUP_FORM_UNION,    /* in the Service union */
    LOOKUP_FORM_METADATA, /* in ServiceWithMetadata, in the Service union */
} LookupForm;

typedef enum Method {
    METHOD_GET_SERVICE,
    METHOD_GET_SERVICE2,
    METHOD_CHECK_SERVICE,
    METHOD_CHECK_SERVICE2,
    METHOD_ADD_SERVICE,
    METHOD_LIST_SERVICES,
    METHOD_REGISTER_FOR_NOTIFICATIONS,
    METHOD_UNREGISTER_FOR_NOTIFICATIONS,
    METHOD_IS_DECLARED,
    METHOD_GET_DECLARED_INSTANCES,
    METHOD_UPDATABLE_VIA_APEX,
    METHOD_GET_UPDATABLE_NAMES,
    METHOD_GET_CONNECTION_INFO,
    METHOD_REGISTER_CLIENT_CALLBACK,
    METHOD_TRY_UNREGISTER_SERVICE,
    METHOD_GET_SERVICE_DEBUG_INFO,
    METHOD_CHECK_SERVICE_ACCESS,
    METHOD_COUNT,
} Method;

typedef struct Dialect {
    Release release;
    uint32_t policy;
    StabilityForm stability_form;
    bool aidl;               /* replies start with an exception word; lists come whole */
    bool has_priority;       /* add carries a dump priority, and list a mask */
    bool has_stack_size;     /* an exception's message is followed by a stack-trace size */
    bool short_string8;      /* an empty String8 is its length word alone */
    LookupForm check_form;   /* of checkService */
    LookupForm service_form; /* of getService2 and checkService2 */
    /* The words before a token's descriptor: 1 policy, 2 and work source (-1), 3 and marker. */
    uint8_t token_words;
    uint8_t codes[METHOD_COUNT]; /* 0: the release has no such method */
} Dialect;

/* There is one Dialect for each release, so pointers can be compared. */
const Dialect *dialect_of(Release release);

/* Gives METHOD_COUNT for a code that the release does not have. */
Method dialect_method(const Dialect *dialect, uint32_t code);
LookupForm dialect_lookup_form(const Dialect *dialect, Method method);

/* The word that follows a binder, in a form that has one. A null binder's is STABILITY_NONE. */
uint32_t stability_to_word(StabilityForm form, Stability level);
/* The form that a word shows, and its level. Returns 0, or -EINVAL if it holds no known level. */
StabilityForm stability_form_of(uint32_t word);
int stability_from_word(uint32_t word, Stability *level);
