/* A node's certificate and key, whom it trusts, and the TLS settings made from them. */
#pragma once

#include "base/fault.h"
#include "config/handoff.h"
#include <openssl/ssl.h>

typedef STACK_OF(X509) Certificates;

typedef enum TlsRole {
    TLS_ROLE_CLIENT, /* dials */
    TLS_ROLE_SERVER,
} TlsRole;

typedef struct Credentials {
    SSL_CTX *context;
    Certificates *chain; /* the node's own certificate, then its intermediates */
    time_t expiry;       /* the first in that chain */
} Credentials;

/* Fails, saying why, for files that cannot work whatever the date and whoever the peer. */
int credentials_load(Credentials *credentials, const Settings *settings, Fault *fault);
void credentials_deinit(Credentials *credentials);

/* Whether peers with the same CA and CRL would accept this node's certificate now. */
bool credentials_check_own(const Credentials *credentials, const Config *config, Fault *fault);
bool credentials_share_certificate(const Credentials *a, const Credentials *b);

/*
 * Checks the chain, dates, revocations and purpose of a certificate shown in `role`; not its name.
 * Gives the time when it or one of its issuers expires, or 0 and the fault.
 */
time_t credentials_verify(const Credentials *credentials, X509 *certificate,
                          Certificates *intermediates, TlsRole role, Fault *fault);
