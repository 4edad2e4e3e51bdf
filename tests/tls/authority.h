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
} Request;

/* Without an issuer it signs itself. */
Identity identity_issue(const Identity *issuer, Request request);
void identity_deinit(Identity *identity);

/* These append PEM. `revoked` may be NULL. */
void identity_put_certificate(const Identity *identity, Buffer *pem);
void identity_put_key(const Identity *identity, Buffer *pem);
void identity_put_crl(const Identity *issuer, const Identity *revoked, long next_update_seconds,
                      Buffer *pem);
