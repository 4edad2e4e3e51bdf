/*
 * A certificate authority in a folder:
 *
 *     ca.crt, ca.key        the authority
 *     NODE.crt, NODE.key    each node's current pair
 *     issued.pem            every certificate ever issued, so that renewed ones can be revoked too
 *     revoked.crl           the revocation list
 *
 * Functions print what they wrote. When they give false they have logged why.
 */
#pragma once

#include "cli/pki/x509.h"
#include "tls/bundle.h"
#include <limits.h>

#define PKI_CA "ca"
#define PKI_LEDGER "issued"
#define PKI_REVOKED "revoked"

enum {
    PKI_CA_DAYS = 20 * 365,
    PKI_NODE_DAYS = 5 * 365,
};

typedef struct Pki {
    const char *folder;
    int lock_fd;
    Signer ca;
    X509_CRL *revoked;
    Bundle crl_file; /* the other lists in revoked.crl */
} Pki;

typedef struct PkiPath {
    char text[PATH_MAX + NAME_MAX];
} PkiPath;

PkiPath pki_path(const char *folder, const char *name, const char *ending);

/* Makes the folder too. Never overwrites. */
bool pki_create(const char *folder, int days);
bool pki_exists(const char *folder, const char *name);

/* Other commands on the folder wait until pki_close, which is due even after a failure. */
bool pki_open(Pki *pki, const char *folder);
void pki_close(Pki *pki);

/* NULL if the node can have a certificate in such a folder, otherwise what was expected. */
const char *pki_check_name(const char *node);

/*
 * Issues or renews. A renewal keeps the key unless that was revoked, so a single file changes and
 * the node can reload at any moment.
 */
bool pki_issue(Pki *pki, const char *node, int days);

/* Writes an empty revocation list if there is none, as beside a CA that other tools made. */
bool pki_ensure_crl(Pki *pki);

/* Also true if the records cannot be read, so that revoking is tried and fails. */
bool pki_has_issued(const Pki *pki, const char *node);
/* Whether the file holds a certificate of this CA for the node. */
bool pki_has_issued_file(const Pki *pki, const char *path, const char *node);

/* Revokes all that were ever issued for these nodes, or nothing if one is unknown. */
bool pki_revoke(Pki *pki, char *const *nodes, int count);
