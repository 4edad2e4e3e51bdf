/*
 * What a program's file says about the way to give it the binder devices. Nothing here allocates
 * memory, since the child of a vfork asks too.
 */
#pragma once

#include <limits.h>
#include <stdbool.h>

typedef enum ExecutableKind {
    EXECUTABLE_ORDINARY,   /* it calls glibc, or nothing is known of it */
    EXECUTABLE_PRIVILEGED, /* setuid, setgid or with capabilities: neither way reaches it */
    EXECUTABLE_STATIC,     /* or of another word size: the preload library is not loaded */
    EXECUTABLE_OTHER_LIBC, /* its loader would fail on the preload library */
    EXECUTABLE_RAW,        /* it loads glibc, but makes binder's system calls by itself */
} ExecutableKind;

/* Looks for it as execvp does. Returns 0 or -ENOENT. */
int executable_find(char path[PATH_MAX], const char *name);

/* A script counts as its interpreter, whose path then replaces `path`. */
ExecutableKind executable_classify(char path[PATH_MAX]);

/* Whether the file names a binder device, or holds the number of BINDER_WRITE_READ. */
bool executable_mentions_binder(const char *path);
