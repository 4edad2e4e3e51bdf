/* The files that we pretend to have in /dev, and how a path leads to one of them. */
#pragma once

#include "driver/abi.h"
#include <stdbool.h>

typedef enum NameKind {
    NAME_DEVICE,
    NAME_CONTROL,
    NAME_FEATURE,
    NAME_FOLDER,
    NAME_NOT_A_FOLDER, /* the path goes on after a file of ours */
} NameKind;

typedef struct Name {
    const char *path;
    NameKind kind;
    Domain domain;
} Name;

/* Where the path leads, with the arguments of fstatat; NULL if it is not ours. */
const Name *name_find_at(int folder, const char *path, int flags);
const Name *name_find(const char *path);
/* The name of the descriptor that a path such as /proc/self/fd/3 stands for, or NULL. */
const Name *name_find_link(const char *path);

/* A file that exists and has the right type, to take the name's other properties from. */
const char *name_stand_in(const Name *name);
/* For an inode and a minor number: differs among the names, and from those of real devices. */
unsigned name_number(const Name *name);
bool name_is_in_binderfs(const Name *name);

/* Returns a descriptor or a negative errno. `flags` are those of open. */
int name_open(const Name *name, int flags);
