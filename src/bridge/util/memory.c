#include "bridge/util/memory.h"
#include "base/log.h"
#include <string.h>

void memory_exhausted(void) {
    log_error("out of memory");
    _exit(1);
}

static void *checked(void *memory) {
    if (!memory)
        memory_exhausted();
    return memory;
}

void *memory_zeroed(size_t size) {
    return checked(calloc(1, MAX(size, 1)));
}

void *memory_resize(void *memory, size_t size) {
    return checked(realloc(memory, MAX(size, 1)));
}

char *memory_copy_text(const char *text) {
    return checked(strdup(text));
}
