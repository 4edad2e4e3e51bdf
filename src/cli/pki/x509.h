/* Certificates and revocation lists in memory. A function that fails gives NULL or false. */
#pragma once

#include "tls/certificate.h"

typedef struct Signer {
    X509 *cert;
    EVP_PKEY *key;
} Signer;

EVP_PKEY *x509_make_key(void);
X509 *x509_make_ca(EVP_PKEY *key, int days);
/* It lasts `days`, or as long as the CA does if that is less. */
X509 *x509_make_node(const Signer *ca, const char *node, EVP_PKEY *key, int days);

/* A list needs x509_sign_crl before it is written, and again after each change. */
bool x509_is_revoked(X509_CRL *crl, X509 *cert);
bool x509_revoke(X509_CRL *crl, X509 *cert);
bool x509_sign_crl(const Signer *ca, X509_CRL *crl);
