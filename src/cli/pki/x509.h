/* Certificates and revocation lists in memory. A function that fails gives NULL or false. */
#pragma once

#include "base/macros.h"
#include <openssl/x509.h>
#include <stdbool.h>

#define DEFINE_CLEANUP(Type, release)                                                              \
    static inline void release##_pointer(Type **pointer) { /* NOLINT(bugprone-macro-*) */          \
        release(*pointer);                                                                         \
    }
DEFINE_CLEANUP(X509, X509_free)
DEFINE_CLEANUP(X509_CRL, X509_CRL_free)
DEFINE_CLEANUP(EVP_PKEY, EVP_PKEY_free)
DEFINE_CLEANUP(BIO, BIO_free)
#define AUTO_CERT CLEANUP(X509_free_pointer)
#define AUTO_CRL CLEANUP(X509_CRL_free_pointer)
#define AUTO_KEY CLEANUP(EVP_PKEY_free_pointer)
#define AUTO_BIO CLEANUP(BIO_free_pointer)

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
