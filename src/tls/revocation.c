#include "tls/revocation.h"
#include "tls/bundle.h"
#include <errno.h>
#include <openssl/err.h>
#include <openssl/x509v3.h>
#include <string.h>

/* One list while it is being judged. */
typedef struct Review {
    X509_CRL *list;
    int number; /* in the file, from 1 */
    const char *path;
    const Certificates *authorities;
    const Certificates *known;
} Review;

static int describe(Fault *fault, const Review *review, const char *problem) {
    char issuer[CERTIFICATE_LABEL_SIZE] = "";
    X509_NAME_oneline(X509_CRL_get_issuer(review->list), issuer, sizeof issuer);
    fault_set(fault, CAUSE_BAD_CERTIFICATE, "the CRL %s %s (list %d, of %s)", review->path, problem,
              review->number, issuer);
    return -EINVAL;
}

static bool has_issuer_name(const X509_CRL *list, const X509_NAME *name) {
    return X509_NAME_cmp(X509_CRL_get_issuer(list), name) == 0;
}

static bool is_signed_by(X509_CRL *list, const X509 *issuer) {
    return X509_CRL_verify(list, X509_get0_pubkey(issuer)) == 1;
}

/* OpenSSL answers 2 for an entry with the reason removeFromCRL, which counts like any other. */
static bool has_serial(X509_CRL *list, const X509 *certificate) {
    return X509_CRL_get0_by_serial(list, NULL, X509_get0_serialNumber(certificate)) != 0;
}

bool revocations_name(const Revocations *revocations, const X509 *certificate, const X509 *issuer) {
    for (int i = 0; i < sk_X509_CRL_num(revocations->lists); i++) {
        X509_CRL *list = sk_X509_CRL_value(revocations->lists, i);
        if (has_issuer_name(list, X509_get_subject_name(issuer)) && has_serial(list, certificate) &&
            is_signed_by(list, issuer))
            return true;
    }
    return false;
}

static bool is_entry_for_another_issuer(const X509_CRL *list, const X509_REVOKED *entry) {
    int found;
    GENERAL_NAMES *names = X509_REVOKED_get_ext_d2i(entry, NID_certificate_issuer, &found, NULL);
    bool is_own = found == -1;
    for (int i = 0; i < sk_GENERAL_NAME_num(names); i++) {
        const GENERAL_NAME *name = sk_GENERAL_NAME_value(names, i);
        is_own |= name->type == GEN_DIRNAME && has_issuer_name(list, name->d.directoryName);
    }
    GENERAL_NAMES_free(names);
    return !is_own;
}

static bool speaks_for_another_issuer(X509_CRL *list) {
    const STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(list);
    for (int i = 0; i < sk_X509_REVOKED_num(entries); i++)
        if (is_entry_for_another_issuer(list, sk_X509_REVOKED_value(entries, i)))
            return true;
    return false;
}

/* A CA, or a node's self-signed certificate. */
static bool is_issuer(X509 *certificate) {
    return X509_check_ca(certificate) != 0 || certificate_is_issued_by(certificate, certificate);
}

static bool has_known_issuer(const Review *review) {
    for (int i = 0; i < sk_X509_num(review->known); i++) {
        X509 *known = sk_X509_value(review->known, i);
        if (has_issuer_name(review->list, X509_get_subject_name(known)) && is_issuer(known) &&
            is_signed_by(review->list, known))
            return true;
    }
    return false;
}

/* Two issuers may share a name, and only the key identifier then says whose a list is. */
static bool states_another_key(const X509_CRL *list, X509 *certificate) {
    AUTHORITY_KEYID *stated = X509_CRL_get_ext_d2i(list, NID_authority_key_identifier, NULL, NULL);
    const bool is_other = X509_check_akid(certificate, stated) != X509_V_OK;
    AUTHORITY_KEYID_free(stated);
    return is_other;
}

/* Whether a known certificate fits either the list's name or its signature. */
static bool is_mismatched(const Review *review) {
    for (int i = 0; i < sk_X509_num(review->known); i++) {
        X509 *known = sk_X509_value(review->known, i);
        if (is_signed_by(review->list, known) ||
            (has_issuer_name(review->list, X509_get_subject_name(known)) &&
             !states_another_key(review->list, known)))
            return true;
    }
    return false;
}

/* Whether the list's issuer stands above one in `ca`; with `named`, above one that it names. */
static bool is_above_authority(const Review *review, bool named) {
    for (int i = 0; i < sk_X509_num(review->authorities); i++) {
        X509 *authority = sk_X509_value(review->authorities, i);
        if (has_issuer_name(review->list, X509_get_issuer_name(authority)) &&
            !certificate_is_issued_by(authority, authority) &&
            (!named || has_serial(review->list, authority)))
            return true;
    }
    return false;
}

/* Whether its issuer could be an intermediate that a peer sends with its certificate. */
static bool may_meet_issuer(const Review *review) {
    char name[CERTIFICATE_LABEL_SIZE] = "";
    X509_NAME_get_text_by_NID(X509_CRL_get_issuer(review->list), NID_commonName, name, sizeof name);
    if (strncmp(name, OWN_ROOT_PREFIX, strlen(OWN_ROOT_PREFIX)) == 0 ||
        is_above_authority(review, false))
        return false;
    for (int i = 0; i < sk_X509_num(review->authorities); i++) {
        X509 *authority = sk_X509_value(review->authorities, i);
        if (X509_check_ca(authority) != 0 && X509_get_pathlen(authority) != 0)
            return true;
    }
    return false;
}

/* Gives 1 if the list's issuer is known, else 0 or -EINVAL. */
static int review_list(Revocations *revocations, const Review *review, Fault *fault) {
    static const char unknown[] = "is not signed by the CA or by this node's issuer; remove the "
                                  "list, or add its issuer's certificate to ca or to cert";
    if (speaks_for_another_issuer(review->list))
        return describe(fault, review,
                        "revokes certificates of another issuer; use that issuer's own list");
    if (has_known_issuer(review)) {
        const ASN1_TIME *next_update = X509_CRL_get0_nextUpdate(review->list);
        if (next_update && X509_cmp_current_time(next_update) < 0 &&
            revocations->warning.cause == CAUSE_NONE)
            describe(&revocations->warning, review,
                     "is past its next update; it is applied all the same");
        return 1;
    }
    if (is_mismatched(review) || is_above_authority(review, true))
        return describe(fault, review, unknown);
    if (may_meet_issuer(review))
        describe(&revocations->warning, review,
                 "has an issuer that is in neither ca nor cert, so it applies only to peers that "
                 "send that issuer's certificate");
    else
        describe(&revocations->useless, review, unknown);
    return 0;
}

static int read_lists(Revocations *revocations, const Buffer *file, const char *path,
                      Fault *fault) {
    CLEANUP(bundle_deinit) Bundle bundle;
    if (bundle_read(&bundle, file, NULL) < 0 || bundle.lost_list ||
        sk_X509_CRL_num(bundle.lists) <= 0)
        return bundle_refuse(fault, "CRL", path,
                             "is not a PEM or DER revocation list from end to end");
    revocations->lists = bundle.lists;
    bundle.lists = NULL;
    return 0;
}

int revocations_load(Revocations *revocations, const Buffer *file, const char *path,
                     const Certificates *authorities, const Certificates *known, Fault *fault) {
    *revocations = (Revocations){0};
    int r = read_lists(revocations, file, path, fault);
    Review review = {.path = path, .authorities = authorities, .known = known};
    bool has_known = false;
    while (r >= 0 && review.number < sk_X509_CRL_num(revocations->lists)) {
        review.list = sk_X509_CRL_value(revocations->lists, review.number++);
        r = review_list(revocations, &review, fault);
        has_known |= r > 0;
    }
    if (r >= 0 && !has_known)
        r = describe(fault, &review, "is not signed by the CA or by this node's issuer");
    ERR_clear_error();
    return MIN(r, 0);
}

void revocations_deinit(Revocations *revocations) {
    sk_X509_CRL_pop_free(revocations->lists, X509_CRL_free);
    *revocations = (Revocations){0};
}
