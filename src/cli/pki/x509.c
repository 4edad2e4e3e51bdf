#include "cli/pki/x509.h"
#include <openssl/rand.h>
#include <openssl/x509v3.h>
#include <stdio.h>
#include <string.h>

enum {
    CLOCK_SKEW_SECONDS = 24 * 3600, /* how far behind a peer's clock may be */
    SERIAL_BITS = 127,
    COMMON_NAME_MAX = 64,
};

EVP_PKEY *x509_make_key(void) {
    return EVP_PKEY_Q_keygen(NULL, NULL, "EC", "P-256");
}

/* Edwards keys bring their own. */
static const EVP_MD *digest_for(const EVP_PKEY *key) {
    return EVP_PKEY_is_a(key, "ED25519") || EVP_PKEY_is_a(key, "ED448") ? NULL : EVP_sha256();
}

static bool set_random_serial(X509 *cert) {
    BIGNUM *number = BN_new();
    const bool done = number && BN_rand(number, SERIAL_BITS, BN_RAND_TOP_ONE, BN_RAND_BOTTOM_ANY) &&
                      BN_to_ASN1_INTEGER(number, X509_get_serialNumber(cert));
    BN_free(number);
    return done;
}

/* A long name is cut here, where it is only a label: the subjectAltName has all of it. */
static X509 *begin(const char *common_name, EVP_PKEY *key, int days) {
    X509 *cert = X509_new();
    if (cert && X509_set_version(cert, X509_VERSION_3) && set_random_serial(cert) &&
        X509_gmtime_adj(X509_getm_notBefore(cert), -CLOCK_SKEW_SECONDS) &&
        X509_time_adj_ex(X509_getm_notAfter(cert), days, 0, NULL) && X509_set_pubkey(cert, key) &&
        X509_NAME_add_entry_by_NID(X509_get_subject_name(cert), NID_commonName, MBSTRING_ASC,
                                   (const uint8_t *)common_name,
                                   (int)strnlen(common_name, COMMON_NAME_MAX), -1, 0))
        return cert;
    X509_free(cert);
    return NULL;
}

static bool extend(X509 *cert, X509 *issuer, int nid, const char *value) {
    X509V3_CTX context = {0};
    X509V3_set_ctx(&context, issuer, cert, NULL, NULL, 0);
    X509_EXTENSION *extension = X509V3_EXT_nconf_nid(NULL, &context, nid, value);
    const bool done = extension && X509_add_ext(cert, extension, -1);
    X509_EXTENSION_free(extension);
    return done;
}

static X509 *finish(X509 *cert, const Signer *ca, bool prepared) {
    if (prepared && X509_set_issuer_name(cert, X509_get_subject_name(ca->cert)) &&
        extend(cert, ca->cert, NID_subject_key_identifier, "hash") &&
        X509_sign(cert, ca->key, digest_for(ca->key)))
        return cert;
    X509_free(cert);
    return NULL;
}

X509 *x509_make_ca(EVP_PKEY *key, int days) {
    /* With a name of its own, another cluster's CA shows as such and not as a bad signature. */
    uint32_t tag = 0;
    char name[COMMON_NAME_MAX];
    if (RAND_bytes((uint8_t *)&tag, sizeof tag) != 1)
        return NULL;
    snprintf(name, sizeof name, OWN_ROOT_PREFIX "%08x", tag);
    X509 *cert = begin(name, key, days);
    return finish(cert, &(Signer){cert, key},
                  cert && extend(cert, cert, NID_basic_constraints, "critical,CA:TRUE") &&
                      extend(cert, cert, NID_key_usage, "critical,keyCertSign,cRLSign"));
}

X509 *x509_make_node(const Signer *ca, const char *node, EVP_PKEY *key, int days) {
    char names[sizeof "DNS:" + CONFIG_NAME_MAX];
    snprintf(names, sizeof names, "DNS:%s", node);
    X509 *cert = begin(node, key, days);
    if (!cert)
        return NULL;
    const ASN1_TIME *limit = X509_get0_notAfter(ca->cert);
    const bool outlasts = ASN1_TIME_compare(X509_get0_notAfter(cert), limit) > 0;
    return finish(cert, ca,
                  (!outlasts || X509_set1_notAfter(cert, limit)) &&
                      extend(cert, ca->cert, NID_basic_constraints, "critical,CA:FALSE") &&
                      extend(cert, ca->cert, NID_key_usage, "critical,digitalSignature") &&
                      extend(cert, ca->cert, NID_ext_key_usage, "serverAuth,clientAuth") &&
                      extend(cert, ca->cert, NID_authority_key_identifier, "keyid,issuer") &&
                      extend(cert, ca->cert, NID_subject_alt_name, names));
}

bool x509_is_revoked(X509_CRL *crl, X509 *cert) {
    const STACK_OF(X509_REVOKED) *entries = X509_CRL_get_REVOKED(crl);
    for (int i = 0; i < sk_X509_REVOKED_num(entries); i++)
        if (ASN1_INTEGER_cmp(X509_REVOKED_get0_serialNumber(sk_X509_REVOKED_value(entries, i)),
                             X509_get0_serialNumber(cert)) == 0)
            return true;
    return false;
}

bool x509_revoke(X509_CRL *crl, X509 *cert) {
    X509_REVOKED *entry = X509_REVOKED_new();
    ASN1_TIME *now = X509_gmtime_adj(NULL, 0);
    const bool done =
        entry && now && X509_REVOKED_set_serialNumber(entry, X509_get_serialNumber(cert)) &&
        X509_REVOKED_set_revocationDate(entry, now) && X509_CRL_add0_revoked(crl, entry);
    ASN1_TIME_free(now);
    if (!done)
        X509_REVOKED_free(entry);
    return done;
}

static bool count_up(X509_CRL *crl) {
    ASN1_INTEGER *old = X509_CRL_get_ext_d2i(crl, NID_crl_number, NULL, NULL);
    BIGNUM *value = old ? ASN1_INTEGER_to_BN(old, NULL) : BN_new();
    ASN1_INTEGER *number = value && BN_add_word(value, 1) ? BN_to_ASN1_INTEGER(value, NULL) : NULL;
    const bool done =
        number && X509_CRL_add1_ext_i2d(crl, NID_crl_number, number, 0, X509V3_ADD_REPLACE) > 0;
    ASN1_INTEGER_free(number);
    BN_free(value);
    ASN1_INTEGER_free(old);
    return done;
}

/* The list lasts as long as the CA: one that ran out by itself would split the cluster. */
bool x509_sign_crl(const Signer *ca, X509_CRL *crl) {
    ASN1_TIME *start = X509_gmtime_adj(NULL, -CLOCK_SKEW_SECONDS);
    const bool done = start && X509_CRL_set_version(crl, X509_CRL_VERSION_2) &&
                      X509_CRL_set_issuer_name(crl, X509_get_subject_name(ca->cert)) &&
                      X509_CRL_set1_lastUpdate(crl, start) &&
                      X509_CRL_set1_nextUpdate(crl, X509_get0_notAfter(ca->cert)) &&
                      count_up(crl) && X509_CRL_sort(crl) &&
                      X509_CRL_sign(crl, ca->key, digest_for(ca->key));
    ASN1_TIME_free(start);
    return done;
}
