/* Certificates for tests, good and bad. Functions fail the test rather than return an error. */
#pragma once

#include "base/buffer.h"
#include <openssl/x509.h>
#include <stdbool.h>

typedef struct Identity {
    X509 *certificate;
    EVP_PKEY *key;
} Identity;

typedef struct Request {
    const char *subject;
    const char *names;   /* the subjectAltName, as "DNS:alpha"; NULL: none */
    const char *purpose; /* the extendedKeyUsage; NULL: none */
    bool is_authority;
    unsigned rsa_bits;  /* 0: P-256 */
    long start_seconds; /* from now; 0: an hour ago */
    long end_seconds;   /* from now; 0: in a day */
    const char *curve;  /* NULL: P-256 */
    EVP_PKEY *key;      /* NULL: a new one */
    long serial;        /* 0: one that no other has */
    bool has_key_ids;
} Request;

/* What a revocation list may say besides serials. */
typedef enum ListQuirk {
    LIST_KEY_ID = 1 << 0,
    LIST_EXPIRED = 1 << 1,
    LIST_NOT_YET_VALID = 1 << 2,
    LIST_DELTA = 1 << 3,
    LIST_INDIRECT = 1 << 4,
    LIST_ONLY_AUTHORITIES = 1 << 5,
    LIST_UNKNOWN_CRITICAL = 1 << 6,
    LIST_ENTRIES_ON_HOLD = 1 << 7,
    LIST_ENTRIES_REMOVED = 1 << 8,
    LIST_ENTRIES_UNKNOWN_CRITICAL = 1 << 9,
    LIST_ENTRIES_OF_ANOTHER = 1 << 10,
    LIST_QUIRKS_END = 1 << 11,
} ListQuirk;

typedef struct ListRequest {
    long serials[5]; /* up to a 0 */
    unsigned quirks;
    long number; /* a higher one is also dated later */
} ListRequest;

/* Without an issuer it signs itself. */
Identity identity_issue(const Identity *issuer, Request request);
void identity_deinit(Identity *identity);
long identity_serial(const Identity *identity);

/* These append PEM. `revoked` may be NULL; a negative `next_update_seconds` makes a stale list. */
void identity_put_certificate(const Identity *identity, Buffer *pem);
void identity_put_key(const Identity *identity, Buffer *pem);
void identity_put_crl(const Identity *issuer, const Identity *revoked, long next_update_seconds,
                      Buffer *pem);
void identity_put_list(const Identity *issuer, ListRequest request, Buffer *pem);
