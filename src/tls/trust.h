/* Whom a node trusts: the certificates in `ca`, less those in `crl`. This needs no private key. */
#pragma once

#include "config/handoff.h"
#include "tls/revocation.h"

enum {
    TLS_SECURITY_LEVEL = 2 /* 112 bits: RSA from 2048, no SHA-1 */
};

typedef enum TlsRole {
    TLS_ROLE_CLIENT, /* dials */
    TLS_ROLE_SERVER,
} TlsRole;

typedef struct Trust {
    X509_STORE *store;
    Certificates *authorities;
    Certificates *known; /* borrows the authorities and the node's own chain */
    Revocations revocations;
} Trust;

/* `own_chain` must outlive the trust. Needs trust_deinit even if it fails. */
int trust_init(Trust *trust, const Settings *settings, Certificates *own_chain, Fault *fault);
/* Adds the lists in `crl`, if there is one. */
int trust_load_revocations(Trust *trust, const Settings *settings, Fault *fault);
/* Harmless on all zeros. */
void trust_deinit(Trust *trust);

/*
 * Checks the chain, dates, revocations and purpose of a certificate shown in `role`; not its name.
 * Gives the time when it or one of its issuers expires, or 0 and the fault.
 */
time_t trust_verify(const Trust *trust, X509 *certificate, Certificates *intermediates,
                    TlsRole role, Fault *fault);

/* Whether peers with the same trust would accept this chain now, in each role that `config` has. */
bool trust_verify_own(const Trust *trust, Certificates *chain, const Config *config, Fault *fault);
