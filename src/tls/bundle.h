/* What one file of [tls] holds. It may be PEM, DER, PKCS#7 or PKCS#12, whatever its name. */
#pragma once

#include "base/fault.h"
#include "config/handoff.h"
#include "tls/certificate.h"

typedef struct Bundle {
    Certificates *certificates; /* in the file's order */
    STACK_OF(X509_CRL) * lists;
    EVP_PKEY *key; /* the first one */
    bool has_other_key;
    bool is_locked; /* a part is encrypted, and the passphrase does not open it */
    bool is_pkcs12;
    bool lost_certificate; /* one is damaged */
    bool lost_list;        /* one is damaged, or may hide in bytes that could not be read */
} Bundle;

/* `passphrase` holds a passphrase file, and may be NULL. Needs bundle_deinit. 0 or -ENOMEM. */
int bundle_read(Bundle *bundle, const Buffer *file, const Buffer *passphrase);
void bundle_deinit(Bundle *bundle);

/* For `ca` or `cert`. NULL, with the fault, unless there is at least one and all are whole. */
Certificates *bundle_load_certificates(const Settings *settings, TlsFile file, Fault *fault);
/* NULL, with the fault, if `key` has none or it stays encrypted. */
EVP_PKEY *bundle_load_key(const Settings *settings, Fault *fault);

/* `what` names the file's role; OpenSSL's reason, if it has one, is added. Returns -EINVAL. */
int bundle_refuse(Fault *fault, const char *what, const char *path, const char *problem);
