/* What bindermeshd records of each file that it reads, so that the tools can see later changes. */
#pragma once

#include "config/config.h"

typedef struct Fingerprint {
    char digest[65]; /* SHA-256 of the content, in hex */
    char stamp[96];  /* inode, size and time, for those who may not read the content */
    bool is_public;  /* everyone may read the file, and so may know its digest */
} Fingerprint;

/* These return 0 or a negative errno. */

/* Fills in `stamp` and `is_public`. */
int fingerprint_stat(Fingerprint *fingerprint, const char *path);

/* These fill in `digest`. That of a conf file covers its settings, and not its comments. */
int fingerprint_bytes(Fingerprint *fingerprint, const Buffer *bytes);
int fingerprint_config(Fingerprint *fingerprint, const Config *config);
