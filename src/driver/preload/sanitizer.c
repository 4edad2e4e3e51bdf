/*
 * The options that let a sanitized program run with this library. They are in the environment too
 * (see attach.h), since a program may define these functions itself; they are here since a script
 * may overwrite the variables.
 */
#include "driver/preload/real.h"

#include "attach/attach.h"
#include <stddef.h>

/* A sanitizer calls these before it can run instrumented code, or the functions that it intercepts.
 */
#define UNSANITIZED __attribute__((no_sanitize("address", "thread", "undefined")))

enum {
    OPTIONS_SIZE = 4096
};

typedef const char *Defaults(void);
Defaults __asan_default_options;
Defaults __tsan_default_options;

/* Adds the defaults that a library of the program has, which ours would hide. */
UNSANITIZED static const char *add_hidden(char *options, size_t size, const char *function) {
    Defaults *next = (Defaults *)dlsym(RTLD_NEXT, function);
    const char *volatile hidden = next ? next() : NULL;
    for (size_t i = 0; hidden && hidden[i]; i++) {
        if (size + i + 1 == OPTIONS_SIZE)
            return hidden;
        options[size + i] = hidden[i];
    }
    return options;
}

INTERPOSED UNSANITIZED const char *__asan_default_options(void) {
    static char options[OPTIONS_SIZE] = ATTACH_ASAN_OPTION ":";
    return add_hidden(options, sizeof ATTACH_ASAN_OPTION, __func__);
}

INTERPOSED UNSANITIZED const char *__tsan_default_options(void) {
    static char options[OPTIONS_SIZE] = ATTACH_TSAN_OPTION ":";
    return add_hidden(options, sizeof ATTACH_TSAN_OPTION, __func__);
}
