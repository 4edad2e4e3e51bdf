#include "tls/authority.h"
#include "lib/testing.h"
#include <openssl/pem.h>
#include <openssl/rsa.h>
#include <openssl/x509v3.h>

static void extend(X509 *certificate, X509 *issuer, int nid, const char *value) {
    if (!value)
        return;
    X509V3_CTX context;
    X509V3_set_ctx(&context, issuer, certificate, NULL, NULL, 0);
    X509_EXTENSION *extension = X509V3_EXT_conf_nid(NULL, &context, nid, value);
    assert_true(extension && X509_add_ext(certificate, extension, -1));
    X509_EXTENSION_free(extension);
}

static EVP_PKEY *make_key(const Request *request) {
    if (request->key && EVP_PKEY_up_ref(request->key))
        return request->key;
    return request->rsa_bits ? EVP_RSA_gen(request->rsa_bits)
                             : EVP_EC_gen(request->curve ? request->curve : "P-256");
}

Identity identity_issue(const Identity *issuer, Request request) {
    static long serial = 100;
    const Identity made = {X509_new(), make_key(&request)};
    X509 *certificate = made.certificate;
    if (!issuer)
        issuer = &made;
    X509_set_version(certificate, X509_VERSION_3);
    ASN1_INTEGER_set(X509_get_serialNumber(certificate), request.serial ?: ++serial);
    X509_gmtime_adj(X509_getm_notBefore(certificate), request.start_seconds ?: -3600);
    X509_gmtime_adj(X509_getm_notAfter(certificate), request.end_seconds ?: 86400);
    X509_NAME_add_entry_by_txt(X509_get_subject_name(certificate), "CN", MBSTRING_ASC,
                               (const uint8_t *)request.subject, -1, -1, 0);
    X509_set_issuer_name(certificate, X509_get_subject_name(issuer->certificate));
    X509_set_pubkey(certificate, made.key);
    extend(certificate, NULL, NID_basic_constraints,
           request.is_authority ? "critical,CA:TRUE" : NULL);
    extend(certificate, NULL, NID_subject_alt_name, request.names);
    extend(certificate, NULL, NID_ext_key_usage, request.purpose);
    if (request.has_key_ids) {
        extend(certificate, NULL, NID_subject_key_identifier, "hash");
        if (issuer != &made)
            extend(certificate, issuer->certificate, NID_authority_key_identifier, "keyid:always");
    }
    assert_true(X509_sign(certificate, issuer->key, EVP_sha256()) > 0);
    return made;
}

void identity_deinit(Identity *identity) {
    X509_free(identity->certificate);
    EVP_PKEY_free(identity->key);
}

/* Takes `bio`. */
static void put(BIO *bio, int written, Buffer *pem) {
    char *bytes;
    const long size = BIO_get_mem_data(bio, &bytes);
    assert_true(written && buffer_append(pem, bytes, (size_t)size) == 0);
    BIO_free(bio);
}

void identity_put_certificate(const Identity *identity, Buffer *pem) {
    BIO *bio = BIO_new(BIO_s_mem());
    put(bio, PEM_write_bio_X509(bio, identity->certificate), pem);
}

void identity_put_key(const Identity *identity, Buffer *pem) {
    BIO *bio = BIO_new(BIO_s_mem());
    put(bio, PEM_write_bio_PrivateKey(bio, identity->key, NULL, NULL, 0, NULL, NULL), pem);
}

#define UNKNOWN_EXTENSION "1.3.6.1.4.1.32473.1" /* the number that is set aside for examples */

static void extend_list(X509_CRL *list, const Identity *issuer, const char *name,
                        const char *value) {
    X509V3_CTX context;
    X509V3_set_ctx(&context, issuer->certificate, NULL, NULL, list, 0);
    X509_EXTENSION *extension = X509V3_EXT_nconf(NULL, &context, name, value);
    assert_true(extension && X509_CRL_add_ext(list, extension, -1));
    X509_EXTENSION_free(extension);
}

static void extend_entry(X509_REVOKED *entry, const char *name, const char *value) {
    X509_EXTENSION *extension = X509V3_EXT_nconf(NULL, NULL, name, value);
    assert_true(extension && X509_REVOKED_add_ext(entry, extension, -1));
    X509_EXTENSION_free(extension);
}

static void add_entry(X509_CRL *list, long serial, unsigned quirks, ASN1_TIME *time) {
    X509_REVOKED *entry = X509_REVOKED_new();
    ASN1_INTEGER *number = ASN1_INTEGER_new();
    ASN1_INTEGER_set(number, serial);
    X509_REVOKED_set_serialNumber(entry, number);
    ASN1_INTEGER_free(number);
    X509_REVOKED_set_revocationDate(entry, time);
    if (quirks & (LIST_ENTRIES_ON_HOLD | LIST_ENTRIES_REMOVED))
        extend_entry(entry, "CRLReason",
                     quirks & LIST_ENTRIES_REMOVED ? "DER:0a0108" : "DER:0a0106");
    if (quirks & LIST_ENTRIES_UNKNOWN_CRITICAL)
        extend_entry(entry, UNKNOWN_EXTENSION, "critical,DER:0500");
    if (quirks & LIST_ENTRIES_OF_ANOTHER) /* CN=x */
        extend_entry(entry, "certificateIssuer",
                     "critical,DER:3010a40e300c310a300806035504030c0178");
    X509_CRL_add0_revoked(list, entry);
}

void identity_put_list(const Identity *issuer, ListRequest request, Buffer *pem) {
    const unsigned quirks = request.quirks;
    X509_CRL *list = X509_CRL_new();
    const long start = request.number + (quirks & LIST_NOT_YET_VALID ? 600 : -7200);
    ASN1_TIME *time = X509_gmtime_adj(NULL, start);
    X509_CRL_set_version(list, X509_CRL_VERSION_2);
    X509_CRL_set_issuer_name(list, X509_get_subject_name(issuer->certificate));
    X509_CRL_set1_lastUpdate(list, time);
    for (const long *serial = request.serials; *serial; serial++)
        add_entry(list, *serial, quirks, time);
    X509_CRL_set1_nextUpdate(list, X509_gmtime_adj(time, quirks & LIST_EXPIRED ? -60 : 3600));
    char number[32];
    snprintf(number, sizeof number, "DER:0201%02lx", request.number + 2);
    extend_list(list, issuer, "crlNumber", number);
    if (quirks & LIST_KEY_ID)
        extend_list(list, issuer, "authorityKeyIdentifier", "keyid:always");
    if (quirks & LIST_DELTA)
        extend_list(list, issuer, "deltaCRL", "critical,DER:020101");
    if (quirks & (LIST_INDIRECT | LIST_ONLY_AUTHORITIES))
        extend_list(list, issuer, "issuingDistributionPoint",
                    quirks & LIST_INDIRECT ? "critical,indirectCRL:TRUE" : "critical,onlyCA:TRUE");
    if (quirks & LIST_UNKNOWN_CRITICAL)
        extend_list(list, issuer, UNKNOWN_EXTENSION, "critical,DER:0500");
    assert_true(X509_CRL_sign(list, issuer->key, EVP_sha256()) > 0);
    BIO *bio = BIO_new(BIO_s_mem());
    put(bio, PEM_write_bio_X509_CRL(bio, list), pem);
    ASN1_TIME_free(time);
    X509_CRL_free(list);
}

long identity_serial(const Identity *identity) {
    return ASN1_INTEGER_get(X509_get0_serialNumber(identity->certificate));
}

void identity_put_crl(const Identity *issuer, const Identity *revoked, long next_update_seconds,
                      Buffer *pem) {
    identity_put_list(issuer,
                      (ListRequest){{revoked ? identity_serial(revoked) : 0},
                                    .quirks = next_update_seconds < 0 ? LIST_EXPIRED : 0},
                      pem);
}
