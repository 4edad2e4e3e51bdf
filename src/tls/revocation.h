/*
 * The revocation lists in `crl`. There is one rule: a certificate is revoked if any list that its
 * issuer signed names its serial. Nothing else in a list counts: not its dates, its scope, its
 * extensions or the reason for an entry. OpenSSL's own check is not used, because it consults only
 * one list for each issuer, and refuses everybody when it dislikes that list.
 */
#pragma once

#include "base/buffer.h"
#include "base/fault.h"
#include "tls/certificate.h"

typedef struct Revocations {
    STACK_OF(X509_CRL) * lists;
    /* A list that cannot be applied, but that is not meant to shut out any peer of this node. */
    Fault useless;
    /* A list that is applied, but that the operator should look at. */
    Fault warning;
} Revocations;

/*
 * `authorities` are those in `ca`, and `known` are the same with the node's own chain. Fails,
 * naming the list, if leaving it out could admit a revoked peer. Needs revocations_deinit even so.
 */
int revocations_load(Revocations *revocations, const Buffer *file, const char *path,
                     const Certificates *authorities, const Certificates *known, Fault *fault);
void revocations_deinit(Revocations *revocations);

/* `issuer` has signed `certificate`. */
bool revocations_name(const Revocations *revocations, const X509 *certificate, const X509 *issuer);
