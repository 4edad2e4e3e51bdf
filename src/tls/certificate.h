/* What a certificate says. */
#pragma once

#include "config/config.h"
#include <openssl/x509.h>
#include <time.h>

/* How the names of the roots begin that `bindermesh cert init` makes. */
#define OWN_ROOT_PREFIX "bindermesh CA "

enum {
    CERTIFICATE_LABEL_SIZE = 128
};

typedef STACK_OF(X509) Certificates;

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

/* Only a DNS subjectAltName counts, whole and in any letter case. Wildcards match nothing. */
bool certificate_names(const X509 *certificate, const char *node);

/* How many of the listed peers it names; `*peer` is one of them, or NULL. */
size_t certificate_find_peers(const X509 *certificate, const Config *config,
                              const PeerConfig **peer);

/* For messages: its first DNS name, else its subject. Returns `out`. */
char *certificate_label(const X509 *certificate, char *out, size_t size);

time_t certificate_time(const ASN1_TIME *time);

/* By name and signature. */
bool certificate_is_issued_by(X509 *certificate, const X509 *issuer);

/*
 * Moves the certificate that best fits the node and its key, which may be NULL, to the front. It
 * drops the node's others, such as the one that was renewed.
 */
void certificates_put_own_first(Certificates *chain, const char *node, const EVP_PKEY *key);

/* When the first of them expires. */
time_t certificates_expiry(const Certificates *chain);
void certificates_free(Certificates **certificates);
