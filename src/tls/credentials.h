/* A node's certificate and key, whom it trusts, and the TLS settings made from them. */
#pragma once

#include "tls/trust.h"
#include <openssl/ssl.h>

typedef struct Credentials {
    SSL_CTX *context;
    Certificates *chain; /* the node's own certificate, then its intermediates */
    time_t expiry;       /* the first in that chain */
    Trust trust;
} Credentials;

/* Fails, saying why, for files that cannot work whatever the date and whoever the peer. */
int credentials_load(Credentials *credentials, const Settings *settings, Fault *fault);
/* The certificate and key alone, which is enough for self_check_key. */
int credentials_load_identity(Credentials *credentials, const Settings *settings, Fault *fault);
void credentials_deinit(Credentials *credentials);

bool credentials_share_certificate(const Credentials *a, const Credentials *b);
